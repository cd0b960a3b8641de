"""What this package's functionals share: in-place proximals and a conjugate that can be evaluated."""

from collections.abc import Callable

import odl
from odl.functionals import Functional

from ..arrays import Element
from ..options import positive

ProximalFactory = Callable[[float], odl.Operator]

FEASIBLE = 1e-5
"""A constraint that is violated by less than this share of its scale counts as met, to allow for rounding."""


class ProximableFunctional(Functional):
    """A convex functional with closed forms for its conjugate and both proximals. ``out`` may be ``x`` in each."""

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        """Return the value without its constraints, and their largest violation as a share of their scale."""
        raise NotImplementedError

    def _conjugate_value(self, y: Element) -> float:
        raise NotImplementedError

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        raise NotImplementedError

    def _call(self, x: Element) -> float:
        value, violation = self.value_and_violation(x)
        return value if violation <= FEASIBLE else float("inf")

    @property
    def proximal(self) -> ProximalFactory:
        """The factory ``sigma ↦ prox[sigma * self]``, as ODL's solvers take it."""
        return lambda sigma: _Proximal(self, sigma, conjugate=False)

    @property
    def convex_conj(self) -> Functional:
        """The convex conjugate, with its own value and proximal."""
        return _Conjugate(self)


class _Conjugate(Functional):
    def __init__(self, functional: ProximableFunctional) -> None:
        super().__init__(functional.domain)
        self._functional = functional

    def _call(self, x: Element) -> float:
        return self._functional._conjugate_value(x)

    @property
    def proximal(self) -> ProximalFactory:
        return lambda sigma: _Proximal(self._functional, sigma, conjugate=True)

    @property
    def convex_conj(self) -> Functional:
        return self._functional


class _Proximal(odl.Operator):
    def __init__(self, functional: ProximableFunctional, sigma: float, conjugate: bool) -> None:
        super().__init__(functional.domain, functional.domain, linear=False)
        self._functional = functional
        self._sigma = positive("sigma", sigma)
        self._conjugate = conjugate

    def _call(self, x: Element, out: Element) -> None:
        self._functional._proximal(self._sigma, x, out, self._conjugate)
