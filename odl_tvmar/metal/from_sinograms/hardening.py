"""Explaining the rays through metal, so that what is left of them speaks of the tissue."""

import numpy as np
import scipy.ndimage

from ...operators.kernels.sums import dot
from ..scanner import Scanner, Window
from .trace import Trace

_ROUNDS = 3
_STEPS = 6
_STILL_VIEWS = 0.02
"""The share of the views over which the metal stays in place."""
_MOST_SWAY = 1.5
"""In bins."""
_MISFIT = 0.05
"""In natural-log units: rays that are further from the model count less."""
_MISFIT_WIDTHS = 3, 0.7
"""In views and bins, over which its square is averaged."""
_RAYS_AT_ONCE = 2**14


def _first_guess(excess: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return each piece of metal as evenly dense, with the outline and the mass that it has in ``excess``."""
    excess = np.maximum(excess, 0) * support
    masses = excess[support]
    peaks = scipy.ndimage.maximum_filter(excess, 5)[support]
    shape = np.clip(2 * masses / np.maximum(peaks, 1e-30) - 0.5, 0, 1)
    labels = scipy.ndimage.label(support)[0][support]
    excess[support] = shape * (np.bincount(labels, masses) / np.maximum(np.bincount(labels, shape), 1e-9))[labels]
    return excess


def _curve_terms(path: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    q = np.maximum(path, 0, dtype=float)
    return np.stack([path, np.log1p(q), q / (1 + q), q * q / (4 + q), q / (1 + q) * tissue, q * tissue])


def _hardening_curve(
    path: np.ndarray, tissue: np.ndarray, excess: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``excess`` as a saturating function of the metal's path and of the tissue's; return it and its slope."""
    parts = [slice(first, first + _RAYS_AT_ONCE) for first in range(0, len(path), _RAYS_AT_ONCE)]
    normal = np.zeros((6, 6))
    wanted = np.zeros(6)
    for part in parts:
        terms = _curve_terms(path[part], tissue[part])
        normal += np.einsum("ir,jr->ij", terms * weights[part], terms)
        wanted += np.einsum("ir,r->i", terms * weights[part], excess[part])
    a = np.linalg.lstsq(normal, wanted, rcond=1e-11)[0]
    curve = np.empty_like(path)
    slope = np.empty_like(path)
    for part in parts:
        q = np.maximum(path[part], 0, dtype=float)
        curve[part] = np.einsum("ir,i->r", _curve_terms(path[part], tissue[part]), a)
        slope[part] = np.clip(a[0] + a[1] / (1 + q) + a[2] / (1 + q) ** 2 + a[3] * q * (q + 8) / (4 + q) ** 2, 0.2, 3)
    return curve, slope


class MetalModel:
    """Fits ``sinogram − tissue ≈ h(R metal, tissue)`` on the trace, for the metal's pixels and a hardening curve ``h``.

    ``unit`` is the data's value of one natural-log unit, roughly; it only sets the scale on which ``h`` bends.
    """

    def __init__(self, scanner: Scanner, support: np.ndarray, trace: Trace, unit: float) -> None:
        self._window = Window(scanner, support)
        self._trace = trace
        self._unit = unit
        self.box = self._window.box
        self._support = support[self.box].copy()

    def _project(self, metal: np.ndarray) -> np.ndarray:
        return self._window.project(metal)[self._trace.mask]

    def _sway(self, explained: np.ndarray, misfit: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the part of a misfit that comes from the metal's shadow lying a little to one side in each view."""
        trace = self._trace
        slope = trace.within_views(lambda views: np.gradient(views, axis=1), explained)
        along, square = (
            scipy.ndimage.gaussian_filter1d(trace.sum_by_view(weights * slope * values), _STILL_VIEWS * len(trace.mask))
            for values in (misfit, slope)
        )
        slope *= trace.by_ray(np.clip(along / np.maximum(square, 1e-30), -_MOST_SWAY, _MOST_SWAY))
        return slope

    def _descend(self, path: np.ndarray, misfit: np.ndarray, slope: np.ndarray, weights: np.ndarray) -> None:
        """Improve ``path`` and ``misfit`` by conjugate gradients on the metal's pixels, with the curve as a line."""
        direction = np.zeros(self._support.shape, np.float32)
        earlier = np.inf
        for _ in range(_STEPS):
            gradient = self._window.back_project(self._trace.spread(weights * slope * misfit))
            gradient *= self._support
            if (energy := dot(gradient, gradient)) <= 0:
                break
            direction *= energy / earlier
            direction += gradient
            change = self._project(np.divide(direction, energy**0.5, out=gradient))
            earlier = energy
            effect = slope * change
            length = dot(weights * effect, misfit) / dot(weights * effect, effect)
            path += length * change
            misfit -= length * effect

    def explain(
        self, excess: np.ndarray, tissue: np.ndarray, excess_image: np.ndarray, trust: np.ndarray
    ) -> np.ndarray:
        """Return the part of ``excess``, the data less the tissue's projection, that the metal accounts for.

        ``excess_image`` belongs to `box`, and the other arrays to the trace.
        """
        unit = self._unit
        wanted = excess / unit
        behind = (tissue - tissue.mean()) / unit
        trust = np.maximum(trust, 1e-9)
        weights = trust
        path = self._project(_first_guess(excess_image, self._support)) / unit
        for _ in range(_ROUNDS):
            explained, slope = _hardening_curve(path, behind, wanted, weights)
            misfit = wanted - explained
            misfit -= self._sway(explained, misfit, weights)
            del explained
            weights = self._trace.smoothed(misfit**2, _MISFIT_WIDTHS) / _MISFIT**2
            weights = 1 / (1 / trust + weights)
            self._descend(path, misfit, slope, weights)
        return excess - misfit * unit
