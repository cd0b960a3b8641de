"""# 2. One line faster

How much of an ODL script has to change to use this projector?

The script solves `min ‖R u − f‖²` by Landweber's iteration, `u ← u − ω R*(R u − f)`. Only the line that makes R
differs between the two runs.
"""

import time

import odl
from odl.applications import tomo
from plots import error, show

import odl_tvmar


def main(size: int = 256) -> dict[str, float]:
    space = odl.uniform_discr([-20, -20], [20, 20], (size, size), dtype="float32")
    geometry = tomo.parallel_beam_geometry(space)
    operators = {"odl_tvmar.RadonTransform": odl_tvmar.RadonTransform(space, geometry)}
    if tomo.ASTRA_AVAILABLE:
        operators["tomo.RayTransform"] = tomo.RayTransform(space, geometry, impl="astra_cpu")

    images, seconds = {}, {}
    for name, radon in operators.items():
        # From here on, the script is the same for both.
        data = radon(odl.phantom.shepp_logan(space, modified=True))
        x = space.zero()
        radon.adjoint(data)  # The first call compiles.
        start = time.perf_counter()
        odl.solvers.landweber(radon, x, data, niter=15, omega=0.012)
        seconds[name] = time.perf_counter() - start
        images[f"{name}: {seconds[name]:.2f} s"] = x

    show("2_one_line_faster", "Fifteen steps of Landweber's iteration", images)
    ours, *theirs = images.values()
    return seconds | ({"difference": error(ours, theirs[0])} if theirs else {})


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Double `omega` until the iteration diverges. Compare that value with `2 / ‖R‖²`.
