"""From detector counts to clean line integrals."""

from typing import Any

import numpy as np

from ..extras import require
from ..operators.kernels.compiler import kernel
from ..operators.kernels.threads import run_over_memory
from .scan import Scan
from .stack import map_slices


def line_integrals(counts: Any, flat: Any, dark: Any = 0.0) -> np.ndarray:
    """Return ``−log((counts − dark) / (flat − dark))`` for one sinogram, with NaN where that has no meaning.

    That is the case for starved rays (at or below the dark level), for dead pixels (whose flat is no brighter than
    their dark), and for pixels stuck at one value while their neighbours change.

    Examples
    --------
    >>> line_integrals([[110, 10, 50]], flat=[110, 110, 10], dark=10).tolist()
    [[0.0, nan, nan]]
    """
    counts = np.asarray(counts, dtype=np.float32)
    signal, open_beam = (
        counts - np.asarray(dark, np.float32),
        np.asarray(flat, np.float32) - np.asarray(dark, np.float32),
    )
    with np.errstate(all="ignore"):
        integrals = np.log(open_beam / signal)
    integrals[~((signal > 0) & (open_beam > 0) & np.isfinite(integrals))] = np.nan
    integrals[:, stuck_bins(counts)] = np.nan
    return integrals


def stuck_bins(sinogram: np.ndarray) -> np.ndarray:
    """Say which bins hold one value in all views, away from the values that the changing bins on both sides take."""
    stuck = np.zeros(sinogram.shape[1], bool)
    with np.errstate(invalid="ignore"):
        low, high = np.fmin.reduce(sinogram), np.fmax.reduce(sinogram)
    changing = np.flatnonzero(high > low)
    if len(sinogram) >= 8 and len(changing):
        for bin_ in np.flatnonzero(high == low):
            place = np.searchsorted(changing, bin_)
            sides = changing[max(place - 1, 0) : place + 1]
            is_enclosed = len(sides) == 2 and sides[1] - sides[0] <= 4
            stuck[bin_] = is_enclosed and not np.any(np.mean(sinogram[:, sides] == low[bin_], axis=0) > 0.2)
    return stuck


@kernel
def _bridge(gaps: Any, values: Any) -> None:
    """Interpolate along axis 1 of a 3-D array, in place. Lines without any value become zero."""
    length, last = values.shape[1], np.empty(values.shape[2], np.int64)
    for block in range(len(values)):
        last[:] = -1
        for end in range(length + 1):
            for k in range(len(last)):
                if end < length and gaps[block, end, k]:
                    continue
                begin, last[k] = last[k], end
                if end - begin > 1:
                    high = values[block, end, k] if end < length else values[block, begin, k] if begin >= 0 else 0.0
                    low = values[block, begin, k] if begin >= 0 else high
                    for n in range(begin + 1, end):
                        values[block, n, k] = low + (high - low) * (n - begin) / (end - begin)


def fill_gaps(sinogram: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return a copy with the gaps filled linearly along the bins, and wholly missing views from their neighbours."""
    filled = np.array(sinogram, np.result_type(sinogram, np.float32), order="C")
    if not gaps.any():
        return filled
    values, missing = (array.reshape(*sinogram.shape[:2], -1) for array in (filled, np.array(gaps, bool, order="C")))
    run_over_memory(lambda a, b: _bridge(missing[a:b], values[a:b]), len(values), values.size)
    empty = missing.all(axis=1)
    for row in np.flatnonzero(empty.any(axis=0)):
        views = np.ascontiguousarray(values[None, ..., row])
        _bridge(np.repeat(empty[None, :, row, None], values.shape[1], axis=2), views)
        values[..., row] = views[0]
    return filled


def _without_stripes(sinogram: np.ndarray) -> np.ndarray:
    removal = require("algotom.prep.removal", "rings", "ring removal")
    gaps, width = np.isnan(sinogram), max(5, sinogram.shape[1] // 60 * 2 + 1)
    return np.where(gaps, np.nan, removal.remove_stripe_based_sorting(fill_gaps(sinogram, gaps), width))


def remove_rings(scan: Scan) -> Scan:
    """Remove the stripes that cause rings, by Algotom's sorting method. Round features on the axis fade with them."""
    require("algotom.prep.removal", "rings", "ring removal")
    return scan.changed(map_slices(scan.data, _without_stripes), note="rings removed")
