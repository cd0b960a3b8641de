"""The rotation in a scan's vectors, if it has one: the axis, each view's angle, and how the source climbs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Space
from .conversion import lengths, unit
from .vectors import VectorGeometry, Views, measured_once

_WOBBLE = 0.03
"""How far sources may lie from a cylinder around the axis, as a share of its radius."""
_EXACT = 1e-6
_FURTHEST_AXIS = 3.0
"""In distances from the source to the detector. A path that bends less is a line."""
_SNAP = 1e-3
"""In radians: an axis this near to one of the grid's is taken to be it."""
_UPRIGHT = np.sin(np.radians(12))
_STEEP = np.sin(np.radians(30))
_PLANAR = np.sin(np.radians(1))
_LEAST_RISE = 0.1
"""A source that rises by less than this share of the detector's height stays on a circle."""
_LEAST_CLIMB = 0.25
"""One that rises and falls by less still sees nearly the same slices all the time."""
_STRAIGHT = 1e-3
"""A path is a line if it strays from one by less than this share of its length."""


@dataclass(frozen=True, eq=False)
class Orbit:
    """``frame`` has the unit axes as rows, with the axis of rotation last. The rest is given in that frame."""

    vectors: VectorGeometry
    frame: np.ndarray
    centre: np.ndarray
    """Where the axis crosses the plane of rotation."""
    angles: np.ndarray
    feed: float = 0.0
    """A helix's rise in one turn."""
    climb: float = 0.0
    """How far the source moves along the axis, steadily or not, as a share of the detector's height."""

    @property
    def climbs(self) -> bool:
        """Whether different views see different slices."""
        return bool(self.feed) or self.climb > _LEAST_CLIMB

    @property
    def turns_one_way(self) -> bool:
        return _is_monotonic(self.angles)

    @cached_property
    def plane(self) -> VectorGeometry:
        """The middle row's rays, as seen from along the axis."""
        return self.vectors if self.vectors.ndim == 2 else self.vectors.in_frame(self.frame[:2])

    @property
    def tangents(self) -> np.ndarray:
        """The unit vectors along which the scanner moves, in the grid's own frame."""
        return np.column_stack([np.cos(self.angles), np.sin(self.angles)]) @ self.frame[:2]

    @property
    def is_swapped(self) -> bool:
        """Whether a flat panel's second index is the one that runs across the axis."""
        shares = [np.abs(np.vecdot(unit(step), self.tangents)).mean() for step in self.vectors.steps]
        return self.vectors.radius is None and shares[-1] > shares[0]

    @property
    def is_reversed(self) -> bool:
        """Whether the columns run against the scanner's motion."""
        return bool(np.vecdot(self.vectors.column_steps, self.tangents).mean() < 0)

    def axis_columns(self) -> np.ndarray:
        """Return the column onto which the axis projects in each view."""
        return self.plane.locate(self.centre[None])[0, :, 0]

    def lean(self) -> float:
        return _lean(self.vectors, self.frame)

    @property
    def is_about_z(self) -> bool:
        return np.array_equal(self.frame, np.eye(len(self.frame)))

    @cached_property
    def has_slices(self) -> bool:
        """Whether the rows follow each other along the axis, so that each is much like a 2-D scan."""
        return self.lean() < _UPRIGHT

    @property
    def is_upright(self) -> bool:
        return self.is_about_z and self.has_slices

    @cached_property
    def is_planar(self) -> bool:
        """Whether it is 2-D or an upright circle, so that the row level with the source is a 2-D scan."""
        return self.is_about_z and self.lean() < _PLANAR and not self.climbs

    def offsets(self, columns: ArrayLike, centre: ArrayLike | None = None, views: Views = slice(1)) -> np.ndarray:
        """Return the signed distances of rays from the axis or from ``centre``, as ``[view, n]``."""
        plane = self.plane[views]
        x, y = np.moveaxis(plane.points(columns) - (self.centre if centre is None else np.asarray(centre)), 2, 0)
        along_x, along_y = np.moveaxis(unit(plane.rays(columns)), 2, 0)
        return x * along_y - y * along_x

    def edges(self, centre: ArrayLike | None = None) -> np.ndarray:
        """Return the first view's `offsets` at the edges of its columns."""
        return self.offsets(np.arange(self.vectors.detector_shape[0] + 1) - 0.5, centre)[0]

    def row_heights(self, radius: float, centre: ArrayLike | None = None, rows: ArrayLike | None = None) -> np.ndarray:
        """Return the `row_heights` around the axis."""
        return row_heights(self.vectors, radius, self.centre if centre is None else np.asarray(centre), rows)

    def reach(self) -> float:
        """Return the furthest that the detector's ends get from the axis."""
        ends = self.offsets([-0.5, self.vectors.detector_shape[0] - 0.5], views=slice(None))
        return float(np.abs(ends).max())

    def field_of_view(self, space: Space) -> np.ndarray:
        """Return the pixels within the detector's `reach`."""
        square = 0
        for axis, middle in zip(self.frame[:2], self.centre, strict=True):
            square = square + (sum(a * x for a, x in zip(axis, space.meshgrid, strict=True) if a) - middle) ** 2
        return np.asarray(square <= self.reach() ** 2)

    def always_seen(self, space: Space) -> np.ndarray:
        """Return the voxels of an upright cone beam's field of view that no view leaves above or below its rows."""
        if space.ndim == 2 or not self.is_upright or self.vectors.sources is None:
            return np.ones((1,) * space.ndim, bool)
        if self.climbs:
            return self.field_of_view(space)
        x, y, z = space.meshgrid
        source = self.vectors.sources[0]
        nearness = 1 - np.hypot(x - self.centre[0], y - self.centre[1]) / lengths(source[:2] - self.centre)
        at_axis = np.median(self.row_heights(0)[0], axis=0) - source[2]
        half_row = np.ptp(at_axis) / max(len(at_axis) - 1, 1) / 2
        is_above = z - source[2] >= nearness * (at_axis.min() - half_row)
        is_below = z - source[2] <= nearness * (at_axis.max() + half_row)
        return self.field_of_view(space) & is_above & is_below

    def facing(self) -> "Orbit":
        """Return a flat panel that holds the detector's rays, with its columns along the motion."""
        vectors = self.vectors
        across = self.tangents
        up = np.broadcast_to(self.frame[2], across.shape)
        if np.abs(unit(vectors.headings) @ self.frame[2]).max() > _STEEP:
            up = unit(np.cross(across, vectors.headings))
        pitches = [lengths(step).mean() for step in vectors.steps]
        panel = replace(vectors, detector_shape=(1, 1), radius=None)
        panel = replace(panel, column_steps=pitches[0] * across, row_steps=pitches[1] * up)
        places = panel.locate(outline(vectors))[:2]
        middles = (places.min(axis=2) + places.max(axis=2))[..., None] / 2
        shape = np.rint(np.ptp(places, axis=2).max(axis=1)).astype(int) + 1
        centres = panel.centres + middles[0] * panel.steps[0] + middles[1] * panel.steps[1]
        return replace(self, vectors=replace(panel, detector_shape=tuple(shape), centres=centres))


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _lean(vectors: VectorGeometry, frame: np.ndarray) -> float:
    """Return the sine of the largest angle by which the rows leave the frame's last axis, or the columns its plane."""
    if vectors.row_steps is None:
        return 0.0
    of_rows = lengths(unit(vectors.row_steps) @ frame[:2].T)
    return float(max(of_rows.max(), np.abs(unit(vectors.column_steps) @ frame[2]).max()))


