"""The operator that a preconditioner approximates."""

from collections.abc import Sequence
from typing import NamedTuple

import odl

from ..arrays import Element, leaves
from ..operators.arithmetic import combine, multiply
from ..operators.linear import SelfAdjointOperator
from ..options import positive


class Term(NamedTuple):
    """``L* weight L``, or ``weight · L`` if ``L`` is already a square such as PDRQ's ``Q``."""

    weight: float | Element
    operator: odl.Operator
    squared: bool = False

    @property
    def largest_weight(self) -> float:
        if isinstance(self.weight, float):
            return self.weight
        return max(float(leaf.data.max()) for leaf in leaves(self.weight))

    def apply(self, x: Element, out: Element) -> None:
        image = self.operator(x, out=self.operator.range.element())
        if self.squared or not (isinstance(self.weight, float) and self.weight == 1):
            multiply(out if self.squared else image, self.weight, image)
        if not self.squared:
            self.operator.adjoint(image, out=out)


class NormalOperator(SelfAdjointOperator):
    """``T = shift·I + Σ Lᵢ* weightᵢ Lᵢ``, the system that the preconditioned solvers would like to invert.

    Parameters
    ----------
    terms : sequence of (weight, operator)
        Each weight is a non-negative number, or an element of the operator's range.
    shift : float
    """

    def __init__(self, terms: Sequence[tuple[float | Element, odl.Operator] | Term], shift: float = 0.0) -> None:
        self.terms = [
            term
            if hasattr(term.weight, "space")
            else term._replace(weight=positive("weight", term.weight, or_zero=True))
            for term in (Term(*given) for given in terms)
        ]
        self.shift = positive("shift", shift, or_zero=True)
        super().__init__(self.terms[0].operator.domain)

    def _call(self, x: Element, out: Element) -> None:
        if len(self.terms) == 1 and not self.shift and x is not out:
            self.terms[0].apply(x, out)
            return
        parts = [self.domain.element() for _ in self.terms]
        for term, part in zip(self.terms, parts, strict=True):
            term.apply(x, part)
        combine(out, (self.shift, x), *((1.0, part) for part in parts))
