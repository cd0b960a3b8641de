"""What the rays measure: which directions, how wide a field, and which heights. No trajectory is named here."""

from typing import NamedTuple

import numpy as np
import odl

from ..arrays import Space
from .completeness import middle_of_field, unseen_cells, well_seen_range
from .conversion import lengths
from .orbit import Orbit, has_upright_panel, orbit_of, upright_orbit
from .order import about_z, in_order
from .vectors import VectorGeometry, measured_once

TURN = 2 * np.pi
_WIDER_THAN_USUAL = 2.5
_NARROWEST_ARC = np.radians(8)
"""A gap between views is a missing arc, and not coarse sampling, if it is so many times the usual and this wide."""
_UNUSUAL_GAPS = 0.05
"""The share of the gaps that do not count towards the usual one."""
_NEARLY_ALL = 0.85
"""The share of a turn from which an offset detector's far side is of use."""
_NEARLY_HALF_A_TURN = 0.97 * np.pi
_OFFSET = 0.8
"""A detector is offset if it reaches less than this share as far to one side of the axis as to the other."""
_SAME_POSITION = 0.1
"""A detector whose ends move by less than this share of its width stays in one position."""
_HALF_TURN_AND_FAN = 0.65
"""In turns: how far the source must travel around a slice to see it from all sides."""
_SHORT_SCAN = 0.55
"""In turns: the least that counts as a scan of its own."""
_ENOUGH_DIRECTIONS = np.radians(125)
"""Arcs that face each other, as at the ends of a saddle, see the same directions twice."""
_AS_WELL = 0.95
_JUDGED_HEIGHTS = 512
_SAME_ANGLE = 1e-9
_SURE_HEIGHT = 0.3
"""The share of the rows' height on the axis that they cover above the source, and below it, all over the field."""
_OFF_THE_AXIS = 2
"""In rays: an axis further from the origin becomes the middle of the volume."""
_ROOM_FOR_THE_SOURCE = 1.1
"""A default volume could be so many times as large before the source entered it."""


def are_missing_arcs(gaps: np.ndarray) -> np.ndarray:
    """Say which of the angles between neighbouring views are far wider than the others."""
    widths = np.sort(gaps[gaps > _SAME_ANGLE])[::-1]
    if len(widths) < 2:
        return np.zeros(len(gaps), bool)
    usual = widths[max(int(_UNUSUAL_GAPS * len(widths)), 1)]
    return gaps > max(_WIDER_THAN_USUAL * usual, _NARROWEST_ARC)


