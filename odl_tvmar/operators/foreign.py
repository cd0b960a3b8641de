"""Operators from elsewhere. Ours may stand in for one only if that does what its geometry says."""

import numpy as np
import odl
from odl.applications import tomo

from ..arrays import Element, to_numpy
from .astra import AstraTransform
from .geometry import check_supported
from .radon import RadonTransform

_ALIKE = 0.03
"""The relative difference up to which two projectors count as the same."""


class Opaque(odl.Operator):
    """An operator without its geometry, so that it is the only one that is called."""

    def __init__(self, operator: odl.Operator, reason: str) -> None:
        super().__init__(operator.domain, operator.range, linear=True)
        self._operator = operator
        self.reason = reason

    def _call(self, x: Element, out: Element) -> None:
        out.assign(self._operator(x))

    @property
    def adjoint(self) -> odl.Operator:
        return self._operator.adjoint


def _difference(operator: odl.Operator) -> str | None:
    """Say how an operator differs from the ray transform of its geometry, on a smooth image off the middle."""
    space = operator.domain
    try:
        check_supported(space, operator.geometry)
        ours = RadonTransform(space, operator.geometry, "cpu", proj_space=operator.range)
    except (TypeError, ValueError) as error:
        return f"this operator's geometry does not suit: {error}"
    shares = [
        (x - low) / width for x, low, width in zip(space.meshgrid, space.min_pt, space.domain.extent, strict=True)
    ]
    distance = sum((share - middle) ** 2 for share, middle in zip(shares, (0.42, 0.55, 0.47), strict=False))
    image = space.element(np.exp(-distance / 0.18**2))
    expected = to_numpy(ours(image))
    if np.linalg.norm(to_numpy(operator(image)) - expected) > _ALIKE * np.linalg.norm(expected):
        return "this operator does not compute the line integrals of its geometry"
    return None


def vetted(operator: odl.Operator) -> odl.Operator:
    """Return the operator, with its geometry hidden unless it is that geometry's ray transform."""
    if not hasattr(operator, "geometry") or type(operator) in (RadonTransform, tomo.RayTransform, AstraTransform):
        return operator
    reason = _difference(operator)
    return operator if reason is None else Opaque(operator, reason)


def why_opaque(operator: odl.Operator) -> str:
    return operator.reason if isinstance(operator, Opaque) else "this operator has no geometry"
