"""The automatic choice of λ and of the steps.

Both are power laws in dimensionless numbers, fitted to searches over phantoms and clinical slices.
``examples/benchmarks/lam.py`` and ``steps.py`` check them against such searches.
"""

import math

import numpy as np
import scipy.ndimage

from ..arrays import to_numpy
from ..functionals import DataFit
from ..preconditioners.symbols import probe
from .model import Model
from .scales import Scales, estimate_noise

_PILOT_ROUNDS, _PILOT_ITERATIONS = 4, 12


def lam_unit(scales: Scales) -> float:
    """Return the λ at which TV would pull a lone pixel by about the image's contrast."""
    return scales.contrast * scales.pixel * scales.gain * scales.weight


def _pixel_noise(scales: Scales, noises: list[float]) -> float:
    """Return the noise in one pixel as a share of the contrast, given each scan's noise in a ray of typical weight."""
    return math.hypot(*(noise * gain for noise, gain in zip(noises, scales.noise_gains, strict=True))) / scales.contrast


def _detail(image: np.ndarray, scales: Scales, noise: float) -> float:
    """Return the share of the pixels in which the image changes by more than its noise would explain."""
    smooth = scipy.ndimage.gaussian_filter(image.astype(float), 2) / scales.contrast
    squares = sum(np.diff(smooth, axis=axis, append=smooth.take([-1], axis)) ** 2 for axis in range(image.ndim))
    return float(np.mean(squares / (squares + (noise / 2 + 0.01) ** 2)))


def _lam(scales: Scales, noise: float, detail: float) -> float:
    """Return the λ with about the least squared error. The less detail an image has, the less TV can harm."""
    content = (min(max(detail, 0.02), 0.33) / 0.2) ** -0.77 * max(scales.coverage, 0.4) ** -0.7
    return 0.54 * content * (noise**0.87 + 0.0024) * lam_unit(scales)


def choose_lam(model: Model) -> tuple[float, float]:
    """Return λ, and the noise that it is based on.

    Sharp edges pass for noise in a sinogram. So a short reconstruction takes them out, and the noise is estimated
    again from what is left, until that makes little difference. That image also shows how much detail there is.
    """
    scales, weights = model.scales, [fit.plain_weights / model.scales.weight for fit in model.fits]
    noises = [estimate_noise(fit.target, w) for fit, w in zip(model.fits, weights, strict=True)]
    # Until there is an image, take its edges to be as long as those of a head phantom.
    image, detail = None, 30 / scales.size
    if not any(w.any() for w in weights):
        return _lam(scales, 0.0, detail), 0.0
    pilot = Model(model.operators, [DataFit(fit.domain, fit.target, weights=fit.plain_weights) for fit in model.fits])
    for _ in range(_PILOT_ROUNDS):
        lam, earlier = _lam(scales, _pixel_noise(scales, noises), detail) / 2, noises
        x = pilot.solve("pdrq1", lam, choose_steps(model, lam), _PILOT_ITERATIONS, image)[0]
        residuals = (to_numpy(part(x)) - fit.target for part, fit in zip(model.operators, model.fits, strict=True))
        noises = [min(n, estimate_noise(r, w)) for n, r, w in zip(noises, residuals, weights, strict=True)]
        image = to_numpy(x)
        detail = _detail(image, scales, _pixel_noise(scales, noises))
        if max(noises) >= 0.75 * max(earlier):
            break
    return _lam(scales, _pixel_noise(scales, noises), detail), max(noises)


def choose_steps(model: Model, lam: float, solver: str = "pdrq1") -> tuple[float, float]:
    """Return the dual steps of the data term and of the gradient."""
    scales = model.scales
    threshold = min(max(lam / lam_unit(scales), 1e-4), 1e3)
    # Where the data says nothing, only TV moves the image, and a large data step would hold it back.
    data_step = min(0.35, 0.8 * threshold**0.45 * scales.coverage**2.3)
    gradient_step = 1.1 * threshold**0.85 / scales.coverage**0.4
    if is_exact := any(fit.is_exact for fit in model.fits):
        # λ only scales this problem, so both steps are proportional to it.
        data_step, gradient_step = 100 * threshold * scales.coverage**2.3, 1.5 * threshold
    if solver == "chambolle_pock":
        # Without a preconditioner the lowest frequencies limit the steps, so the data step has to be far smaller.
        largest = sum(float(probe(operator).cosine_symbol.max()) for operator in model.operators)
        data_step *= math.sqrt(scales.gain / largest) * (1 if is_exact else 3)
        gradient_step *= 4 if is_exact else 2
    return data_step * scales.weight, gradient_step * scales.gain * scales.weight * scales.pixel**2