def view_gaps(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the views' order round the circle, the gap after each, and which gaps are missing arcs."""
    order = np.argsort(angles % period, kind="stable")
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    return order, gaps, are_missing_arcs(gaps)


def view_weights(angles: np.ndarray, period: float) -> np.ndarray:
    """Return the angle that each view covers, with angles one ``period`` apart counted as the same."""
    order, gaps, is_missing = view_gaps(angles, period)
    if is_missing.any():
        gaps[is_missing] = np.median(gaps[gaps > 1e-9 * period])
    weights = (gaps + np.roll(gaps, 1)) / 2
    # Views of the same angle share equally, which averages their noise best.
    same = np.cumsum(np.roll(gaps, 1) > 1e-6 * period / len(angles))
    same[same == 0] = same[-1]
    shared = np.empty_like(weights)
    shared[order] = np.bincount(same, weights)[same] / np.bincount(same)[same]
    return shared


def is_full_turn(angles: np.ndarray) -> bool:
    return len(angles) > 2 and not view_gaps(angles, TURN)[2].any()


def covered_arc(angles: np.ndarray) -> float:
    """Return the arc from the first of some angles to the last, counting one step for the last view."""
    return float(np.ptp(angles) * len(angles) / max(len(angles) - 1, 1))


def spans_half_a_turn(angles: np.ndarray) -> bool:
    return len(angles) > 3 and covered_arc(angles) >= _NEARLY_HALF_A_TURN


def is_offset(*reaches: float) -> bool:
    """Say whether a detector that reaches so far to each side of the axis was moved on purpose."""
    return min(reaches) < _OFFSET * max(reaches)


def joins_sides(reaches: tuple[float, float], angles: np.ndarray) -> bool:
    """Say whether opposite views measure, in nearly all directions, what an offset detector's short side misses."""
    return is_offset(*reaches) and len(angles) > 2 and view_weights(angles, TURN).sum() > _NEARLY_ALL * TURN


def detector_ends(orbit: Orbit) -> np.ndarray:
    """Return the lower and the higher distance from the axis at which the detector ends, as ``[end, view]``."""
    return np.sort(orbit.offsets([-0.5, orbit.vectors.detector_shape[0] - 0.5], views=slice(None)), axis=1).T


def detector_positions(orbit: Orbit) -> list[np.ndarray]:
    """Return the views in groups, within each of which the detector keeps its place beside the axis."""
    lows, highs = detector_ends(orbit)
    middles = (lows + highs) / 2
    places = (middles - middles.min()) // (_SAME_POSITION * np.mean(highs - lows))
    return [np.flatnonzero(places == place) for place in np.unique(places)]


def slides(orbit: Orbit) -> bool:
    """Say whether the detector goes through several positions without a jump, while the scanner turns steadily."""
    if len(detector_positions(orbit)) == 1:
        return False
    lows, highs = detector_ends(orbit)
    steps = np.diff(orbit.angles)
    steps *= np.sign(np.median(steps))
    is_steady = steps.min() > 0 and steps.max() < _WIDER_THAN_USUAL * np.median(steps)
    return bool(is_steady and np.abs(np.diff(lows)).max() < _SAME_POSITION * np.mean(highs - lows))


def open_ends(orbit: Orbit) -> list[bool]:
    """Say for the first and the last column whether no other ray measures what lies beyond it."""
    if len(detector_positions(orbit)) > 1:
        return [False, False]
    first, last = np.abs(orbit.edges()[[0, -1]])
    is_joined = joins_sides((first, last), orbit.angles)
    return [not is_joined or first > last, not is_joined or last > first]


class FieldOfView(NamedTuple):
    middle: np.ndarray
    spacing: float
    """Between neighbouring rays there."""
    width: float


def _around_the_axis(orbit: Orbit) -> FieldOfView:
    edges = orbit.edges()
    reaches = np.abs(edges[[0, -1]])
    if len(detector_positions(orbit)) > 1:
        reaches = np.abs(detector_ends(orbit)).max(axis=1)
    width = 2 * reaches.max() if joins_sides(tuple(reaches), orbit.angles) else reaches.sum()
    spacing = float(np.abs(np.diff(edges)).max())
    is_off_origin = lengths(orbit.centre) > _OFF_THE_AXIS * spacing
    return FieldOfView(orbit.centre if is_off_origin else np.zeros(2), spacing, float(width))


class _Box(NamedTuple):
    corners: np.ndarray
    """The lowest and the highest."""
    share: float
    """Of the length of the axis that is seen well."""


@measured_once
def _box_around_a_leaning_axis(vectors: VectorGeometry) -> _Box | None:
    """Return what is seen well, if the scan turns about an axis other than z.

    Its slices are square. It holds as much of the axis as it can without the source passing through it.
    """
    orbit = orbit_of(vectors)
    if orbit is None or orbit.is_about_z or (turned := about_z(vectors)) is None:
        return None
    _, spacing, width = field_of_view(turned)
    heights = well_seen_range(turned, np.append(orbit.centre, 0), 2, width / 2)
    middle = np.append(orbit.centre, np.mean(heights)) @ orbit.frame
    along = np.abs(orbit.frame[2])
    across = width / 2 * lengths(orbit.frame[:2].T)
    sources = np.full((1, 3), np.inf) if vectors.sources is None else np.abs(vectors.sources - middle)
    for half_length in np.arange(np.ptp(heights) / 2, 0, -spacing):
        half_width = (half_length * along + across)[:2].max()
        # Slices beyond the axis's ends would be seen only in part.
        halves = np.array([half_width, half_width, max(half_length * along[2], across[2])])
        if np.any(sources > _ROOM_FOR_THE_SOURCE * halves, axis=1).all():
            return _Box(np.array([middle - halves, middle + halves]), float(2 * half_length / np.ptp(heights)))
    return None


def share_of_the_axis(vectors: VectorGeometry) -> float:
    """Return how much of what is seen along the axis of rotation the default volume holds."""
    box = _box_around_a_leaning_axis(vectors)
    return 1.0 if box is None else box.share


def _without_an_axis(vectors: VectorGeometry) -> FieldOfView:
    middle = middle_of_field(vectors)
    depths = np.abs(vectors.locate(middle[None])[-1, :, 0])
    spacings = [float(np.median(lengths(step) * depths)) for step in vectors.steps]
    if (box := _box_around_a_leaning_axis(vectors)) is not None:
        return FieldOfView(box.corners.mean(axis=0), spacings[0], float(np.ptp(box.corners, axis=0)[:2].max()))
    sides = np.multiply(spacings, vectors.detector_shape)
    # An offset detector sees more than its columns span.
    ends = np.array([well_seen_range(vectors, middle, axis, sides.max()) for axis in (0, 1)])
    seen = np.ptp(ends, axis=1).min()
    return FieldOfView(middle, spacings[0], float(seen if sides[0] < _OFFSET * seen else sides[0]))


@measured_once
def field_of_view(vectors: VectorGeometry) -> FieldOfView:
    """Return the default image's place and size."""
    ordered = in_order(vectors)
    orbit = upright_orbit(ordered)
    return _without_an_axis(ordered) if orbit is None else _around_the_axis(orbit)


def axis_in_view(orbit: Orbit) -> np.ndarray:
    """Return the lowest and the highest z at which each view's rays cross the axis, as ``[end, view]``."""
    rows = orbit.vectors.detector_shape[1]
    ends = orbit.row_heights(0, rows=[-0.5, rows - 0.5]).mean(axis=0)
    return np.sort(ends, axis=1).T


def views_at(orbit: Orbit, heights: np.ndarray) -> np.ndarray:
    """Return how many views see the axis at each of these heights."""
    lows, highs = np.sort(axis_in_view(orbit), axis=1)
    return np.searchsorted(lows, heights, "right") - np.searchsorted(highs, heights, "left")


def _seen_arc(angles: np.ndarray, period: float) -> float:
    if len(angles) < 2:
        return 0.0
    _, gaps, is_missing = view_gaps(angles, period)
    return float(gaps[~is_missing].sum()) if np.sum(gaps > _SAME_ANGLE) > 1 else 0.0


def _judged_heights(orbit: Orbit) -> np.ndarray:
    """Return some of the heights at which a view begins or ceases to see the axis."""
    ends = np.unique(axis_in_view(orbit))
    return ends[np.unique(np.linspace(0, len(ends) - 1, _JUDGED_HEIGHTS).astype(int))]


def are_seen_from_all_sides(orbit: Orbit, heights: np.ndarray) -> np.ndarray:
    """Say at which heights the axis is, or else is seen from nearly as many sides as anywhere."""
    lows, highs = axis_in_view(orbit)
    turns = _NEARLY_ALL if is_offset(*np.abs(detector_ends(orbit)).max(axis=1)) else _SHORT_SCAN

    def share_at(height: float) -> float:
        angles = orbit.angles[(lows <= height) & (height <= highs)]
        of_directions = _seen_arc(angles, np.pi) / _ENOUGH_DIRECTIONS
        return min(of_directions, _seen_arc(angles, TURN) / (turns * TURN), 1.0)

    shares = np.array([share_at(height) for height in heights])
    if shares.max() < 1:
        return shares >= _AS_WELL * max(map(share_at, _judged_heights(orbit)))
    return shares >= _AS_WELL


def _heights_without_an_axis(vectors: VectorGeometry) -> tuple[float, float]:
    middle, _, width = field_of_view(vectors)
    bottom, top = well_seen_range(vectors, middle, 2, width / 2)
    if not has_upright_panel(vectors):
        return bottom, top
    # A panel that is turned in its plane ends in corners, which see little but the middle line.
    sideways = width / 4 * np.vstack([np.eye(3)[:2], -np.eye(3)[:2]])
    ends = np.median([well_seen_range(vectors, middle + shift, 2, width / 2) for shift in sideways], axis=0)
    low, high = max(bottom, float(ends[0])), min(top, float(ends[1]))
    return (low, high) if low < high else (bottom, top)


@measured_once
def well_seen_heights(vectors: VectorGeometry) -> tuple[float, float]:
    """Return the range of z that is seen from all sides, or from as many as any of it is."""
    if (box := _box_around_a_leaning_axis(vectors)) is not None:
        return float(box.corners[0, 2]), float(box.corners[1, 2])
    orbit = upright_orbit(in_order(vectors))
    if orbit is None:
        return _heights_without_an_axis(vectors)
    lows, highs = axis_in_view(orbit)
    if orbit.feed:
        # Away from the axis, a source that climbs steadily sees less than the axis shows.
        middles = (lows + highs) / 2
        inset = _HALF_TURN_AND_FAN * abs(orbit.feed) - _SURE_HEIGHT * (highs[0] - lows[0])
        half = max(np.ptp(middles) / 2 - inset, field_of_view(vectors).spacing / 2)
        middle = (middles.min() + middles.max()) / 2
        return float(middle - half), float(middle + half)
    ends = _judged_heights(orbit)
    seen = ends[are_seen_from_all_sides(orbit, ends)]
    return float(seen.min()), float(seen.max())


def whole_field(
    vectors: VectorGeometry, dtype: str = "float32", most_voxels: float = np.inf, widening: float = 1.0
) -> Space:
    """Return a grid of the field of view, as long as the rays reach within it and as fine as they lie."""
    middle, spacing, width = field_of_view(vectors)
    width *= widening
    orbit = upright_orbit(in_order(vectors))
    centre = middle[:2] if orbit is None else orbit.centre
    low = list(centre - width / 2)
    high = list(centre + width / 2)
    if vectors.ndim == 3:
        if orbit is None:
            heights = np.array([*well_seen_heights(vectors), middle[2] - width / 2, middle[2] + width / 2])
        else:
            heights = orbit.row_heights(width / 2)
        low.append(heights.min() - spacing)
        high.append(heights.max() + spacing)
    extent = np.subtract(high, low)
    side = max(spacing, (extent.prod() / most_voxels) ** (1 / vectors.ndim))
    return odl.uniform_discr(low, high, np.ceil(extent / side).astype(int), dtype=dtype)


def unseen_parts(vectors: VectorGeometry, space: Space) -> np.ndarray:
    """Say what no view sees of a volume, as `unseen_cells` does. Whatever a method puts there is made up."""
    orbit = upright_orbit(in_order(vectors))
    if orbit is None:
        return unseen_cells(vectors, space)
    # The axis speaks for the slice, since a long helix has too many views to try each one on each slice.
    levels = space.grid.coord_vectors[2] + space.cell_sides[2] / 2 * np.array([[-1], [0], [1]])
    return views_at(orbit, levels).max(axis=0).reshape(1, 1, -1) == 0
