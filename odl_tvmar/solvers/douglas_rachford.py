"""The iteration behind every preconditioned Douglas-Rachford solver."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import odl
from odl.functionals import Functional

from ..arrays import Element, leaves
from ..functionals.base import ProximableFunctional
from ..functionals.variation_dual import VariationDual
from ..operators.arithmetic import Terms, combine, combine_many, inner, multiply, scaled
from ..options import positive
from ..preconditioners import NormalOperator
from ..preconditioners.normal import Term
from .brake import Brake
from .loop import Run
from .problem import Block, PreconditionerChoice, identity_weight, make_preconditioner


class DualBlock:
    """A block whose conjugate is ``½⟨S y, y⟩ + ⟨linear, y⟩ + rest*(y)``, with only ``rest*`` left to a proximal."""

    def __init__(self, rest: Functional, sigma: float, S: Any = None, linear: Element = None, mu: float = 1.0) -> None:
        space = rest.domain
        self._proximal = rest.convex_conj.proximal(sigma)
        self._sigma = sigma
        self._linear = linear
        self._mu = mu
        self.metric: Any = sigma / mu
        if hasattr(S, "space"):
            self.metric = space.element()
            for target, factors in zip(leaves(self.metric), leaves(S), strict=True):
                if not (factors.data >= 0).all():
                    raise ValueError("`S` must not be negative")
                target.data[...] = sigma / (mu + sigma * factors.data)
        elif S is not None:
            self.metric = sigma / (mu + sigma * positive("S", S, or_zero=True))
        self._is_plain = S is None and linear is None and mu == 1
        self._space = space
        self._is_in_place = isinstance(rest, ProximableFunctional)

    def start(self, image: Element) -> None:
        """Start from a dual variable of zero."""
        self._bar = self._space.element()
        self.force = self._space.element()
        self._reflected = self.force if self._is_in_place else self._space.element()
        self._y = None if self._is_plain else self._space.zero()
        combine(self._bar, (-self._sigma, image))
        self.follow(image)

    def _solve(self, bar: Terms, image: Element, out: Element) -> Terms:
        """Return ``((μ − 1) y + ȳ + σ (L x − linear)) / (μ + σ S)``: as a sum if that is plain, else in ``out``."""
        if self._is_plain:
            return [*bar, (self._sigma, image)]
        terms = [*scaled(1 / self._sigma, bar), (1.0, image), ((self._mu - 1) / self._sigma, self._y)]
        combine(out, *terms, *([] if self._linear is None else [(-1.0, self._linear)]))
        multiply(out, self.metric, out)
        return [(1.0, out)]

    def follow(self, image: Element) -> None:
        """Set ``force`` to the dual variable that goes with this ``L x``."""
        combine(self.force, *self._solve([(1.0, self._bar)], image, self.force))

    def update(self, image: Element, relaxation: float) -> tuple[float, float]:
        """Take the new ``L x``. Return its distance from where the dual variable is a subgradient, and its size."""
        y = self._solve([(1.0, self._bar)], image, self._y)
        combine(self._reflected, *scaled(2.0, y), (-1.0, self._bar))
        self._proximal(self._reflected, out=self.force)
        change = [(1.0, self.force), *scaled(-1.0, y)]
        bar = [(1.0, self._bar), *scaled(relaxation, change)]
        if self._is_plain:
            norms = combine_many([self._bar, self.force], [bar, self._solve(bar, image, None), change, [(1.0, image)]])
        else:
            norms = combine_many([self._bar], [bar, change, [(1.0, image)]])
            self._solve([(1.0, self._bar)], image, self.force)
        return norms[-2] / self._sigma, norms[-1]


class QuadraticBlock:
    """``½⟨weights (L x − target), L x − target⟩`` as a part of PDRQ's ``Q``. It needs no dual variable."""

    def __init__(self, weights: float | Element, target: Element) -> None:
        self.metric = weights
        self._target = target
        self.force = target.space.element()

    def follow(self, image: Element) -> None:
        combine(self.force, (1.0, image), (-1.0, self._target))
        multiply(self.force, self.metric, self.force)

    start = follow

    def update(self, image: Element, relaxation: float) -> tuple[float, float]:
        self.follow(image)
        return 0.0, 0.0


Part: TypeAlias = DualBlock | QuadraticBlock | VariationDual


def plain_part(block: Block, sigma: float) -> Part:
    """Return the part that leaves a whole block to its proximal."""
    if VariationDual.takes(block.functional, block.operator):
        return VariationDual(block.functional, block.operator, sigma)
    return DualBlock(block.functional, sigma)


