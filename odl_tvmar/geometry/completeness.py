"""How well the rays see a point, for scans without an upright axis.

A point is seen completely if every plane through it holds a ray (Tuy, 1983). The share of such planes depends neither
on the order of the views, nor on repeats, nor on how the trajectory lies in space.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Space
from .conversion import lengths, unit
from .vectors import VectorGeometry

_MOST_VIEWS = 1024
_MOST_RAYS = 256
"""Through one point."""
_PLANES = 128
_IN_THE_PLANE = np.sin(np.radians(6))
_WELL_SEEN = 0.9
_POINTS_ON_A_LINE = 257
_SAMPLED_POINTS = 512
_CELLS_ON_A_SIDE = 32
_VIEWS_AT_ONCE = 64
_TINY = 1e-30


def elements_met(vectors: VectorGeometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the detector's element nearest to each point's shadow, as ``[axis, view, point]``, and if it is on it."""
    *places, depths = np.nan_to_num(vectors.locate(points), nan=-1, posinf=-1, neginf=-1)
    nearest = np.rint(places)
    elements = np.clip(nearest, 0, np.reshape(vectors.detector_shape, (-1, 1, 1)) - 1)
    return elements.astype(int), np.all(elements == nearest, axis=0) & (depths > 0)


def drawn_views(count: int, most: int) -> np.ndarray:
    """Draw one view from each of equal runs. Even steps could meet a helix at the same few angles in each turn."""
    cuts = np.linspace(0, count, min(count, most) + 1).astype(int)
    return np.random.default_rng(0).integers(cuts[:-1], cuts[1:])


def _sampled(vectors: VectorGeometry) -> VectorGeometry:
    return vectors if len(vectors) <= _MOST_VIEWS else vectors[drawn_views(len(vectors), _MOST_VIEWS)]


def share_in_view(vectors: VectorGeometry, space: Space) -> float:
    """Return the share of a grid that the views see, where a point that few of them see counts for little."""
    points = np.random.default_rng(0).uniform(space.min_pt, space.max_pt, (_SAMPLED_POINTS, space.ndim))
    counts = elements_met(_sampled(vectors), points)[1].sum(axis=0)
    return float(counts.mean() ** 2 / np.mean(counts**2)) if counts.any() else 1.0


def _share_of_planes(rays: np.ndarray, normals: np.ndarray) -> float:
    some = rays[:: len(rays) // _MOST_RAYS + 1]
    return float(np.any(np.abs(some @ normals.T) < _IN_THE_PLANE, axis=0).mean())


def _are_well_seen(vectors: VectorGeometry, points: np.ndarray) -> np.ndarray:
    """Say which points are seen nearly as completely as the best of them.

    A short path shows near points better than far ones. So it is also enough that the detector takes little away.
    """
    some = _sampled(vectors)
    normals = unit(np.random.default_rng(0).standard_normal((_PLANES, vectors.ndim)))
    measured, possible = np.zeros((2, len(points)))
    for n, is_met in enumerate(elements_met(some, points)[1].T):
        rays = some.headings if some.sources is None else points[n] - some.sources
        rays = rays / np.maximum(lengths(rays), _TINY)[:, None]
        measured[n] = _share_of_planes(rays[is_met], normals)
        possible[n] = max(_share_of_planes(rays, normals), measured[n], _TINY)
    kept = measured / possible
    return (measured >= _WELL_SEEN * measured.max()) | (kept >= _WELL_SEEN * kept.max())


def _across_middle_rays(vectors: VectorGeometry) -> np.ndarray:
    """Return for each view the projection onto the plane across its middle ray."""
    rays = unit(vectors.headings)
    return np.eye(vectors.ndim) - rays[:, :, None] * rays[:, None]


def middle_of_field(vectors: VectorGeometry) -> np.ndarray:
    """Return the origin, or the point nearest to the views' middle rays if that is seen clearly better."""
    across = _across_middle_rays(vectors)
    nearest = np.linalg.lstsq(across.sum(axis=0), np.einsum("vij,vj->i", across, vectors.centres), rcond=1e-6)[0]
    origin = np.zeros(vectors.ndim)
    return origin if _are_well_seen(vectors, np.array([origin, nearest]))[0] else nearest


def well_seen_range(vectors: VectorGeometry, middle: np.ndarray, axis: int, reach: float) -> tuple[float, float]:
    """Return what is seen well of the line through ``middle`` along an axis, within ``reach`` of the middle rays."""
    offsets = np.einsum("vij,vj->vi", _across_middle_rays(vectors), vectors.centres - middle)[:, axis]
    points = np.tile(middle, (_POINTS_ON_A_LINE, 1))
    points[:, axis] += np.linspace(offsets.min() - reach, offsets.max() + reach, _POINTS_ON_A_LINE)
    seen = points[_are_well_seen(vectors, points), axis]
    return float(seen[0]), float(max(seen[-1], seen[0] + lengths(points[1] - points[0])))


def _are_unseen(batches: list[VectorGeometry], points: np.ndarray) -> np.ndarray:
    is_unseen = np.ones(len(points), bool)
    for views in batches:
        if is_unseen.any():
            is_unseen[is_unseen] = ~elements_met(views, points[is_unseen])[1].any(axis=0)
    return is_unseen


def unseen_cells(vectors: VectorGeometry, space: Space) -> np.ndarray:
    """Cut each slice of a volume into squares, and say which have no corner that a view sees: ``[x, y, slice]``."""
    some = _sampled(vectors)
    count = math.ceil(len(some) / _VIEWS_AT_ONCE)
    batches = [some[first::count] for first in range(count)]
    x, y = np.meshgrid(*np.linspace(space.min_pt[:2], space.max_pt[:2], _CELLS_ON_A_SIDE + 1).T, indexing="ij")
    levels = [
        np.column_stack([x.ravel(), y.ravel(), np.full(x.size, z)]) for z in space.partition.cell_boundary_vecs[2]
    ]
    corners = np.stack([_are_unseen(batches, points).reshape(x.shape) for points in levels], axis=2)
    return np.asarray(sliding_window_view(corners, (2, 2, 2)).all(axis=(3, 4, 5)))
