"""The stochastic primal-dual hybrid gradient method (Chambolle, Ehrhardt, Richtárik and Schönlieb, 2018)."""

import math
from collections.abc import Sequence

import numpy as np
import odl
from odl.functionals import Functional

from ..arrays import Element
from ..functionals.compact_dual import CompactDual
from ..functionals.on_views import OnViews
from ..operators.arithmetic import combine, combine_many
from ..options import positive, whole_number
from ..preconditioners import NormalOperator
from ..preconditioners.lanczos import MARGIN, largest_eigenvalue
from .loop import Callback, Run, iterate
from .problem import Block, Functionals, Operators, Steps, dual_steps, primal_term, split_blocks, value_and_violation

_RISING = 4.0
"""A pass that moves the dual variables so many times as far as an earlier one shows that the steps are too large."""


class _Dual:
    """One block's dual variable. ``value``, ``violation`` and ``norms`` are those of its last measured update."""

    def __init__(self, block: Block, sigma: float) -> None:
        self._block = block
        self._sigma = sigma
        self._y = block.operator.range.zero()
        self.value = self.violation = 0.0
        self.norms = 0.0, 0.0

    def update(self, x: Element, is_measured: bool) -> Element:
        """Return the change."""
        functional = self._block.functional
        if isinstance(functional, OnViews):
            functional = functional.cut_out()
        image = self._block.operator(x, out=self._y.space.element())
        if is_measured:
            self.value, self.violation = value_and_violation(functional, image)
        size = combine_many([image], [[(1.0, self._y), (self._sigma, image)], [(1.0, image)]])[1]
        new = functional.convex_conj.proximal(self._sigma)(image, out=image.space.element())
        change = combine_many([image, self._y], [[(1.0, new), (-1.0, self._y)], [(1.0, new)]])[0]
        self.norms = change / self._sigma, size
        return image

    def add_force(self, out: Element) -> None:
        """Add ``L*y``."""
        combine(out, (1.0, out), (1.0, self._block.operator.adjoint(self._y)))


def _steady_dual(block: Block, sigma: float) -> _Dual | CompactDual:
    if CompactDual.takes(block.functional, block.operator):
        return CompactDual(block.functional, block.operator.domain, sigma)
    return _Dual(block, sigma)


def _safe_tau(blocks: list[Block], subsets: int, sigma: list[float], inverse: odl.Operator | None) -> float:
    terms = [(step, block.operator) for step, block in zip(sigma, blocks, strict=True)]
    largest = max(
        largest_eigenvalue(NormalOperator([(subsets * step, operator), *terms[subsets:]]), inverse)
        for step, operator in terms[:subsets]
    )
    return 1 / (MARGIN * largest or 1.0)