def has_upright_panel(vectors: VectorGeometry) -> bool:
    """Say whether the panel faces across z, however it is turned in its own plane and whatever path it takes."""
    return bool(np.abs(vectors.normals[:, 2]).max() < _STEEP)


def row_heights(
    vectors: VectorGeometry, radius: float, centre: np.ndarray, rows: ArrayLike | None = None
) -> np.ndarray:
    """Return the lowest and highest z that an upright panel's rows meet around an x and y: ``[end, view, row]``."""
    columns, count = vectors.detector_shape
    assert vectors.row_steps is not None
    outward = unit(vectors.normals[:, :2])
    to_detector = np.vecdot(vectors.centres[:, :2] - centre, -outward)[:, None]
    approach = np.vecdot(vectors.headings[:, :2], -outward)[:, None]
    rises = np.outer(vectors.row_steps[:, 2], np.subtract(np.arange(count) if rows is None else rows, (count - 1) / 2))
    slopes = (vectors.headings[:, 2:] + (0 if vectors.is_parallel else rises)) / approach
    spread = radius * np.abs(slopes) + np.abs(vectors.column_steps[:, 2:]) * columns / 2
    at_axis = vectors.centres[:, 2:] + rises - slopes * to_detector
    return np.array([at_axis - spread, at_axis + spread])


