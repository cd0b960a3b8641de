"""The dual variable of TV in a primal-dual iteration, in half the memory.

It lies in a ball, so fixed-point numbers of half the image's width hold it. The gradient is taken on the fly.
"""

import math
from typing import Any

import numpy as np
import odl

from ..arrays import Element, Space, inner_weights, readable, writing
from ..operators.gradient import cell_sides
from ..operators.kernels.compiler import inlined, kernel
from ..operators.kernels.threads import run_over_memory
from .regularizers import PointwiseLength, huber_length
from .variation_dual import VariationDual

_AXES = 3
"""Images with fewer get further ones of length 1."""


@kernel
def _update(x: Any, dual: Any, radii: Any, grid: Any, numbers: Any, begin: int, end: int, sums: Any) -> None:
    """Take some planes across the first axis. Where a voxel has no next one, it stands in for that itself."""
    line, scale_x, scale_y, scales_z = grid
    huber, full, is_measured = numbers
    plane = len(scales_z)
    zero = x.dtype.type(0)
    one = x.dtype.type(1)
    per_full = one / full
    for part in range(2 * begin, 2 * end):
        first = part // 2 * plane
        stride_x = plane if first + plane < len(x) else 0
        count, stride_y = plane - line, line
        if part % 2:
            first += count
            # The very last voxel has no slopes, and nothing lies behind it to be read.
            count, stride_y = min(line, len(x) - first - 1), 0
        here, next_x, next_y, next_z = x[first:], x[first + stride_x :], x[first + stride_y :], x[first + 1 :]
        held_x, held_y, held_z = dual[0, first:], dual[1, first:], dual[2, first:]
        value = size = change = zero
        for n in range(count):
            radius = one if radii is None else radii[np.uint64(first + n)]
            a = (next_x[n] - here[n]) * scale_x + held_x[n] * per_full * radius
            b = (next_y[n] - here[n]) * scale_y + held_y[n] * per_full * radius
            c = (next_z[n] - here[n]) * scales_z[n] + held_z[n] * per_full * radius
            factor = full / max(np.sqrt(_square(a, b, c)), radius + huber) if radius > 0 else zero
            a, b, c = np.rint(factor * a), np.rint(factor * b), np.rint(factor * c)
            change += _square(a - held_x[n], b - held_y[n], c - held_z[n])
            held_x[n], held_y[n], held_z[n] = np.int32(a), np.int32(b), np.int32(c)
        for n in range(count if is_measured else 0):
            radius = one if radii is None else radii[np.uint64(first + n)]
            a = (next_x[n] - here[n]) * scale_x
            b = (next_y[n] - here[n]) * scale_y
            c = (next_z[n] - here[n]) * scales_z[n]
            square = _square(a, b, c)
            size += square
            value += radius * huber_length(square, huber)
        sums[part, 0], sums[part, 1], sums[part, 2] = change * per_full * per_full, size, value


@inlined
def _square(a: float, b: float, c: float) -> float:
    return a * a + b * b + c * c


@inlined
def _rise(held: Any, radii: Any, index: int, stride: int, scale: float) -> Any:
    """Return how far the dual variable lies above the one so many entries earlier, times ``scale``."""
    here = np.uint64(index)
    earlier = np.uint64(index - stride)
    if radii is None:
        return scale * held[here] - scale * held[earlier]
    return scale * (radii[here] * held[here] - radii[earlier] * held[earlier])


@kernel
def _add_force(dual: Any, radii: Any, strides: Any, scales: Any, begin: int, end: int, out: Any) -> None:
    """The dual variable is zero at each axis's last index, so one loop can run across the ends of lines."""
    inside = min(max(begin, strides[0]), end)
    for axis in range(_AXES):
        for n in range(begin, min(strides[axis], inside)):
            out[n] -= scales[axis] * dual[axis, n] * (1 if radii is None else radii[n])
        for n in range(max(begin, strides[axis]), inside):
            out[n] -= _rise(dual[axis], radii, n, strides[axis], scales[axis])
    held_x, held_y, held_z = dual[0], dual[1], dual[2]
    for n in range(inside, end):
        force = _rise(held_x, radii, n, strides[0], scales[0]) + _rise(held_y, radii, n, strides[1], scales[1])
        out[np.uint64(n)] -= force + _rise(held_z, radii, n, strides[2], scales[2])


class CompactDual:
    """Holds the dual variable as shares of each pixel's radius."""

    def __init__(self, functional: PointwiseLength, space: Space, sigma: float) -> None:
        self._functional = functional
        self._sigma = sigma
        self._real = np.dtype(space.dtype_identifier).type
        lacking = _AXES - space.ndim
        self._shape = (*space.shape, *[1] * lacking)
        self._scales = np.pad(np.reciprocal(cell_sides(space)), (0, lacking))
        bits = 16 if self._real is np.float32 else 32
        self._dual = np.zeros((_AXES, space.size), f"int{bits}")
        self._full = 2 ** (bits - 1) - 2
        self.value = self.violation = 0.0
        self.norms = 0.0, 0.0

    @staticmethod
    def takes(functional: object, operator: odl.Operator) -> bool:
        return VariationDual.takes(functional, operator) and operator.domain.ndim <= _AXES

    def add_force(self, out: Element) -> None:
        """Add ``∇*y``."""
        term = self._functional
        strides = self._shape[1] * self._shape[2], self._shape[2], 1
        scales = tuple(map(self._real, self._scales * term.lam / self._full))
        with writing(out) as array:
            flat = array.ravel()
            run_over_memory(
                lambda a, b: _add_force(self._dual, term.weights, strides, scales, a, b, flat), out.size, out.size
            )

    def update(self, x: Element, is_measured: bool) -> None:
        term = self._functional
        values = readable(x).ravel()
        planes, lines, line = self._shape
        # The kernel measures gradients in this unit, which keeps their squares within float32's range.
        unit = term.lam / self._sigma
        scale_x, scale_y, scale_z = map(self._real, self._scales / unit)
        scales_z = np.full((lines, line), scale_z)
        scales_z[:, -1] = 0
        grid = line, scale_x, scale_y, scales_z.ravel()
        numbers = self._real(term.huber / unit), self._real(self._full), is_measured
        sums = np.empty((2 * planes, 3))
        run_over_memory(
            lambda a, b: _update(values, self._dual, term.weights, grid, numbers, a, b, sums), planes, x.size
        )
        if is_measured:
            change, size, value = sums.sum(axis=0).tolist()
            self.value = term.lam * float(inner_weights(x.space)) * value * unit
            self.norms = math.sqrt(change) * unit, math.sqrt(size) * unit
