"""The TV problem for the image without its metal, solved in stages between which the data term may change."""

from typing import Any

import numpy as np

from ..arrays import inner_weights, to_numpy
from ..functionals import DriftingFit, IsotropicTV
from ..operators.kernels.filters import bands, smooth_in_place, smoothed, smoothed_within
from ..reconstruction import Model, Result
from ..reconstruction.noise import NoiseModel
from ..reconstruction.scales import coverage_of, gains_of
from ..scan.gaps import fill_gaps
from ..solvers import History, Run
from .case import Case
from .scanner import box_around, dilate
from .settings import Settings

_LAM_IN_NOISE = 1.6
"""λ in units of the image noise σ: TV shrinks a lone pixel by so many σ."""
_LEAST_NOISE = 0.01
"""The least σ, as a share of water."""
_HUBER = 0.006
"""In water per pixel: shading gentler than this is not flattened."""
_EDGE = 0.04
"""In water per pixel: TV counts half where the image is this steep, so that bone keeps its contrast."""
_LEAST_SEEN = 0.15
"""TV keeps this share of its strength even where no ray counts."""
_NOISE_WIDTH, _SHADING_WIDTH = 1.5, 10.0
"""In pixels: the blurs between which lies the contrast that is given back."""
_AROUND_PRIOR = 1.5
"""What departs from a prior costs so many times as much as TV."""
_WEIGHT_POWER = -0.6
"""Of a ray's noise. Weights far flatter than the inverse variance keep the resolution even."""
_DATA_STEP, _GRADIENT_STEP = 0.2, 3.0
"""The dual steps at a shrinkage of one water. A small data step lets TV move what the trace hides."""