def outline(vectors: VectorGeometry) -> np.ndarray:
    """Return some points along a panel's first and last row."""
    columns, rows = vectors.detector_shape
    return vectors.points(np.tile(np.linspace(0, columns - 1, 9), 2), np.repeat([0, rows - 1], 9))


def _frame_around(axis: np.ndarray) -> np.ndarray:
    """Return right-handed unit axes that end with this one, or with its negative."""
    nearest = int(np.argmax(np.abs(axis)))
    axis = unit(axis) * np.sign(axis[nearest])
    grid = np.roll(np.eye(3), 2 - nearest, axis=0)
    if lengths(axis - grid[2]) < _SNAP:
        return grid
    first = unit(grid[0] - axis * (grid[0] @ axis))
    return np.array([first, np.cross(axis, first), axis])


def _possible_frames(vectors: VectorGeometry) -> list[np.ndarray]:
    if vectors.ndim == 2:
        return [np.eye(2)]
    if vectors.pivot is not None:
        return [_frame_around(vectors.pivot[1])]
    # A circle's sources lie in a plane, and so do a helix's steps from view to view.
    path = vectors.headings if vectors.sources is None else vectors.sources
    moves = np.diff(path, axis=0)
    axes = [*np.eye(3)[::-1], *(step.mean(axis=0) for step in vectors.steps)]
    axes += [np.linalg.eigh(np.cov(points.T))[1][:, 0] for points in (path, moves) if len(points) > 2]
    return [_frame_around(axis) for axis in axes if axis.any()]


def _centre(vectors: VectorGeometry, frame: np.ndarray) -> np.ndarray:
    if vectors.pivot is not None:
        return frame[:2] @ np.atleast_2d(vectors.pivot)[0]
    if vectors.sources is None:
        # The middle ray keeps its distance from the axis.
        terms = (vectors.headings @ frame[:2].T)[:, ::-1] * (1, -1)
        wanted = np.vecdot(terms, vectors.centres @ frame[:2].T)
    else:
        terms = 2 * vectors.sources @ frame[:2].T
        wanted = np.vecdot(terms, terms) / 4
    return np.linalg.lstsq(terms - terms.mean(axis=0), wanted - wanted.mean(), rcond=1e-9)[0]


class _Fit(NamedTuple):
    """An orbit, and how far the views lie from it as shares of its radius: across its axis, and along it."""

    orbit: Orbit
    across: float
    along: float = 0.0

    @property
    def misfit(self) -> float:
        """Their geometric mean, so that an exact cylinder wins although the source moves unsteadily along it."""
        return float(np.sqrt((self.across + _EXACT) * (self.along + _EXACT)))


