"""Finite differences for TV and TGV."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import odl

from ..arrays import Element, Space, beside, inner_weights, native, writing_natively
from .arithmetic import combine
from .backends import is_on_gpu, why_no_gpu
from .kernels.differences import add_transposed_difference, difference
from .linear import LinearOperator


def cell_sides(space: Space) -> list[float]:
    """Return the pixel's sides, which are 1 in a space without a grid."""
    return [float(side) for side in getattr(space, "cell_sides", np.ones(space.ndim))]


def _sum_of_transposes(terms: list[tuple[Element, int, float]], out: Element) -> None:
    """Write to ``out`` the adjoint differences of (element, axis, scale) triples."""
    weights = inner_weights(out.space)
    with writing_natively(out) as array:
        array[...] = 0
        is_even = isinstance(weights, float)
        factors = beside(array, np.asarray(weights, out.space.dtype_identifier))
        for x, axis, scale in terms:
            add_transposed_difference(native(x) if is_even else native(x) * factors, axis, scale, array)
        if not is_even:
            array /= factors


class Gradient(LinearOperator):
    """A faster ``odl.Gradient(space, pad_mode="symmetric")`` that also takes spaces without a grid.

    Examples
    --------
    >>> Gradient(odl.rn(3))([1, 4, 9])[0].data.tolist()
    [3.0, 5.0, 0.0]
    """

    normal_bound = [(0.0, 1.0)]
    """Per tensor of the domain, ``(a, b)`` with ``L*L ⪯ a + b ∇*∇``. Preconditioners read this."""

    def __init__(self, space: Space) -> None:
        super().__init__(space, odl.ProductSpace(space, space.ndim))
        self._scales = [1 / side for side in cell_sides(space)]

    @cached_property
    def _gpu(self) -> Any:
        """The CUDA kernels, or ``None`` where they cannot serve."""
        if self.domain.ndim != 2 or not isinstance(inner_weights(self.domain), float) or why_no_gpu():
            return None
        from .kernels.cuda_launch import CudaDifferences

        return CudaDifferences(self._scales, self.domain.dtype_identifier)

    def _call(self, x: Element, out: Element) -> None:
        if is_on_gpu(x) and self._gpu is not None:
            self._gpu.forward(x.data, out[0].data, out[1].data)
            return
        for axis, part in enumerate(out.parts):
            with writing_natively(part) as array:
                difference(native(x), axis, self._scales[axis], array)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        if is_on_gpu(out) and self._gpu is not None:
            self._gpu.back(y[0].data, y[1].data, out.data)
            return
        _sum_of_transposes([(part, axis, self._scales[axis]) for axis, part in enumerate(y.parts)], out)


class GradientGap(LinearOperator):
    """``(u, w) ↦ ∇u − w/h``, the first-order part of TGV.

    With ``h`` the pixel's side, ``w`` has the unit of ``u``, and steps and residuals treat both alike in any units.
    """

    def __init__(self, space: Space) -> None:
        self._gradient = Gradient(space)
        self._per_pixel = 1 / min(cell_sides(space))
        super().__init__(odl.ProductSpace(space, self._gradient.range), self._gradient.range)
        self.normal_bound = [(0.0, 2.0)] + [(2 * self._per_pixel**2, 0.0)] * space.ndim

    def _call(self, x: Element, out: Element) -> None:
        self._gradient(x[0], out=out)
        combine(out, (1.0, out), (-self._per_pixel, x[1]))

    def _call_adjoint(self, y: Element, out: Element) -> None:
        self._gradient.adjoint(y, out=out[0])
        combine(out[1], (-self._per_pixel, y))


class SymmetrizedGradient(LinearOperator):
    """``(u, w) ↦ ½(∇w + ∇wᵀ)/h``, the second-order part of TGV.

    The diagonal entries come first. Each pair off the diagonal is stored once, times √2, which keeps the norm.
    """

    def __init__(self, space: Space) -> None:
        per_pixel = 1 / min(cell_sides(space))
        scales = [per_pixel / side for side in cell_sides(space)]
        axes = range(space.ndim)
        # Per entry of the result, its (component of w, axis, scale) terms.
        self._entries = [[(a, a, scales[a])] for a in axes] + [
            [(a, b, scales[b] / math.sqrt(2)), (b, a, scales[a] / math.sqrt(2))]
            for a, b in itertools.combinations(axes, 2)
        ]
        domain = odl.ProductSpace(space, odl.ProductSpace(space, space.ndim))
        super().__init__(domain, odl.ProductSpace(space, len(self._entries)))
        self.normal_bound = [(0.0, 0.0)] + [(0.0, per_pixel**2)] * space.ndim

    def _call(self, x: Element, out: Element) -> None:
        for part, ((component, axis, scale), *others) in zip(out.parts, self._entries, strict=True):
            with writing_natively(part) as array:
                difference(native(x[1][component]), axis, scale, array)
                for component, axis, scale in others:
                    other = native(part.space.element())
                    difference(native(x[1][component]), axis, scale, other)
                    array += other

    def _call_adjoint(self, y: Element, out: Element) -> None:
        _sum_of_transposes([], out[0])
        for wanted, part in enumerate(out[1].parts):
            pairs = zip(y.parts, self._entries, strict=True)
            _sum_of_transposes([(z, a, s) for z, terms in pairs for c, a, s in terms if c == wanted], part)


class OnImage(LinearOperator):
    """``(u, w) ↦ A u``: an operator on images, applied to TGV's pair of unknowns."""

    def __init__(self, operator: odl.Operator, pairs: Space) -> None:
        super().__init__(pairs, operator.range)
        self.operator = operator

    def _call(self, x: Element, out: Element) -> None:
        self.operator(x[0], out=out)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        self.operator.adjoint(y, out=out[0])
        for part in out[1].parts:
            _sum_of_transposes([], part)
