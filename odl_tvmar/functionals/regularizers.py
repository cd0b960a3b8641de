"""TV and TGV, each as a norm with the difference operator that goes inside it."""

from typing import Any

import numpy as np
import odl
from odl.functionals import SeparableSum

from ..arrays import (
    Element,
    Space,
    Tensor,
    Values,
    beside,
    checked_array,
    inner_weights,
    is_tensor,
    readable,
    to_numpy,
    writing_all,
)
from ..operators.gradient import Gradient, GradientGap, SymmetrizedGradient, cell_sides
from ..operators.kernels.compiler import inlined, kernel
from ..operators.kernels.threads import run_over_memory
from ..options import positive
from .base import FEASIBLE, ProximableFunctional

_RUN = 2048


@inlined
def shrinking(length: float, radius: float, damping: float, one: float) -> float:
    """Return the factor that damps a vector as Huber's function asks, and projects it onto its ball."""
    limit = max(length, radius + damping)
    return radius / limit if limit > 0 else one


@inlined
def huber_length(square: float, huber: float) -> float:
    length = np.sqrt(square)
    inner = min(length, huber)
    return length - inner + (inner * inner / (huber + huber) if huber > 0 else inner)


@kernel
def _lengths_over(parts: Any, start: int, unit: float, out: Any) -> None:
    """Write each vector's length in units of ``unit``, which keeps the squares within float32's range."""
    out[:] = 0
    for part in parts:
        values = part[start:]
        for n in range(len(out)):
            scaled = values[n] * unit
            out[n] += scaled * scaled
    for n in range(len(out)):
        out[n] = np.sqrt(out[n])


@kernel
def _project(
    parts: Any, radii: Any, per_radius: float, damping: float, keep_rest: bool, begin: int, end: int, outs: Any
) -> None:
    """Shrink each vector by Huber's damping and project it onto its ball, or keep what that takes away."""
    buffer = np.empty(_RUN, parts[0].dtype)
    one = parts[0].dtype.type(1)
    for start in range(begin, end, _RUN):
        factors = buffer[: min(_RUN, end - start)]
        _lengths_over(parts, start, per_radius, factors)
        for n in range(len(factors)):
            radius = one if radii is None else radii[np.uint64(start + n)]
            factor = shrinking(factors[n], radius, damping, one)
            factors[n] = one - factor if keep_rest else factor
        for k in range(len(parts)):
            values, target = parts[k][start:], outs[k][start:]
            for n in range(len(factors)):
                target[n] = factors[n] * values[n]


@kernel
def _total_length(parts: Any, weights: Any, huber: float) -> float:
    total, first, last = 0.0, parts[0], parts[-1]
    for n in range(len(first)):
        square = np.float64(first[n]) ** 2 + (np.float64(last[n]) ** 2 if len(parts) > 1 else 0.0)
        for k in range(1, len(parts) - 1):
            square += np.float64(parts[k][n]) ** 2
        length = huber_length(square, huber)
        total += length if weights is None else weights[n] * length
    return total


def _length_on_device(field: Element) -> Tensor:
    squares: Tensor = sum(part.data.double() ** 2 for part in field.parts)
    return squares.sqrt()