@dataclass
class Splitting:
    """How a problem is shared out between the linear step and the proximals."""

    blocks: list[Block]
    parts: list[Part]
    sigma: list[float]
    f: Functional | None
    Q: odl.Operator | None = None
    linear: Element | None = None
    has_objective: bool = True


class DouglasRachford(Run):
    """The proximal point method of Bredies and Sun, scaled so that ``T = 1/τ + Q + Σ Lᵢ* metricᵢ Lᵢ``.

    The term ``1/τ`` is there only if ``f`` needs a proximal.
    """

    def __init__(
        self,
        x: Element,
        splitting: Splitting,
        tau: float | None,
        relaxation: float,
        preconditioner: PreconditionerChoice,
    ) -> None:
        if not positive("relaxation", relaxation) < 2:
            raise ValueError(f"`relaxation` must be below 2 for the iteration to converge, got {relaxation}")
        self._splitting = splitting
        self._relaxation = float(relaxation)
        self._Qx = None if splitting.Q is None else x.space.element()
        self._fused = {n: part for n, part in enumerate(splitting.parts) if isinstance(part, VariationDual)}
        super().__init__(x, splitting.f, splitting.blocks, self._fused)
        terms = [Term(part.metric, block.operator) for part, block in zip(splitting.parts, self._blocks, strict=True)]
        if splitting.Q is not None:
            terms.append(Term(1.0, splitting.Q, squared=True))
        self._shift = 0.0 if self._f is None else identity_weight(tau, terms)
        self._inverse = make_preconditioner(preconditioner, NormalOperator(terms, self._shift), must_dominate=True)
        self.parameters = {"sigma": splitting.sigma, "relaxation": self._relaxation}
        if self._f is not None:
            self.parameters["tau"] = 1 / self._shift
            self._proximal = self._f.proximal(1 / self._shift)
            self._bar = x.copy()
        self._forces: list[Element] = []
        self._brake = Brake()
        for part, image in self._parts(x):
            part.start(image)

    def _parts(self, x: Element) -> list[tuple[Part, Element]]:
        """Return each part with what it takes: ``L x``, or ``x`` itself."""
        pairs = zip(self._splitting.parts, self._images, strict=True)
        return [(part, x if image is None else image) for part, image in pairs]

    def _rest(self) -> None:
        self._forces = []

    def _project(self, x: Element) -> None:
        super()._project(x)
        if self._splitting.Q is not None:
            self._splitting.Q(x, out=self._Qx)

    def _restart_from(self, x: Element) -> None:
        self._project(x)
        for part, image in self._parts(x):
            if not isinstance(part, VariationDual):
                part.follow(image)

    def _step(self, x: Element) -> tuple[float, float]:
        splitting = self._splitting
        count = len(self._blocks)
        if not self._forces:
            self._forces = [x.space.element() for _ in range(max(count + (self._f is not None), 2))]
        # Once the pulls are summed, their room is used again.
        pulls, total, scratch = self._forces[:count], self._forces[0], self._forces[-1]
        for block, part, pull in zip(self._blocks, splitting.parts, pulls, strict=True):
            if isinstance(part, VariationDual):
                part.pull(x, pull)
            else:
                block.operator.adjoint(part.force, out=pull)
        terms = [(1.0, pull) for pull in pulls]
        if splitting.Q is not None:
            terms.append((1.0, self._Qx))
        if splitting.linear is not None:
            terms.append((1.0, splitting.linear))
        if self._f is not None:
            combine(scratch, (1.0, x), (-1.0, self._bar))
            terms.append((self._shift, scratch))
        dual_residual = self._balance(total, *terms)
        self._inverse(total, out=scratch)
        size = combine(x, (1.0, x), (-self._brake.share(inner(total, scratch)), scratch))

        self._project(x)
        distances = [part.update(z, self._relaxation) for part, z in self._parts(x)]
        residuals = [self._primal_residual(distances, splitting.sigma)]
        if self._f is not None:
            combine(total, (2.0, x), (-1.0, self._bar))
            self._proximal(total, out=scratch)
            step = [(1.0, scratch), (-1.0, x)]
            change = combine_many([self._bar], [[(1.0, self._bar), *scaled(self._relaxation, step)], step])[1]
            residuals.append(self._relative("f", change, max(size, change)))
        return max(residuals), dual_residual

    def _measure(self, x: Element) -> tuple[float, float]:
        objective, violation = super()._measure(x)
        objective += sum(part.value for part in self._fused.values())
        if self._splitting.Q is not None:
            objective += inner(x, self._Qx) / 2
        if self._splitting.linear is not None:
            objective += inner(x, self._splitting.linear)
        return objective if self._splitting.has_objective else float("nan"), violation
