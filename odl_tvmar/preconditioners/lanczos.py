"""The largest eigenvalue of a preconditioned system."""

import math

import odl
import scipy.linalg

from ..operators.arithmetic import combine, inner, random_element

_MOST_STEPS = 60
_SETTLED = 0.01

MARGIN = 1.1
"""Lanczos approaches the eigenvalue from below. Its estimate times this is taken as an upper bound."""


def largest_eigenvalue(operator: odl.Operator, inverse: odl.Operator | None = None, least_steps: int = 10) -> float:
    """Estimate, from below, the largest eigenvalue of ``inverse @ operator``. Both are self-adjoint and ⪰ 0."""
    space = operator.domain
    inverse = odl.IdentityOperator(space) if inverse is None else inverse
    previous = space.zero()
    current = random_element(space)
    following = space.element()
    direction = inverse(current).copy()
    norm = math.sqrt(inner(current, direction))
    diagonal: list[float] = []
    couplings: list[float] = []
    estimates: list[float] = []
    for step in range(_MOST_STEPS):
        combine(current, (1 / norm, current))
        combine(direction, (1 / norm, direction))
        operator(direction, out=following)
        diagonal.append(inner(following, direction))
        if not math.isfinite(diagonal[-1]):
            raise FloatingPointError("the operator returned values that are not finite")
        estimates.append(float(scipy.linalg.eigvalsh_tridiagonal(diagonal, couplings)[-1]))
        if step + 1 >= least_steps and estimates[-1] <= (1 + _SETTLED) * estimates[-3]:
            break
        combine(following, (1.0, following), (-diagonal[-1], current), (-norm if step else 0.0, previous))
        previous, current, following = current, following, previous
        inverse(current, out=direction)
        norm = math.sqrt(max(inner(current, direction), 0.0))
        if norm <= 1e-5 * estimates[-1]:
            break
        couplings.append(norm)
    return estimates[-1]
