"""Which rays have met the object, and whether it runs off the detector."""

import numpy as np

from ..arrays import percentile

_RIM = 6
_RIMS_ACROSS = 4
"""A narrow detector is at least so many rims wide."""
_ATTENUATING = 0.04
"""The share of a typical ray's value above which a ray is taken to have met something."""
_SAMPLED_RAYS = 2**17
_SOME_VIEWS = 0.05


def rim_of(sinogram: np.ndarray) -> int:
    """Return how many bins at each end tell how a view goes on."""
    return min(_RIM, max(sinogram.shape[1] // _RIMS_ACROSS, 1))


def air_level(sinogram: np.ndarray) -> float:
    """Return the value above which a ray has met something, by the object's depth and by the noise."""
    sample = sinogram[:: min(sinogram.size // _SAMPLED_RAYS, len(sinogram) // 8) + 1]
    level = _ATTENUATING * float(percentile(sample, 90))
    if level <= 0 or rim_of(sinogram) < _RIM:
        return max(level, 0.0)
    return max(level, 2 * float(percentile(np.abs(np.diff(sample, 2, axis=1)), 50)))


def covered_ends(sinogram: np.ndarray) -> list[bool]:
    """Say for each end of the detector whether the object runs off it."""
    level = air_level(sinogram)
    rim = rim_of(sinogram)
    ends = sinogram[:, :rim], sinogram[:, -rim:]
    return [level > 0 and bool(np.mean(end.mean(axis=1) > level) > _SOME_VIEWS) for end in ends]
