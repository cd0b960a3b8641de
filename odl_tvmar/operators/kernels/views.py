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


class Projector(Protocol):
    """A matrix and its plain transpose. ``out`` is C-contiguous and is overwritten."""

    def forward(self, image: np.ndarray, out: np.ndarray) -> None: ...

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None: ...
