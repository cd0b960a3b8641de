"""Telling raw counts from line integrals, and finding the open beam of counts that come without flats."""

import warnings

import numpy as np

from .fields import lit_bins

_LEAST_BINS = 16
DEEPEST = 30
"""No detector measures a line integral above this."""
_MOST_TRANSMISSION = 1.2
"""Counts that were divided by their flats stay below this."""
_FAINT_SHADOW = 0.6
"""Counts that stay above this share of the brightest show a faint object or none, so their shape tells nothing."""
_AIR_TOLERANCE = 0.004
"""In the logarithm: how closely the beam over air follows a smooth curve."""
_STEEPEST_AIR = 0.04
"""In the logarithm: how far air falls within a few bins of the detector's end."""
_MOST_FLICKER = 0.35
"""In the logarithm: how much air changes from view to view."""


def rim_width(bins: int) -> int:
    return max(bins // 50, 1)


def _mean_view(sinogram: np.ndarray) -> np.ndarray:
    """Return each bin's median, with dead bins filled in."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        view = np.nanmedian(np.where(np.isfinite(sinogram), sinogram, np.nan)[:: len(sinogram) // 200 + 1], axis=0)
    known = np.flatnonzero(np.isfinite(view))
    return np.interp(np.arange(len(view)), known, view[known]) if known.size else np.zeros(len(view))


def looks_like_counts(sinogram: np.ndarray) -> bool:
    """Say whether air is the brightest part, as in counts, rather than near zero, as in line integrals."""
    if sinogram.ndim != 2 or sinogram.shape[1] < _LEAST_BINS:
        return False
    lit = sinogram[:, lit_bins(sinogram)]
    return _has_bright_ends(sinogram) or (_LEAST_BINS <= lit.shape[1] < sinogram.shape[1] and _has_bright_ends(lit))


def _has_bright_ends(sinogram: np.ndarray) -> bool:
    sinogram = sinogram[:: len(sinogram) // 200 + 1].astype(float)
    values = sinogram[np.isfinite(sinogram)]
    if values.size < 0.5 * sinogram.size:
        return False
    low, high = np.percentile(values, [5, 99])
    if low < 0 or high <= low:
        return False
    if low > max(DEEPEST, _FAINT_SHADOW * high):
        return True
    view = _mean_view(sinogram)
    rim = rim_width(sinogram.shape[1])
    first = np.median(view[:rim])
    last = np.median(view[-rim:])
    darker, brighter = sorted([first, last])
    contrast = high - low

    has_air_at_both_ends = darker > 0.8 * high and high - darker < 0.3 * contrast
    if has_air_at_both_ends:
        return True
    has_an_end_at_zero = max(darker, low) < 0.05 * high and brighter < 0.8 * high
    if has_an_end_at_zero:
        return False
    # In an uneven beam, the object's shadow still sags below the line between the ends.
    sag = np.mean(np.linspace(first, last, len(view)) - view)
    if darker > 0.3 * brighter and sag > 0.2 * contrast:
        return True
    is_whole = np.all(values == np.rint(values))
    if _MOST_TRANSMISSION < high < DEEPEST and not is_whole:
        return False  # The line integrals of a half fan have a plateau too, at the axis.
    # With the object over one end, the air at the other is a bright plateau, and nothing is near zero.
    plateau = (view[::-1] if last > first else view)[: max(3 * rim, 4)]
    is_plateau = brighter > 0.85 * high and np.ptp(plateau) < 0.1 * contrast
    least = (0.02 if is_whole and high > DEEPEST else 0.1) * high
    return bool(is_plateau and least < low < 0.9 * high)


def warn_unless_air(counts: np.ndarray) -> None:
    """Warn if the brighter end of ``[view, bin]`` is not level and steady, as air would be."""
    width = max(3 * rim_width(counts.shape[1]), 3)
    end = max(counts[:, :width], counts[:, : -width - 1 : -1], key=np.nanmean)
    with np.errstate(all="ignore"):
        slope = np.nanmedian(np.log(end[:, 0] / end[:, width // 2]))
        swing = np.ptp(np.nanpercentile(np.log(np.nanmean(end, axis=1)), [10, 90]))
    if slope > _STEEPEST_AIR or swing > _MOST_FLICKER:
        problem = "no air is seen beside the object, so the open beam is unknown and the values come out too low"
        warnings.warn(f"{problem}; give `flats`", stacklevel=2)


def _air_run(logs: np.ndarray, tolerance: float) -> int:
    """Return for how many bins from its start a view stays on a straight line."""
    count = max(rim_width(len(logs)), 3)
    while count < len(logs) // 3:
        line = np.polyfit(np.arange(count), logs[:count], 1)
        if abs(np.polyval(line, count) - logs[count]) > 2 * tolerance:
            break
        count += 1 + count // 16
    # The last bins may already graze the object.
    return max(count * 3 // 4, 2)


def open_beam(counts: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the counts that each bin would have without the object, and in words where air was found.

    Bins in a collimator's shadow get NaN.
    """
    lit = lit_bins(counts)
    beam = np.full(counts.shape[1], np.nan)
    beam[lit], where = _open_beam_in(counts[:, lit])
    return beam, where


def _open_beam_in(counts: np.ndarray) -> tuple[np.ndarray, str]:
    view = _mean_view(counts)
    if not view.max() > 0:
        raise ValueError("the counts are not above zero, so there is no open beam")
    logs = np.log(np.maximum(view, 1e-6 * view.max()))
    places = np.linspace(-1, 1, len(view))
    if len(view) < _LEAST_BINS:
        return np.full(len(view), max(view[0], view[-1])), "the brighter end"
    tolerance = max(_AIR_TOLERANCE, 2 * float(np.percentile(np.abs(np.diff(logs, 2)), 25)))
    left = _air_run(logs, tolerance)
    right = _air_run(logs[::-1], tolerance)
    air = np.r_[:left, len(view) - right : len(view)]
    curve = np.polyval(np.polyfit(places[air], logs[air], 2 if min(left, right) > len(view) / 25 else 1), places)
    # Over air, both ends follow the beam's flicker alike, and no bin is brighter than the open beam.
    with np.errstate(all="ignore"):
        ratio = np.log(np.nanmean(counts[:, :left], axis=1) / np.nanmean(counts[:, -right:], axis=1))
    ratio = ratio[np.isfinite(ratio)]
    is_steady = ratio.size > 2 and np.std(ratio) < 2 * np.std(np.diff(ratio)) + tolerance
    if is_steady and np.std(logs[air] - curve[air]) < tolerance and abs(curve[0] - curve[-1]) < np.log(2):
        return np.exp(curve), "both ends"
    warn_unless_air(counts)
    if logs[:left].mean() > logs[-right:].mean():
        return np.full(len(view), np.median(view[:left])), "the first bins"
    return np.full(len(view), np.median(view[-right:])), "the last bins"
