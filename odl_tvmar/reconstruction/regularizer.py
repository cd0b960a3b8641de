"""The forms in which a regulariser may be given, and the way to one of them."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import odl
from odl.functionals import Functional

from ..arrays import Space
from ..options import one_of
from ..solvers.problem import AnyOperator

Penalty: TypeAlias = tuple[AnyOperator, AnyOperator]
"""A functional, and the linear operator that goes inside it."""
Regularizer: TypeAlias = Literal["tv", "tgv"] | Penalty | AnyOperator | Callable[[Space], Penalty | AnyOperator]


def is_bound_to_a_space(regularizer: Regularizer) -> bool:
    return isinstance(regularizer, tuple | list | odl.Operator)


def name_or_penalty(regularizer: Any, space: Space) -> Literal["tv", "tgv"] | Penalty:
    if callable(regularizer) and not is_bound_to_a_space(regularizer):
        regularizer = regularizer(space)
    if not is_bound_to_a_space(regularizer):
        return "tv" if one_of("regularizer", regularizer, ("tv", "tgv")) == "tv" else "tgv"
    if isinstance(regularizer, Functional):
        own = getattr(regularizer, "operator", None) if regularizer.domain != space else None
        regularizer = regularizer, own
    if isinstance(regularizer, odl.Operator) or len(regularizer) != 2 or not isinstance(regularizer[0], Functional):
        raise TypeError(f"`regularizer` must be 'tv', 'tgv' or (functional, operator), got {regularizer!r}")
    functional, operator = regularizer
    return functional, odl.IdentityOperator(space) if operator is None else operator


def check_penalty(functional: Functional, operator: object, space: Space) -> None:
    if not isinstance(operator, odl.Operator) or not operator.is_linear or operator.domain != space:
        raise TypeError(f"the operator of `regularizer` must be linear, and act on {space!r}")
    if functional.domain != operator.range:
        raise TypeError(f"the functional of `regularizer` must act on its operator's range, {operator.range!r}")
