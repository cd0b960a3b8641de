"""Which rays have met the object, and whether it runs off the detector."""

import numpy as np

from ..arrays import percentile
from .gaps import fill_gaps

_RIM = 6
_RIMS_ACROSS = 4
"""A narrow detector is at least so many rims wide."""
_ATTENUATING = 0.04
"""The share of a typical ray's value above which a ray is taken to have met something."""
_SAMPLED_RAYS = 2**17
_SOME_VIEWS = 0.05
_JUDGED_VIEWS = 24
_BANDS = 8
_FULL_ENOUGH = 0.25
"""As a share of the fullest row's variance. A row with less only grazes the object, or misses it."""


def rim_of(sinogram: np.ndarray) -> int:
    """Return how many bins at each end tell how a view goes on."""
    return min(_RIM, max(sinogram.shape[1] // _RIMS_ACROSS, 1))


def variance_of_rows(sinogram: np.ndarray) -> np.ndarray:
    """Return how much the views of each row vary, which a level in air does not change. Counts will do too."""
    sample = fill_gaps(np.atleast_3d(sinogram)[:: len(sinogram) // _JUDGED_VIEWS + 1])
    return sample.var(axis=1, dtype=float).mean(axis=0)


def nearest_full(places: np.ndarray, variances: np.ndarray, wanted: float) -> np.ndarray:
    """Return those of some rows or heights that hold a fair part of the object, from the nearest to a wanted one."""
    full = places[variances >= _FULL_ENOUGH * variances.max()]
    return full[np.argsort(np.abs(full - wanted), kind="stable")]


def typical_index(sinogram: np.ndarray) -> int:
    """Return the most central row of ``[view, bin, row]`` that holds the object."""
    variances = variance_of_rows(sinogram)
    return int(nearest_full(np.arange(len(variances)), variances, len(variances) // 2)[0])


def typical_row(sinogram: np.ndarray) -> np.ndarray:
    """Return ``[view, bin]`` as it is, and of ``[view, bin, row]`` the row at `typical_index`."""
    return sinogram[..., typical_index(sinogram)] if sinogram.ndim == 3 else sinogram


def deepest_rays(sinogram: np.ndarray) -> np.ndarray:
    """Return ``[view, bin]`` from whichever band of rows is deepest there, so that any wide part shows."""
    panels = np.atleast_3d(sinogram)
    bands = np.array_split(panels, min(_BANDS, panels.shape[2]), axis=2)
    return np.max([band.mean(axis=2) for band in bands], axis=0)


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
