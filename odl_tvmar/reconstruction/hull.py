"""Where the object may lie, on any trajectory: its visual hull, the points that are in its shadow in every view."""

import math

import numpy as np

from ..arrays import Space
from ..geometry.completeness import drawn_views, elements_met
from ..geometry.conversion import lengths
from ..geometry.coverage import field_of_view
from ..geometry.vectors import VectorGeometry
from ..scan.shadow import air_level

_MOST_LIT = 0.03
"""The share of a point's rays that noise may still show as air."""
_SEEN_FROM_AROUND = 0.3
"""A point beside the field that a smaller share of the views meet may only ever lie behind the object."""
_POINTS_ON_A_SIDE = 33
_SCOUTS = 32
"""So many of the points show which views face them."""
_VIEWS_ACROSS, _LEVELS_ACROSS = 96, 5
_VIEWS_ALONG, _LEVELS_ALONG = 24, 8


def _lattice(low: np.ndarray, high: np.ndarray, heights: list[np.ndarray]) -> np.ndarray:
    """Return points between an x and y and a higher pair. ``heights`` is empty in 2-D."""
    lines = [*np.linspace(low, high, _POINTS_ON_A_SIDE).T, *heights]
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))


def _in_hull(
    vectors: VectorGeometry, sinogram: np.ndarray, points: np.ndarray, most_views: int, least_seen: float = 0.0
) -> np.ndarray:
    """Return the points that lie in it. Means over three columns keep noise from passing for air."""
    scouts = np.random.default_rng(0).choice(points, _SCOUTS)
    facing = np.flatnonzero(elements_met(vectors, scouts)[1].any(axis=1))
    if not facing.size:
        return points[:0]
    views = facing[drawn_views(len(facing), most_views)]
    (columns, *rows), is_met = elements_met(vectors[views], points)
    beside = np.clip([columns - 1, columns, columns + 1], 0, sinogram.shape[1] - 1)
    values = sinogram[(views[:, None], beside, *rows)].mean(axis=0)
    met = is_met.sum(axis=0)
    lit = np.sum(is_met & (values <= air_level(sinogram)), axis=0)
    return points[(lit < _MOST_LIT * met) & (met >= least_seen * met.max())]


def hull_across(vectors: VectorGeometry, sinogram: np.ndarray, space: Space, scale: float) -> tuple[np.ndarray, float]:
    """Return the x and y of its points at a grid's heights within so many fields of view, and their spacing."""
    middle, _, width = field_of_view(vectors)
    radius = scale * width / 2
    heights = np.linspace(space.min_pt[2:], space.max_pt[2:], _LEVELS_ACROSS).T
    points = _lattice(middle[:2] - radius, middle[:2] + radius, list(heights))
    points = points[lengths(points[:, :2] - middle[:2]) <= radius]
    inside = _in_hull(vectors, sinogram, points, _VIEWS_ACROSS, _SEEN_FROM_AROUND)
    return inside[:, :2], 2 * radius / (_POINTS_ON_A_SIDE - 1)


def hull_beyond(vectors: VectorGeometry, sinogram: np.ndarray, space: Space, margin: int, slices: int) -> int:
    """Return into how many of so many slices above a widened volume it may reach. Negative ones lie below."""
    if not slices:
        return 0
    end = space.max_pt[2] if slices > 0 else space.min_pt[2]
    step = slices * space.cell_sides[2] / _LEVELS_ALONG
    widening = margin * space.cell_sides[:2]
    points = _lattice(space.min_pt[:2] - widening, space.max_pt[:2] + widening, [end + step * np.arange(_LEVELS_ALONG)])
    inside = _in_hull(vectors, sinogram, points, _VIEWS_ALONG)
    levels = np.rint((inside[:, 2] - end) / step).max(initial=-1) + 1
    return math.ceil(abs(slices) * levels / _LEVELS_ALONG)
