"""Repairs of one sinogram of line integrals, with its views in order. Each leaves a sound one exactly as it is."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...arrays import percentile
from ..calibration.counts import rim_width
from ..calibration.preprocessing import stuck_bins
from ..gaps import fill_gaps

_LEAST = 16
"""Views and bins. Fewer do not show what is usual."""
_NEIGHBOURS = np.array([(view, bin_) for view in (-1, 0, 1) for bin_ in (-1, 0, 1) if view or bin_])
_SAMPLED_VIEWS = 100
_DEPTH_CLASSES = 8
_MEDIAN_BEND = 0.6745 * np.sqrt(6)
"""The median size of a second difference of unit noise."""
_FADING_VIEWS = 3
"""A lost beam comes back within so many views."""
_USUAL_AGAIN = 0.2
"""The level is then back to within this share of the deepest rays."""
_FRINGE_BINS = 3
_FRINGE_RISE = 0.6
_FRINGED = 0.5
"""A scan has phase contrast if it has this many fringes for each other bright ray."""
_SHORTEST_AIR = 1 / 16
"""As a share of the views: the shortest run in which an end counts as air."""
_LEAST_DRIFT = 0.003
"""As a share of the deepest rays."""


class Repaired(NamedTuple):
    sinogram: np.ndarray
    frames: int = 0
    zingers: int = 0
    drift: float = 0.0
    """The range of what was subtracted from the views."""
    fringes: int = 0
    """Rays that may be zingers or phase contrast, and were left."""


def _noise(values: np.ndarray) -> float:
    return float(percentile(np.abs(np.diff(values, 2, axis=1)), 50)) / _MEDIAN_BEND


def _noise_at(levels: np.ndarray, sinogram: np.ndarray) -> np.ndarray:
    """Return the noise of the rays that are as deep as ``levels``. Behind metal it is many times the usual."""
    sample = sinogram[:: len(sinogram) // _SAMPLED_VIEWS + 1]
    depths = scipy.ndimage.uniform_filter1d(sample, 3)[:, 1:-1]
    bends = np.abs(np.diff(sample, 2))
    classes = np.digitize(depths, np.histogram_bin_edges(depths, _DEPTH_CLASSES)[1:-1])
    middles, noises = (scipy.ndimage.median(x, classes, np.unique(classes)) for x in (depths, bends))
    return np.interp(levels, middles, noises) / _MEDIAN_BEND


def _is_sudden(excess: np.ndarray, is_dark: np.ndarray, depth: float) -> np.ndarray:
    """Keep the runs of dark views with usual ones close by on both sides. A plate darkens gradually as it turns."""
    if not is_dark.any():
        return is_dark
    runs, count = scipy.ndimage.label(is_dark)
    sound = np.flatnonzero(~is_dark)
    is_sudden = np.zeros(count + 1, bool)
    for label, (run,) in enumerate(scipy.ndimage.find_objects(runs), 1):
        sides = sound[sound < run.start][-_FADING_VIEWS:], sound[sound >= run.stop][:_FADING_VIEWS]
        is_sudden[label] = all(abs(excess[side]).min() < _USUAL_AGAIN * depth for side in sides if len(side))
    return is_sudden[runs]


def bad_frames(sinogram: np.ndarray, depth: float) -> np.ndarray:
    """Return the views without a beam, which are dark even where there is air, and those that show no object."""
    thinnest = percentile(sinogram, 5, axis=1)
    excess = thinnest - np.median(thinnest)
    is_dark = excess > max(0.75 * depth, 6 * np.median(np.abs(np.diff(thinnest))))
    means = sinogram.mean(axis=1)
    usual = scipy.ndimage.median_filter(means, 7, mode="mirror")
    is_blank = (np.abs(means) < 0.1 * usual) & (usual > 0.1 * depth)
    return _is_sudden(excess, is_dark, depth) | is_blank


def zingers(sinogram: np.ndarray, depth: float, noise: float) -> tuple[np.ndarray, int]:
    """Return the rays that are far brighter than those around them, and how many more may be fringes instead.

    Dark ones are left, since they may be metal.
    """
    least = 6 * noise + 0.05 * depth
    padded = np.pad(sinogram, 1, mode="reflect")
    beside = np.minimum(padded[1:-1, :-2], padded[1:-1, 2:]), np.minimum(padded[:-2, 1:-1], padded[2:, 1:-1])
    views, bins = np.nonzero(sinogram < np.maximum(*beside) - least)
    found = np.zeros(sinogram.shape, bool)
    if not len(views):
        return found, 0
    around = np.sort(padded[views[:, None] + 1 + _NEIGHBOURS[:, 0], bins[:, None] + 1 + _NEIGHBOURS[:, 1]], axis=1)
    # One neighbour may be a zinger too, but only light brighter than the open beam proves that.
    values = sinogram[views, bins]
    air = min(float(percentile(sinogram[:, ::7], 2)), 0)
    is_impossible = (values < air - least) & (values < around[:, 2] - least)
    is_lone = around[:, 0] - values > least + 1.5 * (around[:, -1] - around[:, 0])
    if is_lone.any():
        is_lone &= around[:, 0] - values > 4 * _noise_at(around[:, 0], sinogram)
    # Phase contrast makes light brighter than the open beam too, but only where it takes as much away close by.
    nearby = np.clip(bins[:, None] + np.arange(-_FRINGE_BINS, _FRINGE_BINS + 1), 0, sinogram.shape[1] - 1)
    rise = sinogram[views[:, None], nearby].max(axis=1, initial=-np.inf) - around[:, 2]
    is_fringe = is_impossible & ~is_lone & (rise > _FRINGE_RISE * (around[:, 2] - values))
    is_bright = is_lone | is_impossible
    if is_fringe.sum() > _FRINGED * np.sum(is_bright & ~is_fringe):
        # Among so many fringes, the few other bright rays are most likely fringes too.
        is_fringe = is_bright
    found[views, bins] = is_bright & ~is_fringe
    return found, int(is_fringe.sum())


def _air_levels(end: np.ndarray, depth: float, noise: float) -> np.ndarray:
    """Return each view's level at the start of these bins, or NaN where the object reaches them."""
    outer, inner = (np.mean(half, axis=1) for half in np.array_split(end, 2, axis=1))
    slope = inner - outer
    error = noise * np.sqrt(4 / end.shape[1])
    is_flat = np.abs(slope - np.median(slope)) <= 4 * error + 1e-4 * depth
    is_air = abs(np.median(slope)) < 4 * error + 0.01 * depth and is_flat.mean() > 0.6
    return np.where(is_flat & is_air, (outer + inner) / 2, np.nan)