def _unwrapped(angles: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Count the turns from view to view, or from height to height if only that shows a helix."""
    as_given = np.unwrap(angles)
    upwards = np.argsort(heights, kind="stable")
    by_height = np.unwrap(angles[upwards])
    if _is_monotonic(as_given) or not _is_monotonic(by_height):
        return as_given
    return by_height[np.argsort(upwards)]


def _fitted(vectors: VectorGeometry, frame: np.ndarray) -> _Fit:
    centre = _centre(vectors, frame)
    if vectors.sources is None:
        inward = vectors.headings @ frame[:2].T
        heights = vectors.centres @ frame[-1]
    else:
        inward = centre - vectors.sources @ frame[:2].T
        heights = vectors.sources @ frame[-1]
    radii = lengths(inward)
    angles = _unwrapped(np.arctan2(-inward[:, 0], inward[:, 1]), heights)
    orbit = Orbit(vectors, frame, centre, angles)
    is_facing = np.all(np.vecdot(inward, vectors.headings @ frame[:2].T) > 0)
    if not is_facing or radii.max() > _FURTHEST_AXIS * lengths(vectors.headings).max():
        return _Fit(orbit, np.inf)
    across = float(radii.std() / radii.mean())
    if vectors.ndim == 2 or not np.ptp(angles) > 0:
        return _Fit(orbit, across)
    slope = float(np.cov(angles, heights)[0, 1] / np.var(angles, ddof=1))
    sides = zip(vectors.steps, vectors.detector_shape, strict=True)
    height = max(np.abs(step @ frame[2]).mean() * count for step, count in sides)
    unsteady = heights - slope * angles
    is_helix = abs(slope) * np.ptp(angles) > _LEAST_RISE * height and np.ptp(unsteady) < _LEAST_RISE * height
    orbit = replace(orbit, feed=2 * np.pi * slope * is_helix, climb=float(np.ptp(heights) / (height or np.inf)))
    if vectors.is_parallel:
        return _Fit(orbit, max(across, float(np.std(vectors.headings @ frame[2]) / radii.mean())))
    return _Fit(orbit, across, float(unsteady.std() / radii.mean()))


def _is_straight(vectors: VectorGeometry) -> bool:
    if vectors.sources is None or len(vectors) < 3:
        return False
    length, width, *_ = np.linalg.svd(vectors.sources - vectors.sources.mean(axis=0), compute_uv=False)
    return bool(width < _STRAIGHT * length)


@measured_once
def _best_orbit(vectors: VectorGeometry) -> Orbit | None:
    fits = [_fitted(vectors, frame) for frame in _possible_frames(vectors)]
    if vectors.pivot is not None:
        return fits[0].orbit if fits[0].across < np.inf else None
    fits = [fit for fit in fits if fit.across < _WOBBLE]
    if not fits or _is_straight(vectors):
        return None
    least = min(fit.misfit for fit in fits)
    # Of axes that fit about equally, the plainest comes first.
    return next(fit.orbit for fit in fits if fit.misfit <= 1.5 * least)


def orbit_of(vectors: VectorGeometry | None) -> Orbit | None:
    """Return the scan's rotation, or ``None`` if its views turn about no axis."""
    return None if vectors is None else _best_orbit(vectors)


def upright_orbit(vectors: VectorGeometry | None) -> Orbit | None:
    """Return the scan's rotation if each row is much like a 2-D scan, and else ``None``."""
    orbit = orbit_of(vectors)
    return orbit if orbit is not None and orbit.is_upright else None


def planar_orbit(vectors: VectorGeometry | None) -> Orbit | None:
    """Return the rotation of a 2-D scan or of an upright circle, and else ``None``."""
    orbit = orbit_of(vectors)
    return orbit if orbit is not None and orbit.is_planar else None


def axis_of_slices(vectors: VectorGeometry | None) -> int | None:
    """Return the volume's axis that is nearest to that of the rotation, or else z if the rays run along slices."""
    if vectors is None or vectors.ndim == 2:
        return None
    if (orbit := orbit_of(vectors)) is not None:
        return int(np.argmax(np.abs(orbit.frame[2])))
    return 2 if has_upright_panel(vectors) else None
