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
_RUN = 256
"""So many entries of each line stay in the nearest cache."""


@kernel
def _add_products(matrix: Any, source: Any, begin: int, end: int, out: Any) -> None:
    """Add ``matrix @ source`` to some runs of ``out``. Four lines are taken at once, which spares stores."""
    rows, columns = matrix.shape
    whole = columns - columns % 4
    for first in range(begin * _RUN, end * _RUN, _RUN):
        for column in range(0, whole, 4):
            lines = source[column, first:], source[column + 1, first:]
            more = source[column + 2, first:], source[column + 3, first:]
            for row in range(rows):
                target = out[row, first : first + _RUN]
                a = matrix[row, column]
                b = matrix[row, column + 1]
                c = matrix[row, column + 2]
                d = matrix[row, column + 3]
                for n in range(len(target)):
                    target[n] += a * lines[0][n] + b * lines[1][n] + c * more[0][n] + d * more[1][n]
        for column in range(whole, columns):
            line = source[column, first:]
            for row in range(rows):
                target = out[row, first : first + _RUN]
                a = matrix[row, column]
                for n in range(len(target)):
                    target[n] += a * line[n]


def _times(matrix: np.ndarray, source: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Multiply along the first axis, and add that to ``out``. BLAS would start threads of its own."""
    if out is None:
        out = np.zeros((len(matrix), *source.shape[1:]), source.dtype)
    matrix = np.ascontiguousarray(matrix)
    lines = np.ascontiguousarray(source).reshape(len(source), -1)
    targets = out.reshape(len(out), -1)
    runs = math.ceil(lines.shape[1] / _RUN)
    run_in_parts(lambda a, b: _add_products(matrix, lines, a, b, targets), runs, len(matrix) * source.size)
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
        count = 4 * math.ceil(positive("knee", knee) / 4)
        self._waves = [_cosines(count, size).astype(space.dtype_identifier) for size in space.shape[:2]]
        half_waves = np.hypot(np.hypot(*np.indices([len(waves) for waves in self._waves[::-1]])), _LOWEST)
        self._changes = np.minimum(half_waves / knee - 1, 0).astype(space.dtype_identifier)[..., None]

    def _call(self, x: Element, out: Element) -> None:
        along_x, along_y = self._waves
        with writing(out) as array:
            if x is not out:
                array[...] = to_numpy(x)
            volume = array.reshape(*array.shape[:2], -1)
            spectrum = _times(along_y, _times(along_x, volume).swapaxes(0, 1))
            spectrum *= self._changes
            _times(along_x.T, _times(along_y.T, spectrum).swapaxes(0, 1), volume)
