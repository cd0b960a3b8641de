"""A weighted square within bounds, entry by entry. Every data term, and non-negativity, is one of these."""

from functools import cached_property
from typing import Any

import numpy as np
import odl

from ..arrays import Element, Space, Tensor, beside, inner_weights, is_tensor, readable, to_numpy, writing
from ..operators.kernels.compiler import kernel
from ..operators.kernels.threads import run_over_memory
from .base import FEASIBLE, ProximableFunctional


@kernel
def _proximal(
    x: Any, target: Any, weights: Any, lower: Any, upper: Any, sigma: float, conjugate: bool, out: Any
) -> None:
    one = x.dtype.type(1)
    infinity = x.dtype.type(np.inf)
    buffer = np.empty(2048, x.dtype)
    for start in range(0, len(x), len(buffer)):
        count = min(len(buffer), len(x) - start)
        for k in range(count):
            n = np.uint64(start + k)
            w = one if weights is None else weights[n]
            low = -infinity if lower is None else lower[n]
            high = infinity if upper is None else upper[n]
            if conjugate:
                # Moreau's identity, arranged so that an entry without weight or bound gives exactly zero.
                free = w * (x[n] - sigma * target[n]) / (sigma + w)
                buffer[k] = max(min(free, x[n] - sigma * low), x[n] - sigma * high)
            else:
                buffer[k] = min(max((x[n] + sigma * w * target[n]) / (one + sigma * w), low), high)
        # Going through a buffer keeps the loop vectorised when `out` is `x`.
        for k in range(count):
            out[np.uint64(start + k)] = buffer[k]


@kernel
def _squares(x: Any, target: Any, weights: Any) -> float:
    total = 0.0
    for n in range(len(x)):
        misfit = np.float64(x[n] - target[n])
        total += misfit * misfit if weights is None else weights[n] * misfit * misfit
    return total


class BoundedQuadratic(ProximableFunctional):
    """``½ Σ weights·(x − target)²`` subject to ``lower ≤ x ≤ upper``, summed with the space's own weights.

    The arrays have the space's shape and precision. ``None`` stands for weights of one, or for no bound.
    """

    def __init__(
        self,
        space: Space,
        target: np.ndarray,
        weights: np.ndarray | None = None,
        lower: np.ndarray | None = None,
        upper: np.ndarray | None = None,
    ) -> None:
        super().__init__(space)
        self.target, self.weights, self.lower, self.upper = target, weights, lower, upper
        measure = inner_weights(space)
        self._factor, self._value_weights = (measure, weights) if isinstance(measure, float) else (1.0, measure)
        if not isinstance(measure, float) and weights is not None:
            self._value_weights = measure * weights
        self.bounded = np.broadcast_to(False, space.shape)
        self._scale = float(max(target.max(), -target.min()))
        self._constraints = []
        for sign, bound in (1, lower), (-1, upper):
            if bound is not None:
                finite = np.isfinite(bound)
                self.bounded = self.bounded | finite
                self._scale = max(self._scale, float(np.abs(bound[finite]).max(initial=0)))
                where = slice(None) if finite.all() else np.flatnonzero(finite)
                self._constraints.append((sign, where, bound.ravel()[where]))

    def on_views(self, views: np.ndarray, space: Space) -> "BoundedQuadratic":
        """Return the term for some indices of the first axis, on a space of that shape."""
        weights, lower, upper = (None if own is None else own[views] for own in (self.weights, self.lower, self.upper))
        return BoundedQuadratic(space, self.target[views], weights, lower, upper)

    def dense_weights(self) -> np.ndarray:
        return np.ones_like(self.target) if self.weights is None else self.weights

    @cached_property
    def _on_device(self) -> list[Tensor]:
        """The target, the weights and the two bounds, as tensors."""
        bounds = (-np.inf if self.lower is None else self.lower), (np.inf if self.upper is None else self.upper)
        like = self.domain.element().data
        return [like.new_tensor(array) for array in (self.target, self.dense_weights(), *bounds)]

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        if is_tensor(x.data):
            target, factors, lower, upper = self._on_device
            squares = beside(target, inner_weights(self.domain)) * factors * (x.data - target).double() ** 2
            excess = float((x.data - x.data.clamp(lower, upper)).abs().max())
            return float(squares.sum()) / 2, excess / (self._scale or float(x.data.abs().max())) if excess else 0.0
        values = readable(x).ravel()
        weights = None if self._value_weights is None else self._value_weights.ravel()
        value = self._factor / 2 * _squares(values, self.target.ravel(), weights)
        gaps = [float(np.max(sign * (bound - values[where]), initial=0)) for sign, where, bound in self._constraints]
        gap = max(gaps, default=0.0)
        return value, gap / (self._scale or float(np.abs(values).max())) if gap else 0.0

    def _conjugate_value(self, y: Element) -> float:
        slope = to_numpy(y).astype(float)
        weights = self.dense_weights()
        with np.errstate(divide="ignore", invalid="ignore"):
            best = np.clip(self.target + np.where(slope == 0, 0, slope / weights), self.lower, self.upper)
        unbounded = np.isinf(best)
        if np.any(np.abs(slope[unbounded]) > FEASIBLE * np.abs(slope).max()):
            return float("inf")
        best[unbounded] = self.target[unbounded]
        return float(np.sum(inner_weights(self.domain) * (slope * best - weights / 2 * (best - self.target) ** 2)))

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        if is_tensor(x.data):
            target, weights, lower, upper = self._on_device
            if conjugate:
                free = weights * (x.data - sigma * target) / (sigma + weights)
                out.data[...] = free.clamp(x.data - sigma * upper, x.data - sigma * lower)
            else:
                out.data[...] = ((x.data + sigma * weights * target) / (1 + sigma * weights)).clamp(lower, upper)
            return
        inputs = [readable(x), self.target, self.weights, self.lower, self.upper]

        def run(begin: int, end: int) -> None:
            parts = [None if array is None else array.reshape(-1)[begin:end] for array in inputs]
            _proximal(*parts, result.dtype.type(sigma), conjugate, result.reshape(-1)[begin:end])

        with writing(out) as result:
            run_over_memory(run, result.size, result.size)

    @property
    def gradient(self) -> odl.Operator:
        """``weights·(x − target)``, where there are no bounds."""
        if self.bounded.any():
            raise NotImplementedError("a functional with bounds has no gradient")
        weights = odl.MultiplyOperator(self.domain.element(self.dense_weights()))
        return weights @ (odl.IdentityOperator(self.domain) - self.domain.element(self.target))


class NonNegativity(BoundedQuadratic):
    """The indicator of ``x ≥ 0``. Unlike ODL's, its conjugate can be evaluated.

    Examples
    --------
    >>> NonNegativity(odl.rn(2)).proximal(1.0)([-1, 2]).data.tolist()
    [0.0, 2.0]
    """

    def __init__(self, space: Space) -> None:
        zeros = np.zeros(space.shape, space.dtype_identifier)
        super().__init__(space, zeros, weights=zeros, lower=zeros)
