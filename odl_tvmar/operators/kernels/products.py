"""A small matrix times a large array, along one axis. BLAS would start threads of its own."""

import math
from typing import Any

import numpy as np

from .compiler import kernel
from .simd import filled, lane_count, lane_numbers, load, maximum, minimum, multiply_add, registers, store
from .threads import run_in_parts
from .tiles import round_up

_ROWS = 8
"""So many sums stay in registers."""


def _add(factors: Any, source: Any, lanes: int, begin: int, end: int, out: Any) -> None:
    """Add the products to some blocks of ``out``. ``factors`` is the matrix as ``[group, column, row in group]``."""
    _, columns, length = source.shape
    rows = out.shape[1]
    sums = registers(source, _ROWS)
    for block in range(begin, end):
        for group in range(len(factors)):
            for start in range(0, length, lanes):
                # The last vector overlaps the one before, so those lanes add nothing.
                at = min(start, length - lanes)
                is_new = minimum(maximum(lane_numbers(source) + (at - start + 1), 0), 1)
                for row in range(_ROWS):
                    sums[row] = filled(source, 0)
                for column in range(columns):
                    values = load(source, (block * columns + column) * length + at)
                    for row in range(_ROWS):
                        sums[row] = multiply_add(values, factors[group, column, row], sums[row])
                for row in range(_ROWS):
                    if group * _ROWS + row < rows:
                        target = (block * rows + group * _ROWS + row) * length + at
                        store(out, target, multiply_add(sums[row], is_new, load(out, target)))


_add_products = kernel(_add, allocates=False)


def times(matrix: np.ndarray, source: np.ndarray, axis: int, out: np.ndarray | None = None) -> np.ndarray:
    """Multiply along an axis, and add that to ``out``, which must be C-contiguous."""
    if out is None:
        out = np.zeros((*source.shape[:axis], len(matrix), *source.shape[axis + 1 :]), source.dtype)
    blocks = math.prod(source.shape[:axis])
    lines = np.ascontiguousarray(source).reshape(blocks, source.shape[axis], -1)
    targets = out.reshape(blocks, len(matrix), -1)
    lanes = lane_count(source.dtype)
    if lines.shape[2] < lanes:
        targets += np.einsum("rc,bcn->brn", matrix.astype(source.dtype), lines)
        return out
    padded = np.zeros((round_up(len(matrix), _ROWS), matrix.shape[1]), source.dtype)
    padded[: len(matrix)] = matrix
    factors = np.ascontiguousarray(padded.reshape(-1, _ROWS, matrix.shape[1]).swapaxes(1, 2))
    run_in_parts(lambda a, b: _add_products(factors, lines, lanes, a, b, targets), blocks, len(matrix) * source.size)
    return out
