"""A reconstruction problem, put into the form that the solvers take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import odl
from odl.functionals import SeparableSum, ZeroFunctional

from .. import solvers
from ..arrays import Element, Values, writing
from ..functionals import DataFit, IsotropicTV, NonNegativity, SecondOrderTGV
from ..operators.gradient import OnImage
from ..solvers.loop import Callback
from .scales import Scales, measure

_WELL_COVERED, _WELL_COVERED_IN_3D = 0.5, 0.15
"""TV fills the gaps between views far sooner in 3-D."""

SOLVERS: dict[str, Callable[..., solvers.Run]] = {
    "pdrq1": solvers.pdrq1,
    "pdrq2": solvers.pdrq2,
    "pdrq3": solvers.pdrq3,
    "admm": solvers.admm,
    "chambolle_pock": solvers.chambolle_pock,
}


@dataclass
class Model:
    """One or more scans of an object, each with its data term, and a regulariser whose λ is still open."""

    operators: list[odl.Operator]
    fits: list[DataFit]
    regularizer: str = "tv"
    tv_weights: Values | None = None
    nonnegative: bool = False

    def __post_init__(self) -> None:
        if not any(fit.fitted.any() for fit in self.fits):
            raise ValueError("no ray is left to fit: each has weight zero, is unusable or lies in the trace")

    @cached_property
    def scales(self) -> Scales:
        return measure(self.operators, self.fits)

    @property
    def is_well_posed(self) -> bool:
        """Whether this is a plain fit of rays that see enough of the image's spectrum."""
        if any(fit.trace.any() or fit.is_exact for fit in self.fits):
            return False
        if self.operators[0].domain.ndim == 3:
            return self.scales.coverage > _WELL_COVERED_IN_3D
        return self.regularizer == "tv" and not self.nonnegative and self.scales.coverage > _WELL_COVERED

    def solve(
        self,
        solver: str,
        lam: float,
        steps: tuple[float, float],
        niter: int,
        start: np.ndarray | None = None,
        callback: Callback | None = None,
        **options: Any,
    ) -> tuple[Element, solvers.Run]:
        """Run a solver with the dual ``steps`` of the data terms and of the gradient. ``start`` is used up."""
        space, operators = self.operators[0].domain, self.operators
        x = image = (
            space.zero() if start is None else space.element(np.require(start, space.dtype_identifier, ["C", "W"]))
        )
        f, sigma = NonNegativity(space) if self.nonnegative else None, [steps[0]] * len(operators) + [steps[1]]
        if self.regularizer == "tv":
            penalty = IsotropicTV(space, lam, self.tv_weights)
        else:
            penalty = SecondOrderTGV(space, lam, self.tv_weights)
            pairs = penalty.operator.domain
            x, operators = pairs.element([image, pairs[1].zero()]), [OnImage(part, pairs) for part in operators]
            f = None if f is None else SeparableSum(f, ZeroFunctional(pairs[1]))
            sigma.append(steps[1] * (2 * penalty.length) ** 2)
        if self.nonnegative and solver != "chambolle_pock":
            options["tau"] = 1 / (0.5 * (steps[0] * self.scales.gain + steps[1] / self.scales.pixel**2))
        report = None if callback is None else lambda _: callback(image)
        g, L = [*self.fits, penalty], [*operators, penalty.operator]
        run = SOLVERS[solver](x, f, g, L, niter, sigma=sigma, callback=report, **options)
        if self.nonnegative:
            with writing(image) as array:
                np.maximum(array, 0, out=array)
        return image, run
