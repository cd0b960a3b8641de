"""What the corrector is given: an image, and the changes that several uses of its metal trace would make to it.

Images are in HU / 1000, so water is 0 and air is −1. Lengths are in pixels.
"""

import functools

import numpy as np
import odl
import scipy.ndimage

from ...operators.kernels.filters import smoothed
from ...scan.gaps import fill_gaps
from ..interpolation import tissue_prior
from ..scanner import Scanner, dilate, parallel_scanner

CHANNELS = "image", "metal", "estimate", "nmar", "high_pass", "deep", "fitted", "hidden", "is_refining"
"""``estimate`` to ``fitted`` are changes to the image. ``hidden`` is the share of a pixel's rays that cross metal."""
LOWEST, HIGHEST = -4.0, 8.0
"""The range of values that the networks were trained on."""

_VIEWS_PER_PIXEL = 1.25
_GRAZING = 0.3
"""The least path through metal that puts a ray in the trace."""
_HIGH_PASS_WIDTHS = 2.5, 1.0
"""In views and bins: what varies faster than this on the trace is mostly noise."""
_FITTED_RAYS = 12_000


@functools.lru_cache(maxsize=2)
def _scanner_for(shape: tuple[int, ...]) -> Scanner:
    half = np.array(shape) / 2
    return parallel_scanner(odl.uniform_discr(-half, half, shape, dtype="float32"), _VIEWS_PER_PIXEL)


def _hardening_terms(path: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Return functions of each ray's paths through metal and tissue, both scaled to at most 1."""
    square = path * path
    return np.stack([path, np.sqrt(path), square, square * path, square * square, path * tissue, square * tissue], 1)


class Reprojection:
    """An image's sinogram and metal trace, from which the inputs of each pass are made."""

    def __init__(self, image: np.ndarray, metal: np.ndarray) -> None:
        self._image = image
        self._metal = metal
        self._scanner = scanner = _scanner_for(image.shape)
        self._sinogram = self._project(image)
        paths = scanner.project(smoothed(metal, 0.5))
        self._trace = scipy.ndimage.maximum_filter1d(paths > _GRAZING, 3, axis=1)
        path = np.maximum(paths[self._trace], 0) / paths.max()
        tissue = self._sinogram[self._trace] / max(float(self._sinogram.max()), 1.0)
        self._terms = _hardening_terms(path, tissue)
        self._is_deep = np.clip(3 * path - 1, 0, 1)
        # Spaces of unit pixels are unweighted, so the adjoint counts views.
        self._hidden = scanner.radon.adjoint(self._trace.astype(np.float32)).data / len(self._trace)

    def _project(self, image: np.ndarray) -> np.ndarray:
        return self._scanner.project(np.where(self._metal, 1, image + 1))

    def _invert(self, on_trace: np.ndarray) -> np.ndarray:
        sinogram = np.zeros_like(self._sinogram)
        sinogram[self._trace] = on_trace
        return self._scanner.invert(sinogram)

    def _bridged(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the change that linear interpolation makes to each ray of the trace."""
        return (fill_gaps(sinogram, self._trace) - sinogram)[self._trace]

    def _fitted(self, change: np.ndarray) -> np.ndarray:
        """Return the part of a change that hardening and scatter can explain."""
        some = slice(None, None, len(change) // _FITTED_RAYS + 1)
        terms = self._terms[some].astype(float)
        factors = np.linalg.lstsq(terms.T @ terms, terms.T @ change[some], rcond=1e-8)[0]
        return self._terms @ factors.astype(np.float32)

    def inputs(self, previous: np.ndarray | None = None) -> np.ndarray:
        """Return the `CHANNELS`. NMAR's prior is the ``previous`` pass's result, or else air, water and bone."""
        if previous is None:
            estimate = self._image + self._invert(self._bridged(self._sinogram))
            prior = tissue_prior(estimate + 1, dilate(self._metal, 1.5), 1.0) - 1
        else:
            estimate = prior = previous
        change = self._bridged(self._sinogram - self._project(prior))
        spread = np.zeros_like(self._sinogram)
        spread[self._trace] = change
        fitted = self._fitted(change)
        spread[self._trace] -= fitted
        high_pass = (spread - smoothed(spread, _HIGH_PASS_WIDTHS))[self._trace]
        channels = np.empty((len(CHANNELS), *self._image.shape), np.float32)
        channels[0] = self._image
        channels[1] = self._metal
        channels[2] = estimate - self._image
        for index, rays in enumerate([change, high_pass, self._is_deep * (change - fitted), fitted], start=3):
            channels[index] = self._invert(rays)
        channels[2:7, self._metal] = 0
        channels[7] = self._hidden
        channels[8] = previous is not None
        return channels
