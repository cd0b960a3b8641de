"""Which way a fan turns, from the lines that it measures twice. Any scan of more than half a turn has some."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import scipy.ndimage
import scipy.optimize

from ..geometry import ScanGeometry

_MOST_VIEWS, _MOST_BINS = 240, 160
_LEAST_PAIRS = 60
_WIDEST_STEP = math.radians(12)
"""No view is interpolated across a wider gap."""
_ALIKE = 0.35
"""The mismatch up to which rays count as alike."""
_CLEARLY_BETTER, _CLEARLY_BETTER_IN_A_PART = 0.85, 0.6
"""For a full turn and for less, where each way of turning pairs other rays."""
_LEAST_GAIN = 0.01
_SEARCHED, _TRIALS = 0.45, 37
"""Centres are tried within this share of the detector, to each side of its middle."""


def opposite_views(angles: np.ndarray, own: np.ndarray, fan_angles: np.ndarray) -> np.ndarray:
    """Return the fractional view in which each ray's line is measured again, or NaN. The last view joins the first."""
    ring = np.append(angles, angles[0] + 2 * np.pi) - angles[0]
    later = (own + np.pi - 2 * fan_angles - angles[0]) % (2 * np.pi)
    views = np.minimum(np.interp(later, ring, np.arange(len(ring))), len(angles) - 1e-6)
    steps = np.diff(ring)
    return np.where(steps[views.astype(int)] <= min(_WIDEST_STEP, 4 * np.median(steps)), views, np.nan)


class _Pairs:
    """A sinogram at a coarser sampling, which is enough to compare its rays."""

    def __init__(self, sinogram: np.ndarray, fan: ScanGeometry) -> None:
        view_step = len(fan.angles) // _MOST_VIEWS + 1
        bin_step = fan.bins // _MOST_BINS + 1
        self._values = scipy.ndimage.gaussian_filter1d(sinogram[::view_step].astype(np.float32), bin_step, axis=1)
        self._fan = replace(fan, angles=fan.angles[::view_step])
        self._bins = np.arange(0, fan.bins, bin_step)
        self._spread = float(np.mean(np.abs(self._values - self._values.mean(axis=1, keepdims=True))))

    def mismatch(self, centre: float, sign: int) -> float:
        """Return the mean difference of the pairs, over the data's spread. A ``sign`` of −1 negates the angles."""
        fan = replace(self._fan, centre=centre)
        bins = self._bins[np.abs(self._bins - centre) <= min(centre, fan.bins - 1 - centre)]
        later = opposite_views(fan.angles, fan.angles[:, None], sign * fan.fan_angles(bins))
        views, columns = np.nonzero(np.isfinite(later))
        if len(views) < _LEAST_PAIRS or not self._spread:
            return math.inf
        own = self._values[views, bins[columns]]
        places = later[views, columns], 2 * centre - bins[columns]
        other = scipy.ndimage.map_coordinates(self._values, places, order=1, mode="grid-wrap")
        # Air beside the object would agree at any centre.
        spread = min(self._spread, float(np.mean(np.abs(own - own.mean()))))
        return float(np.mean(np.abs(own - other))) / spread if spread else math.inf

    def least_mismatch(self, sign: int) -> float:
        """Return the mismatch at the best centre."""
        trials = (self._fan.bins - 1) * (0.5 + np.linspace(-_SEARCHED, _SEARCHED, _TRIALS))
        values = [self.mismatch(centre, sign) for centre in trials]
        best = int(np.argmin(values))
        if math.isinf(values[best]):
            return math.inf
        bounds = trials[max(best - 1, 0)], trials[min(best + 1, _TRIALS - 1)]
        found = scipy.optimize.minimize_scalar(
            lambda centre: min(self.mismatch(centre, sign), 1e3), bounds=bounds, options={"xatol": 0.05}
        )
        return min(float(found.fun), values[best], self.mismatch(self._fan.axis_bin, sign))


def least_mismatch(sinogram: np.ndarray, fan: ScanGeometry) -> float:
    """Return how far opposite rays differ at the best centre and direction: 0 if they agree, about 1 if unrelated."""
    pairs = _Pairs(sinogram, fan)
    return min(pairs.least_mismatch(sign) for sign in (1, -1))


def turns_the_other_way(sinograms: Iterable[np.ndarray], fan: ScanGeometry, is_centre_known: bool = False) -> bool:
    """Say whether opposite rays agree clearly better with the angles negated. Parallel rays cannot tell."""
    if fan.beam == "parallel" or len(fan.angles) < 3:
        return False
    ratios = []
    for sinogram in sinograms:
        pairs = _Pairs(sinogram, fan)
        own, other = (pairs.mismatch(fan.axis_bin, sign) for sign in (1, -1))
        # A wrong centre must not pass for a wrong direction.
        if other < own or not is_centre_known:
            own = pairs.least_mismatch(1)
        if not is_centre_known:
            other = pairs.least_mismatch(-1)
        if min(own, other) < _ALIKE and own < math.inf:
            ratios.append(other / own if own - other > _LEAST_GAIN else 1.0)
    is_full = np.ptp(fan.angles) > 1.9 * np.pi
    return bool(ratios) and float(np.median(ratios)) < (_CLEARLY_BETTER if is_full else _CLEARLY_BETTER_IN_A_PART)