def _without_dark_rim(tissue: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Within the metal's support, tissue and metal can trade mass. Keep the tissue as high as its surroundings."""
    box = box_around(support, 6)
    tissue = tissue.copy()
    within = support[box]
    tissue[box][within] = np.maximum(tissue[box], smoothed_within(tissue[box], ~within, 1.5))[within]
    return tissue


def _steepness(image: np.ndarray) -> np.ndarray:
    """Return the length of the gradient, by central differences."""
    squares = np.zeros_like(image)
    for axis in np.flatnonzero(np.greater(image.shape, 1)):
        for band in bands(image, other := int(axis == 0)):
            part = (slice(None),) * other + (band,)
            squares[part] += np.gradient(image[part], axis=int(axis)) ** 2
    return np.sqrt(squares, out=squares)


def _ray_weights(case: Case, noise: NoiseModel) -> np.ndarray:
    """Return the weights that rays have by their noise alone."""
    weights = fill_gaps(case.sinogram, case.trace)
    for views in bands(weights):
        weights[views] = case.weights[views] * noise.weights(weights[views], _WEIGHT_POWER)
    return weights


class Tissue:
    """A `Model` of a `DriftingFit` to ``sinogram`` plus TV. At first, the rays through metal are left out."""

    def __init__(
        self, case: Case, sinogram: np.ndarray, start: np.ndarray, noise: NoiseModel, settings: Settings
    ) -> None:
        self._case, self._settings, self._noise = case, settings, noise.level
        radon, pixel, water = case.scanner.radon, case.scanner.pixel, case.water
        self.fit = DriftingFit(case.scanner.rays, sinogram, _ray_weights(case, noise), reach=1)
        self._full_weights = self.fit.weights[case.trace]
        self.weigh_trace(0)
        if not self.fit.weights.any():
            raise ValueError("every ray passes through the metal, so none is left to reconstruct from")
        [gain] = gains_of([radon])
        lam_of_water = water * pixel * gain
        shrinkage = _LAM_IN_NOISE * max(case.image_noise(noise), _LEAST_NOISE)
        shrinkage = max(
            (shrinkage if isinstance(settings.lam, str) else settings.lam / lam_of_water) * settings.strength, 1e-6
        )
        self._lam = shrinkage * lam_of_water
        data_step = _DATA_STEP * min(shrinkage, 0.16) ** 0.5 * coverage_of([radon]) ** 2
        self._steps = data_step, _GRADIENT_STEP * shrinkage * gain * pixel**2
        self._penalty = IsotropicTV(radon.domain, self._lam, huber=_HUBER * water / pixel)
        self._model = Model([radon], [self.fit], (self._penalty, self._penalty.operator))
        self._x = self._model.unknown(start.astype(case.sinogram.dtype))
        self._run: Run | None = None
        self._strength = 1.0
        self._earlier = History()
        self._projection: np.ndarray | None = None
        self._prior: np.ndarray | None = None
        self.solver = self._model.best_solver()

    @property
    def image(self) -> np.ndarray:
        return to_numpy(self._x) if self._prior is None else self._prior + to_numpy(self._x)

    @property
    def projection(self) -> np.ndarray:
        """The image's projection, which must not be changed."""
        if self._run is not None and self.solver == "pdrq1" and self._prior is None:
            return to_numpy(self._run.image(0))
        if self._projection is None:
            self._projection = self._case.scanner.project(self.image)
        return self._projection

    def weigh_trace(self, shares: np.ndarray | float) -> None:
        """Give the rays of the trace these shares of their full weights."""
        self.fit.weights[self._case.trace] = self._full_weights * shares

    def _trace_shares(self) -> np.ndarray:
        return self.fit.weights[self._case.trace] / np.maximum(self._full_weights, 1e-30)

    def _seen(self) -> np.ndarray:
        """Return the share of each pixel's rays that counts, with the trace as it is weighed now."""
        trace = self._case.trace
        counted = np.ones(trace.shape, np.float16)
        counted[trace] = np.sqrt(self._trace_shares())
        return np.maximum(self._case.scanner.mean_over_rays(counted), _LEAST_SEEN)

    def spare_detail(self, strength: float = 1.0) -> None:
        """Give TV the weights ``s / (1 + s² |∇u| / edge)``, where ``s`` is the share of a pixel's rays that counts.

        Beside an implant few rays hold against TV, which at its full strength would close a gap there. And an edge
        that few rays show may be a streak, so it is spared less.
        """
        self._strength = strength
        self._penalty.reweight(None)
        seen = self._seen()
        weights = _steepness(smoothed(self.image, 0.7))
        weights /= _EDGE * self._case.water
        weights *= seen
        weights += 1 / seen
        del seen
        self._penalty.reweight(np.divide(strength, weights, out=weights))

    def lost_contrast(self) -> np.ndarray:
        """Return what TV and the drift have taken from small things: the FBP of the misfit, without its noise.

        TV takes the more, the fewer rays hold against it. Scaling by more than their share would draw dark rims.
        """
        trace = self._case.trace
        misfit = self.fit.data - self._case.scanner.project(to_numpy(self._x))
        through = misfit[trace]
        misfit = fill_gaps(misfit, (self.fit.weights == 0) | trace)
        misfit[trace] += self._trace_shares() * (through - misfit[trace])
        lost = smooth_in_place(self._case.scanner.invert(misfit), _NOISE_WIDTH)
        del misfit
        lost -= smoothed(lost, _SHADING_WIDTH)
        lost /= self._seen()
        return lost

    def rest(self) -> None:
        """Free the solver. The next stage starts it anew."""
        if self._run is not None:
            self._projection = self.projection
            self._earlier.extend(self._run.history)
        self._run = None

    def move_to(self, image: np.ndarray, projection: np.ndarray) -> None:
        """Go on from another image. The solver must be at `rest`."""
        self._x = self._model.unknown(image)
        self._projection = projection

    def lean_on_image(self) -> None:
        """From now on, take TV of the difference from the present image. That difference is then the unknown."""
        self.fit.subtract(self.projection)
        self._prior = self.image.copy()
        self._projection = None
        self._x.set_zero()
        self._penalty.reweight(_AROUND_PRIOR * self._strength)

    def misfit_of(self, projection: np.ndarray) -> float:
        return self.fit.value_and_violation(self._case.scanner.rays.element(projection))[0]

    def misfit_of_noise(self, level: float) -> float:
        """Return what `misfit_of` would be if each ray were off by about this much."""
        return float(inner_weights(self.fit.domain) * self.fit.weights.sum(dtype=float)) * level**2 / 2

    def advance(self, niter: int) -> None:
        callback = self._settings.callback
        if callback is not None and self._prior is not None:
            given = callback
            callback = lambda x: given(x.space.element(self.image))  # noqa: E731
        self._projection = None
        options: dict[str, Any] = {"tol": self._settings.tol, "resume": self._run}
        self._run = self._model.run(self._x, niter, self._steps, self.solver, callback, **options)

    @property
    def was_stopped(self) -> bool:
        return self._run is not None and self._run.stop_reason == "callback"

    def finish(self, niter: int) -> Result:
        """Free the solver, and return the image as a bare array."""
        assert self._run is not None
        self._earlier.extend(self._run.history)
        stop_reason = "callback" if self.was_stopped else "completed"
        self._run = None
        parameters = {"solver": self.solver, "lam": self._lam, "noise": self._noise, "steps": self._steps}
        image = _without_dark_rim(self.image, dilate(self._case.metal, 1))
        return Result(image, self._earlier, stop_reason, {**parameters, "niter": niter, "tol": self._settings.tol})
