"""How long to within 1 % of the minimiser, against ODL's pdhg on ASTRA? And what does an iteration cost?

Usage: python solver.py FOLDER of .npz cases (sinogram, trace, bound, lam, minimiser; 256², 180 views, 368 bins).
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from projector import SPACE, geometries, pair_seconds

from odl_tvmar import RadonTransform, reconstruct, solvers
from odl_tvmar.functionals import DataFit, IsotropicTV

GRID = odl.uniform_discr([-128, -128], [128, 128], (256, 256), dtype="float32")
GEOMETRY = tomo.Parallel2dGeometry(odl.uniform_partition(0, np.pi, 180), odl.uniform_partition(-184, 184, 368))


def stop_near(minimiser: np.ndarray) -> Callable[[Any], None]:
    limit = 1e-4 * np.sum(minimiser**2)

    def callback(x: Any) -> None:
        if np.sum((x.data - minimiser) ** 2) < limit:
            raise StopIteration

    return callback


def ours(case: dict[str, Any]) -> tuple[int, float]:
    start = time.perf_counter()
    model = {key: case[key] for key in ("lam", "trace", "bound")}
    radon = RadonTransform(GRID, GEOMETRY, interpolation="pixel")
    return reconstruct(
        radon, case["sinogram"], callback=stop_near(case["minimiser"]), **model
    ).niter, time.perf_counter() - start


def pdhg_on_astra(case: dict[str, Any]) -> tuple[int, float]:
    """Count Chambolle-Pock's iterations at its best steps on our projector, and time ODL's on ASTRA's.

    ASTRA has no pixel-driven projector, so it could not reach this minimiser itself.
    """
    radon = RadonTransform(GRID, GEOMETRY, interpolation="pixel")
    best = 1500
    fit = DataFit(radon.range, case["sinogram"], trace=case["trace"], bound=case["bound"])
    tv = IsotropicTV(GRID, case["lam"])
    for data_step, gradient_step in [(s, s * ratio) for s in (0.05, 0.1, 0.025) for ratio in (8000, 4000)]:
        options = {"sigma": [data_step, gradient_step], "callback": stop_near(case["minimiser"])}
        best = len(solvers.chambolle_pock(GRID.zero(), None, [fit, tv], [radon, tv.operator], best, **options).history)
    L = odl.BroadcastOperator(
        tomo.RayTransform(GRID, GEOMETRY, impl="astra_cpu"), odl.Gradient(GRID, pad_mode="symmetric")
    )
    g = odl.functionals.SeparableSum(fit, tv)
    start = time.perf_counter()
    odl.solvers.pdhg(GRID.zero(), odl.functionals.ZeroFunctional(GRID), g, L, 15, tau=1e-4, sigma=0.1)
    return best, best * (time.perf_counter() - start) / 15


def iteration_cost() -> None:
    radon = RadonTransform(SPACE, geometries()["parallel"])
    data = radon(odl.phantom.shepp_logan(SPACE, True)).data
    pairs = []
    peaks = []
    model = {"lam": 30, "trace": data > 110, "bound": 110, "tol": 0}
    history = reconstruct(
        radon, data, niter=30, callback=lambda _: pairs.append(sum(pair_seconds(radon, 1))), **model
    ).history
    print(f"at 512², an iteration costs {np.median(np.diff(history.seconds)) / np.median(pairs):.2f} projector pairs")
    tracemalloc.start()
    reconstruct(radon, data, niter=40, callback=lambda _: peaks.append(tracemalloc.get_traced_memory()[0]), **model)
    tracemalloc.stop()
    print(f"memory after 40 iterations is {peaks[-1] / peaks[3]:.3f} times that after 4")


def main() -> None:
    iteration_cost()
    for path in sorted(Path(sys.argv[1]).glob("*.npz")):
        case = dict(np.load(path))
        runs = [ours(case) for _ in range(6)][1:]
        (their_count, their_seconds) = pdhg_on_astra(case)
        count, seconds = sorted(runs)[2]
        theirs = f"pdhg on ASTRA {their_count} in {their_seconds:.0f} s"
        print(
            f"{path.stem}: {count} iterations in {seconds:.2f} s; {theirs}: {their_seconds / seconds:.0f}x", flush=True
        )


if __name__ == "__main__":
    main()
