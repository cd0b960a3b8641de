"""# 8. An unmatched back-projector

Solvers for `min ½‖R u − f‖² + λ TV(u)` assume that the back-projector B is the adjoint of R. What if it is not?

GPU toolboxes often pair a ray-driven R with a pixel-driven B, as here. The iteration then settles where `B (R u − f)`
balances TV, which is not the minimiser: the objective stalls above its optimum.
"""

from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from plots import curves

from odl_tvmar import RadonTransform, reconstruct


class Unmatched(odl.Operator):
    def __init__(self, forward: odl.Operator, other: odl.Operator) -> None:
        super().__init__(forward.domain, forward.range, linear=True)
        self.forward, self.other = forward, other

    def _call(self, x: Any, out: Any) -> None:
        self.forward(x, out=out)

    @property
    def adjoint(self) -> odl.Operator:
        return self.other.adjoint


def main(size: int = 96) -> dict[str, float]:
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size))
    geometry = tomo.parallel_beam_geometry(space, num_angles=60)
    radon = RadonTransform(space, geometry)
    pixel_driven = RadonTransform(space, geometry, interpolation="pixel")
    data = radon(odl.phantom.shepp_logan(space, modified=True)).data + np.random.default_rng(0).normal(
        0, 0.3, radon.range.shape
    )

    best = reconstruct(radon, data, lam=1.0, niter=1500, tol=0).history.objective[-1]
    gaps = {}
    for name, operator in ("matched", radon), ("unmatched", Unmatched(radon, pixel_driven)):
        gaps[name] = np.array(reconstruct(operator, data, lam=1.0, niter=400, tol=0).history.objective) / best - 1
    lines = {name: (np.arange(1, 401), gap) for name, gap in gaps.items()}
    curves("8_unmatched_back_projector", "PDRQ1", {"": lines}, "iteration", "objective above its optimum, relative")
    return {name: float(gap[-1]) for name, gap in gaps.items()}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Measure the mismatch as `⟨R u, f⟩ − ⟨u, B f⟩` for random u and f. How does it change with the bins'
# width?
