"""The default method: the constrained model, with the metal's own attenuation split off.

1. The tissue is reconstructed from the rays that miss the metal, less their smooth drift, starting from NMAR.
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
_DRIFT_WINDOW, _REPROJECTED_DRIFT_WINDOW = (0.05, 0.13), (0.003, 0.04)
"""As shares of the views and of the bins. A reprojected streak offsets just the few views that run along it."""
_SMALL = 0.03
"""As a share of the image's width."""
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


def _drift(misfit: np.ndarray, usable: np.ndarray, shares: tuple[float, float]) -> np.ndarray:
    """Return the smooth part of a misfit, which scatter and the hardening in bone leave and no image can explain.

    Left in the data, it would be put where no ray objects: in the trace, as bright and dark lobes around the metal.
    """
    window = [max(round(share * count) | 1, 3) for share, count in zip(shares, misfit.shape, strict=True)]
    total, count = misfit * usable, usable.astype(misfit.dtype)
    for _ in range(3):
        total, count = (scipy.ndimage.uniform_filter(a, window) for a in (total, count))
    return total / (count + 1e-3)


def _starved(case: Case, noise: NoiseModel) -> tuple[np.ndarray, float]:
    """Return the rays whose value is only a bound, because few photons got through or it was capped, and that bound."""
    cap = min(noise.value_at(photons=10), float(case.sinogram.max()))
    starved = case.trace & (case.sinogram >= cap)
    return starved & (starved.sum() > 1), min(cap, noise.value_at(photons=1000))


def _small_pieces(support: np.ndarray) -> np.ndarray:
    """Return the pieces whose trace hides little. Fitting it gains little, and a misfit would become a star."""
    labels = scipy.ndimage.label(support)[0]
    extents = [max(side.stop - side.start for side in box) for box in scipy.ndimage.find_objects(labels)]
    return np.array([False, *(extent < _SMALL * max(support.shape) for extent in extents)])[labels]


def _without_dark_rim(tissue: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Within the metal's support, tissue and metal can trade mass. Keep the tissue as high as its surroundings."""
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
    threshold = (
        max(1.3 * pixel_noise, _LEAST_THRESHOLD) if isinstance(lam, str) else lam / (water * pixel * scales.gain)
    )
    threshold = max(threshold * strength, 1e-6)
    lam = threshold * water * pixel * scales.gain
    penalty = IsotropicTV(radon.domain, lam, huber=_HUBER * water / pixel)
    steps = [min(0.35, 0.87 * threshold**0.5) * scales.coverage**2, 6 * threshold * scales.gain * pixel**2]

    x, history, preconditioner = (
        radon.domain.element(case.nmar.astype(sinogram.dtype)),
        History(),
        Reused(CosineTransform),
    )
    support = dilate(case.metal, 1)
    unit = noise.typical / 5  # A typical ray through a body has about 5 natural-log units.
    model = MetalModel(scanner, support, trace, unit) if case.is_measured and support.any() else None
    starved, cap = _starved(case, noise)
    trust = case.weights * ~starved / (1 + 100 * noise.per_photon(sinogram))
    # No ray is darker than the scatter in it, so the darkest rays bound the share of scatter in all others.
    scatter = 0.3 * unit * np.exp(np.minimum(sinogram - np.percentile(sinogram[trace], 99.5), 0) / unit)
    strictness = 1 if model is None else np.float32(1) + 2 * scanner.trace_of(_small_pieces(support))
    tolerated = 0.1 * unit * (threshold / _USUAL_THRESHOLD) ** 0.5
    window = _DRIFT_WINDOW if case.is_measured else _REPROJECTED_DRIFT_WINDOW
    for stage in range(STAGES):
        image = to_numpy(x)
        tissue = scanner.project(image)
        sinogram = case.sinogram - _drift(case.sinogram - tissue, ~trace & (case.weights > 0), window)
        if stage == 0 or model is None:
            fit = DataFit(radon.range, sinogram, weights=weights, trace=trace)
        else:
            metal_part = model.explain(sinogram - tissue, tissue, case.first - image, trust**2)
            doubt = _doubt(sinogram - tissue - metal_part, metal_part, trace) + scatter**2
            fit = DataFit(
                radon.range,
                sinogram - metal_part,
                weights=np.where(trace, weights * trust / (1 + doubt / tolerated**2) ** strictness, weights),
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
    parameters = {
        "solver": "pdrq1",
        "lam": lam,
        "noise": noise.level,
        "steps": tuple(steps),
        "niter": niter,
        "tol": tol,
    }
    return Result(image, history, run.stop_reason, parameters)
