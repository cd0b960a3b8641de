"""A data term that allows for errors which no image explains."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import (
    Element,
    Space,
    Tensor,
    Values,
    beside,
    checked_array,
    inner_weights,
    is_tensor,
    native,
    to_numpy,
    writing_natively,
)
from ..operators.kernels.compiler import kernel
from ..operators.kernels.simd import filled, lane_count, load, multiply_add, store
from ..operators.kernels.threads import run_over_memory
from ..options import positive
from .base import FEASIBLE, ProximableFunctional


@kernel
def _solve_lines(x: Any, term: Any, shape: Any, numbers: Any, begin: int, end: int, out: Any, sums: Any) -> None:
    """Solve ``(w + leak + Dᵀ reach² D) drift = w · misfit`` along the bins, for flat arrays of ``[view, bin, row]``.

    The weights are damped to ``w / (1 + softness · w)``. The output mixes ``x``, the drift and the force on each ray.
    Each lane of a vector solves one line.
    """
    (data, weights, reach), (bins, rows, lanes) = term, shape
    leak, scale, softness, of_x, of_drift, of_force = numbers
    misfits, damped, links, drift, passed = np.zeros((5, bins + 1, lanes), x.dtype)
    for first in range(begin, end, lanes):
        lines = range(first, min(first + lanes, end))
        for line in lines:
            start = line // rows * bins * rows + line % rows
            lane = line - first
            for n in range(bins):
                ray = np.uint64(start + n * rows)
                misfits[n, lane] = data[ray] - scale * x[ray]
                damped[n, lane] = weights[ray]
                links[n + 1, lane] = reach[ray] * reach[ray]
        links[bins] = 0
        held = solved = before = filled(x, 0)
        for n in range(bins):
            weight = load(damped, n * lanes)
            link = load(links, (n + 1) * lanes)
            weight = weight / (weight * softness + 1)
            stiffness = held + weight + leak
            share = 1 / (stiffness + link)
            solved = (weight * load(misfits, n * lanes) + before * solved) * share
            store(damped, n * lanes, weight)
            store(drift, n * lanes, solved)
            store(passed, n * lanes, link * share)
            held = stiffness * link * share
            before = link
        for n in range(bins - 2, -1, -1):
            solved = multiply_add(load(passed, n * lanes), solved, load(drift, n * lanes))
            store(drift, n * lanes, solved)
        for line in lines:
            start = line // rows * bins * rows + line % rows
            lane = line - first
            total = 0.0
            for n in range(bins):
                ray = np.uint64(start + n * rows)
                force = damped[n, lane] * (drift[n, lane] - misfits[n, lane])
                total -= force * misfits[n, lane]
                if out is not None:
                    out[ray] = of_x * x[ray] + of_drift * drift[n, lane] + of_force * force
            sums[line] = total


class _Numbers(NamedTuple):
    """The misfit is ``data − scale · x``, and the output is the sum of the three parts with these factors."""

    leak: float
    scale: float = 1.0
    softness: float = 0.0
    of_x: float = 0.0
    of_drift: float = 0.0
    of_force: float = 0.0


def _solve_on_device(x: Tensor, term: list[Tensor], numbers: _Numbers, out: Tensor | None) -> float:
    """As `_solve_lines`, on tensors."""
    data, weights, reach = term
    misfits = data - numbers.scale * x
    damped = weights / (1 + numbers.softness * weights)
    links = reach**2
    links[:, -1] = 0
    drift = x.new_empty(x.shape)
    passed = x.new_empty(x.shape)
    held = solved = before = 0
    for n in range(x.shape[1]):
        stiffness = held + damped[:, n] + numbers.leak
        share = 1 / (stiffness + links[:, n])
        drift[:, n] = solved = (damped[:, n] * misfits[:, n] + before * solved) * share
        passed[:, n] = links[:, n] * share
        held = stiffness * passed[:, n]
        before = links[:, n]
    for n in range(x.shape[1] - 2, -1, -1):
        drift[:, n] += passed[:, n] * drift[:, n + 1]
    force = damped * (drift - misfits)
    if out is not None:
        out[...] = numbers.of_x * x + numbers.of_drift * drift + numbers.of_force * force
    return -float((force * misfits).double().sum())


class DriftingFit(ProximableFunctional):
    """``min over e of ½ Σ weights·(z + e − data)² + ½ Σ (reach·∂e)² + ½ leak·Σ e²``, subject to ``z ≥ bound``.

    The drift ``e`` varies smoothly along each view, and takes up any misfit that is wider than about ``reach`` bins.
    It runs straight across rays of weight zero. So what no image explains is bridged over a metal trace, as NMAR
    does, and is not pushed into the trace, where no ray objects.

    The arrays ``data``, ``weights`` and ``reach`` are attributes, and may be changed in place. A solver that is
    resumed goes on from its state with the changed term.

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
        self._measure = measure
        self._leak = positive("leak", leak)
        self.data = checked_array("data", data, space)
        self.weights = checked_array("weights", weights, space, scalar=True)
        self.reach = checked_array("reach", reach, space, scalar=True)
        if self.weights.min() < 0:
            raise ValueError(f"`weights` must not be negative, got {self.weights.min():g}")
        self._scale = float(max(self.data.max(), -self.data.min())) or 1.0
        lower = (
            np.zeros(0) if bound is None else checked_array("bound", bound, space, scalar=True, finite=False).ravel()
        )
        self.set_bounds(np.flatnonzero(lower > -np.inf), lower[lower > -np.inf])

    def set_bounds(self, rays: np.ndarray, least: np.ndarray) -> None:
        """Bound these rays alone, given by their indices in the flattened sinogram."""
        if self.weights.ravel()[rays].any():
            raise ValueError("`bound` applies to rays of weight zero only")
        self._bounded, self._lower = rays, least

    def subtract(self, sinogram: np.ndarray) -> None:
        """Make this the term for what has to be added to a sinogram."""
        self.data -= sinogram
        self._lower = self._lower - sinogram.ravel()[self._bounded]

    def on_views(self, views: np.ndarray, space: Space) -> "DriftingFit":
        """Return the term for some views, on a space of that shape."""
        part = DriftingFit(space, self.data[views], self.weights[views], self.reach[views], leak=self._leak)
        per_view = self.data[0].size
        places = np.full(len(self.data), -1)
        places[views] = np.arange(len(views))
        view, ray = np.divmod(self._bounded, per_view)
        is_kept = places[view] >= 0
        part.set_bounds((places[view] * per_view + ray)[is_kept], self._lower[is_kept])
        return part

    def _solve(self, x: Tensor, term: tuple[np.ndarray, ...], numbers: "_Numbers", out: Tensor | None = None) -> float:
        """Run `_solve_lines`, and return twice the sum that the drift minimises."""
        if is_tensor(x):
            return _solve_on_device(x, [x.new_tensor(array) for array in term], numbers, out)
        shape = x.shape[1], math.prod(x.shape[2:]), lane_count(x.dtype)
        sums = np.empty(x.size // x.shape[1])
        flat = tuple(array.ravel() for array in term)
        target = None if out is None else out.ravel()
        rounded = tuple(map(x.dtype.type, numbers))
        run_over_memory(
            lambda a, b: _solve_lines(x.ravel(), flat, shape, rounded, a, b, target, sums), len(sums), x.size
        )
        return float(sums.sum())

    @property
    def _term(self) -> tuple[np.ndarray, ...]:
        return self.data, self.weights, self.reach

    def drift(self, x: Values) -> np.ndarray:
        """Return the drift that goes with this sinogram."""
        drift = checked_array("x", x, self.domain)
        self._solve(drift, self._term, _Numbers(self._leak, of_drift=1), drift)
        return drift

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        values = native(x)
        value = self._solve(values, self._term, _Numbers(self._leak))
        gaps = beside(values, self._lower) - values.reshape(-1)[self._bounded]
        gap = max(float(gaps.max()), 0.0) if len(gaps) else 0.0
        return self._measure / 2 * value, gap / self._scale

    def _conjugate_value(self, y: Element) -> float:
        slope = to_numpy(y).astype(float)
        is_fitted = self.weights > 0
        on_bounds = slope.ravel()[self._bounded]
        free = np.where(is_fitted, 0, np.abs(slope)).ravel()
        free[self._bounded] = on_bounds
        if free.max() > FEASIBLE * np.abs(slope).max():
            return float("inf")
        # The drift's part is ½⟨y, (leak + Dᵀ reach² D)⁻¹ y⟩. Half of the leak goes into the solver's weights.
        fitted = slope * is_fitted
        half = self._leak / 2
        solved = np.zeros(slope.shape)
        term = fitted / half, np.full(slope.shape, half), self.reach.astype(float)
        self._solve(solved, term, _Numbers(half, scale=0, of_drift=1), solved)
        rays = slope[is_fitted] * (self.data[is_fitted] + slope[is_fitted] / (2 * self.weights[is_fitted]))
        return self._measure * float(rays.sum() + np.sum(fitted * solved) / 2 + np.sum(on_bounds * self._lower))

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        # Both proximals come from the force y = prox[step · conjugate](step · z), by Moreau's identity.
        values = native(x)
        at_bounds = values.reshape(-1)[self._bounded]
        lower = beside(values, self._lower)
        if conjugate:
            numbers = _Numbers(self._leak, scale=1 / sigma, softness=1 / sigma, of_force=1)
            bounded = (at_bounds - sigma * lower).clip(max=0)
        else:
            numbers = _Numbers(self._leak, softness=sigma, of_x=1, of_force=-sigma)
            bounded = at_bounds.clip(min=lower)
        with writing_natively(out) as result:
            self._solve(values, self._term, numbers, result)
            result.reshape(-1)[self._bounded] = bounded
