"""The problem ``min f(x) + Σ gᵢ(Lᵢ x)``, checked and taken apart into blocks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import odl
from odl.functionals import Functional, SeparableSum, ZeroFunctional

from ..arrays import Element, Values
from ..functionals.denoiser import scaled
from ..operators.arithmetic import inner, random_element
from ..options import one_of, positive
from ..preconditioners import NormalOperator
from ..preconditioners.lanczos import largest_eigenvalue
from ..preconditioners.normal import Term
from ..preconditioners.spectral import PRECONDITIONERS

PreconditionerName: TypeAlias = Literal["dct", "inverse_norm", "impulse_response", "circulant", "richardson"]


class AnyOperator(Protocol):
    """Stands for `odl.Operator`, which type checkers cannot see, so that they still check the names beside it."""

    @property
    def is_linear(self) -> bool: ...


PreconditionerChoice: TypeAlias = PreconditionerName | AnyOperator | Callable[[NormalOperator], odl.Operator]
Functionals: TypeAlias = Functional | Sequence[Functional]
Operators: TypeAlias = odl.Operator | Sequence[odl.Operator]
Steps: TypeAlias = float | Sequence[float] | None
PerBlock: TypeAlias = Values | Sequence[Values | None] | None


class Block(NamedTuple):
    functional: Functional
    operator: odl.Operator
    term: int = -1
    """Which entry of ``g`` it belongs to. TGV is one term with two blocks."""


def split_blocks(x: Element, g: Functionals, L: Operators) -> list[Block]:
    """Return the pairs ``(gᵢ, Lᵢ)``, from lists or from a ``SeparableSum`` and a ``BroadcastOperator``."""
    if isinstance(g, Functional):
        g = scaled(g, 1.0)
    if isinstance(g, SeparableSum) and isinstance(L, odl.BroadcastOperator):
        g, L = g.functionals, L.operators
    if isinstance(g, Sequence) or isinstance(L, Sequence):
        if not (isinstance(g, Sequence) and isinstance(L, Sequence) and len(g) == len(L) > 0):
            raise ValueError("`g` and `L` must be one functional and one operator, or lists of the same length")
        pairs = enumerate(zip(g, L, strict=True))
        return [block._replace(term=term) for term, pair in pairs for block in split_blocks(x, *pair)]
    if not isinstance(L, odl.Operator) or not L.is_linear:
        raise TypeError(f"`L` must be a linear ODL operator, got {L!r}")
    if x not in L.domain:
        raise TypeError(f"`x` must be an element of the domain of `L`, {L.domain!r}")
    if not isinstance(g, Functional) or g.domain != L.range:
        raise TypeError(f"`g` must be an ODL functional on the range of `L`, {L.range!r}")
    return [Block(g, L, 0)]


def primal_term(x: Element, f: Functional | None) -> Functional | None:
    """Return ``f``, or ``None`` if it is zero."""
    if f is not None and not (isinstance(f, Functional) and f.domain == x.space):
        raise TypeError(f"`f` must be None or an ODL functional on the space of `x`, got {f!r}")
    return None if isinstance(f, ZeroFunctional) else f


def mean_gain(operator: odl.Operator) -> float:
    """Estimate the mean eigenvalue of ``L*L``."""
    x = random_element(operator.domain)
    image = operator(x)
    return inner(image, image) / inner(x, x) or 1.0


def per_block(name: str, value: Any, count: int) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value] * count
    if len(values) != count:
        raise ValueError(f"`{name}` must have one entry for each of the {count} blocks of `L`, got {len(values)}")
    return values


def dual_steps(sigma: Steps, blocks: list[Block]) -> list[float]:
    """Return one step for each block. By default, all blocks weigh as much in ``Σ σᵢ Lᵢ*Lᵢ`` as the first."""
    if sigma is None:
        gains = [mean_gain(block.operator) for block in blocks]
        return [0.3 * gains[0] / gain for gain in gains]
    return [positive("sigma", step) for step in per_block("sigma", sigma, len(blocks))]


def identity_weight(tau: float | None, terms: Sequence[tuple[float, odl.Operator] | Term]) -> float:
    """Return ``1/τ``. By default it is a share of the mean eigenvalue of the other terms."""
    if tau is not None:
        return 1 / positive("tau", tau)
    normal = NormalOperator(terms)
    x = random_element(normal.domain)
    return 0.1 * inner(x, normal(x)) / inner(x, x) or 1.0


def make_preconditioner(choice: PreconditionerChoice, normal: NormalOperator, must_dominate: bool) -> odl.Operator:
    """Return ``M⁻¹`` from a name, a function of ``T``, or the operator itself."""
    if isinstance(choice, str) or not callable(choice):
        return PRECONDITIONERS[one_of("preconditioner", choice, PRECONDITIONERS)](normal)
    if not isinstance(choice, odl.Operator):
        return choice(normal)
    if choice.domain != normal.domain:
        raise TypeError(f"`preconditioner` must act on the space of `x`, not on {choice.domain!r}")
    if must_dominate and (excess := largest_eigenvalue(normal, choice)) > 1 + 1e-4:
        raise ValueError(
            f"`preconditioner` breaks the convergence condition M − T ⪰ 0: divide it by {excess:.3g} or more"
        )
    return choice


def value_and_violation(functional: Functional | None, x: Element) -> tuple[float, float]:
    """Return a value without constraints and their violation. A foreign functional only gives its value."""
    if functional is None or isinstance(functional, ZeroFunctional):
        return 0.0, 0.0
    if isinstance(functional, SeparableSum):
        values, violations = zip(*map(value_and_violation, functional.functionals, x.parts), strict=True)
        return sum(values), max(violations)
    if hasattr(functional, "value_and_violation"):
        return functional.value_and_violation(x)
    try:
        return float(functional(x)), 0.0
    except NotImplementedError:
        return math.nan, 0.0
