"""How many more iterations do the automatic steps need than the best on a grid, to come within 1 % of the minimiser?

Usage: python steps.py [FIRST [STOP]] runs part of the list. The grid has steps of a factor 2, and is searched downhill.
"""

import sys
from functools import cache

import numpy as np
import odl
from odl.applications import tomo
from solver import stop_near

from odl_tvmar import RadonTransform, reconstruct

# Size, views, arc in degrees, and λ as a multiple of the automatic one.
CASES = [(128, 180, 180, strength) for strength in (0.03, 0.3, 3, 30)]
CASES += [(128, views, arc, strength) for views, arc in ((20, 180), (90, 90)) for strength in (0.1, 1, 10)]
CASES += [(128, 1000, 180, 1), (64, 90, 180, 1), (256, 60, 180, 1), (512, 360, 180, 1), (1024, 720, 180, 1)]


def noisy_scan(image: np.ndarray, views: int, arc: float, noise: float) -> tuple[RadonTransform, np.ndarray]:
    """Return a scan with unit pixels, and noise that is a share of the sinogram's standard deviation."""
    half = len(image) / 2
    bins = int(1.44 * len(image))
    space = odl.uniform_discr([-half, -half], [half, half], image.shape, dtype="float32")
    partitions = odl.uniform_partition(0, np.radians(arc), views), odl.uniform_partition(-bins / 2, bins / 2, bins)
    radon = RadonTransform(space, tomo.Parallel2dGeometry(*partitions))
    clean = radon(image).data
    return radon, clean + noise * clean.std() * np.random.default_rng(0).normal(size=clean.shape)


def shepp_logan(size: int) -> np.ndarray:
    return odl.phantom.shepp_logan(odl.uniform_discr([-1, -1], [1, 1], (size, size)), modified=True).data


def search(size: int, views: int, arc: float, strength: float) -> tuple[int, int]:
    radon, data = noisy_scan(shepp_logan(size), views, arc, 0.02)
    solved = reconstruct(radon, data, strength=strength, niter=4000 if size <= 256 else 150, tol=2e-4)
    lam = solved.parameters["lam"]
    steps = np.array(solved.parameters["steps"])
    counts = [2000]

    @cache
    def count(*octaves: int) -> int:
        options = {"steps": steps * 2.0 ** np.array(octaves), "callback": stop_near(solved.image.data), "tol": 0}
        counts.append(reconstruct(radon, data, lam=lam, niter=min(counts) + 1, **options).niter)
        return counts[-1]

    moves, best, previous = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)], (0, 0), None
    while best != previous:
        best, previous = min(((best[0] + i, best[1] + j) for i, j in moves), key=lambda place: count(*place)), best
    return count(0, 0), count(*best)


if __name__ == "__main__":
    for case in CASES[slice(*map(int, sys.argv[1:]), *[None] * (len(sys.argv) < 3))]:
        automatic, fewest = search(*case)
        print(
            "{}², {} views, {}°, {} λ:".format(*case),
            f"{automatic} against {fewest}, {automatic / fewest:.2f}",
            flush=True,
        )
