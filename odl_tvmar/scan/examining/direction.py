"""Which way a fan turns, from the lines that it measures twice. Any scan of more than half a turn has some."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.ndimage

from ...geometry.circle import ScanGeometry
from ...geometry.coverage import is_full_turn
from .symmetry import Match

_MOST_VIEWS = 240
_MOST_BINS = 160
_VIEWS_OF_A_TURN = 40
"""In a full turn every ray has an opposite, so the pairs of so many views are enough."""
_LEAST_PAIRS = 60
_WIDEST_STEP = math.radians(12)
"""No view is interpolated across a wider gap."""
_ALIKE = 0.35
"""The mismatch up to which rays count as alike."""
_CLEARLY_BETTER, _CLEARLY_BETTER_IN_A_PART = 0.85, 0.6
"""For a full turn and for less, where each way of turning pairs other rays."""
_LEAST_GAIN = 0.01
_SEARCHED = 0.45
"""Centres are tried within this share of the detector, to each side of its middle."""
_TRIALS = 37
_FINEST_STEP = 0.05
"""In bins."""


def opposite_views(angles: np.ndarray, own: np.ndarray, fan_angles: np.ndarray) -> np.ndarray:
    """Return the fractional view in which each ray's line is measured again, or NaN. The last view joins the first."""
    ring = np.append(angles, angles[0] + 2 * np.pi) - angles[0]
    later = (own + np.pi - 2 * fan_angles - angles[0]) % (2 * np.pi)
    views = np.minimum(np.interp(later, ring, np.arange(len(ring))), len(angles) - 1e-6)
    steps = np.diff(ring)
    return np.where(steps[views.astype(int)] <= min(_WIDEST_STEP, 4 * np.median(steps)), views, np.nan)


class _Pairs:
    """Sinograms of one fan at a coarser sampling, which is enough to compare their rays. All share the pairing."""

    def __init__(self, sinograms: Iterable[np.ndarray], fan: ScanGeometry) -> None:
        view_step = len(fan.angles) // _MOST_VIEWS + 1
        bin_step = fan.bins // _MOST_BINS + 1
        self._fan = replace(fan, angles=fan.angles[::view_step])
        values = np.array([sinogram[::view_step] for sinogram in sinograms], np.float32).reshape(-1, *self._fan.shape)
        values = scipy.ndimage.gaussian_filter1d(values, bin_step, axis=2)
        self._spreads = np.mean(np.abs(values - values.mean(axis=2, keepdims=True)), axis=(1, 2))
        # The first view follows the last, and the last bin needs a neighbour to be interpolated with.
        self._values = np.pad(values, [(0, 0), (0, 1), (0, 1)], mode="wrap")
        self._bins = np.arange(0, fan.bins, bin_step)
        self._view_step = max(len(self._fan.angles) // _VIEWS_OF_A_TURN, 1) if is_full_turn(fan.angles) else 1

    def _at(self, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Interpolate each sinogram at these places."""
        count, height, width = self._values.shape
        rays = self._values.reshape(count, height * width)
        first = width * views.astype(int) + bins.astype(int)
        onward, across = (np.modf(places)[0].astype(np.float32) for places in (views, bins))
        earlier, later = (
            (1 - across) * rays.take(index, axis=1) + across * rays.take(index + 1, axis=1)
            for index in (first, first + width)
        )
        return earlier + onward * (later - earlier)

    def mismatches(self, centre: float, sign: int) -> np.ndarray:
        """Return the mean difference of the pairs, over each sinogram's spread. A ``sign`` of −1 negates the angles."""
        fan = self._fan
        bins = self._bins[np.abs(self._bins - centre) <= min(centre, fan.bins - 1 - centre)]
        fan_angles = fan.fan_angles(bins - centre + fan.axis_bin)
        later = opposite_views(fan.angles, fan.angles[:: self._view_step, None], sign * fan_angles)
        views, columns = np.nonzero(np.isfinite(later))
        unknown = np.full(len(self._values), np.inf)
        if len(views) < _LEAST_PAIRS:
            return unknown
        own = self._values[:, self._view_step * views, bins[columns]]
        other = self._at(later[views, columns], 2 * centre - bins[columns])
        # Air beside the object would agree at any centre.
        spreads = np.minimum(self._spreads, np.abs(own - own.mean(axis=1, keepdims=True)).mean(axis=1))
        return np.divide(np.abs(own - other).mean(axis=1), spreads, out=unknown, where=spreads > 0)

    def best_centres(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each sinogram's best centre and its mismatch there, by a search on ever finer grids."""
        at = cache(partial(self.mismatches, sign=sign))
        last = self._fan.bins - 1
        trials, step = np.linspace((0.5 - _SEARCHED) * last, (0.5 + _SEARCHED) * last, _TRIALS, retstep=True)
        bests = trials[np.argmin([at(centre) for centre in trials], axis=0)]
        while (step := step / 2) > _FINEST_STEP:
            for number, best in enumerate(bests):
                nearby = np.clip([best, best - step, best + step], trials[0], trials[-1])
                bests[number] = nearby[np.argmin([at(centre)[number] for centre in nearby])]
        return bests, np.array([at(best)[number] for number, best in enumerate(bests)])

    def least_mismatches(self, sign: int) -> np.ndarray:
        return np.minimum(self.best_centres(sign)[1], self.mismatches(self._fan.axis_bin, sign))


def paired_centre(sinogram: np.ndarray, fan: ScanGeometry) -> Match | None:
    """Return the axis as opposite rays show it. A short scan has those, but no opposite views."""
    [centre], [mismatch] = _Pairs([sinogram], fan).best_centres(1)
    # A `Match` compares squares.
    return Match(float(centre), float(mismatch**2 / 2)) if np.isfinite(mismatch) else None


def least_mismatch(sinogram: np.ndarray, fan: ScanGeometry) -> float:
    """Return how far opposite rays differ at the best centre and direction: 0 if they agree, about 1 if unrelated."""
    pairs = _Pairs([sinogram], fan)
    return float(np.min([pairs.least_mismatches(sign) for sign in (1, -1)]))


def turns_the_other_way(sinograms: Iterable[np.ndarray], fan: ScanGeometry, is_centre_known: bool = False) -> bool:
    """Say whether opposite rays agree clearly better with the angles negated. Parallel rays cannot tell."""
    if fan.beam == "parallel" or len(fan.angles) < 3:
        return False
    pairs = _Pairs(sinograms, fan)
    if is_centre_known:
        own, other = (pairs.mismatches(fan.axis_bin, sign) for sign in (1, -1))
        # A wrong centre must not pass for a wrong direction.
        if np.any(other < own):
            own = pairs.least_mismatches(1)
    else:
        own, other = (pairs.least_mismatches(sign) for sign in (1, -1))
    fitting = [(a, b) for a, b in zip(own, other, strict=True) if min(a, b) < _ALIKE and math.isfinite(a)]
    ratios = [b / a if a - b > _LEAST_GAIN else 1.0 for a, b in fitting]
    needed = _CLEARLY_BETTER if is_full_turn(fan.angles) else _CLEARLY_BETTER_IN_A_PART
    return bool(ratios) and float(np.median(ratios)) < needed
