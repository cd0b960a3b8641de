"""Finding the stripes that will show as rings."""

import warnings

import numpy as np
import scipy.ndimage

from ...geometry.orbit import orbit_of
from ..gaps import fill_gaps
from ..scan import Scan

_LEAST = 16
"""Views and bins."""
_WIDEST = 3
"""In bins."""
_STRONG = 0.04
"""As a share of the deepest rays."""
_STEADY = 0.85
"""The share of the views in which a stripe must show."""


def strong_stripes(sinogram: np.ndarray, centre: float) -> np.ndarray:
    """Return the bins that stand out from their neighbours in nearly all views.

    A round thing on the axis does that too, but on both sides of it.
    """
    sample = sinogram[:: len(sinogram) // 200 + 1]
    excess = sample - scipy.ndimage.median_filter(sample, (1, 2 * _WIDEST + 1), mode="nearest")
    sizes = np.median(excess, axis=0)
    depth = float(np.median(np.percentile(sample, 95, axis=1)))
    is_steady = np.mean(excess * np.sign(sizes) > np.abs(sizes) / 3, axis=0) > _STEADY
    bins = np.flatnonzero(is_steady & (np.abs(sizes) > _STRONG * depth) & (depth > 0))
    mirrored = np.rint(2 * centre - bins).astype(int)
    nearby = scipy.ndimage.maximum_filter1d(np.abs(sizes), 2 * _WIDEST + 1)
    has_twin = (
        (mirrored >= 0) & (mirrored < len(sizes)) & (nearby.take(mirrored, mode="clip") > np.abs(sizes[bins]) / 3)
    )
    return bins[~has_twin]


def warn_of_rings(scan: Scan) -> None:
    if orbit_of(scan._known_vectors) is None or min(scan._in_order().vectors.shape[:2]) < _LEAST:
        return
    sinogram = scan._middle_sinogram()
    bins = strong_stripes(fill_gaps(sinogram), scan._axis_column())
    if len(bins):
        named = ", ".join(map(str, bins[:5])) + (" and others" if len(bins) > 5 else "")
        problem = f"the image will have strong rings, as these bins are off in every view: {named}"
        warnings.warn(f"{problem}; try `rings` or other `flats`", stacklevel=2)
