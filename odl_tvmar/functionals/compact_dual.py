"""The dual variable of TV in a primal-dual iteration, in half the memory.

It lies in a ball, so fixed-point numbers of half the image's width hold it. The gradient is taken on the fly.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Element, Space, inner_weights, readable, writing
from ..operators.kernels.compiler import inlined, kernel
from ..operators.kernels.differences import line_place, line_slopes
from ..operators.kernels.threads import run_over_memory
from .regularizers import PointwiseLength, huber_length, shrinking
from .variation_dual import kernel_grid


@kernel
def _update(x: Any, dual: Any, radii: Any, grid: Any, numbers: Any, begin: int, end: int, sums: Any) -> None:
    shape, strides, scales = grid
    per_unit, huber, full, per_full = numbers
    length = shape[-1]
    one = x.dtype.type(1)
    moved = np.empty((len(shape), length), x.dtype)
    factors = np.empty(length, x.dtype)
    sizes = np.empty(length, x.dtype)
    for line in range(begin, end):
        here = line * length
        for n in range(length):
            factors[n] = sizes[n] = 0
        for axis in range(len(shape)):
            own = moved[axis]
            held = dual[axis, here:]
            line_slopes(x, here, strides[axis], line_place(here, axis, shape, strides)[1], scales[axis] * per_unit, own)
            for n in range(length):
                radius = one if radii is None else radii[np.uint64(here + n)]
                sizes[n] += own[n] * own[n]
                own[n] += held[n] * per_full * radius
                factors[n] += own[n] * own[n]
        value = size = change = x.dtype.type(0)
        for n in range(length):
            radius = one if radii is None else radii[np.uint64(here + n)]
            factors[n] = full * shrinking(np.sqrt(factors[n]), radius, huber, one) / (radius if radius > 0 else one)
            if sums is not None:
                value += radius * huber_length(sizes[n], huber)
                size += sizes[n]
        for axis in range(len(shape)):
            own = moved[axis]
            held = dual[axis, here:]
            for n in range(length):
                new = np.rint(factors[n] * own[n])
                if sums is not None:
                    change += ((new - held[n]) * per_full) ** 2
                held[n] = np.int32(new)
        if sums is not None:
            sums[line, 0] = change
            sums[line, 1] = size
            sums[line, 2] = value


@inlined
def _add_line(dual: Any, radii: Any, first: int, count: int, scale: float, target: Any) -> None:
    held = dual[first:]
    for n in range(count):
        force = held[n] * scale
        target[n] += force if radii is None else force * radii[np.uint64(first + n)]


@kernel
def _add_force(dual: Any, radii: Any, grid: Any, unit: float, begin: int, end: int, out: Any) -> None:
    shape, strides, scales = grid
    length = shape[-1]
    for line in range(begin, end):
        here = line * length
        target = out[here:]
        for axis in range(len(shape)):
            scale = scales[axis] * unit
            _add_line(dual[axis], radii, here, length, -scale, target)
            if axis == len(shape) - 1:
                _add_line(dual[axis], radii, here, length - 1, scale, target[1:])
            elif not line_place(here, axis, shape, strides)[0]:
                _add_line(dual[axis], radii, here - strides[axis], length, scale, target)


class CompactDual:
    """Holds the dual variable as shares of each pixel's radius. It takes what `VariationDual` takes."""

    def __init__(self, functional: PointwiseLength, space: Space, sigma: float) -> None:
        self._functional = functional
        self._sigma = sigma
        self._real = np.dtype(space.dtype_identifier).type
        self._grid = kernel_grid(space)
        bits = 16 if self._real is np.float32 else 32
        self._dual = np.zeros((space.ndim, space.size), f"int{bits}")
        self._full = 2 ** (bits - 1) - 2
        self._lines = space.size // space.shape[-1]
        self.value = self.violation = 0.0
        self.norms = 0.0, 0.0

    def add_force(self, out: Element) -> None:
        """Add ``∇*y``."""
        term = self._functional
        unit = self._real(term.lam / self._full)
        with writing(out) as array:
            flat = array.ravel()
            run_over_memory(
                lambda a, b: _add_force(self._dual, term.weights, self._grid, unit, a, b, flat), self._lines, out.size
            )

    def update(self, x: Element, is_measured: bool) -> None:
        term = self._functional
        values = readable(x).ravel()
        sums = np.empty((self._lines, 3)) if is_measured else None
        # The kernel measures gradients in this unit, which keeps their squares within float32's range.
        unit = term.lam / self._sigma
        numbers = tuple(map(self._real, (1 / unit, term.huber / unit, self._full, 1 / self._full)))
        run_over_memory(
            lambda a, b: _update(values, self._dual, term.weights, self._grid, numbers, a, b, sums), self._lines, x.size
        )
        if sums is not None:
            change, size, value = sums.sum(axis=0).tolist()
            self.value = term.lam * float(inner_weights(x.space)) * value * unit
            self.norms = math.sqrt(change) * unit, math.sqrt(size) * unit
