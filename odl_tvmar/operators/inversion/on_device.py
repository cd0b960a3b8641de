"""Filtered back-projection in PyTorch's own operations, so that tensors stay on their device and keep their gradients.

Importing this needs PyTorch.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...geometry.conversion import lengths, unit
from ...geometry.orbit import Orbit
from ...geometry.redundancy import filter_weights
from ...geometry.vectors import VectorGeometry
from ..grid import Grid
from .feldkamp import cosines, is_level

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


def sampled(values: Tensor, places: np.ndarray, mode: str = "bilinear") -> Tensor:
    """Return a picture's or a volume's values at ``[axis, ...]``. Beyond its edges, the outermost ones go on."""
    shares = np.moveaxis(places, 0, -1) / np.maximum(np.array(values.shape) - 1, 1)
    grid = values.new_tensor(2 * shares[..., ::-1] - 1).reshape(*[1] * values.ndim, -1, values.ndim)
    return functional.grid_sample(values[None, None], grid, mode, "border", True).reshape(places.shape[1:])


def resampled(pictures: Tensor, own: VectorGeometry, other: VectorGeometry) -> Tensor:
    """Return the same rays on another detector, and zero for further columns."""
    indices = np.indices(other.detector_shape).reshape(2, -1)
    views = []
    for view, picture in enumerate(pictures):
        places = np.nan_to_num(own[[view]].locate(other[[view]].points(*indices))[:, 0])
        is_seen = (np.abs(places[0] - (own.shape[1] - 1) / 2) <= own.shape[1] / 2) & (places[2] > 0)
        views.append(sampled(picture, places[:2], "bicubic") * picture.new_tensor(is_seen))
    return torch.stack(views).reshape(other.shape)


def filtered(pictures: Tensor, response: np.ndarray, length: int, extra: int) -> Tensor:
    """``response`` is the ramp's spectrum for views that are padded to ``length``. They gain ``extra`` at each end."""
    spectrum = torch.fft.rfft(functional.pad(pictures, (0, 0, extra, 0)), length, dim=1)
    wide = torch.fft.irfft(spectrum * pictures.new_tensor(response)[:, None], length, dim=1)
    return wide[:, : pictures.shape[1] + 2 * extra]


def transposed(function: Callable[[Tensor], Tensor], shape: tuple[int, ...], slope: Tensor) -> Tensor:
    """Apply the transpose of a linear function of tensors of this shape."""

    def differentiate() -> Tensor:
        x = slope.new_zeros(shape, requires_grad=True)
        return torch.autograd.grad(function(x), x, slope)[0]

    # Within a custom operator, autograd is off for the calling thread.
    with ThreadPoolExecutor(1) as other_thread:
        return other_thread.submit(differentiate).result()


def invert(sinogram: Tensor, grid: Grid, orbit: Orbit, ramp: Callable[[Tensor], Tensor], extra: int) -> Tensor:
    if orbit.vectors.ndim == 3 and not is_level(orbit):
        measured, orbit = orbit.vectors, orbit.facing()
        sinogram = resampled(sinogram, measured, orbit.vectors)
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
        wide = functional.pad(ramp(pictures), (0, 0, 1, 1))

        places, depths = _places(views, points)
        rows = places[:, -1] / max(wide.shape[2] - 1, 1)
        shares = torch.stack([rows, (places[:, 0] + extra + 1) / (wide.shape[1] - 1)], dim=-1)
        values = functional.grid_sample(wide[:, None], 2 * shares[:, None] - 1, "bilinear", "border", True)
        image = image + (values[:, 0, 0] / depths**2).sum(dim=0)
    return image.reshape(grid.shape)
