"""Each ray's weight, measured from what the image and the metal leave unexplained."""

import math

import numpy as np
import scipy.ndimage

from ...operators.kernels.filters import bands, smooth_in_place
from ...reconstruction.noise import NoiseModel
from ...scan.gaps import fill_gaps
from ..case import Case
from .scatter import Scatter
from .trace import Trace

_SLOPE_WIDTH = 3.0
"""In views and bins: the misfit is smoothed so much before its slope is taken."""
_SLOPE_PATCH = 9, 41
"""In views and bins: the slope's square is averaged over this."""
_COHERENT_VIEWS = 4
"""So many neighbouring views share one error, which therefore counts as many times."""
_LEAST_REACH, _MOST_REACH = 1.0, 8.0
"""In bins."""
_STARVED = 10
"""In photons. Below this, a ray's value is noise."""
_FEW_PHOTONS = 100
"""Below this, the logarithm biases it."""
_SURE_PHOTONS = 1000
"""Below this, it is no longer a safe bound."""
_BOUND = 0.8
"""The thesis's: a ray through metal is at least this share of what was measured."""
_SYSTEMATIC = 6
"""A smooth misfit counts so many times as much as a noisy one, because it does not average out."""
_EDGE = 1.2
"""In bins: how far a ray's edge may be from where the pixels put it."""
_EDGE_BINS = 2
"""And how far it may be at most."""
_SCATTER = 0.5
"""How much of the possible scatter may be left in a ray."""
_TOLERATED = 0.13
"""In natural-log units: the error at which a ray through metal counts half."""
_HOPELESS = 0.01
"""Nothing else holds the image inside the trace, so even a ray of such a small weight would shape it."""
_WIDE = 0.1
"""As a share of the image's width: narrower traces tolerate less."""


def drift_reach(misfit: np.ndarray, usable: np.ndarray, noise: float) -> np.ndarray:
    """Return, for each ray, the width in bins up to which the scan's detail is reliable.

    The drift is taken as a random walk along the view. Its steps follow from the slope of the smoothed misfit.
    """
    squares = smooth_in_place(fill_gaps(misfit, ~usable), _SLOPE_WIDTH)
    for views in bands(squares):
        squares[views] = np.gradient(squares[views], axis=1) ** 2
    scipy.ndimage.uniform_filter(squares, (*_SLOPE_PATCH, 1)[: misfit.ndim], output=squares)
    for views in bands(squares):
        steps = np.maximum(_COHERENT_VIEWS * 2 * math.sqrt(math.pi) * _SLOPE_WIDTH * squares[views], 1e-30) ** 0.5
        squares[views] = np.clip(noise / steps, _LEAST_REACH, _MOST_REACH)
    return squares


def _steepness(views: np.ndarray) -> np.ndarray:
    slopes = sum(np.gradient(views, axis=axis) ** 2 for axis in range(1, views.ndim) if views.shape[axis] > 1)
    return scipy.ndimage.maximum_filter(np.sqrt(slopes), (1, 3, 3)[: views.ndim])


def _highest_nearby(views: np.ndarray) -> np.ndarray:
    return scipy.ndimage.maximum_filter(views, 2 * _EDGE_BINS + 1, axes=range(1, views.ndim))


class TraceTrust:
    """Judges the rays through metal. All arrays belong to the `Trace`.

    Attributes
    ----------
    starved : boolean array
        The rays whose value is only a bound, because few photons got through or it was capped.
    by_light : array
        From 0 to 1, by the photons that are left of each ray once the scatter is gone.
    """

    def __init__(self, case: Case, noise: NoiseModel, scatter: Scatter) -> None:
        self._trace = Trace(case.trace)
        self._unit = noise.unit
        self._scatter = scatter.possible
        measured = case.sinogram[case.trace]
        cap = min(noise.value_at(_STARVED), float(case.sinogram.max()))
        self.starved = (measured >= cap) & (np.count_nonzero(measured >= cap) > 1)
        self._expected = case.nmar_projection[case.trace][self.starved]
        self._bound = _BOUND * min(cap, noise.value_at(_SURE_PHOTONS))
        per_photon = noise.per_photon(measured) * (1 + scatter.found) ** 2
        self.by_light = case.weights[case.trace] * ~self.starved / (1 + _FEW_PHOTONS * per_photon)
        self._width = max(round(_WIDE * max(case.metal.shape[:2]) * case.scanner.rays_per_pixel), 1)

    def bounds(self, metal_part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the starved rays whose metal part is credible, by flat index, and the least that tissue adds to it."""
        least = self._bound - self._trace.within_views(_highest_nearby, metal_part)[self.starved]
        is_credible = least < self._expected
        return np.flatnonzero(self._trace.mask)[self.starved][is_credible], least[is_credible]

    def weights(self, misfit: np.ndarray, metal_part: np.ndarray, leniency: float = 1.0) -> np.ndarray:
        """Return each ray's weight from 0 to 1, given the metal's part in it and what is left unexplained."""
        trace = self._trace
        misfit = misfit / self._unit
        variance = trace.smoothed(misfit**2, (4, 0.7)) + (_SCATTER * self._scatter) ** 2
        variance += _SYSTEMATIC * trace.smoothed(trace.smoothed(misfit, (6, 1.5)) ** 2, (20, 3))
        # A ray on a steep edge is partly in the metal, and no curve describes it.
        variance += (_EDGE / self._unit * trace.within_views(_steepness, metal_part)) ** 2
        # A narrow trace hides little. Fitting it gains little, and a misfit would become a star.
        breadth = trace.within_views(
            lambda views: scipy.ndimage.uniform_filter1d(views, self._width, axis=1), np.ones_like(misfit)
        )
        tolerated = (leniency * _TOLERATED * breadth) ** 2
        return self.by_light * np.maximum(tolerated / (tolerated + variance + 1e-12) - _HOPELESS, 0)
