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
from ..operators.kernels.differences import RUN, difference, run_count, run_slopes
from ..operators.kernels.threads import run_over_memory
from .regularizers import PointwiseLength, huber_length, shrinking


@kernel
def _update(x: Any, bar: Any, radii: Any, grid: Any, numbers: Any, begin: int, end: int, sums: Any) -> None:
    shape, strides, scales = grid
    sigma, relaxation, per_radius, huber = numbers
    one = x.dtype.type(1)
    slopes = np.empty((len(shape), RUN), x.dtype)
    factors = np.empty(RUN, x.dtype)
    sizes = np.empty(RUN, x.dtype)
    for run in range(begin, end):
        first = run * RUN
        count = min(RUN, len(x) - first)
        for n in range(count):
            factors[n] = sizes[n] = 0
        for axis in range(len(shape)):
            slope = slopes[axis]
            held = bar[axis, first:]
            run_slopes(x, first, count, strides[axis], shape[axis], scales[axis], slope)
            for n in range(count):
                step = sigma * slope[n] * per_radius
                reflected = held[n] * per_radius + step + step
                factors[n] += reflected * reflected
                sizes[n] += step * step
        value = size = change = x.dtype.type(0)
        for n in range(count):
            radius = one if radii is None else radii[np.uint64(first + n)]
            factors[n] = shrinking(np.sqrt(factors[n]), radius, huber, one)
            value += radius * huber_length(sizes[n], huber)
            size += sizes[n]
        for axis in range(len(shape)):
            slope = slopes[axis]
            held = bar[axis, first:]
            for n in range(count):
                step = sigma * slope[n]
                moved = factors[n] * (held[n] + step + step) - (held[n] + step)
                held[n] += relaxation * moved
                change += (moved * per_radius) * (moved * per_radius)
        sums[run, 0], sums[run, 1], sums[run, 2] = change, size, value


@kernel
def _pull(x: Any, bar: Any, grid: Any, sigma: float, begin: int, end: int, out: Any) -> None:
    """The dual variable is zero at each axis's last index, so a run need not stop at the end of a line."""
    shape, strides, scales = grid
    slopes = np.empty(RUN, x.dtype)
    for run in range(begin, end):
        first = run * RUN
        last = min(first + RUN, len(x))
        for n in range(first, last):
            out[np.uint64(n)] = 0
        for axis in range(len(shape)):
            for shift, scale in (0, -scales[axis]), (strides[axis], scales[axis]):
                start = max(first, shift)
                run_slopes(x, start - shift, last - start, strides[axis], shape[axis], sigma * scales[axis], slopes)
                held = bar[axis, start - shift :]
                target = out[start:]
                for n in range(last - start):
                    target[n] += (held[n] + slopes[n]) * scale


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
        self._runs = run_count(space.size)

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
                lambda a, b: _pull(values, self._bar, self._grid, sigma, a, b, array.ravel()), self._runs, x.size
            )

    def update(self, x: Element, relaxation: float) -> tuple[float, float]:
        """As `DualBlock.update`."""
        term = self._functional
        sigma = self.metric
        values = readable(x).ravel()
        sums = np.empty((self._runs, 3))
        # The kernel measures gradients in this unit, which keeps their squares within float32's range.
        unit = term.lam / sigma
        numbers = tuple(map(self._real, (sigma, relaxation, 1 / term.lam, term.huber / unit)))
        run_over_memory(
            lambda a, b: _update(values, self._bar, term.weights, self._grid, numbers, a, b, sums), len(sums), x.size
        )
        change, size, value = sums.sum(axis=0).tolist()
        self.value = term.lam * float(inner_weights(x.space)) * value * unit
        return math.sqrt(change) * unit, math.sqrt(size) * unit
