"""A scan split into subsets of its views, with the steps that `spdhg` needs for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import odl

from .. import solvers
from ..arrays import Element, inner_weights
from ..functionals import DriftingFit
from ..functionals.on_views import OnViews
from ..functionals.quadratic import BoundedQuadratic
from ..geometry.completeness import elements_met
from ..geometry.orbit import has_upright_panel
from ..geometry.vectors import VectorGeometry
from ..operators import Gradient, RadonTransform
from ..operators.gradient import cell_sides
from ..operators.middle_plane import middle_plane
from ..preconditioners import LowCut, NormalOperator
from ..preconditioners.lanczos import MARGIN, largest_eigenvalue
from ..preconditioners.normal import Term
from ..preconditioners.symbols import known_bounds

_VIEWS_IN_A_SUBSET = 20
"""Of those that see one voxel."""
_FEWEST_SUBSETS = 4
_MOST_SUBSETS = 16
LEAST_VIEWS = 24
_POINTS_ON_THE_LINE = 33
_KNEE = 0.8
"""In DCT frequencies, for each of a subset's views."""
_HIGHEST_KNEE = 64
_STABLE = 4 / 3
"""Primal-dual steps stay stable up to this product (Banert, Upadhyaya and Giselsson, 2023)."""
_TV_STEP = 0.5
"""As a share of TV's step without subsets. It needs less, since it takes a step with every subset."""
_LANCZOS_STEPS = 6


def takes_subsets(vectors: VectorGeometry) -> bool:
    """The preconditioner works within slices, so the rays must run nearly along them."""
    return len(vectors) >= LEAST_VIEWS and (vectors.ndim == 2 or has_upright_panel(vectors))


def why_no_subsets(operators: Sequence[odl.Operator], terms: Sequence[object]) -> str | None:
    """Return what keeps a problem from being split into subsets, or ``None`` if nothing does."""
    radon = operators[0]
    if len(operators) > 1 or type(radon) is not RadonTransform or radon.domain.impl != "numpy":
        return "one RadonTransform on NumPy arrays"
    if not isinstance(terms[0], BoundedQuadratic | DriftingFit):
        return "one of this package's data terms"
    if radon.range.shape != radon.vectors.shape or not isinstance(inner_weights(radon.range), float):
        return "views along one axis that all weigh the same"
    if not takes_subsets(radon.vectors):
        return f"{LEAST_VIEWS} views or more, whose panels face across z"
    return None


def views_per_voxel(radon: RadonTransform) -> int:
    """Return the most views that see a point on the volume's middle line."""
    space = radon.domain
    points = np.tile(space.domain.mid_pt, (_POINTS_ON_THE_LINE, 1))
    points[:, 2:] = np.linspace(space.min_pt[2:], space.max_pt[2:], _POINTS_ON_THE_LINE)
    return max(int(elements_met(radon.vectors, points)[1].sum(axis=0).max()), LEAST_VIEWS)


def _subsets_of(radon: RadonTransform, count: int) -> list[np.ndarray]:
    """Opposite views see the same frequencies, so on a circle they go into different subsets."""
    orbit = radon.orbit
    order = np.arange(len(radon.vectors))
    if orbit is not None and not orbit.climbs:
        order = np.argsort(np.round(orbit.angles % np.pi, 6), kind="stable")
    return [order[first::count] for first in range(count)]


def _bound(system: NormalOperator, knee: float) -> float:
    return MARGIN * largest_eigenvalue(system, LowCut(system.domain, knee), _LANCZOS_STEPS)


def _squared_norm(part: RadonTransform, gradient: odl.Operator, share: float, knee: float) -> float:
    """Return a bound on the eigenvalues of ``M⁻¹ (R*R + share · ∇*∇)``.

    A circle's comes from its middle plane. That is far quicker, and can use that the two peak at different frequencies.
    """
    of_data = NormalOperator([(1.0, part)])
    if (known := known_bounds(Term(1.0, gradient))) is None:
        return _bound(of_data, knee) + share * MARGIN * largest_eigenvalue(NormalOperator([(1.0, gradient)]))
    [(identity, laplacian)] = known
    of_axes = [4 * laplacian / side**2 for side in cell_sides(part.domain)]
    if (plane := middle_plane(part)) is None:
        return _bound(of_data, knee) + share * (identity + sum(of_axes))
    terms = [(plane.gain, plane.operator), (share * laplacian, Gradient(plane.operator.domain))]
    return _bound(NormalOperator(terms, shift=share * (identity + of_axes[2])), knee)


class Subsets:
    """Runs `spdhg` on a scan's data term plus TV."""

    def __init__(self, radon: RadonTransform, term: BoundedQuadratic | DriftingFit) -> None:
        seen = views_per_voxel(radon)
        count = min(max(round(seen / _VIEWS_IN_A_SUBSET), _FEWEST_SUBSETS), _MOST_SUBSETS)
        groups = _subsets_of(radon, count)
        self._operators = [radon.for_views(views) for views in groups]
        self._terms = [OnViews(term, views, part.range) for views, part in zip(groups, self._operators, strict=True)]
        self._knee = min(_KNEE * seen / count, _HIGHEST_KNEE)

    def run(
        self, x: Element, penalty: Any, gradient: odl.Operator, niter: int, steps: tuple[float, float], **options: Any
    ) -> solvers.Run:
        """The ``options`` go to `spdhg`."""
        count = len(self._operators)
        data_step = steps[0]
        gradient_step = _TV_STEP * steps[1]
        share = gradient_step / (count * data_step)
        tau = _STABLE / (count * data_step * _squared_norm(self._operators[0], gradient, share, self._knee))
        sigma = [data_step] * count + [gradient_step]
        g = [*self._terms, penalty]
        L = [*self._operators, gradient]
        options |= {"subsets": count, "tau": tau, "sigma": sigma}
        return solvers.spdhg(x, None, g, L, niter, preconditioner=LowCut(x.space, self._knee), **options)
