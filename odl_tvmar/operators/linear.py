"""The base of this package's linear operators."""

from typing import Any

import numpy as np
import odl

from ..arrays import Element, Geometry, Space, Values


def as_native(x: Values, space: Space) -> Values:
    """Convert the arrays that ODL would refuse: big-endian ones, and read-only ones of another type."""
    if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" and not isinstance(space, odl.ProductSpace):
        return np.require(x, space.dtype_identifier, ["C", "W"])
    return x


class LinearOperator(odl.Operator):
    """A linear operator that works in place. Subclasses define `_call` and `_call_adjoint`."""

    def __init__(self, domain: Space, range: Space) -> None:
        super().__init__(domain, range, linear=True)

    def __call__(self, x: Values, out: Element | None = None) -> Element:
        return super().__call__(as_native(x, self.domain), out=out)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        raise NotImplementedError

    @property
    def adjoint(self) -> odl.Operator:
        """The adjoint, exact in the weighted inner products of ``domain`` and ``range``."""
        if "_adjoint" not in vars(self):
            self._adjoint = _Adjoint(self)
        return self._adjoint


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.range, operator.domain)
        self._adjoint = operator

    def _call(self, x: Element, out: Element) -> None:
        self._adjoint._call_adjoint(x, out)

    @property
    def geometry(self) -> Geometry:
        return self._adjoint.geometry

    def __reduce__(self) -> tuple[Any, ...]:
        return _Adjoint, (self._adjoint,)

    def __repr__(self) -> str:
        return f"{self._adjoint!r}.adjoint"


class SelfAdjointOperator(LinearOperator):
    def __init__(self, space: Space) -> None:
        super().__init__(space, space)

    @property
    def adjoint(self) -> odl.Operator:
        return self
