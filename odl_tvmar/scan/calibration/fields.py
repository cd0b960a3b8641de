"""Flats and darks as the measurements that they are, and the parts of a detector that the beam does not reach."""

from collections.abc import Callable, Sequence

import numpy as np

_SAMPLED_FRAMES = 7
_OTHER_LEVEL = 0.3
"""A frame whose mean is off the usual one by this share had its shutter in the wrong state."""
_OUTLYING = 4
"""A pixel is hit if it is this many times further off than nine in ten are."""
_UNLIT = 0.02
"""As a share of the open beam."""
_DIM = 0.25
"""A bin below this share of the open beam is dim."""
_ABOVE_NOISE = 5
"""A dim bin must be so many times above its noise."""
_MEDIAN_BEND = 0.6745 * np.sqrt(6)
_SHADOW, _FULL, _LEVEL = 0.25, 0.8, 0.04
"""As shares of the brightest bins: a collimator's shadow, the air beside it, and how level that air is."""
_WIDEST_SHADOW, _WIDEST_PENUMBRA = 0.35, 0.06
"""As shares of the detector."""


def steady_mean(read: Callable[[int], np.ndarray], frames: Sequence[int]) -> np.ndarray:
    """Return the mean of flats or darks, without zingers and without frames that are unlike the rest."""
    if len(frames) < 3:
        return np.asarray(np.mean([read(frame) for frame in frames], axis=0, dtype=np.float32))
    sampled = np.unique(np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES).astype(int))
    usual = np.median([read(frames[number]).astype(np.float32) for number in sampled], axis=0)
    is_finite = np.isfinite(usual)
    if not is_finite.any():
        return usual
    level = float(np.abs(usual[is_finite]).mean())
    total = np.zeros(usual.shape)
    count = 0
    for frame in frames:
        change = np.where(is_finite, read(frame) - usual, 0)
        shift = float(np.nanmean(change))
        spread = np.nanpercentile(np.abs(change - shift), 90)
        if abs(shift) <= max(_OTHER_LEVEL * level, spread):
            total += np.where(np.abs(change - shift) <= _OUTLYING * spread, change, shift)
            count += 1
    return (usual + total / max(count, 1)).astype(np.float32)


def without_unlit(flat: np.ndarray, dark: np.ndarray | float) -> np.ndarray:
    """Return the flat with NaN wherever it shows almost no beam, as behind a collimator."""
    beam = flat - dark
    if not np.isfinite(beam).any():
        return flat
    is_unlit = beam < _UNLIT * np.nanpercentile(beam, 95)
    return np.where(is_unlit, np.nan, flat) if is_unlit.any() else flat


def lost_in_noise(counts: np.ndarray, open_beam: np.ndarray) -> np.ndarray:
    """Say which bins of a sinogram have a flat that exceeds their dark by no more than noise could."""
    beam = np.broadcast_to(open_beam, counts.shape)[0]
    is_lost = np.zeros(len(beam), bool)
    if len(counts) > 2 and np.isfinite(beam).any():
        dim = np.flatnonzero(beam < _DIM * np.nanpercentile(beam, 95))
        noise = np.median(np.abs(np.diff(counts[:, dim], 2, axis=0)), axis=0) / _MEDIAN_BEND
        is_lost[dim] = beam[dim] < _ABOVE_NOISE * noise
    return is_lost


def _shadow_at_start(darkest: np.ndarray, brightest: np.ndarray, full: float) -> int:
    """Return how many bins are dark in every view, before a short rise to level air."""
    count = len(brightest)
    shadow = int(np.argmax(brightest > _SHADOW * full))
    air = int(np.argmax(darkest > _FULL * full))
    if not 0 < shadow <= _WIDEST_SHADOW * count or not 0 <= air - shadow <= _WIDEST_PENUMBRA * count + 1:
        return 0
    width = max(count // 40, 3)
    for first in range(air, air + int(_WIDEST_PENUMBRA * count / 2) + 2):
        if np.ptp(brightest[first : first + width]) < _LEVEL * full and darkest[first] > _FULL * full:
            # An object's line integrals rise gradually from air, and a shadow is even.
            is_even = np.median(brightest[:shadow]) < _SHADOW * full / 2
            return first if is_even and first - shadow <= _WIDEST_PENUMBRA * count + 1 else 0
    return 0


def lit_bins(counts: np.ndarray) -> slice:
    """Return the bins between a collimator's shadows, from counts as ``[view, bin]`` that come without flats."""
    darkest, brightest = np.percentile(np.nan_to_num(counts[:: len(counts) // 200 + 1]), [30, 70], axis=0)
    full = float(np.percentile(brightest, 97))
    before = _shadow_at_start(darkest, brightest, full)
    after = _shadow_at_start(darkest[::-1], brightest[::-1], full)
    return slice(before, len(brightest) - after)


def beam_and_dark(
    flat: np.ndarray | None, dark: np.ndarray | None, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``flat − dark`` and ``dark`` as pictures of this shape. Without a flat, the beam is 1."""
    for name, field in ("flats", flat), ("darks", dark):
        if field is not None and field.shape not in ((), shape):
            raise ValueError(f"the {name} have shape {field.shape}, but the pictures have {shape}")
    offset = np.full(shape, 0 if dark is None else dark, np.float32)
    if flat is None:
        return np.ones(shape, np.float32), offset
    beam = without_unlit(np.full(shape, flat), offset) - offset
    return beam.astype(np.float32), offset
