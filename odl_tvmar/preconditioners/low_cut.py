"""A preconditioner for a few views. Only the lowest frequencies are seen by more than one of them."""

import math

import numpy as np

from ..arrays import Element, Space, to_numpy, writing
from ..operators.kernels.products import times
from ..operators.linear import SelfAdjointOperator
from ..options import positive

_LOWEST = 1.2
"""The DCT frequency that the constant image counts as."""


def _cosines(count: int, size: int) -> np.ndarray:
    """Return the first rows of the orthonormal DCT-II."""
    basis = np.cos(np.pi * np.outer(np.arange(min(count, size)), np.arange(size) + 0.5) / size)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


class LowCut(SelfAdjointOperator):
    """Damps the DCT frequencies of the first two axes as FBP's ramp does, up to ``knee``, and keeps the higher ones.

    It is ``M⁻¹`` for `spdhg`, with a ``knee`` of about the number of views in a subset. Its norm is 1.
    """

    def __init__(self, space: Space, knee: float) -> None:
        super().__init__(space)
        count = 4 * math.ceil(positive("knee", knee) / 4)
        self._bases = [_cosines(count, size).astype(space.dtype_identifier) for size in space.shape[:2]]
        frequencies = np.hypot(np.hypot(*np.indices([len(basis) for basis in self._bases])), _LOWEST)
        self._changes = np.minimum(frequencies / knee - 1, 0).astype(space.dtype_identifier)[..., None]

    def _call(self, x: Element, out: Element) -> None:
        along_x, along_y = self._bases
        with writing(out) as array:
            if x is not out:
                array[...] = to_numpy(x)
            volume = array.reshape(*array.shape[:2], -1)
            spectrum = times(along_x, times(along_y, volume, 1), 0)
            spectrum *= self._changes
            times(along_y.T, times(along_x.T, spectrum, 0), 1, volume)
