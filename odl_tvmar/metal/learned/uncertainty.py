"""How wrong a corrected slice may be, from how far the method's own steps moved each pixel. Values are in HU."""

from typing import NamedTuple

import numpy as np

from ...operators.kernels.filters import smoothed

_PATCH = 4.0
"""In pixels: the squares of each sign are averaged over this."""
_GRAIN = 1.0
"""In pixels: the uncertainty is that of the image after such a blur."""


class Signs(NamedTuple):
    """Images that are large where the error is."""

    revision: np.ndarray
    """What the second pass changed of the first one's result."""
    disagreement: np.ndarray
    """What interpolating the trace would still change."""
    streaks: np.ndarray
    """What the slice itself showed to be left."""
    hidden: np.ndarray
    """The share of each pixel's rays that cross metal."""
    hidden_bone: np.ndarray
    """That share of what lies above soft tissue."""

    def variances(self) -> np.ndarray:
        return np.array([smoothed(smoothed(sign, _GRAIN) ** 2, _PATCH) for sign in self])


FACTORS = np.array([1.9, 1.1, 0.7, 180.0, 1.2], np.float32)
"""The error for one unit of each sign. ``examples/benchmarks/metal_uncertainty.py`` fits them."""


def standard_deviation(signs: Signs) -> np.ndarray:
    return np.sqrt(np.tensordot(FACTORS**2, signs.variances(), 1))
