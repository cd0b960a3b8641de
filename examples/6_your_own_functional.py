"""# 6. Your own functional

Some rays are wildly wrong. Does `min ‖R u − f‖₁ + λ TV(u)` do better than least squares?

A functional needs a proximal to work in this package's solvers. In turn, this package's TV works in ODL's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from plots import error, show

from odl_tvmar import RadonTransform, reconstruct, solvers
from odl_tvmar.functionals import IsotropicTV, NonNegativity


class SoftThreshold(odl.Operator):
    """Moves each entry towards the data, by at most ``step``."""

    def __init__(self, data: Any, step: float) -> None:
        super().__init__(data.space, data.space)
        self.data, self.step = data.data, step

    def _call(self, x: Any) -> np.ndarray:
        return x.data - np.clip(x.data - self.data, -self.step, self.step)


class AbsoluteMisfit(odl.functionals.Functional):
    """``‖z − data‖₁``. ODL derives the conjugate's proximal from this one."""

    def __init__(self, data: Any) -> None:
        super().__init__(data.space)
        self.data = data

    def _call(self, x: Any) -> float:
        return odl.abs(x - self.data).inner(self.domain.one())

    @property
    def proximal(self) -> Callable[[float], odl.Operator]:
        return lambda step: SoftThreshold(self.data, step)


def main(size: int = 96) -> dict[str, float]:
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size))
    radon = RadonTransform(space, tomo.parallel_beam_geometry(space, num_angles=60))
    phantom = odl.phantom.shepp_logan(space, modified=True)
    outliers = size / 2 * (np.random.default_rng(0).random(radon.range.shape) < 0.03)
    data = radon(phantom) + radon.range.element(outliers)
    misfit = AbsoluteMisfit(data)
    tv = IsotropicTV(space, lam=2.0)
    positive = NonNegativity(space)

    ours = space.zero()
    theirs = space.zero()
    solvers.pdrq1(ours, positive, [misfit, tv], [radon, tv.operator], 100, sigma=[1.0, 20.0])
    g = odl.functionals.SeparableSum(misfit, tv)
    L = odl.BroadcastOperator(radon, tv.operator)
    step = 0.9 / (60 * size) ** 0.5
    odl.solvers.pdhg(theirs, positive, g, L, 1000, tau=step / 10, sigma=step * 10)

    images = {
        "least squares": reconstruct(radon, data, niter=50).image,
        "pdrq1, 100 steps": ours,
        "ODL's pdhg, 1000 steps": theirs,
    }
    show("6_your_own_functional", "3 % of the rays are outliers", images, (0, 1))
    return {name: error(image, phantom) for name, image in images.items()}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Raise the share of wrong rays. At which share does the L¹ fit break down?
