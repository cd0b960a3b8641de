"""The default method: the constrained model, with the metal's own attenuation split off.

1. The tissue is reconstructed from the rays that miss the metal, starting from NMAR.
2. The metal's pixels and a hardening curve are fitted to what the tissue leaves unexplained on the trace.
3. With that part taken away, trace rays are fitted too, each weighted by how well it was explained. Starved rays
   are only bounded from below. Steps 2 and 3 run twice.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage

from ..arrays import to_numpy
from ..functionals import DataFit, IsotropicTV
from ..preconditioners import CosineTransform, Reused
from ..reconstruction import Result
from ..reconstruction.scales import measure
from ..scan.preprocessing import fill_gaps
from ..solvers import History, pdrq1
from .case import Case
from .hardening import MetalModel, smooth_within
from .noise import NoiseModel, fit_noise
from .tools import dilate

STAGES, NITER = 3, 42
_HUBER = 0.015
"""In water per pixel: shading gentler than 15 HU a pixel is not flattened."""
_BLUR = 0.55
"""In pixels. Inverting the projector exactly makes edges sharper than a detector's aperture allows."""
_USUAL_THRESHOLD, _LEAST_THRESHOLD = 0.03, 0.012
"""TV's pull on a lone pixel, in water."""


def _doubt(misfit: np.ndarray, metal_part: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """Return the variance to assume for each ray of the trace.

    A smooth misfit counts far more than a noisy one, because it does not average out. So does a steep metal profile,
    where a ray is partly in the metal and no curve can describe it.
    """
    noisy = smooth_within(misfit**2, trace, (4, 0.7))
    systematic = smooth_within(smooth_within(misfit, trace, (6, 1.5)) ** 2, trace, (20, 3))
    steepness = scipy.ndimage.maximum_filter1d(np.abs(np.gradient(metal_part, axis=1)), 3, axis=1)
    return noisy + 10 * systematic + (0.7 * steepness) ** 2


def _starved(case: Case, noise: NoiseModel) -> tuple[np.ndarray, float]:
    """Return the rays whose value is only a bound, because few photons got through or it was capped, and that bound."""
    cap = min(noise.value_at(photons=10), float(case.sinogram.max()))
    starved = case.trace & (case.sinogram >= cap)
    return starved & (starved.sum() > 1), min(cap, noise.value_at(photons=1000))


def _without_dark_rim(tissue: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Within the metal's support, tissue and metal can trade mass. Keep the tissue from falling below its surroundings."""
    total, count = (scipy.ndimage.gaussian_filter(a, 1.5) for a in (tissue * ~support, np.float32(~support)))
    return np.where(support, np.maximum(tissue, total / np.maximum(count, 1e-6)), tissue)


def reduce_by_tv(
    case: Case, lam: float | str, strength: float, niter: int, tol: float, callback: Callable[[Any], object] | None
) -> Result:
    scanner, sinogram, trace, water = case.scanner, case.sinogram, case.trace, case.water
    radon, pixel = scanner.radon, scanner.pixel
    noise = fit_noise(sinogram, ~trace & (case.weights == 1))
    # Weights a little flatter than the inverse variance keep the resolution even across the body.
    weights = case.weights * noise.relative(np.maximum(fill_gaps(sinogram, trace), 0.4 * noise.typical)) ** -0.6
    fit = DataFit(radon.range, sinogram, weights=weights, trace=trace)
    if not fit.fitted.any():
        raise ValueError("every ray passes through the metal, so none is left to reconstruct from")
    scales = measure([radon], [fit])
    pixel_noise = noise.level * scales.noise_gains[0] / water
    threshold = max(1.3 * pixel_noise, _LEAST_THRESHOLD) if isinstance(lam, str) else lam / (water * pixel * scales.gain)
    threshold = max(threshold * strength, 1e-6)
    lam = threshold * water * pixel * scales.gain
    penalty = IsotropicTV(radon.domain, lam, huber=_HUBER * water / pixel)
    steps = [min(0.35, 0.87 * threshold**0.5) * scales.coverage**2, 6 * threshold * scales.gain * pixel**2]

    x, history, preconditioner = radon.domain.element(case.nmar.astype(sinogram.dtype)), History(), Reused(CosineTransform)
    support = dilate(case.metal, 1)
    model = MetalModel(scanner, support, trace, noise.typical / 5) if support.any() else None
    starved, cap = _starved(case, noise)
    trust = case.weights * ~starved / (1 + 100 * noise.per_photon(sinogram))
    tolerated = 0.02 * noise.typical * (threshold / _USUAL_THRESHOLD) ** 0.5
    for stage in range(STAGES):
        if stage and model is not None:
            image = to_numpy(x)
            tissue = scanner.project(image)
            metal_part = model.explain(sinogram - tissue, tissue, case.first - image, trust**2)
            doubt = _doubt(sinogram - tissue - metal_part, metal_part, trace)
            fit = DataFit(
                radon.range,
                sinogram - metal_part,
                weights=np.where(trace, weights * trust / (1 + doubt / tolerated**2), weights),
                trace=starved,
                bound=0.8 * cap - metal_part,
            )
        count = niter * (stage + 1) // STAGES - niter * stage // STAGES
        options = {"sigma": steps, "preconditioner": preconditioner, "tol": tol, "callback": callback}
        run = pdrq1(x, None, [fit, penalty], [radon, penalty.operator], count, **options)  # type: ignore[arg-type]
        history.extend(run.history)
        if run.stop_reason == "callback":
            break
    image = case.with_metal(scipy.ndimage.gaussian_filter(_without_dark_rim(to_numpy(x), support), _BLUR))
    parameters = {"solver": "pdrq1", "lam": lam, "noise": noise.level, "steps": tuple(steps), "niter": niter, "tol": tol}
    return Result(image, history, run.stop_reason, parameters)
