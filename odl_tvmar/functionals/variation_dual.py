"""The dual variable of TV in a Douglas-Rachford iteration, with the gradient taken on the fly.

The general form keeps four vector fields, which in 3-D are twelve volumes. This keeps one, and passes over it twice.
"""

import math
from typing import Any

import numpy as np
import odl

from ..arrays import Element, Space, inner_weights, readable, writing
from ..operators.gradient import Gradient, cell_sides
from ..operators.kernels.compiler import kernel
from ..operators.kernels.differences import difference, line_place, line_slopes
from ..operators.kernels.threads import run_over_memory
from .regularizers import PointwiseLength, huber_length, shrinking


@kernel
def _update(x: Any, bar: Any, radii: Any, grid: Any, numbers: Any, begin: int, end: int, sums: Any) -> None:
    (shape, strides, scales), (sigma, relaxation, per_radius, damping, huber) = grid, numbers
    length = shape[-1]
    one = x.dtype.type(1)
    slopes = np.empty((len(shape), length), x.dtype)
    factors = np.empty(length, x.dtype)
    sizes = np.empty(length, x.dtype)
    for line in range(begin, end):
        here = line * length
        for n in range(length):
            factors[n] = sizes[n] = 0
        for axis in range(len(shape)):
            slope, held = slopes[axis], bar[axis, here:]
            line_slopes(x, here, strides[axis], line_place(here, axis, shape, strides)[1], scales[axis], slope)
            for n in range(length):
                step = sigma * slope[n] * per_radius
                reflected = held[n] * per_radius + step + step
                factors[n] += reflected * reflected
                sizes[n] += step * step
        value = size = change = x.dtype.type(0)
        for n in range(length):
            radius = one if radii is None else radii[np.uint64(here + n)]
            factors[n] = shrinking(np.sqrt(factors[n]), radius, damping, one)
            value += radius * huber_length(sizes[n], huber)
            size += sizes[n]
        for axis in range(len(shape)):
            slope, held = slopes[axis], bar[axis, here:]
            for n in range(length):
                step = sigma * slope[n]
                moved = factors[n] * (held[n] + step + step) - (held[n] + step)
                held[n] += relaxation * moved
                change += (moved * per_radius) * (moved * per_radius)
        sums[line, 0], sums[line, 1], sums[line, 2] = change, size, value


@kernel
def _pull(x: Any, bar: Any, grid: Any, sigma: float, begin: int, end: int, out: Any) -> None:
    shape, strides, scales = grid
    length = shape[-1]
    force = np.empty(length, x.dtype)
    for line in range(begin, end):
        here = line * length
        target = out[here:]
        for n in range(length):
            target[n] = 0
        for axis in range(len(shape)):
            (is_first, is_last) = line_place(here, axis, shape, strides)
            stride = strides[axis]
            scale = scales[axis]
            line_slopes(x, here, stride, is_last, scale, force)
            held = bar[axis, here:]
            for n in range(length):
                force[n] = (held[n] + sigma * force[n]) * scale
            for n in range(length):
                target[n] -= force[n]
            if axis == len(shape) - 1:
                following = target[1:]
                for n in range(length - 1):
                    following[n] += force[n]
            elif not is_first:
                line_slopes(x, here - stride, stride, False, scale, force)
                held = bar[axis, here - stride :]
                for n in range(length):
                    target[n] += (held[n] + sigma * force[n]) * scale


def kernel_grid(space: Space) -> tuple[tuple[int, ...], tuple[int, ...], tuple[float, ...]]:
    """Return the shape, the strides in entries, and the reciprocals of the cells' sides."""
    real = np.dtype(space.dtype_identifier).type
    strides = tuple(math.prod(space.shape[axis + 1 :]) for axis in range(space.ndim))
    return space.shape, strides, tuple(real(1 / side) for side in cell_sides(space))


class VariationDual:
    """Holds ``ȳ``, of which ``y = ȳ + σ∇x`` is the dual variable. ``value`` is the functional at the last ``x``."""

    def __init__(self, functional: PointwiseLength, gradient: Gradient, sigma: float) -> None:
        space = gradient.domain
        self._functional = functional
        self._real = np.dtype(space.dtype_identifier).type
        self._grid = kernel_grid(space)
        self.metric = sigma
        self.value = 0.0
        self._lines = space.size // space.shape[-1]

    @staticmethod
    def takes(functional: object, operator: odl.Operator) -> bool:
        if not (isinstance(functional, PointwiseLength) and isinstance(operator, Gradient) and functional.lam > 0):
            return False
        space = operator.domain
        return space.impl == "numpy" and isinstance(inner_weights(space), float) and space.shape[-1] > 1

    def start(self, x: Element) -> None:
        """Start from a dual variable of zero."""
        self._bar = np.empty((x.space.ndim, *x.shape), self._real)
        for axis, scale in enumerate(self._grid[2]):
            difference(readable(x), axis, -self.metric * scale, self._bar[axis])
        self._bar = self._bar.reshape(len(self._bar), -1)

    def pull(self, x: Element, out: Element) -> None:
        """Write ``∇*y``."""
        values = readable(x).ravel()
        sigma = self._real(self.metric)
        with writing(out) as array:
            run_over_memory(
                lambda a, b: _pull(values, self._bar, self._grid, sigma, a, b, array.ravel()), self._lines, x.size
            )

    def update(self, x: Element, relaxation: float) -> tuple[float, float]:
        """As `DualBlock.update`."""
        term = self._functional
        sigma = self.metric
        values = readable(x).ravel()
        sums = np.empty((self._lines, 3))
        # The kernel measures gradients in this unit, which keeps their squares within float32's range.
        unit = term.lam / sigma
        numbers = tuple(map(self._real, (sigma, relaxation, 1 / term.lam, term.huber / unit, term.huber / unit)))
        run_over_memory(
            lambda a, b: _update(values, self._bar, term.weights, self._grid, numbers, a, b, sums), len(sums), x.size
        )
        change, size, value = sums.sum(axis=0).tolist()
        self.value = term.lam * float(inner_weights(x.space)) * value * unit
        return math.sqrt(change) * unit, math.sqrt(size) * unit