def _drift_in_air(sinogram: np.ndarray, depth: float, noise: float, has_flats: bool) -> np.ndarray | None:
    width = 2 * max(rim_width(sinogram.shape[1]), 2)
    rims = sinogram[:, :width], sinogram[:, : -width - 1 : -1]
    # Air is far less noisy than the object. The object's noise would let a couch pass for air.
    noise = min(noise, *map(_noise, rims))
    ends = [_air_levels(rim, depth, noise) for rim in rims]
    ends = [end for end in ends if np.isfinite(end).any() and np.nanmin(end) < 0.25 * depth]
    if not ends:
        return None
    error = noise / np.sqrt(width)
    changes = np.array([end - np.nanmedian(end) for end in ends])
    # What only one end sees is a thing that passes over it.
    is_seen = np.isfinite(changes).all(axis=0) & (np.ptp(changes, axis=0) < 6 * error + 0.01 * depth)
    # Such a thing is level now and then by chance, but not for long.
    is_seen = scipy.ndimage.binary_opening(is_seen, np.ones(int(_SHORTEST_AIR * len(is_seen)) + 1))
    if is_seen.mean() < 0.5:
        return None
    drift = np.interp(np.arange(len(sinogram)), np.flatnonzero(is_seen), changes[:, is_seen].mean(axis=0))
    # A change of the beam shows in the whole view.
    means = sinogram.mean(axis=1)
    is_everywhere = np.std(means - drift) < np.std(means) or np.std(np.diff(means - drift)) < np.std(np.diff(means))
    if np.std(drift) < max(3 * error, _LEAST_DRIFT * depth / 2) or not is_everywhere:
        return np.zeros(len(sinogram))
    return drift + (float(np.mean([np.nanmedian(end) for end in ends])) if has_flats else 0.0)


def _flicker(sinogram: np.ndarray, depth: float) -> np.ndarray:
    """Without air, only jumps from view to view that all parts of the detector share can be told from the object."""
    parts = np.array([part.mean(axis=1) for part in np.array_split(sinogram, 4, axis=1)], dtype=float)
    jumps = parts - scipy.ndimage.gaussian_filter1d(parts, 3, axis=1, mode="nearest")
    shared = jumps.mean(axis=0)
    is_shared = np.std(np.diff(shared)) > max(3 * np.std(np.diff(jumps - shared)), _LEAST_DRIFT * depth)
    return shared * is_shared


def repair(sinogram: np.ndarray, repairs: Collection[str], has_flats: bool = False) -> Repaired:
    """Mark stuck bins and bad ``"frames"`` as unusable, bridge ``"zingers"``, and subtract the beam's ``"drift"``."""
    if "zingers" in repairs and (stuck := stuck_bins(sinogram)).any():
        sinogram = np.where(stuck, np.nan, sinogram)
    gaps = np.isnan(sinogram)
    if min(sinogram.shape) < _LEAST or gaps.all() or not repairs:
        return Repaired(sinogram)
    filled = fill_gaps(sinogram, gaps)
    sample = filled[:: len(filled) // _SAMPLED_VIEWS + 1]
    depth = float(np.median(percentile(sample, 95, axis=1)))
    noise = _noise(sample)
    if depth < 5 * noise or depth <= 0:
        return Repaired(sinogram)
    frames = bad_frames(filled, depth) & ("frames" in repairs)
    if frames.any():
        gaps = gaps | frames[:, None]
        filled = fill_gaps(sinogram, gaps)
    spots, fringes = zingers(filled, depth, noise) if "zingers" in repairs else (np.zeros_like(gaps), 0)
    spots &= ~gaps
    if spots.any():
        filled = fill_gaps(sinogram, gaps | spots)
    drift = np.zeros(len(sinogram))
    if "drift" in repairs:
        in_air = _drift_in_air(filled, depth, noise, has_flats)
        drift = _flicker(filled, depth) if in_air is None else in_air
    repaired = np.where(gaps, np.nan, filled - drift.astype(sinogram.dtype)[:, None])
    return Repaired(repaired, int(frames.sum()), int(spots.sum()), float(np.ptp(drift)), fringes)
