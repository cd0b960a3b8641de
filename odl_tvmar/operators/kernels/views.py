"""Scan geometries as bare arrays, in index coordinates: pixel ``[i, j]`` has its centre at ``(i, j)``."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class ParallelViews:
    """In view ``v``, pixel ``[i, j]`` lies over bin ``origin[v] + steps[v] @ (i, j)``."""

    shape: tuple[int, int]
    bins: int
    origin: np.ndarray
    steps: np.ndarray
    area_per_bin: float
    """A pixel's area over a bin's width."""

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.origin), self.bins

    def crosses_columns(self) -> np.ndarray:
        """Say for each view whether its rays cross the image's columns more steeply than its rows."""
        return np.abs(self.steps[:, 0]) > np.abs(self.steps[:, 1])


@dataclass(frozen=True)
class FanViews:
    """Ray ``[v, k]`` leaves ``sources[v]`` along ``directions[v, k]``, between ``edges[v, k]`` and the next edge."""

    shape: tuple[int, int]
    cell_sides: np.ndarray
    sources: np.ndarray
    directions: np.ndarray
    edges: np.ndarray

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return self.directions.shape[0], self.directions.shape[1]


# The columns of a table of cone views. The first two stand for three each.
BIN, DEPTH, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z, NORMAL_BIN, PER_BIN, PER_ROW, GAIN = 0, 3, *range(6, 13)


@dataclass(frozen=True)
class ConeViews:
    """Cone or parallel beams on an upright flat panel. Each view is a line of ``table``.

    The column of voxels ``(i, j)`` lies at the ``depth = DEPTH @ (1, i, j)``, which is 1 at the panel, over the bin
    ``BIN @ (1, i, j) / depth``. Its voxel ``k`` lies over the row
    ``SOURCE_ROW + (k − SOURCE_Z) ROWS_PER_VOXEL / depth``.
    A ray's length is ``GAIN · |(1, (bin − NORMAL_BIN) PER_BIN, (row − SOURCE_ROW) PER_ROW)|``.
    """

    shape: tuple[int, int, int]
    bins: int
    rows: int
    table: np.ndarray

    @property
    def sinogram_shape(self) -> tuple[int, int, int]:
        return len(self.table), self.bins, self.rows

    def at_corners(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bins and depths of the four outermost columns in each view."""
        corners = np.array([(1, i, j) for i in (0, self.shape[0] - 1) for j in (0, self.shape[1] - 1)]).T
        depths = self.table[:, DEPTH : DEPTH + 3] @ corners
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.table[:, BIN : BIN + 3] @ corners / depths, depths

    def extremes(self) -> tuple[float, tuple[float, float]]:
        """Return the most bins that a voxel is wide, and the fewest and most rows that it is high."""
        table = self.table
        depths = self.at_corners()[1]
        widths = [np.abs(table[:, BIN + n] - end * table[:, DEPTH + n]) for n in (1, 2) for end in (-1, self.bins)]
        rises = table[:, [ROWS_PER_VOXEL]] / depths
        return float(np.max(widths / depths.min(axis=1))), (float(rises.min()), float(rises.max()))


class Kernel(Protocol):
    """A matrix and its plain transpose. ``out`` is C-contiguous and is overwritten."""

    def forward(self, image: np.ndarray, out: np.ndarray) -> None: ...

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None: ...
