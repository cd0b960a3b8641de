"""# 14. Five solvers on one problem

Which iteration reaches the minimiser of `½‖R u − f‖² + λ ‖∇u‖₁` first?

All five split the problem into a linear step, with `K = (R, ∇)`, and proximals that act on each ray or pixel alone.

Chambolle-Pock takes plain gradient steps, `u ← u − τ K*y`, and needs `τσ‖K‖² < 1`. So the lowest frequencies limit the
step for all the others.

Preconditioned Douglas-Rachford replaces τ by a filter `M⁻¹` that nearly inverts `K*K`, as in lesson 4. Its variants
differ in where least squares goes: into a proximal (PDRQ1), the linear step (PDRQ2), or the dual (PDRQ3).

ADMM solves the linear step by conjugate gradients with the same filter; here it takes one such step.

Each projector is measured against its own optimum. The script prints how many iterations lie over 1 % above that, and
the legend gives the times.
"""

import time

import numpy as np
import odl
from odl.applications import tomo
from plots import curves

from odl_tvmar import RadonTransform, reconstruct

SOLVERS = {
    "Chambolle-Pock": {"solver": "chambolle_pock"},
    "PDRQ1": {"solver": "pdrq1"},
    "PDRQ2": {"solver": "pdrq2"},
    "PDRQ3": {"solver": "pdrq3"},
    "ADMM": {"solver": "admm", "cg_steps": 1},
}
NEAR = 1e-2


def main(size: int = 96, niter: int = 150) -> dict[str, float]:
    space = odl.uniform_discr([-20, -20], [20, 20], (size, size), dtype="float32")
    geometry = tomo.parallel_beam_geometry(space, num_angles=size)
    projectors = {"our projector": RadonTransform(space, geometry)}
    if tomo.ASTRA_AVAILABLE:
        projectors["ASTRA's projector"] = tomo.RayTransform(space, geometry, impl="astra_cpu")
    clean = projectors["our projector"](odl.phantom.shepp_logan(space, modified=True)).data
    data = clean + 0.05 * clean.std() * np.random.default_rng(0).normal(size=clean.shape)
    lam = reconstruct(projectors["our projector"], data, niter=0).parameters["lam"]

    panels: dict[str, dict] = {label: {} for label in projectors}
    counts = {}
    for label, radon in projectors.items():
        optimum = min(reconstruct(radon, data, lam=lam, niter=3 * niter, tol=0).history.objective)
        for name, options in SOLVERS.items():
            start = time.perf_counter()
            objective = reconstruct(radon, data, lam=lam, niter=niter, tol=0, **options).history.objective
            seconds = time.perf_counter() - start
            gaps = np.maximum(np.array(objective) / optimum - 1, 1e-6)
            panels[label][f"{name}: {seconds:.1f} s"] = np.arange(1, niter + 1), gaps
            counts[f"{name}, {label}"] = float(np.sum(gaps > NEAR))
    curves("14_the_solvers", "Five solvers, one problem", panels, "iteration", "objective above its optimum, relative")
    return counts


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Give ADMM `cg_steps=3`, and plot against applications of R in place of iterations. Is the exacter step
# worth its price?
