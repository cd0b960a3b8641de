"""The matrix of ``cone.py`` on a GPU: a thread for each ray forward, a thread for each voxel back, and no atomics.

Importing this needs numba-cuda, or numba's simulator.
"""

import math
from typing import Any

import numpy as np
from numba import cuda

from .cuda import hat
from .cuda_launch import VIEWS_PER_LAUNCH, Launcher, launch
from .views import BIN, DEPTH, GAIN, NORMAL_BIN, PER_BIN, PER_ROW, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z, ConeViews


@cuda.jit(device=True)
def _footprint(view: Any, numbers: Any, i: int, j: int, joseph: bool) -> Any:
    """Return a column's bin, its hat's half-width and height, and the rows from one of its voxels to the next."""
    near = numbers[1] / (view[DEPTH] + view[DEPTH + 1] * numbers[i] + view[DEPTH + 2] * numbers[j])
    place = (view[BIN] + view[BIN + 1] * numbers[i] + view[BIN + 2] * numbers[j]) * near
    along_i = abs(view[BIN + 1] - place * view[DEPTH + 1])
    along_j = abs(view[BIN + 2] - place * view[DEPTH + 2])
    width = max(along_i, along_j) * near if joseph else numbers[1]
    return place, width, near / (width * width), view[ROWS_PER_VOXEL] * near


@cuda.jit(device=True)
def _length(view: Any, numbers: Any, bin_: int, row: int) -> Any:
    across = (numbers[bin_] - view[NORMAL_BIN]) * view[PER_BIN]
    up = (numbers[row] - view[SOURCE_ROW]) * view[PER_ROW]
    return view[GAIN] * math.sqrt(numbers[1] + across * across + up * up)


@cuda.jit(device=True)
def _height(view: Any, numbers: Any, row: int, rise: Any) -> Any:
    return view[SOURCE_Z] + (numbers[row] - view[SOURCE_ROW]) / rise


@cuda.jit
def cone_forward(volume: Any, views: Any, numbers: Any, joseph: bool, reach: int, out: Any) -> None:
    """``numbers`` holds 0, 1, 2, ... as floats. A ray touches columns up to ``reach`` from its path."""
    row, bin_, v = cuda.grid(3)
    if v >= out.shape[0] or bin_ >= out.shape[1] or row >= out.shape[2]:
        return
    view, total = views[v], numbers[0]
    offset = view[BIN] - numbers[bin_] * view[DEPTH]
    per_i = view[BIN + 1] - numbers[bin_] * view[DEPTH + 1]
    per_j = view[BIN + 2] - numbers[bin_] * view[DEPTH + 2]
    transposed = abs(per_i) > abs(per_j)
    per_plane, per_column = (per_j, per_i) if transposed else (per_i, per_j)
    planes, columns = (volume.shape[1], volume.shape[0]) if transposed else (volume.shape[0], volume.shape[1])
    for plane in range(planes):
        crossing = int(math.floor(-(offset + per_plane * numbers[plane]) / per_column))
        for column in range(max(crossing + 1 - reach, 0), min(crossing + 1 + reach, columns)):
            i, j = (column, plane) if transposed else (plane, column)
            place, width, weight, rise = _footprint(view, numbers, i, j, joseph)
            weight = weight * hat(numbers[bin_] - place, width)
            z = _height(view, numbers, row, rise)
            for k in range(max(int(math.floor(z)), 0), min(int(math.floor(z)) + 2, volume.shape[2])):
                total += weight * hat(z - numbers[k], numbers[1]) * volume[i, j, k]
    out[v, bin_, row] = total * _length(view, numbers, bin_, row)


@cuda.jit
def cone_back(sinogram: Any, views: Any, numbers: Any, joseph: bool, first: int, end: int, out: Any) -> None:
    """Add the views from ``first`` to ``end``; the first block of views overwrites."""
    k, j, i = cuda.grid(3)
    if i >= out.shape[0] or j >= out.shape[1] or k >= out.shape[2]:
        return
    total = out[i, j, k] if first > 0 else numbers[0]
    for v in range(first, end):
        view = views[v]
        place, width, weight, rise = _footprint(view, numbers, i, j, joseph)
        level = view[SOURCE_ROW] + (numbers[k] - view[SOURCE_Z]) * rise
        for bin_ in range(max(int(math.ceil(place - width)), 0), min(int(place + width) + 1, sinogram.shape[1])):
            across = weight * hat(numbers[bin_] - place, width)
            for row in range(max(int(math.ceil(level - rise)), 0), min(int(level + rise) + 1, sinogram.shape[2])):
                along = hat(_height(view, numbers, row, rise) - numbers[k], numbers[1])
                total += across * along * _length(view, numbers, bin_, row) * sinogram[v, bin_, row]
    out[i, j, k] = total


class CudaConeProjector:
    """The same matrix as `ConeProjector`, for host or device arrays."""

    def __init__(self, views: ConeViews, dtype: Any, is_joseph: bool) -> None:
        numbers = np.arange(max(*views.shape, views.bins, views.rows, 2), dtype=dtype)
        self._launcher = Launcher(views.table.astype(dtype), numbers)
        self._is_joseph = is_joseph
        # A bin is at most so many columns wide.
        narrowest = np.abs(views.table[:, BIN + 1 : BIN + 3]).max(axis=1) / views.at_corners()[1].max(axis=1) / 2
        self._reach = 2 if is_joseph else math.ceil(1 / narrowest.min()) + 1

    def forward(self, image: Any, out: Any) -> None:
        with self._launcher.on_device({0: image}, {1: out}) as (tables, source, target):
            launch(cone_forward, target.shape, source, *tables, self._is_joseph, self._reach, target)

    def back(self, sinogram: Any, out: Any) -> None:
        with self._launcher.on_device({1: sinogram}, {0: out}) as (tables, source, target):
            for first in range(0, source.shape[0], VIEWS_PER_LAUNCH):
                end = min(first + VIEWS_PER_LAUNCH, source.shape[0])
                launch(cone_back, target.shape, source, *tables, self._is_joseph, first, end, target)
