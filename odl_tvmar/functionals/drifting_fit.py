"""A data term that allows for errors which no image explains."""

from typing import Any

import numpy as np

from ..arrays import (
    Element,
    Space,
    Values,
    as_lines,
    checked_array,
    from_lines,
    inner_weights,
    readable,
    to_numpy,
    writing,
)
from ..operators.kernels.compiler import kernel
from ..operators.kernels.threads import run_over_memory
from ..options import positive
from .base import FEASIBLE, ProximableFunctional


@kernel
def _eliminate(weights: Any, links: Any, leak: float) -> Any:
    """Factor ``weights + leak + Dᵀ links D`` along each row, for `_solve_lines`."""
    factors, length = np.empty((len(weights), 3, weights.shape[1]), weights.dtype), weights.shape[1]
    for line in range(len(weights)):
        held = before = 0.0
        for n in range(length):
            stiffness, link = held + weights[line, n] + leak, links[line, n] if n + 1 < length else 0.0
            share = 1 / (stiffness + link)
            factors[line, 0, n], factors[line, 1, n] = weights[line, n] * share, before * share
            factors[line, 2, n], held, before = link * share, stiffness * link * share, link
    return factors


@kernel
def _solve_lines(misfit: Any, factors: Any, out: Any) -> None:
    """Solve ``(weights + leak + Dᵀ links D) out = weights · misfit`` along each row."""
    last = np.uint64(misfit.shape[1] - 1)
    for line in range(len(misfit)):
        given, target, value = misfit[line], out[line], out.dtype.type(0)
        own, from_before, from_after = factors[line, 0], factors[line, 1], factors[line, 2]
        for n in range(len(given)):
            target[n] = value = own[n] * given[n] + from_before[n] * value
        for back in range(np.uint64(1), last + np.uint64(1)):
            target[last - back] = value = target[last - back] + from_after[last - back] * value


class DriftingFit(ProximableFunctional):
    """``min over e of ½ Σ weights·(z + e − data)² + ½ Σ (reach·∂e)² + ½ leak·Σ e²``, subject to ``z ≥ bound``.

    The drift ``e`` varies smoothly along each view, and takes up any misfit that is wider than about ``reach`` bins.
    It runs straight across rays of weight zero. So what no image explains is bridged over a metal trace, as NMAR
    does, and is not pushed into the trace, where no ray objects.

    Parameters
    ----------
    space : odl tensor space
        Sinograms, with bins along axis 1 and a constant weighting.
    data, weights : array-like
    reach : float or array-like
        In bins, between each bin and the next. The larger it is, the nearer this comes to `DataFit`.
    bound : array-like, optional
        The least value of each ray of weight zero; ``-inf`` elsewhere.
    leak : float
        What a constant drift costs, against a misfit of weight 1.

    Examples
    --------
    >>> import odl
    >>> term = DriftingFit(odl.rn((1, 4)), [[1, 1, 9, 1]], [[1, 1, 0, 1]], reach=3)
    >>> term.drift([[0, 0, 0, 0]]).round(2).tolist()
    [[1.0, 1.0, 1.0, 1.0]]
    """

    def __init__(
        self,
        space: Space,
        data: Values,
        weights: Values,
        reach: Values,
        bound: Values | None = None,
        leak: float = 1e-3,
    ) -> None:
        super().__init__(space)
        measure = inner_weights(space)
        if space.ndim < 2 or not isinstance(measure, float):
            raise ValueError("a drifting fit needs a space of sinograms with a constant weighting")
        self._measure, self._leak = measure, positive("leak", leak)
        self.replace(data, weights, reach, bound)

    def replace(self, data: Values, weights: Values, reach: Values, bound: Values | None = None) -> None:
        """Take other data. A solver that is resumed goes on from its state with the new term."""
        space = self.domain
        self._data, self._weights = (
            checked_array("data", data, space),
            checked_array("weights", weights, space, scalar=True),
        )
        if self._weights.min() < 0:
            raise ValueError(f"`weights` must not be negative, got {self._weights.min():g}")
        self._links = as_lines(checked_array("reach", reach, space, scalar=True) ** 2)
        lower = checked_array("bound", -np.inf if bound is None else bound, space, scalar=True, finite=False).ravel()
        self._bounded = np.flatnonzero(lower > -np.inf)
        self._lower = lower[self._bounded]
        if self._weights.ravel()[self._bounded].any():
            raise ValueError("`bound` applies to rays of weight zero only")
        self._scale = float(np.abs(self._data).max()) or 1.0
        self._factors = self._factored(self._weights)
        self._damped: tuple[float, np.ndarray, np.ndarray] | None = None

    def _factored(self, weights: np.ndarray) -> np.ndarray:
        return _eliminate(as_lines(weights), self._links, self._leak)

    def _best_drift(self, misfit: np.ndarray, factors: np.ndarray) -> np.ndarray:
        lines = as_lines(misfit)
        out = np.empty_like(lines)

        def run(begin: int, end: int) -> None:
            _solve_lines(lines[begin:end], factors[begin:end], out[begin:end])

        run_over_memory(run, len(lines), lines.size)
        return from_lines(out, misfit)

    def drift(self, x: Element) -> np.ndarray:
        """Return the drift that goes with this sinogram."""
        return self._best_drift((self._data - to_numpy(x)).astype(self._data.dtype, copy=False), self._factors)

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        misfit = self._data - readable(x)
        left = misfit - self._best_drift(misfit, self._factors)
        left *= self._weights
        left *= misfit
        gap = float(np.max(self._lower - readable(x).ravel()[self._bounded], initial=0))
        return self._measure / 2 * float(left.sum(dtype=float)), gap / self._scale

    def _conjugate_value(self, y: Element) -> float:
        slope, is_fitted = to_numpy(y).astype(float), self._weights > 0
        on_bounds = slope.ravel()[self._bounded]
        free = np.where(is_fitted, 0, np.abs(slope)).ravel()
        free[self._bounded] = on_bounds
        if free.max() > FEASIBLE * np.abs(slope).max():
            return float("inf")
        # The drift's part is ½⟨y, (leak + Dᵀ links D)⁻¹ y⟩. Half of the leak goes into the solver's weights.
        fitted, half = as_lines(slope * is_fitted), self._leak / 2
        solved = np.empty_like(fitted)
        _solve_lines(fitted / half, _eliminate(np.full_like(fitted, half), self._links.astype(float), half), solved)
        rays = slope[is_fitted] * (self._data[is_fitted] + slope[is_fitted] / (2 * self._weights[is_fitted]))
        return self._measure * float(rays.sum() + np.sum(fitted * solved) / 2 + np.sum(on_bounds * self._lower))

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        # Both proximals come from y = prox[step · conjugate](step · z), by Moreau's identity.
        step = sigma if conjugate else 1 / sigma
        if self._damped is None or self._damped[0] != step:
            weights = self._weights * step / (self._weights + step)
            self._damped = step, weights, self._factored(weights)
        z, weights = readable(x) / step if conjugate else readable(x), self._damped[1]
        misfit = self._data - z
        y = np.subtract(self._best_drift(misfit, self._damped[2]), misfit, out=misfit)
        y *= weights
        y.ravel()[self._bounded] = step * np.minimum(z.ravel()[self._bounded] - self._lower, 0)
        with writing(out) as result:
            result[...] = y if conjugate else z - sigma * y
