"""What the views' mirror symmetry says about a scan. Half a turn later, a parallel view is its own mirror image."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ...geometry.circle import ScanGeometry
from ...geometry.coverage import covered_arc

_PAIRS = 24
_VIEWS_FOR_THE_ENDPOINT = 400
"""A full turn of more views is thinned to about so many."""
_LEAST_OVERLAP = 6
"""In bins."""
CLEAR = 0.1
"""Views match clearly if their mismatch is below this."""


class Match(NamedTuple):
    """Where two sets of views agree best."""

    place: float
    mismatch: float
    """From 0 for equal views to about 1 for unrelated ones."""
    doubt: float = 0.0
    """Of ``place``, in bins."""


def _best_sum(first: np.ndarray, second: np.ndarray, least_overlap: int) -> Match:
    """Return the ``k`` for which ``first[:, n]`` is most like ``second[:, k − n]``."""
    first, second = (scipy.ndimage.gaussian_filter1d(v.astype(float), 1.0, mode="nearest") for v in (first, second))

    def over_overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A full convolution of each view. `scipy.signal` has one, but is slow to import."""
        count = a.shape[1] + b.shape[1] - 1
        length = scipy.fft.next_fast_len(count, real=True)
        return scipy.fft.irfft(scipy.fft.rfft(a, length) * scipy.fft.rfft(b, length), length)[:, :count]

    ones = np.ones((1, first.shape[1]))
    count = np.rint(over_overlap(ones, ones)[0])
    sums = over_overlap(first, ones), over_overlap(ones, second)
    squares = (over_overlap(first**2, ones) + over_overlap(ones, second**2)).sum(axis=0)
    # A difference in level, as flicker makes it, does not count.
    differences = squares - 2 * over_overlap(first, second).sum(axis=0) - ((sums[0] - sums[1]) ** 2).sum(axis=0) / count
    spread = squares - (sums[0] ** 2 + sums[1] ** 2).sum(axis=0) / count
    floor = 1e-4 * spread.max() + 1e-300
    mismatch = np.where(count >= least_overlap, (differences + floor) / (np.maximum(spread, 0) + floor), np.inf)
    best = int(np.argmin(mismatch))
    before, at, after = mismatch[best - 1 : best + 2]
    is_inside = np.isfinite(before + after) and before + after > 2 * at
    return Match(best + ((before - after) / (2 * (before + after - 2 * at)) if is_inside else 0.0), float(at))


def _views_at(sinogram: np.ndarray, places: np.ndarray) -> np.ndarray:
    shares = places[:, None] % 1
    return (1 - shares) * sinogram[np.floor(places).astype(int)] + shares * sinogram[np.ceil(places).astype(int)]


def _mirrored_at(sinogram: np.ndarray, lag: float, views: np.ndarray | None = None) -> Match:
    """Match some views with the mirror images of those ``lag`` views later. The place is the axis."""
    if views is None:
        views = np.unique(np.linspace(0, len(sinogram) - 1 - np.ceil(lag), _PAIRS).astype(int))
    found = _best_sum(_views_at(sinogram, views), _views_at(sinogram, views + lag), _LEAST_OVERLAP)
    return Match(found.place / 2, found.mismatch)


def _across_the_seam(sinogram: np.ndarray, missing: float) -> Match:
    """Match the first view of half a turn with the last, which is ``missing`` steps short of its opposite."""
    bins = sinogram.shape[1]
    found = _best_sum(sinogram[:1], sinogram[-1:], bins // 2)
    start, end = (
        _best_sum(sinogram[[n + 1]], sinogram[[n], ::-1], bins // 2).place - (bins - 1) for n in (0, len(sinogram) - 2)
    )
    travel = missing * (end - start) / 2
    return Match((found.place + travel) / 2, found.mismatch, abs(missing) * (abs(start) + abs(end)) / 8)


def _opposite_rays(sinogram: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
    """Shear a full turn of a fan so that each row holds parallel rays."""
    count = len(sinogram)
    bins = np.arange(geometry.bins)
    whole, share = np.divmod(geometry.fan_angles(bins) * count / (2 * np.pi), 1)
    before = sinogram[(np.arange(count)[:, None] + whole.astype(int)) % count, bins]
    return before + share * (np.roll(before, -1, axis=0) - before)


def mirror_centre(sinogram: np.ndarray, geometry: ScanGeometry) -> Match | None:
    """Return the axis as opposite views show it, or ``None`` if the scan has none."""
    angles = geometry.angles
    step = float(np.ptp(angles)) / max(len(angles) - 1, 1)
    if len(angles) < 8 or geometry.bins < 2 * _LEAST_OVERLAP or np.diff(angles).max() > 3 * step:
        return None
    if np.ptp(np.diff(angles)) > step / 10:
        even = np.interp(angles[0] + step * np.arange(len(angles)), angles, np.arange(len(angles)))
        sinogram = scipy.ndimage.map_coordinates(
            sinogram, np.meshgrid(even, range(geometry.bins), indexing="ij"), order=1
        )
    if geometry.beam != "parallel":
        is_full = covered_arc(angles) > 2 * np.pi - step
        return _mirrored_at(_opposite_rays(sinogram, geometry), np.pi / step) if is_full else None
    missing = (np.pi - np.ptp(angles)) / step
    if missing < -1:
        return _mirrored_at(sinogram, np.pi / step)
    return _across_the_seam(sinogram, missing) if missing < 2.5 else None


class Turn(NamedTuple):
    is_full: bool
    """Whether views half the scan apart are mirror images."""
    is_half: bool
    """Whether the last view is the mirror image of the first."""
    has_endpoint: bool
    """Whether the last view of a full turn repeats the first."""


def _repeats_first_view(sinogram: np.ndarray) -> bool:
    """Say whether the opposite views of a full turn lie half a step nearer than its count of views suggests."""
    count = len(sinogram)
    calm = scipy.ndimage.gaussian_filter1d(sinogram, 1.0, axis=0, mode="wrap")
    # Interpolation lowers the noise. A quarter of a step on, it does so for both lags alike.
    views = np.arange(0, count // 2 - 1, count // _VIEWS_FOR_THE_ENDPOINT + 1) + 0.25
    return _mirrored_at(calm, (count - 1) / 2, views).mismatch < _mirrored_at(calm, count / 2, views).mismatch


def find_turn(sinogram: np.ndarray) -> Turn:
    """Say how far evenly spaced parallel views turn. An object with enough symmetry fits both answers, or none."""
    count = len(sinogram)
    if count < 16 or sinogram.shape[1] < 2 * _LEAST_OVERLAP:
        return Turn(False, False, False)
    step = float(np.mean(np.diff(sinogram[[0, 1, -2, -1]], axis=0)[::2] ** 2))
    closing = float(np.mean((sinogram[0] - sinogram[-1]) ** 2))
    opposite = min(_mirrored_at(sinogram, lag).mismatch for lag in ((count - 1) / 2, count / 2))
    elsewhere = min(_mirrored_at(sinogram, round(share * count)).mismatch for share in (0.37, 0.63))
    is_full = opposite < CLEAR and opposite < 0.35 * elsewhere and closing <= 6 * step
    seam = _best_sum(sinogram[:1], sinogram[-1:], sinogram.shape[1] // 2).mismatch
    neighbours = _best_sum(sinogram[:1], sinogram[1:2, ::-1], sinogram.shape[1] // 2).mismatch
    return Turn(is_full, seam < 2 * neighbours and seam < 0.35 * elsewhere, is_full and _repeats_first_view(sinogram))
