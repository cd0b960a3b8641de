"""A preconditioner for a few views. Only the coarsest waves are seen by more than one of them."""

import math
from typing import Any

import numpy as np

from ..arrays import Element, Space, to_numpy, writing
from ..operators.kernels.compiler import kernel
from ..operators.kernels.threads import run_in_parts
from ..operators.linear import SelfAdjointOperator
from ..options import positive

_LOWEST = 1.2
"""The number of half-waves that the constant image counts as."""
_AT_ONCE = 4


@kernel
def _add_products(matrix: Any, source: Any, begin: int, end: int, out: Any) -> None:
    """Add ``matrix @ source[block]`` to ``out[block]``."""
    rows, columns = matrix.shape
    whole = columns - columns % _AT_ONCE
    for block in range(begin, end):
        for row in range(rows):
            target = out[block, row]
            for column in range(0, whole, _AT_ONCE):
                a = matrix[row, column]
                b = matrix[row, column + 1]
                c = matrix[row, column + 2]
                d = matrix[row, column + 3]
                lines = source[block, column:]
                for n in range(len(target)):
                    target[n] += a * lines[0, n] + b * lines[1, n] + c * lines[2, n] + d * lines[3, n]
            for column in range(whole, columns):
                for n in range(len(target)):
                    target[n] += matrix[row, column] * source[block, column, n]


def _times(matrix: np.ndarray, source: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Multiply along the middle axis, and add that to ``out``."""
    if out is None:
        out = np.zeros((len(source), len(matrix), source.shape[2]), source.dtype)
    matrix = np.ascontiguousarray(matrix)
    run_in_parts(lambda a, b: _add_products(matrix, source, a, b, out), len(source), len(matrix) * source.size)
    return out


def _cosines(count: int, size: int) -> np.ndarray:
    """Return the first rows of the orthonormal DCT-II."""
    waves = np.cos(np.pi * np.outer(np.arange(min(count, size)), np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


class LowCut(SelfAdjointOperator):
    """Damps the waves along the first two axes as FBP's ramp does, up to ``knee`` half-waves, and keeps the finer ones.

    It is ``M⁻¹`` for `spdhg`, with a ``knee`` of about the number of views in a subset. Its norm is 1.
    """

    def __init__(self, space: Space, knee: float) -> None:
        super().__init__(space)
        count = math.ceil(positive("knee", knee))
        self._waves = [_cosines(count, size).astype(space.dtype_identifier) for size in space.shape[:2]]
        half_waves = np.hypot(np.hypot(*np.indices([len(waves) for waves in self._waves])), _LOWEST)
        self._changes = np.minimum(half_waves / knee - 1, 0).astype(space.dtype_identifier)[..., None]

    def _call(self, x: Element, out: Element) -> None:
        along_x, along_y = self._waves
        with writing(out) as array:
            if x is not out:
                array[...] = to_numpy(x)
            volume = array.reshape(*array.shape[:2], -1)
            coarse = _times(along_y, volume)
            spectrum = _times(along_x, coarse.reshape(1, len(coarse), -1))
            spectrum.reshape(len(along_x), len(along_y), -1)[...] *= self._changes
            _times(along_y.T, _times(along_x.T, spectrum).reshape(coarse.shape), volume)