class _Stochastic(Run):
    """Takes one subset ``i`` of ``n`` at a time, with all other blocks ``j``.

    With ``z = Σᵢ Lᵢ* yᵢ`` as the force, a step is::

        Δ  = prox[σᵢ gᵢ*](yᵢ + σᵢ Lᵢ x) − yᵢ,   yᵢ += Δ,   z += Lᵢ* Δ
        x⁺ = prox[τ f](x − τ M⁻¹ (z + n Lᵢ* Δ + Σⱼ Lⱼ* yⱼ))
        yⱼ = prox[σⱼ gⱼ*](yⱼ + σⱼ Lⱼ (2 x⁺ − x))
    """

    def __init__(
        self,
        x: Element,
        f: Functional | None,
        blocks: list[Block],
        subsets: int,
        tau: float,
        sigma: list[float],
        inverse: odl.Operator | None,
        seed: int,
    ) -> None:
        super().__init__(x, f, blocks, fused=range(len(blocks)))
        self._inverse = inverse
        self._generator = np.random.default_rng(seed)
        pairs = list(zip(blocks, sigma, strict=True))
        self._sampled = [_Dual(*pair) for pair in pairs[:subsets]]
        self._steady = [_steady_dual(*pair) for pair in pairs[subsets:]]
        self._force = x.space.zero()
        self._work: Element = None
        self._least_change = math.inf
        self.parameters = {"tau": tau, "sigma": sigma, "subsets": subsets}

    def _rest(self) -> None:
        self._work = None
        self._least_change = math.inf

    def _descend(self, x: Element, direction: Element) -> None:
        """Take the primal step, and leave the extrapolated ``x`` in ``direction``."""
        tau = self.parameters["tau"]
        if self._inverse is not None:
            self._inverse(direction, out=direction)
        if self._f is None:
            combine_many([x, direction], [[(1.0, x), (-tau, direction)], [(1.0, x), (-2 * tau, direction)]])
            return
        combine(direction, (1.0, x), (-tau, direction))
        new = self._f.proximal(tau)(direction)
        combine_many([x, direction], [[(1.0, new)], [(2.0, new), (-1.0, x)]])

    def _dual_residual(self, x: Element, work: Element) -> float:
        size = combine(work, (1.0, self._force))
        for dual in self._steady:
            dual.add_force(work)
        if self._f is not None:
            tau = self.parameters["tau"]
            combine(work, (1 / tau, x), (-1 / tau, self._f.proximal(tau)(x - tau * work)))
        return self._relative("dual", combine(work, (1.0, work)), size, floor=1e-4)

    def _guard(self) -> None:
        change = math.hypot(*(dual.norms[0] for dual in self._sampled))
        if change > _RISING * self._least_change:
            self.parameters["tau"] /= 2
            self._least_change = change
        self._least_change = min(self._least_change, change) or math.inf

    def _step(self, x: Element) -> tuple[float, float]:
        if self._work is None:
            self._work = x.space.element()
        work = self._work
        count = len(self._sampled)
        order = self._generator.permutation(count)
        for index in order:
            self._blocks[index].operator.adjoint(self._sampled[index].update(x, is_measured=True), out=work)
            force = (1.0, self._force)
            combine_many([self._force, work], [[force, (1.0, work)], [force, (1.0 + count, work)]])
            for dual in self._steady:
                dual.add_force(work)
            self._descend(x, work)
            for dual in self._steady:
                dual.update(work, is_measured=index == order[-1])
        self._guard()
        norms: Sequence[Sequence[float]] = [dual.norms for dual in (*self._sampled, *self._steady)]
        return self._primal_residual(norms, self.parameters["sigma"]), self._dual_residual(x, work)

    def _measure(self, x: Element) -> tuple[float, float]:
        value, violation = value_and_violation(self._f, x)
        for dual in *self._sampled, *self._steady:
            value += dual.value
            violation = max(violation, dual.violation)
        return value, violation


def spdhg(
    x: Element,
    f: Functional | None,
    g: Functionals,
    L: Operators,
    niter: int,
    *,
    subsets: int | None = None,
    tau: float | None = None,
    sigma: Steps = None,
    preconditioner: odl.Operator | None = None,
    seed: int = 0,
    tol: float = 0.0,
    callback: Callback | None = None,
    resume: Run | None = None,
) -> Run:
    """Minimise ``f(x) + Σ gᵢ(Lᵢ x)`` by stochastic primal-dual steps, updating ``x`` in place.

    An iteration takes a step for each subset, in a random order, so it applies their ``Lᵢ`` and ``Lᵢ*`` once. The
    history's objective sums each block's value as it was at its own step.

    Parameters
    ----------
    subsets : int, optional
        The first so many blocks, by default all, are taken one at a time. The others take part in every step.
    tau, sigma : float, optional
        The primal step and the dual steps, one for all blocks or a list. By default, ``tau`` is the largest with
        ``tau · (subsets · sigmaᵢ Lᵢ*Lᵢ + Σ sigmaⱼ Lⱼ*Lⱼ) ⪯ M`` for each subset ``i`` and the other blocks ``j``.
        It is halved if the iteration begins to diverge.
    preconditioner : odl.Operator, optional
        ``M⁻¹``, such as `LowCut`, which must work in place. With it, ``f`` must be ``None``.
    seed : int
    x, f, g, L, niter, tol, callback, resume
        As in `chambolle_pock`.
    """

    def start() -> Run:
        blocks = split_blocks(x, g, L)
        count = len(blocks) if subsets is None else whole_number("subsets", subsets, least=1)
        if count > len(blocks):
            raise ValueError(f"`subsets` is {count}, but there are only {len(blocks)} blocks")
        primal = primal_term(x, f)
        if preconditioner is not None and getattr(preconditioner, "domain", None) != x.space:
            raise TypeError(f"`preconditioner` must be an operator on the space of `x`, got {preconditioner!r}")
        if preconditioner is not None and primal is not None:
            raise ValueError("`f` cannot be used with a `preconditioner`; add it to `g`, with the identity in `L`")
        steps = dual_steps(sigma, blocks)
        step = _safe_tau(blocks, count, steps, preconditioner) if tau is None else positive("tau", tau)
        # The subsets are one term, so their residuals are pooled.
        blocks[:count] = [block._replace(term=0) for block in blocks[:count]]
        return _Stochastic(x, primal, blocks, count, step, steps, preconditioner, whole_number("seed", seed))

    return iterate(_Stochastic, start, x, niter, tol, callback, resume)