class PointwiseLength(ProximableFunctional):
    """``lam · Σ weights·|v|`` over the pixels of a vector field, with ``|v|`` the Euclidean length."""

    def __init__(self, fields: Space, lam: float, weights: Values | None = None, huber: float = 0.0) -> None:
        super().__init__(fields)
        self.huber = positive("huber", huber, or_zero=True)
        self.lam = positive("lam", lam, or_zero=True)
        self.reweight(weights)

    def reweight(self, weights: Values | None) -> None:
        """Take other weights. A solver that is resumed goes on from its state with them."""
        fields = self.domain
        self.weights = None if weights is None else checked_array("weights", weights, fields[0], scalar=True).ravel()
        if self.weights is not None and self.weights.min() < 0:
            raise ValueError(f"the weights of a regulariser must not be negative, got {self.weights.min():g}")
        if self.lam == 0:
            self.weights = np.zeros(fields[0].size, fields[0].dtype_identifier)
        measure = inner_weights(fields[0])
        self._factor, self._value_weights = (measure, self.weights) if isinstance(measure, float) else (1.0, None)
        if not isinstance(measure, float):
            self._value_weights = measure.ravel() * (1 if self.weights is None else self.weights)
        self._radii: Tensor = 1.0
        if self.weights is not None and fields[0].impl != "numpy":
            self._radii = beside(fields[0].element().data, self.weights.reshape(fields[0].shape))

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        if is_tensor(x[0].data):
            length = _length_on_device(x)
            inner = length.clamp(max=self.huber)
            huber = length - inner + inner**2 / (2 * self.huber or 1)
            return self.lam * float((huber * self._radii * beside(length, inner_weights(x[0].space))).sum()), 0.0
        parts = tuple(readable(part).ravel() for part in x.parts)
        return self.lam * self._factor * _total_length(parts, self._value_weights, self.huber), 0.0

    def _conjugate_value(self, y: Element) -> float:
        lengths = np.linalg.norm([to_numpy(part).ravel().astype(float) for part in y.parts], axis=0)
        radii = self.lam * (1.0 if self.weights is None else self.weights)
        if not np.all(lengths <= radii + FEASIBLE * np.max(radii)):
            return float("inf")
        squares = np.divide(lengths**2, radii, out=np.zeros_like(lengths), where=np.greater(radii, 0))
        return self.huber / 2 * float(np.sum(np.ravel(inner_weights(self.domain[0])) * squares))

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        per_radius = 1 / ((self.lam or 1.0) * (1.0 if conjugate else sigma))
        damping = self.huber * per_radius * (sigma if conjugate else 1.0)
        if is_tensor(x[0].data):
            limits = (per_radius * _length_on_device(x)).clamp(min=self._radii + damping)
            factors = (self._radii / limits).where(limits > 0, 1)
            for part, target in zip(x.parts, out.parts, strict=True):
                target.data[...] = part.data * (factors if conjugate else 1 - factors)
            return
        parts = tuple(readable(part).ravel() for part in x.parts)
        scalars = np.array([per_radius, damping], parts[0].dtype)

        def run(begin: int, end: int) -> None:
            _project(parts, self.weights, *scalars, not conjugate, begin, end, tuple(o.ravel() for o in outs))

        with writing_all(out) as outs:
            run_over_memory(run, parts[0].size, len(parts) * parts[0].size)


class IsotropicTV(PointwiseLength):
    """The norm in ``TV(u) = lam · Σ weights·|∇u|``. It takes gradients, which ``operator`` makes.

    Parameters
    ----------
    space : odl tensor space
        The space of images.
    lam : float
    weights : array-like, optional
        One non-negative weight per pixel.
    huber : float
        Gradients shorter than this count quadratically, as in Huber's function. That keeps gentle shading from
        turning into flat patches.

    Examples
    --------
    >>> tv = IsotropicTV(odl.rn((2, 2)), lam=2)
    >>> tv(tv.operator([[0, 3], [4, 4]]))
    12.0
    """

    def __init__(self, space: Space, lam: float = 1.0, weights: Values | None = None, huber: float = 0.0) -> None:
        self.operator = Gradient(space)
        super().__init__(self.operator.range, lam, weights, huber)


class SecondOrderTGV(SeparableSum):
    """The norms in ``TGV(u) = lam · min over w of Σ weights·(|∇u − w| + length·|½(∇w + ∇wᵀ)|)``.

    ``operator`` maps a pair ``(u, h·w)``, with ``h`` the pixel's side, to their arguments, and a solver minimises
    over both. Unlike TV, TGV does not turn slopes into stairs.

    Parameters
    ----------
    space, lam, weights
        As in `IsotropicTV`.
    length : float, optional
        The weight of the second order, in the space's length unit. Two pixels by default.
    """

    def __init__(
        self, space: Space, lam: float = 1.0, weights: Values | None = None, length: float | None = None
    ) -> None:
        self.length = 2 * min(cell_sides(space)) if length is None else positive("length", length)
        first = GradientGap(space)
        second = SymmetrizedGradient(space)
        self.operator = odl.BroadcastOperator(first, second)
        lam = positive("lam", lam, or_zero=True)
        super().__init__(
            PointwiseLength(first.range, lam, weights), PointwiseLength(second.range, lam * self.length, weights)
        )
