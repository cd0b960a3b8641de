"""From 2-D vectors to the tables that kernels read."""

import numpy as np

from ..geometry.redundancy import parallel_pitches
from ..geometry.vectors import VectorGeometry
from .grid import Grid
from .kernels.views import FanViews, ParallelViews


def index_matrices(grid: Grid, vectors: VectorGeometry) -> np.ndarray:
    """Return `VectorGeometry.matrices` for ``(1, i, j[, k])``, the indices of a pixel."""
    matrices = vectors.matrices()
    at_origin = matrices @ np.append(grid.origin, 1)
    return np.concatenate([at_origin[..., None], matrices[..., :-1] * grid.sides], axis=2)


def planar_views(grid: Grid, vectors: VectorGeometry) -> ParallelViews | FanViews:
    """Parallel views are scaled as if all had the first one's pitch."""
    shape = grid.shape[0], grid.shape[1]
    [bins] = vectors.detector_shape
    if vectors.sources is None:
        places = index_matrices(grid, vectors)[:, 0]
        area_per_bin = float(grid.sides.prod() / parallel_pitches(vectors[:1])[0])
        return ParallelViews(shape, bins, places[:, 0].copy(), places[:, 1:].copy(), area_per_bin)
    to_pixels = np.diag(1 / grid.sides)
    directions = vectors.rays(np.arange(bins)) @ to_pixels
    edges = vectors.rays(np.arange(bins + 1) - 0.5) @ to_pixels
    _check_sweep(edges.view(complex)[..., 0])
    return FanViews(shape, grid.sides, (vectors.sources - grid.origin) / grid.sides, directions, edges)


def _check_sweep(edges: np.ndarray) -> None:
    """The edges are complex numbers, so the angles of these products are the turns between them."""
    to_next = edges[:, 1:] * edges[:, :-1].conj()
    from_first = edges[:, 1:] * edges[:, :1].conj()
    way = np.sign(to_next[:, :1].imag)
    if not np.all((way * to_next.imag > 0) & (np.abs(to_next.imag) <= to_next.real) & (way * from_first.imag > 0)):
        raise ValueError(
            "the rays must sweep less than 180° in one direction, at most 45° to a bin; "
            "the partition of a curved detector is in radians"
        )
