"""The back-projection of one direction of a helix, after its rays were sorted into parallel ones."""

from typing import Any

import numpy as np

from .compiler import kernel

SOURCE_Z, SOURCE_ROW, ROWS_PER_SLOPE, TO_AXIS = range(4)
"""For each parallel ray: its source's height, the row level with that, the rows for a unit of slope, and the distance
from the source to where the ray is nearest to the axis."""


@kernel
def add_direction(
    views: Any, rays: Any, signs: Any, window: Any, grid: Any, bins: Any, begin: int, end: int, volume: Any
) -> None:
    """Add to each voxel the mean of the ``views`` that see it, weighted by a ``window`` over the rows.

    They are half a turn apart, so their ``signs`` alternate. ``grid`` maps ``(1, i, j)`` to the distances across and
    along the rays, and ``(1, k)`` to the height. ``bins`` holds the middle one and their pitch.
    """
    rows = len(window)
    height = volume.shape[2]
    line = np.zeros(rows, volume.dtype)
    totals = np.zeros(height, volume.dtype)
    weights = np.zeros(height, volume.dtype)
    real = volume.dtype.type
    for i in range(begin, end):
        for j in range(volume.shape[1]):
            across = grid[0, 0] + i * grid[0, 1] + j * grid[0, 2]
            along = grid[1, 0] + i * grid[1, 1] + j * grid[1, 2]
            for n in range(len(views)):
                place = bins[0] + signs[n] * across / bins[1]
                if not 0 <= place < views.shape[1] - 1:
                    continue
                bin_ = int(place)
                ray = rays[n, bin_]
                rows_per_z = ray[ROWS_PER_SLOPE] / max(ray[TO_AXIS] + signs[n] * along, 1e-9)
                first_row = ray[SOURCE_ROW] + (grid[2, 0] - ray[SOURCE_Z]) * rows_per_z
                row_step = grid[2, 1] * rows_per_z
                low = int(max(np.ceil(-first_row / row_step), 0.0))
                high = int(min(np.ceil((rows - 1.001 - first_row) / row_step), height))
                if low >= high:
                    continue
                share = real(place - bin_)
                left = views[n, bin_]
                right = views[n, bin_ + 1]
                for row in range(rows):
                    line[row] = (left[row] + share * (right[row] - left[row])) * window[row]
                for k in range(np.uint64(low), np.uint64(high)):
                    position = max(real(first_row + np.int64(k) * row_step), real(0))
                    below = np.uint64(np.int32(position))
                    above = below + np.uint64(1)
                    past = position - real(np.int32(position))
                    totals[k] += line[below] + past * (line[above] - line[below])
                    weights[k] += window[below] + past * (window[above] - window[below])
            _add_means(totals, weights, volume[i, j])


@kernel
def _add_means(totals: Any, weights: Any, column: Any) -> None:
    """A voxel that no view sees takes the mean of the one below, or at the bottom that of the first one seen."""
    mean = column.dtype.type(0)
    for k in range(len(column)):
        if weights[k] > 0:
            mean = totals[k] / weights[k]
            break
    for k in range(len(column)):
        if weights[k] > 0:
            mean = totals[k] / weights[k]
        column[k] += mean
        totals[k] = 0
        weights[k] = 0
