"""Weighted filtered back-projection of a helix (Stierstorfer et al., 2004).

Each row is sorted into parallel rays and filtered. Each voxel then takes, for each direction, the weighted mean of the
half turns that see it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...geometry.conversion import lengths
from ...geometry.coverage import is_offset, views_at
from ...geometry.orbit import Orbit
from ..grid import Grid
from ..kernels.cubic import PLACE_BITS, TAPS, cubic_table
from ..kernels.helix import add_direction
from ..kernels.threads import run_in_parts
from .feldkamp import LEVEL, resampled
from .plane import Ramp

_FULL_WEIGHT = 0.7
"""The share of the rows, around the middle, that count fully."""
_STEEPEST = 2.0
"""The highest pitch: the feed over the height that the rows cover at the axis."""


def _row_window(rows: int, dtype: str) -> np.ndarray:
    from_middle = np.abs(np.arange(rows) - (rows - 1) / 2) / (rows / 2)
    return (np.cos(np.pi / 2 * np.clip((from_middle - _FULL_WEIGHT) / (1 - _FULL_WEIGHT), 0, 1)) ** 2).astype(dtype)


def _place_in(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the fractional indices of values in a list that ascends or descends, or NaN beyond its ends."""
    way = np.sign(known[-1] - known[0])
    return np.interp(way * wanted, way * known, np.arange(len(known)), np.nan, np.nan)


def _grid_along(grid: Grid, frame: np.ndarray) -> Grid:
    """Return a grid in the orbit's frame that holds this one, with the same voxels if the two share their axes."""
    corners = grid.corners() @ frame.T
    sides = 1 / lengths(frame / grid.sides)
    shape = np.ceil(np.ptp(corners, axis=0) / sides - 1e-6).astype(int) + 1
    return Grid(tuple(shape.tolist()), sides, corners.min(axis=0))


class Rebinning(NamedTuple):
    """How one direction's parallel rays, as ``[bin, row]``, follow from the views."""

    before: np.ndarray
    later: np.ndarray
    """For each column: the view before its ray, and the share of the next one."""
    taps: np.ndarray
    weights: np.ndarray
    """For each bin: its columns, and their shares."""
    cosines: np.ndarray
    descends: bool
    """Whether the rows must be reversed."""
    table: np.ndarray
    """That of `add_direction`."""


