"""Explaining the rays through metal, so that what is left of them speaks of the tissue."""

import numpy as np
import scipy.ndimage

from ..operators.kernels.filters import smoothed_within
from .scanner import Scanner, Window

_ROUNDS, _STEPS = 3, 6
_SWAY, _MOST_SWAY = 0.02, 1.5
"""The share of the views over which the metal stays in place, and the most bins that it moves."""
_MISFIT = 0.05
"""In natural-log units: rays that are further from the model count less."""


def _first_guess(excess: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return each piece of metal as evenly dense, with the outline and the mass that it has in ``excess``."""
    excess = np.maximum(excess, 0) * support
    shape = np.clip(2 * excess / np.maximum(scipy.ndimage.maximum_filter(excess, 5), 1e-30) - 0.5, 0, 1)
    labels = scipy.ndimage.label(support)[0].ravel()
    densities = np.bincount(labels, excess.ravel()) / np.maximum(np.bincount(labels, shape.ravel()), 1e-9)
    return (shape * densities[labels].reshape(shape.shape)).astype(excess.dtype)


def _hardening_curve(
    path: np.ndarray, tissue: np.ndarray, excess: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Fit ``excess`` as a saturating function of the metal's path and of the tissue's; return it and its slope."""
    q = np.maximum(path, 0)
    terms = np.stack([path, np.log1p(q), q / (1 + q), q * q / (4 + q), q / (1 + q) * tissue, q * tissue], axis=1)
    normal = np.einsum("ri,rj->ij", terms * weights[:, None].astype(float), terms)
    a = np.linalg.lstsq(normal, np.einsum("ri,r->i", terms, weights * excess.astype(float)), rcond=1e-11)[0]
    slope = a[0] + a[1] / (1 + q) + a[2] / (1 + q) ** 2 + a[3] * q * (q + 8) / (4 + q) ** 2
    return np.einsum("ri,i->r", terms, a), np.clip(slope, 0.2, 3)


class MetalModel:
    """Fits ``sinogram − tissue ≈ h(R metal, tissue)`` on the trace, for the metal's pixels and a hardening curve ``h``.

    ``unit`` is the data's value of one natural-log unit, roughly; it only sets the scale on which ``h`` bends.
    """

    def __init__(self, scanner: Scanner, support: np.ndarray, trace: np.ndarray, unit: float) -> None:
        self._window, self._trace, self._unit = Window(scanner, support), trace, unit
        self._support, self._rays = support[self._window.box], np.flatnonzero(trace)
        self._views = np.nonzero(trace)[0]

    def _project(self, metal: np.ndarray) -> np.ndarray:
        return self._window.project(metal).take(self._rays)

    def _on_trace(self, values: np.ndarray) -> np.ndarray:
        sinogram = np.zeros(self._trace.shape, np.float32)
        sinogram.ravel()[self._rays] = values
        return sinogram

    def _sway(self, explained: np.ndarray, misfit: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the part of a misfit that comes from the metal's shadow lying a little to one side in each view."""
        views = self._views
        slope = np.gradient(self._on_trace(explained), axis=1)[self._trace]
        along, square = (
            scipy.ndimage.gaussian_filter1d(np.bincount(views, weights * slope * values), _SWAY * len(self._trace))
            for values in (misfit, slope)
        )
        return np.clip(along / np.maximum(square, 1e-30), -_MOST_SWAY, _MOST_SWAY)[views] * slope

    def explain(
        self, excess: np.ndarray, tissue: np.ndarray, excess_image: np.ndarray, trust: np.ndarray
    ) -> np.ndarray:
        """Return the part of ``excess``, the data less the tissue's projection, that the metal accounts for."""
        trace, unit = self._trace, self._unit
        wanted, behind, trust = excess[trace] / unit, tissue[trace] / unit, np.maximum(trust[trace], 1e-9)
        behind, weights = behind - behind.mean(), trust
        path = self._project(_first_guess(excess_image[self._window.box], self._support)) / unit
        for _ in range(_ROUNDS):
            explained, slope = _hardening_curve(path, behind, wanted, weights)
            misfit = wanted - explained
            misfit -= self._sway(explained, misfit, weights)
            weights = 1 / (1 / trust + smoothed_within(self._on_trace(misfit**2), trace, (3, 0.7))[trace] / _MISFIT**2)
            # Conjugate gradients on the metal's pixels, with the curve taken as straight.
            direction, earlier = 0.0, np.inf
            for _ in range(_STEPS):
                gradient = (
                    self._window.back_project(self._on_trace(weights * slope * misfit)).astype(float) * self._support
                )
                energy = float(np.sum(gradient**2))
                if energy <= 0:
                    break
                direction, earlier = gradient + energy / earlier * direction, energy
                change = self._project(direction / np.sqrt(energy)).astype(float)
                length = np.sum(weights * slope * change * misfit) / np.sum(weights * (slope * change) ** 2)
                path, misfit = path + length * change, misfit - length * slope * change
        return self._on_trace((wanted - misfit) * unit)
