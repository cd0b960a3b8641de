"""Sums and inner products of flat arrays, each in one pass over memory."""

from typing import Any

import numpy as np

from .compiler import kernel
from .threads import run_over_memory

# Short runs are summed in the arrays' own precision, where they vectorise best; their totals in float64.
_RUN = 2048


@kernel
def _combine(factors: Any, arrays: Any, begin: int, end: int, out: Any, squares: Any) -> None:
    buffer = np.empty(_RUN, out.dtype)
    for run in range(begin, end):
        target, first = out[run * _RUN : (run + 1) * _RUN], arrays[0][run * _RUN :]
        for n in range(len(target)):
            buffer[n] = factors[0] * first[n]
        for term in range(1, len(arrays)):
            factor, values = factors[term], arrays[term][run * _RUN :]
            for n in range(len(target)):
                buffer[n] += factor * values[n]
        square = out.dtype.type(0)
        for n in range(len(target)):
            target[n] = buffer[n]
            square += buffer[n] * buffer[n]
        squares[run] = square if _is_safe(square) else _wide_dot(target, target)


@kernel
def _is_safe(total: float) -> bool:
    """Say whether a float32 sum of products is clear of overflow and underflow."""
    return 1e-25 < abs(total) < 1e30


@kernel
def _wide_dot(a: Any, b: Any) -> float:
    total = 0.0
    for n in range(len(a)):
        total += np.float64(a[n]) * np.float64(b[n])
    return total


def combine(factors: list[float], arrays: list[np.ndarray], out: np.ndarray) -> float:
    """Write ``sum(factor * array)`` to ``out``, which may be one of the arrays, and return its sum of squares."""
    squares = np.empty(-(-out.size // _RUN))
    scalars, flat = np.array(factors, out.dtype), tuple(array.reshape(-1) for array in arrays)
    run_over_memory(lambda a, b: _combine(scalars, flat, a, b, out.reshape(-1), squares), len(squares), out.size)
    return float(squares.sum())


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product, without BLAS, whose waiting threads would slow the projector's."""
    return _wide_dot(a.reshape(-1), b.reshape(-1))