class Helix:
    angle_per_column = 0.0

    def __init__(self, grid: Grid, orbit: Orbit, dtype: str) -> None:
        self.grid = grid
        self._frame = orbit.frame
        self.aligned = _grid_along(grid, orbit.frame)
        orbit = replace(orbit, vectors=orbit.vectors.in_frame(orbit.frame), frame=np.eye(3))
        self.measured = orbit.vectors
        self.orbit = orbit = orbit if orbit.lean() < LEVEL else orbit.facing()
        self._check()
        columns, rows = orbit.vectors.detector_shape
        self.window = _row_window(rows, dtype)
        self._table = cubic_table(dtype)

        edges = orbit.edges()
        self.pitch = float(np.abs(np.diff(edges)).max())
        self.columns = 2 * int(np.abs(edges).max() / self.pitch) + 1
        reach = lengths(self.aligned.corners()[:, :2] - orbit.centre).max() / self.pitch
        self.extra_columns = int(np.clip(reach + 2 - self.columns / 2, 0, self.columns))

        # Each ray's angle, unwrapped along the helix, and its distance from the axis.
        rays = orbit.plane.rays(np.arange(columns))
        fan_angles = np.angle((rays[..., 1] - 1j * rays[..., 0]) * np.exp(-1j * orbit.angles)[:, None])
        ray_angles = orbit.angles[:, None] + fan_angles
        self._offsets = orbit.offsets(np.arange(columns), views=slice(None)).astype(np.float32)
        self._first = ray_angles.min(axis=0).max()
        self.directions = max(round(np.pi * (len(orbit.angles) - 1) / np.ptp(orbit.angles)), 1)
        count = int((ray_angles.max(axis=0).min() - self._first) / np.pi * self.directions) + 1
        if count < self.directions:
            raise ValueError("filtered back-projection needs a helix of half a turn plus the fan's angle")
        angles = self._first + np.arange(count) * np.pi / self.directions
        self._views = np.column_stack([_place_in(angles, own) for own in ray_angles.T]).astype(np.float32)

    def _check(self) -> None:
        orbit = self.orbit
        coverage = np.ptp(orbit.row_heights(0)[0, 0])
        if orbit.vectors.is_parallel or not orbit.turns_one_way:
            raise ValueError("filtered back-projection of a helix needs a cone beam that turns one way")
        if is_offset(*np.abs(orbit.edges()[[0, -1]])):
            raise ValueError("filtered back-projection of a helix takes no offset detector")
        if abs(orbit.feed) > _STEEPEST * coverage:
            raise ValueError(f"filtered back-projection takes no helix with a pitch above {_STEEPEST:g}")

    def rebinning(self, index: int) -> Rebinning:
        vectors = self.orbit.vectors
        count, columns, rows = vectors.shape
        by_column = np.clip(np.nan_to_num(self._views[index], nan=count), 0, count - 1.001)
        before = by_column.astype(int)
        later = (by_column - before)[:, None].astype(self.window.dtype)
        each = np.arange(columns)
        earlier, following = (self._offsets[before + n, each] for n in (0, 1))
        offsets = (np.arange(self.columns) - self.columns // 2) * self.pitch
        found = _place_in(offsets, earlier + later[:, 0] * (following - earlier))
        places = np.clip(np.nan_to_num(found, nan=0), 0, columns - 1)
        fixed = np.rint(places * 2**PLACE_BITS).astype(int)
        taps = np.clip((fixed >> PLACE_BITS)[:, None] + np.arange(TAPS) - 1, 0, columns - 1)
        weights = self._table[fixed % 2**PLACE_BITS] * np.isfinite(found)[:, None]

        views = np.interp(places, each, by_column)
        sources, headings, up = (
            np.column_stack([np.interp(views, np.arange(count), part) for part in array.T])
            for array in (vectors.centres - vectors.headings, vectors.headings, vectors.steps[1])
        )
        distances = np.interp(places, each, lengths(self.orbit.plane[[before[columns // 2]]].rays(each)[0]))
        to_axis = np.sqrt(np.maximum(lengths(sources[:, :2] - self.orbit.centre) ** 2 - offsets**2, 0))
        source_row = (rows - 1) / 2 - headings[:, 2] / up[:, 2]
        table = np.column_stack([sources[:, 2], source_row, distances / up[:, 2], to_axis])
        slopes = ((np.arange(rows) - table[:, [1]]) / table[:, [2]]).astype(later.dtype)
        descends = bool(up[0, 2] < 0)
        if descends:
            table[:, 1:3] = (rows - 1, 0) - table[:, 1:3]
        return Rebinning(before, later, taps, weights, 1 / np.sqrt(1 + slopes * slopes), descends, table)

    def _parallel_view(self, sinogram: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
        rebinning = self.rebinning(index)
        columns = np.arange(sinogram.shape[1])
        earlier, following = (sinogram[rebinning.before + n, columns] for n in (0, 1))
        between = earlier + rebinning.later * (following - earlier)
        values = np.einsum("bt,btr->br", rebinning.weights, between[rebinning.taps]) * rebinning.cosines
        return values[:, ::-1] if rebinning.descends else values, rebinning.table

    def indices_of(self, direction: int) -> range:
        """Return the parallel views that are half turns apart."""
        return range(direction, len(self._views), self.directions)

    def grid_of(self, direction: int) -> np.ndarray:
        """Return the ``grid`` of `add_direction`."""
        angle = self._first + direction * np.pi / self.directions
        axes = np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])
        _, sides, origin = self.aligned
        in_plane = np.column_stack([axes @ (origin[:2] - self.orbit.centre), axes * sides[:2]])
        return np.vstack([in_plane, (origin[2], sides[2], 0)])

    def slice_factors(self) -> np.ndarray:
        """Return what scales the sum over the directions. It is zero for slices that no view sees."""
        shape, sides, origin = self.aligned
        is_seen = views_at(self.orbit, origin[2] + sides[2] * np.arange(shape[2])) > 0
        return is_seen * np.pi / self.directions / self.pitch

    def to_aligned(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the matrix and the offset from the grid's indices to those along the axis, if they differ."""
        if np.array_equal(self._frame, np.eye(3)):
            return None
        matrix = self._frame * self.grid.sides / self.aligned.sides[:, None]
        return matrix, (self._frame @ self.grid.origin - self.aligned.origin) / self.aligned.sides

    def _add_direction(self, sinogram: np.ndarray, direction: int, ramp: Ramp, volume: np.ndarray) -> None:
        values, tables = zip(*(self._parallel_view(sinogram, n) for n in self.indices_of(direction)), strict=True)
        views = ramp(np.array(values))
        rays = np.pad(tables, [(0, 0), [self.extra_columns] * 2, (0, 0)], mode="edge")
        signs = (-1.0) ** np.arange(len(views))
        grid = self.grid_of(direction)
        bins = float(views.shape[1] // 2), self.pitch
        run_in_parts(
            lambda begin, end: add_direction(views, rays, signs, self.window, grid, bins, begin, end, volume),
            len(volume),
            4 * volume.size,
        )

    def invert(self, sinogram: np.ndarray, ramp: Ramp, out: np.ndarray) -> None:
        if self.orbit.vectors is not self.measured:
            sinogram = resampled(sinogram, self.measured, self.orbit.vectors)
        turn = self.to_aligned()
        volume = out if turn is None else np.empty(self.aligned.shape, out.dtype)
        volume.fill(0)
        for direction in range(self.directions):
            self._add_direction(sinogram, direction, ramp, volume)
        volume *= self.slice_factors().astype(volume.dtype)
        if turn is not None:
            scipy.ndimage.affine_transform(volume, *turn, output=out, mode="nearest")
