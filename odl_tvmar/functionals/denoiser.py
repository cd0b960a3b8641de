"""Regularisers that come without a proximal of their own: a denoiser, and a functional with a gradient alone."""

import math
from collections.abc import Callable

import odl
from odl.functionals import Functional, FunctionalLeftScalarMult, SeparableSum

from ..arrays import Element, Space, Tensor, native
from .base import ProximableFunctional

_MOST_STEPS = 50
_SETTLED = 1e-4


class _ByProximal(ProximableFunctional):
    """Its conjugate's proximal follows from its own, by Moreau's identity."""

    def _nearest(self, x: Element, step: float) -> Element:
        raise NotImplementedError

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        if conjugate:
            out.assign(x - sigma * self._nearest(x / sigma, 1 / sigma))
        else:
            out.assign(self._nearest(x, sigma))


class Denoiser(_ByProximal):
    """A denoiser in the place of a proximal ("plug and play"). It has no value, so objectives with it are NaN.

    The solvers are proven to converge only if the denoiser is a proximal.

    Parameters
    ----------
    space : odl tensor space
    denoise : callable
        ``denoise(image, sigma)`` takes an array, or a tensor on a PyTorch space, and its noise's standard deviation.
        The proximal with step ``t`` passes ``sigma = √t``.

    Examples
    --------
    >>> shrink = Denoiser(odl.rn(2), lambda image, sigma: image / (1 + sigma**2))
    >>> shrink.proximal(3.0)([4, 8]).data.round(6).tolist()
    [1.0, 2.0]
    """

    def __init__(self, space: Space, denoise: Callable[[Tensor, float], Tensor]) -> None:
        if not callable(denoise):
            raise TypeError(f"`denoise` must be callable, got {denoise!r}")
        super().__init__(space)
        self._denoise = denoise

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        return math.nan, 0.0

    def _nearest(self, x: Element, step: float) -> Element:
        return self.domain.element(self._denoise(native(x.copy()), math.sqrt(step)))


class _Smooth(_ByProximal):
    """Its proximal is found by gradient descent with the steps of Barzilai and Borwein."""

    def __init__(self, functional: Functional) -> None:
        super().__init__(functional.domain)
        self._functional = functional
        self._gradient = functional.gradient

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        return float(self._functional(x)), 0.0

    def _nearest(self, x: Element, step: float) -> Element:
        point = x.copy()
        slope = step * self._gradient(point)
        enough = _SETTLED * slope.norm()
        length = 1.0
        for _ in range(_MOST_STEPS):
            if slope.norm() <= enough:
                break
            point = point - length * slope
            earlier = slope
            slope = point - x + step * self._gradient(point)
            change = earlier - slope
            if (curvature := float(earlier.inner(change))) <= 0:
                break
            length *= curvature / float(change.inner(change))
        return point


def scaled(functional: Functional, factor: float) -> Functional:
    """Return ``factor · functional``. A multiple of ODL's ``SeparableSum`` would lose the factor in its conjugate."""
    if isinstance(functional, FunctionalLeftScalarMult):
        return scaled(functional.functional, factor * float(functional.scalar))
    if isinstance(functional, SeparableSum) and (factor != 1 or type(functional) is SeparableSum):
        return SeparableSum(*(scaled(part, factor) for part in functional.functionals))
    return functional if factor == 1 else factor * functional


def with_proximal(functional: Functional) -> Functional:
    """Return the functional if it has a proximal, and else one that finds it from the gradient."""
    try:
        functional.convex_conj.proximal(1.0)
        return functional
    except (NotImplementedError, odl.OpNotImplementedError):
        pass
    try:
        return _Smooth(functional)
    except (NotImplementedError, odl.OpNotImplementedError):
        raise TypeError(f"the functional {functional!r} has neither a proximal nor a gradient") from None
