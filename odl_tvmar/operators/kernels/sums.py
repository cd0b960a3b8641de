"""Sums and inner products of flat arrays, each in one pass over memory."""

from typing import Any

import numpy as np

from .compiler import kernel
from .threads import run_over_memory

# Short runs are summed in the arrays' own precision, where they vectorise best; their totals in float64.
_RUN = 4096
# Tuples are padded to a multiple of this, since each length is compiled separately.
_SLOTS = 4


@kernel
def _wide_dot(a: Any, b: Any) -> float:
    total = 0.0
    for n in range(len(a)):
        total += np.float64(a[n]) * np.float64(b[n])
    return total


@kernel
def _mix(matrix: Any, inputs: Any, outputs: Any, written: int, begin: int, end: int, squares: Any) -> None:
    buffers = np.empty((len(matrix), _RUN), matrix.dtype)
    for run in range(begin, end):
        count = min(_RUN, len(inputs[0]) - run * _RUN)
        for row in range(len(matrix)):
            buffer = buffers[row, :count]
            for n in range(count):
                buffer[n] = 0
            for column in range(matrix.shape[1]):
                factor = matrix[row, column]
                values = inputs[column][run * _RUN :]
                if factor != 0:
                    for n in range(count):
                        buffer[n] += factor * values[n]
            square = matrix.dtype.type(0)
            for n in range(count):
                square += buffer[n] * buffer[n]
            squares[run, row] = square if 1e-25 < square < 1e30 else _wide_dot(buffer, buffer)
        for row in range(written):
            buffer = buffers[row]
            target = outputs[row][run * _RUN :]
            for n in range(count):
                target[n] = buffer[n]


def mix(matrix: list[list[float]], inputs: list[np.ndarray], outputs: list[np.ndarray]) -> np.ndarray:
    """Return the sum of squares of each row of ``matrix @ inputs``, and write the first rows to ``outputs``.

    An output may also be an input.
    """
    size = inputs[0].size
    factors = np.array(matrix, inputs[0].dtype)
    squares = np.empty((-(-size // _RUN), len(matrix)))
    flat = [array.ravel() for array in inputs]
    flat_outputs = [array.ravel() for array in outputs]
    sources = tuple(flat + flat[:1] * (-len(flat) % _SLOTS))
    targets = tuple(flat_outputs + flat[:1] * (2 - len(outputs)))
    run_over_memory(lambda a, b: _mix(factors, sources, targets, len(outputs), a, b, squares), len(squares), size)
    return squares[0] if len(squares) == 1 else squares.sum(axis=0)


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product, without BLAS, whose waiting threads would slow the projector's."""
    return _wide_dot(a.reshape(-1), b.reshape(-1))
