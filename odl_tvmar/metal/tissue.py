"""The TV problem for the image without its metal, solved in stages between which the data term may change."""

import numpy as np

from ..arrays import to_numpy
from ..functionals import DataFit, DriftingFit, IsotropicTV
from ..operators.kernels.filters import smoothed, smoothed_within
from ..reconstruction.noise import NoiseModel
from ..reconstruction.scales import measure
from ..scan.gaps import fill_gaps
from ..solvers import Run, pdrq1
from .case import Case
from .scanner import dilate
from .settings import Settings

_PULL, _LEAST_NOISE = 1.6, 0.01
"""TV pulls a lone pixel by so many times its noise, which is taken as at least this share of water."""
_HUBER = 0.006
"""In water per pixel: shading gentler than this is not flattened."""
_EDGE = 0.08
"""In water per pixel: TV counts half where the image is this steep, so that bone keeps its contrast."""
_AT_METAL, _RIM = 1.3, 3
"""TV is so many times as strong within so many pixels of the metal."""
_BLUR = 0.55
"""In pixels. Inverting the projector exactly makes edges sharper than a detector's aperture allows."""
_WEIGHT_POWER, _THINNEST = -0.6, 0.4
"""Weights far flatter than the inverse variance keep the resolution even. Thinner rays than this share of a typical
one gain no more."""
_DATA_STEP, _GRADIENT_STEP = 0.26, 3.0
"""The dual steps at a pull of one water. A small data step lets TV move what the trace hides."""


def _without_dark_rim(tissue: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Within the metal's support, tissue and metal can trade mass. Keep the tissue as high as its surroundings."""
    return np.where(support, np.maximum(tissue, smoothed_within(tissue, ~support, 1.5)), tissue)


class Tissue:
    """Minimises a `DriftingFit` plus TV. ``weights`` are those of rays that are fully believed."""

    def __init__(self, case: Case, start: np.ndarray, noise: NoiseModel, settings: Settings) -> None:
        self._case, self._settings, self._noise = case, settings, noise.level
        radon, pixel, water = case.scanner.radon, case.scanner.pixel, case.water
        depth = np.maximum(fill_gaps(case.sinogram, case.trace), _THINNEST * noise.typical)
        self.weights = case.weights * noise.relative(depth) ** _WEIGHT_POWER
        plain = DataFit(radon.range, case.sinogram, weights=self.weights, trace=case.trace)
        if not plain.fitted.any():
            raise ValueError("every ray passes through the metal, so none is left to reconstruct from")
        scales = measure([radon], [plain])
        lam_of_water = water * pixel * scales.gain
        pull = _PULL * max(noise.level * scales.noise_gains[0] / water, _LEAST_NOISE)
        pull = max((pull if isinstance(settings.lam, str) else settings.lam / lam_of_water) * settings.strength, 1e-6)
        self._lam = pull * lam_of_water
        data_step = _DATA_STEP * min(pull, 0.16) ** 0.5 * scales.coverage**2
        self._steps = data_step, _GRADIENT_STEP * pull * scales.gain * pixel**2
        self.fit = DriftingFit(case.scanner.rays, case.sinogram, self.weights * ~case.trace, reach=1)
        self._penalty = IsotropicTV(radon.domain, self._lam, weights=1, huber=_HUBER * water / pixel)
        self._x = radon.domain.element(start.astype(case.sinogram.dtype))
        self._at_metal = smoothed(dilate(case.metal, _RIM).astype(np.float32), _RIM / 2)
        self.run: Run | None = None

    @property
    def image(self) -> np.ndarray:
        return to_numpy(self._x)

    def spare_edges(self) -> None:
        """Weaken TV where the image has an edge, except at the metal, where the trace's errors gather."""
        smooth = smoothed(self.image, 0.7) / self._case.water
        slopes = (np.gradient(smooth, axis=axis) for axis in range(smooth.ndim) if smooth.shape[axis] > 1)
        weights = 1 / (1 + np.sqrt(sum(slope**2 for slope in slopes)) / _EDGE)
        self._penalty.reweight(np.maximum(weights, _AT_METAL * self._at_metal))

    def advance(self, niter: int) -> Run:
        terms, operators = [self.fit, self._penalty], [self._case.scanner.radon, self._penalty.operator]
        tol, callback = self._settings.tol, self._settings.callback
        self.run = pdrq1(
            self._x, None, terms, operators, niter, sigma=self._steps, tol=tol, callback=callback, resume=self.run
        )
        return self.run

    @property
    def stop_reason(self) -> str:
        return "callback" if self.run is not None and self.run.stop_reason == "callback" else "completed"

    def parameters(self, niter: int) -> dict[str, object]:
        chosen = {"solver": "pdrq1", "lam": self._lam, "noise": self._noise, "steps": self._steps}
        return {**chosen, "niter": niter, "tol": self._settings.tol}

    def finished(self, support: np.ndarray) -> np.ndarray:
        """Return the image at FBP's resolution."""
        return smoothed(_without_dark_rim(self.image, support), _BLUR)
