"""Projection and its inverse on bare arrays, as every method here needs them."""

from functools import cached_property

import numpy as np
import odl
import scipy.ndimage

from ..arrays import to_numpy
from ..operators import FilteredBackProjection, RadonTransform
from ..operators.linear import as_native


class Scanner:
    """A ray transform with a geometry, on NumPy arrays."""

    def __init__(self, radon: odl.Operator) -> None:
        self.radon, self.pixel = radon, float(np.sqrt(radon.domain.cell_volume))
        self._inverses: dict[str, FilteredBackProjection] = {}

    def project(self, image: np.ndarray) -> np.ndarray:
        return to_numpy(self.radon(as_native(image, self.radon.domain)))

    def invert(self, sinogram: np.ndarray, filter: str = "ram-lak") -> np.ndarray:
        if filter not in self._inverses:
            self._inverses[filter] = FilteredBackProjection(self.radon, filter)
        return to_numpy(self._inverses[filter](sinogram))

    def trace_of(self, mask: np.ndarray) -> np.ndarray:
        """Return the rays that pass through the marked pixels, by forward projection."""
        return self.project(mask) > 0.05 * self.pixel


class Window:
    """A scanner's projector for the box around some pixels, which costs as much less as the box is smaller."""

    def __init__(self, scanner: Scanner, mask: np.ndarray) -> None:
        space, indices = scanner.radon.domain, np.argwhere(mask)
        low, high = indices.min(axis=0), indices.max(axis=0) + 1
        self.box = tuple(slice(*ends) for ends in zip(low, high, strict=True))
        corners = (space.min_pt + index * space.cell_sides for index in (low, high))
        self._radon = RadonTransform(odl.uniform_discr(*corners, high - low, space.dtype), scanner.radon.geometry)

    def project(self, image: np.ndarray) -> np.ndarray:
        return self._radon(image).data

    def back_project(self, sinogram: np.ndarray) -> np.ndarray:
        return self._radon.adjoint(sinogram).data

    def share_of(self, rays: np.ndarray) -> np.ndarray:
        """Return, for each pixel, the share of its rays that are marked."""
        return self.back_project(rays) / self._all_rays

    @cached_property
    def _all_rays(self) -> np.ndarray:
        return np.maximum(self.back_project(np.ones(self._radon.range.shape)), 1e-30)


def dilate(mask: np.ndarray, radius: float) -> np.ndarray:
    """Add the pixels within ``radius`` of the mask."""
    x, y = np.ogrid[-int(radius) : int(radius) + 1, -int(radius) : int(radius) + 1]
    return scipy.ndimage.binary_dilation(mask, x * x + y * y <= radius**2)
