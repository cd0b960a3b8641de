"""From detector counts to clean line integrals."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ...extras import require
from ..gaps import fill_gaps
from ..scan import Scan
from ..shadow import air_level
from .counts import rim_width
from .fields import lost_in_noise

_SURELY_AIR = 10
"""The percentile of the rays at the detector's ends that is taken to have met nothing."""
_STEEPEST_AIR = 2.0
"""In the mean view's range over the detector's width. Within a cylinder, the ends are at least twice as steep."""


def attenuation(open_beam: np.ndarray, dark: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return ``log(open_beam / (counts − dark))``, with NaN where either has no light."""
    signal = counts - dark
    with np.errstate(all="ignore"):
        integrals = np.log(open_beam / signal)
    integrals[~((signal > 0) & (open_beam > 0) & np.isfinite(integrals))] = np.nan
    return integrals


def line_integrals(counts: ArrayLike, flat: ArrayLike, dark: ArrayLike = 0.0) -> np.ndarray:
    """Return ``−log((counts − dark) / (flat − dark))`` for one sinogram, with NaN where that has no meaning.

    That is the case for starved rays (at or below the dark level), for dead pixels (whose flat exceeds their dark by
    no more than noise), and for pixels stuck at one value while their neighbours change.

    Examples
    --------
    >>> line_integrals([[110, 10, 50]], flat=[110, 110, 10], dark=10).tolist()
    [[0.0, nan, nan]]
    """
    counts = np.asarray(counts, dtype=np.float32)
    dark = np.asarray(dark, np.float32)
    open_beam = np.asarray(flat, np.float32) - dark
    integrals = attenuation(open_beam, dark, counts)
    integrals[:, stuck_bins(counts) | lost_in_noise(counts, open_beam)] = np.nan
    return integrals


def stuck_bins(sinogram: np.ndarray) -> np.ndarray:
    """Say which bins hold one value in all views, away from the values that the changing bins on both sides take."""
    stuck = np.zeros(sinogram.shape[1], bool)
    with np.errstate(invalid="ignore"):
        low = np.fmin.reduce(sinogram)
        high = np.fmax.reduce(sinogram)
    changing = np.flatnonzero(high > low)
    if len(sinogram) >= 8 and len(changing):
        for bin_ in np.flatnonzero(high == low):
            place = np.searchsorted(changing, bin_)
            sides = changing[max(place - 1, 0) : place + 1]
            is_enclosed = len(sides) == 2 and sides[1] - sides[0] <= 4
            stuck[bin_] = is_enclosed and not np.any(np.mean(sinogram[:, sides] == low[bin_], axis=0) > 0.2)
    return stuck


def less_air(sinogram: np.ndarray) -> np.ndarray:
    """Subtract the level at the detector's ends, where the object leaves them free. In a half fan, it covers one."""
    rim = rim_width(sinogram.shape[1])
    ends = np.concatenate([sinogram[:, :rim], sinogram[:, -rim:]])
    ends = ends[np.isfinite(ends)]
    if not ends.size:
        return sinogram
    lowest = np.percentile(ends, _SURELY_AIR)
    is_air = ends <= lowest + air_level(fill_gaps(sinogram) - lowest)
    return sinogram - np.median(ends[is_air])


def warn_unless_level(sinogram: np.ndarray) -> None:
    """Warn if the mean view rises from both ends, so that `less_air` has met no air."""
    view = fill_gaps(sinogram).mean(axis=0)
    rim = rim_width(len(view))
    rises = [side[rim : 2 * rim].mean() - side[:rim].mean() for side in (view, view[::-1])]
    if min(rises) > _STEEPEST_AIR * np.ptp(view) * rim / len(view):
        problem = "the object covers both ends of the detector, so `subtract_air` makes the values too low"
        warnings.warn(problem, stacklevel=2)


def _without_stripes(sinogram: np.ndarray) -> np.ndarray:
    removal = require("algotom.prep.removal", "rings", "ring removal")
    gaps = np.isnan(sinogram)
    width = max(5, sinogram.shape[1] // 60 * 2 + 1)
    return np.where(gaps, np.nan, removal.remove_stripe_based_sorting(fill_gaps(sinogram, gaps), width))


def remove_rings(scan: Scan) -> Scan:
    """Remove the stripes that cause rings, by Algotom's sorting method. Round features on the axis fade with them."""
    require("algotom.prep.removal", "rings", "ring removal")
    return scan._each_sinogram(_without_stripes, "rings removed")
