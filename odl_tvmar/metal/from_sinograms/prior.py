"""The trained prior: a network's guess of the tissue, from a TV image and from what that leaves of the rays."""

import numpy as np

from ...operators.kernels.filters import smoothed
from ..case import Case
from ..learned.networks import PRIOR, Networks
from ..scanner import dilate
from ..tissue import Tissue
from .trace import Trace

CHANNELS = "image", "metal", "beside", "through", "hidden"
"""In HU / 1000. ``beside`` and ``through`` are the FBPs of the misfit beside the metal and through it, and ``hidden``
is the share of a pixel's rays that cross metal."""
_DENSEST = 4.0
_OUTLIER_WIDTHS = (3, 0.7)
"""In views and bins: a misfit's square is averaged over these."""
_OUTLYING = 4.0
"""A ray counts half at this multiple of that average's median."""
_CLEAR_OF_METAL = 4
"""In pairs of pixels."""
_OBJECT, _SOFT, _BONE = -0.5, 0.2, 0.25
_LEAST_SOFT, _LEAST_BONE = 0.5, 0.003
"""Shares of a body's pixels away from the metal."""


def _without_outliers(misfit: np.ndarray, trace: Trace) -> np.ndarray:
    """Damp the rays that the metal's part explains far worse than most, such as those along its edges."""
    squares = trace.smoothed(misfit**2, _OUTLIER_WIDTHS)
    return misfit / (1 + squares / (_OUTLYING * float(np.median(squares)) + 1e-30))


class PriorInputs:
    """The `CHANNELS` of each slice. ``by_light`` weighs the rays of the trace."""

    def __init__(self, case: Case, tissue: Tissue, by_light: np.ndarray) -> None:
        scanner = case.scanner
        self._case = case
        self._image = tissue.image
        misfit = tissue.fit.drift(tissue.projection)
        misfit += tissue.projection
        np.subtract(tissue.fit.data, misfit, out=misfit)
        through = _without_outliers(misfit[case.trace] * by_light, Trace(case.trace))
        misfit[tissue.fit.weights == 0] = 0
        misfit[case.trace] = 0
        self._changes = [self._packed(scanner.invert(misfit))]
        misfit.fill(0)
        misfit[case.trace] = through
        self._changes.append(self._packed(scanner.invert(misfit)))
        self._hidden = scanner.mean_over_rays(case.trace).astype(np.float16)

    def _packed(self, change: np.ndarray) -> np.ndarray:
        """In multiples of water, half precision is enough."""
        change /= self._case.water
        return np.clip(change, -_DENSEST, _DENSEST, out=change).astype(np.float16)

    def of_slice(self, index: int) -> np.ndarray:
        image, metal, *rest = (
            np.atleast_3d(array)[..., index] for array in (self._image, self._case.metal, *self._changes, self._hidden)
        )
        return np.array([np.clip(image / self._case.water - 1, -_DENSEST, _DENSEST), metal, *rest], np.float32)


def looks_like_a_body(case: Case, image: np.ndarray) -> bool:
    """Say whether an object is mostly soft, with some bone away from the metal."""
    every = (slice(None, None, 2),) * image.ndim
    values = smoothed(image[every] / case.water - 1, 0.5)[~dilate(case.metal[every], _CLEAR_OF_METAL)]
    size = max(np.sum(values > _OBJECT), 1)
    return bool(np.sum(np.abs(values) < _SOFT) > _LEAST_SOFT * size and np.sum(values > _BONE) > _LEAST_BONE * size)


def guess_tissue(case: Case, inputs: PriorInputs, networks: Networks) -> np.ndarray:
    network = networks.network(PRIOR)
    prior = np.empty(case.metal.shape, case.scanner.rays.dtype_identifier)
    slices = np.atleast_3d(prior)
    for index in range(slices.shape[2]):
        slices[..., index] = case.water * (network(inputs.of_slice(index)) + 1)
    return prior


def objection_to_prior(case: Case, image: np.ndarray, is_forced: bool) -> str | None:
    """Return why the prior should not be tried on an object, if there is a reason."""
    if case.scanner.filtered_inverse is None:
        return "it needs a filtered inverse"
    if not is_forced and not looks_like_a_body(case, image):
        return "the object does not look like a body"
    return None
