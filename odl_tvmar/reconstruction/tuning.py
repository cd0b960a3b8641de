"""The automatic choice of λ and of the steps.

Both are power laws in dimensionless numbers, fitted to searches over phantoms and clinical slices.
``examples/benchmarks/lam.py`` and ``steps.py`` check them against such searches.
"""

import math

from ..arrays import to_numpy
from ..functionals import DataFit
from ..preconditioners.symbols import probe
from .model import Model
from .scales import Scales, estimate_noise

_PILOT_ROUNDS, _PILOT_ITERATIONS = 3, 12


def lam_unit(scales: Scales) -> float:
    """Return the λ at which TV would pull a lone pixel by about the image's contrast."""
    return scales.contrast * scales.pixel * scales.gain * scales.weight


def lam_for_noise(scales: Scales, noises: list[float]) -> float:
    """Return the λ with about the least squared error, given each scan's noise in a ray of typical weight."""
    pixel_noise = math.hypot(*(noise * factor for noise, factor in zip(noises, scales.noise_gains, strict=True)))
    # On a coarse grid, details are only a pixel or two wide, and TV harms them more.
    fineness = min((scales.size / 256) ** 0.4, 1.2)
    return fineness * ((pixel_noise / scales.contrast) ** 1.16 + 0.002) * lam_unit(scales)


def choose_lam(model: Model) -> tuple[float, float]:
    """Return λ, and the noise that it is based on.

    Sharp edges pass for noise in a sinogram. So a short reconstruction takes them out, and the noise is estimated
    again from what is left, until that makes little difference.
    """
    scales, weights = model.scales, [fit.plain_weights / model.scales.weight for fit in model.fits]
    fits = [DataFit(fit.domain, fit.target, weights=fit.plain_weights) for fit in model.fits]
    noises = [estimate_noise(fit.target, w) for fit, w in zip(fits, weights, strict=True)]
    if not any(w.any() for w in weights):
        return lam_for_noise(scales, noises), 0.0
    pilot = Model(model.operators, fits)
    for _ in range(_PILOT_ROUNDS):
        lam = lam_for_noise(scales, noises) / 2
        image = pilot.solve("pdrq1", lam, choose_steps(model, lam), _PILOT_ITERATIONS)[0]
        residuals = (to_numpy(part(image)) - fit.target for part, fit in zip(model.operators, fits, strict=True))
        earlier, noises = (
            noises,
            [min(n, estimate_noise(r, w)) for n, r, w in zip(noises, residuals, weights, strict=True)],
        )
        if max(noises) >= 0.75 * max(earlier):
            break
    return lam_for_noise(scales, noises), max(noises)


def choose_steps(model: Model, lam: float, solver: str = "pdrq1") -> tuple[float, float]:
    """Return the dual steps of the data term and of the gradient."""
    scales = model.scales
    threshold = min(max(lam / lam_unit(scales), 1e-4), 1e3)
    # Where the data says nothing, only TV moves the image, and a large data step would hold it back.
    data_step = min(0.35, 0.8 * threshold**0.45 * scales.coverage**2.3)
    gradient_step = 1.1 * threshold**0.85 / scales.coverage**0.4
    if any(fit.is_exact for fit in model.fits):
        # λ only scales this problem, so both steps are proportional to it.
        data_step, gradient_step = 100 * threshold * scales.coverage**2.3, 1.5 * threshold
    if solver == "chambolle_pock":
        # Without a preconditioner the lowest frequencies limit the steps, so the data step has to be far smaller.
        largest = sum(float(probe(operator).cosine_symbol.max()) for operator in model.operators)
        data_step, gradient_step = data_step * math.sqrt(scales.gain / largest), 4 * gradient_step
    return data_step * scales.weight, gradient_step * scales.gain * scales.weight * scales.pixel**2
