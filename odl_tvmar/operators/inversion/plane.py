"""Filtered back-projection in 2-D, and what the other kinds share with it."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from ...geometry.conversion import lengths
from ...geometry.orbit import Orbit
from ...geometry.redundancy import filter_weights
from ...geometry.vectors import VectorGeometry
from ..grid import Grid
from ..kernels.fan import FanProjector
from ..kernels.flat_fan import FlatFanBackProjector
from ..kernels.fourier import FOURIER_FROM, FourierProjector
from ..kernels.pixel import PixelProjector
from ..kernels.views import ParallelViews
from ..planar import index_matrices, planar_views

Ramp = Callable[[np.ndarray], np.ndarray]
"""Filters views along their columns, and adds `Inversion.extra_columns` at both ends."""
_WIDEST_FAN = np.pi / 3
"""In radians, to each side of a detector's middle."""


class Inversion(Protocol):
    columns: int
    """Of the views that are filtered."""
    extra_columns: int
    """Filtered views reach past the detector. Keeping those tails keeps the image's corners at zero."""
    angle_per_column: float
    """On a curved detector, and else zero."""

    def invert(self, sinogram: np.ndarray, ramp: Ramp, out: np.ndarray) -> None: ...


def lacking(grid: Grid, vectors: VectorGeometry) -> list[int]:
    """Return how many columns, and rows, the detector lacks at either end to see the whole grid; at most its own."""
    *places, depths = vectors.locate(grid.corners())
    counts = []
    for own, count in zip(places, vectors.detector_shape, strict=True):
        beyond = np.where(depths > 0, np.abs(own - (count - 1) / 2) - count / 2 + 2.5, count)
        counts.append(int(np.clip(np.nan_to_num(beyond, nan=count).max(), 0, count)))
    return counts


class Plane:
    def __init__(self, grid: Grid, orbit: Orbit, dtype: str) -> None:
        vectors = orbit.vectors
        [self.columns] = vectors.detector_shape
        [self.extra_columns] = lacking(grid, vectors)
        pitches = lengths(vectors.column_steps)
        distances = -np.vecdot(vectors.headings, vectors.normals)
        self.angle_per_column = 0.0 if vectors.radius is None else float(pitches[0] / distances.mean())
        weights = filter_weights(orbit)
        self._back: Callable[[np.ndarray, np.ndarray], None]
        if not vectors.is_parallel and vectors.radius is None:
            flat = FlatFanBackProjector(index_matrices(grid, vectors).reshape(len(vectors), -1), grid.shape, dtype)
            if flat.is_clear:
                self._back = partial(flat.back, -self.extra_columns)
                self._weights = weights.astype(dtype)
                return
        if not vectors.is_parallel:
            room = _WIDEST_FAN * distances.min() / pitches.max() - self.columns / 2
            self.extra_columns = int(np.clip(room, 0, self.extra_columns))
        wide = planar_views(grid, vectors.padded([self.extra_columns] * 2))
        # These kernels are the transposes of projectors, whose own factors the weights undo.
        if isinstance(wide, ParallelViews):
            is_large = min(grid.shape) >= FOURIER_FROM
            self._back = (FourierProjector(wide, dtype, per_bin=True) if is_large else PixelProjector(wide, dtype)).back
            self._weights = (weights / wide.area_per_bin).astype(dtype)
        else:
            self._back = partial(FanProjector(wide, dtype).back, per_distance=True)
            self._weights = (weights * (distances * pitches)[:, None] / grid.sides.prod()).astype(dtype)

    def invert(self, sinogram: np.ndarray, ramp: Ramp, out: np.ndarray) -> None:
        self._back(ramp(sinogram * self._weights), out)
