"""The automatic dual steps: power laws in dimensionless numbers, which ``examples/benchmarks/steps.py`` checks."""

import math
from collections.abc import Sequence

import odl

from ..preconditioners.symbols import probe
from .scales import Scales

_THRESHOLDS = 1e-4, 1e3
"""The range of λ, in `Scales.lam_unit`, over which the steps follow it."""
_MOST_SPREAD = 2.5
_IN_SUBSETS = 1.25
"""The data step of `spdhg` over PDRQ's."""
_SMALL_SIDE = 220
"""In pixels."""


def for_size(scales: Scales) -> float:
    """Return the factor on PDRQ's gradient step for a well-posed slice. A large one has wider flat regions."""
    return max(scales.size / _SMALL_SIDE, 1.0)


def choose_steps(
    scales: Scales, lam: float, operators: Sequence[odl.Operator] = (), solver: str = "pdrq1", is_exact: bool = False
) -> tuple[float, float]:
    """Return the dual steps of the data term and of TV's gradient."""
    threshold = min(max(lam / scales.lam_unit, _THRESHOLDS[0]), _THRESHOLDS[1])
    # Where the data says nothing, only TV moves the image, and a large data step would hold it back.
    data_step = min(0.35, 0.8 * threshold**0.45 * scales.coverage**2.3)
    gradient_step = 1.1 * threshold**0.85 / scales.coverage**0.4
    if is_exact:
        # λ only scales this problem, so both steps are proportional to it.
        data_step = 100 * threshold * scales.coverage**2.3
        gradient_step = 1.5 * threshold
    if solver == "chambolle_pock":
        # Without a preconditioner the lowest frequencies limit the steps, so the data step has to be far smaller.
        largest = sum(float(probe(operator).cosine_symbol.max()) for operator in operators)
        data_step *= math.sqrt(scales.gain / largest) * (1 if is_exact else 3)
        gradient_step *= 4 if is_exact else 2
    if solver == "spdhg":
        data_step *= _IN_SUBSETS
    # The heaviest rays are the slowest to be fitted.
    spread = min(scales.weight_spread, _MOST_SPREAD)
    return (
        data_step * spread**0.5 * scales.weight,
        gradient_step * spread**1.5 * scales.gain * scales.weight * scales.pixel**2,
    )
