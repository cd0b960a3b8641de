"""`Helix` in PyTorch's own operations, on the same tables. Importing this needs PyTorch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..kernels.helix import ROWS_PER_SLOPE, SOURCE_ROW, SOURCE_Z, TO_AXIS
from .helix import Helix
from .on_device import resampled, sampled


def _parallel_view(helix: Helix, sinogram: Tensor, index: int) -> tuple[Tensor, np.ndarray]:
    rebinning = helix.rebinning(index)
    columns = np.arange(sinogram.shape[1])
    earlier, following = (sinogram[rebinning.before + n, columns] for n in (0, 1))
    between = torch.lerp(earlier, following, sinogram.new_tensor(rebinning.later))
    values = torch.einsum("bt,btr->br", sinogram.new_tensor(rebinning.weights), between[rebinning.taps])
    values = values * sinogram.new_tensor(rebinning.cosines)
    return values.flip(1) if rebinning.descends else values, rebinning.table


def _direction(helix: Helix, sinogram: Tensor, direction: int, ramp: Callable[[Tensor], Tensor]) -> Tensor:
    """Return each voxel's mean of the half turns that see it."""
    values, tables = zip(*(_parallel_view(helix, sinogram, n) for n in helix.indices_of(direction)), strict=True)
    views = ramp(torch.stack(values))
    rays = np.pad(tables, [(0, 0), [helix.extra_columns] * 2, (0, 0)], mode="edge")
    grid = helix.grid_of(direction)
    i, j, k = np.ix_(*map(np.arange, helix.aligned.shape))
    across, along = (line[0] + i * line[1] + j * line[2] for line in grid[:2])
    heights = grid[2, 0] + k * grid[2, 1]
    bins, rows = views.shape[1:]
    window = sinogram.new_tensor(helix.window)
    total = sinogram.new_zeros(helix.aligned.shape)
    weight = np.zeros(helix.aligned.shape)
    for number, view in enumerate(views):
        sign = (-1.0) ** number
        places = bins // 2 + sign * across / helix.pitch
        ray = np.moveaxis(rays[number, np.clip(places.astype(int), 0, bins - 1)], -1, 0)
        rows_per_z = ray[ROWS_PER_SLOPE] / np.maximum(ray[TO_AXIS] + sign * along, 1e-9)
        row = ray[SOURCE_ROW] + (heights - ray[SOURCE_Z]) * rows_per_z
        is_seen = (places >= 0) & (places < bins - 1) & (row >= 0) & (row < rows - 1.001)
        if is_seen.any():
            where = np.array(np.broadcast_arrays(places, row))
            total = total + sampled(view * window, where) * sinogram.new_tensor(is_seen)
            weight += np.interp(row, np.arange(rows), helix.window) * is_seen
    # A voxel that no view sees takes the mean of the one below, or at the bottom that of the first one seen.
    below = np.maximum.accumulate(np.where(weight > 0, k, np.argmax(weight > 0, axis=2, keepdims=True) * (k == 0)), 2)
    means = total * sinogram.new_tensor(1 / np.where(weight > 0, weight, np.inf))
    return means.gather(2, torch.as_tensor(below, device=means.device))


def invert_helix(helix: Helix, sinogram: Tensor, ramp: Callable[[Tensor], Tensor]) -> Tensor:
    if helix.orbit.vectors is not helix.measured:
        sinogram = resampled(sinogram, helix.measured, helix.orbit.vectors)
    volume = sum(_direction(helix, sinogram, direction, ramp) for direction in range(helix.directions))
    volume = volume * sinogram.new_tensor(helix.slice_factors())
    if (turn := helix.to_aligned()) is None:
        return volume
    matrix, offset = turn
    return sampled(volume, np.moveaxis(np.moveaxis(np.indices(helix.grid.shape), 0, -1) @ matrix.T + offset, -1, 0))
