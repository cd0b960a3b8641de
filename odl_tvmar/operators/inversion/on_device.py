"""Filtered back-projection in PyTorch's own operations, so that tensors stay on their device and keep their gradients.

Importing this needs PyTorch.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..conversion import lengths, unit
from ..geometry import VectorGeometry
from ..grid import Grid
from ..orbit import Orbit
from ..redundancy import filter_weights
from .feldkamp import cosines

_SAMPLES_AT_ONCE = 2**22


def _places(vectors: VectorGeometry, points: Tensor) -> tuple[Tensor, Tensor]:
    """As `VectorGeometry.locate`, for points as ``[axis, n]`` that end with 1. An arc lies around its source."""
    if vectors.radius is None:
        places = points.new_tensor(vectors.matrices()) @ points
        return places[:, :-1] / places[:, -1:], places[:, -1]
    axes = np.stack([unit(vectors.column_steps), -vectors.normals], axis=1)
    sources = vectors.centres - vectors.headings
    across, along = (points.new_tensor(np.concatenate([axes, -axes @ sources[..., None]], axis=2)) @ points).unbind(1)
    distances = points.new_tensor(lengths(vectors.headings))[:, None]
    columns = torch.atan2(across, along) * distances / float(lengths(vectors.column_steps[0]))
    return columns[:, None] + (vectors.detector_shape[0] - 1) / 2, torch.hypot(across, along) / distances


def invert(sinogram: Tensor, grid: Grid, orbit: Orbit, response: np.ndarray, length: int, extra: int) -> Tensor:
    """``response`` is the ramp's spectrum for views that are padded to ``length``, with ``extra`` columns before."""
    vectors = orbit.vectors
    columns = vectors.detector_shape[0]
    weights = filter_weights(orbit)[..., None]
    axes = [sinogram.new_tensor(first + side * np.arange(count)) for count, side, first in zip(*grid, strict=True)]
    points = torch.stack(torch.meshgrid(*axes, axes[0].new_ones(1), indexing="ij")).flatten(1)
    image = sinogram.new_zeros(points.shape[1])
    step = _SAMPLES_AT_ONCE // len(image) + 1
    for first in range(0, len(vectors), step):
        chosen = slice(first, first + step)
        views = vectors[chosen]
        factors = weights[chosen] * (1 if views.ndim == 2 else cosines(views, orbit.frame[2], weights.dtype))
        pictures = sinogram[chosen].reshape(len(views), columns, -1) * sinogram.new_tensor(factors)
        spectrum = torch.fft.rfft(functional.pad(pictures, (0, 0, extra, 0)), length, dim=1)
        filtered = torch.fft.irfft(spectrum * sinogram.new_tensor(response)[:, None], length, dim=1)
        filtered = functional.pad(filtered[:, : columns + 2 * extra], (0, 0, 1, 1))

        places, depths = _places(views, points)
        rows = places[:, -1] / max(filtered.shape[2] - 1, 1)
        shares = torch.stack([rows, (places[:, 0] + extra + 1) / (filtered.shape[1] - 1)], dim=-1)
        values = functional.grid_sample(filtered[:, None], 2 * shares[:, None] - 1, "bilinear", "border", True)
        image = image + (values[:, 0, 0] / depths**2).sum(dim=0)
    return image.reshape(grid.shape)
