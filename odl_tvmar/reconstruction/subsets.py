"""A scan dealt out into subsets of its views, with the steps that `spdhg` needs for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from .. import solvers
from ..arrays import Element, inner_weights
from ..functionals import DriftingFit
from ..functionals.on_views import OnViews
from ..functionals.quadratic import BoundedQuadratic
from ..operators import RadonTransform
from ..operators.gradient import cell_sides
from ..operators.middle_plane import middle_plane
from ..operators.orbit import Orbit
from ..preconditioners import LowCut, NormalOperator
from ..preconditioners.lanczos import MARGIN, largest_eigenvalue

_VIEWS, _FEWEST, _MOST = 20, 4, 16
"""The views in a subset that see one voxel, and the range of the number of subsets."""
_LEAST_VIEWS = 24
_KNEE, _HIGHEST_KNEE = 0.8, 64
"""In half-waves for each of a subset's views, and in all."""
_STABLE = 4 / 3
"""Primal-dual steps stay stable up to this product (Banert, Upadhyaya and Giselsson, 2023)."""
_TV_SHARE = 0.15
"""Of that product. TV needs little, since it takes a step with every subset."""
_LANCZOS_STEPS = 6


def takes_subsets(orbit: Orbit) -> bool:
    return orbit.is_upright and len(orbit.angles) >= _LEAST_VIEWS


def why_no_subsets(operators: Sequence[odl.Operator], terms: Sequence[object]) -> str | None:
    """Return what keeps a problem from being dealt out, or ``None`` if nothing does."""
    radon = operators[0]
    if len(operators) > 1 or type(radon) is not RadonTransform or radon.domain.impl != "numpy":
        return "one RadonTransform on NumPy arrays"
    if not isinstance(terms[0], BoundedQuadratic | DriftingFit):
        return "one of this package's data terms"
    if radon.range.shape != radon.vectors.shape or not isinstance(inner_weights(radon.range), float):
        return "views along one axis that all weigh the same"
    if radon.orbit is None or not takes_subsets(radon.orbit):
        return f"a circle or a helix about z, with {_LEAST_VIEWS} views or more"
    return None


def _views_per_voxel(radon: RadonTransform) -> float:
    orbit = radon.orbit
    assert orbit is not None
    if not orbit.feed:
        return len(radon.vectors)
    height = np.ptp(orbit.row_heights(0)[0][0])
    return len(radon.vectors) * min(height / abs(orbit.feed * np.ptp(orbit.angles) / (2 * np.pi)), 1)


def _dealt_out(radon: RadonTransform, count: int) -> list[np.ndarray]:
    """Opposite views see the same waves, so on a circle they go into different subsets."""
    orbit = radon.orbit
    assert orbit is not None
    order = np.arange(len(radon.vectors))
    if not orbit.feed:
        order = np.argsort(np.round(orbit.angles % np.pi, 6), kind="stable")
    return [order[first::count] for first in range(count)]


def _squared_norm(part: RadonTransform, knee: float) -> float:
    """Return a bound on ``‖R M^(-½)‖²``. A circle's comes from its middle plane, which is far quicker."""
    plane = middle_plane(part)
    operator = part if plane is None else plane.operator
    largest = largest_eigenvalue(NormalOperator([(1.0, operator)]), LowCut(operator.domain, knee), _LANCZOS_STEPS)
    return MARGIN * largest * (1.0 if plane is None else plane.gain)


class Subsets:
    """Runs `spdhg` on a scan's data term plus TV."""

    def __init__(self, radon: RadonTransform, term: BoundedQuadratic | DriftingFit) -> None:
        seen = _views_per_voxel(radon)
        count = min(max(round(seen / _VIEWS), _FEWEST), _MOST)
        groups = _dealt_out(radon, count)
        self._operators = [radon.for_views(views) for views in groups]
        self._terms = [OnViews(term, views, part.range) for views, part in zip(groups, self._operators, strict=True)]
        knee = min(_KNEE * seen / count, _HIGHEST_KNEE)
        self._inverse = LowCut(radon.domain, knee)
        self._norm = _squared_norm(self._operators[0], knee)

    def run(
        self, x: Element, penalty: Any, gradient: odl.Operator, niter: int, data_step: float, **options: Any
    ) -> solvers.Run:
        """The ``options`` go to `spdhg`."""
        count = len(self._operators)
        tau = _STABLE * (1 - _TV_SHARE) / (count * data_step * self._norm)
        gradient_step = _STABLE * _TV_SHARE / (tau * sum(4 / side**2 for side in cell_sides(gradient.domain)))
        sigma = [data_step] * count + [gradient_step]
        g = [*self._terms, penalty]
        L = [*self._operators, gradient]
        options |= {"subsets": count, "tau": tau, "sigma": sigma, "preconditioner": self._inverse}
        return solvers.spdhg(x, None, g, L, niter, **options)
