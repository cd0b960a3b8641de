"""The experiments of the thesis's last chapter. Usage: python thesis.py [WALNUT]

WALNUT is the release's MATLAB file with A and m, or its sinogram as a PNG. The figures go into ``figures``.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo
from plots import array, curves, error, show

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.io import read_scan
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation import Implant, capped_shepp_logan, pelvis, simulate_scan

Figures = dict[str, float]
GAP = 1e-3


def noisy_scan(size: int) -> tuple[RadonTransform, Any, np.ndarray]:
    space = odl.uniform_discr([-size / 2] * 2, [size / 2] * 2, (size, size), dtype="float32")
    bins = 2 * (size * 23 // 32)
    geometry = tomo.Parallel2dGeometry(
        odl.uniform_partition(0, np.pi, size), odl.uniform_partition(-bins / 2, bins / 2, bins)
    )
    radon = RadonTransform(space, geometry, interpolation="pixel")
    phantom = odl.phantom.shepp_logan(space, True)
    clean = radon(phantom).data
    return radon, phantom, clean + 0.05 * clean.std() * np.random.default_rng(0).normal(size=clean.shape)


def noisy_phantom(size: int) -> Figures:
    radon, phantom, data = noisy_scan(size)
    images = {"FBP": FilteredBackProjection(radon)(data), "TV": reconstruct(radon, data).image}
    show("thesis_noisy", "Shepp-Logan with 5 % noise", {"phantom": phantom, **images}, (0, 1))
    return {f"noisy phantom, error of {name}": error(image, phantom) for name, image in images.items()}


def race(label: str, radon: odl.Operator, data: np.ndarray, runs: dict[str, dict], niter: int) -> tuple[dict, Figures]:
    """Return each run's objective above the optimum, and the applications of R that it needs to come within `GAP`."""
    lam = reconstruct(radon, data, niter=0).parameters["lam"]
    objectives = {
        name: np.array(
            reconstruct(radon, data, lam=lam, niter=niter // run.get("cg_steps", 1), tol=0, **run).history.objective
        )
        for name, run in runs.items()
    }
    best = min(reconstruct(radon, data, lam=lam, niter=2 * niter, tol=0).history.objective)
    lines = {}
    counts = {}
    for name, values in objectives.items():
        applications = runs[name].get("cg_steps", 1) * np.arange(1, len(values) + 1)
        gaps = values / best - 1
        lines[name] = applications, np.maximum(gaps, 1e-7)
        counts[f"{label}, applications of R for {name}"] = float(np.append(applications[gaps < GAP], np.inf)[0])
    return lines, counts


def convergence(size: int, niter: int) -> Figures:
    radon, _, data = noisy_scan(size)
    preconditioned = {f"PDRQ1, {name}": {"preconditioner": name} for name in ("inverse_norm", "dct")}
    # Richardson's preconditioner is Chambolle-Pock's metric, and needs its steps.
    steps = reconstruct(radon, data, solver="chambolle_pock", niter=0).parameters["steps"]
    plain = {
        "Chambolle-Pock": {"solver": "chambolle_pock"},
        "PDRQ1, richardson": {"preconditioner": "richardson", "steps": steps},
    }
    admm = {"PDRQ1": {}} | {f"ADMM, {n} PCG": {"solver": "admm", "cg_steps": n} for n in (1, 2)}
    races = {
        "preconditioning": (radon, plain | preconditioned, 3 * niter),
        "splittings": (radon, {name: {"solver": name.lower()} for name in ("PDRQ1", "PDRQ2", "PDRQ3")}, niter),
        "our projector": (radon, admm, niter),
    }
    if tomo.ASTRA_AVAILABLE:
        races["ASTRA's projector"] = tomo.RayTransform(radon.domain, radon.geometry, impl="astra_cpu"), admm, niter
    figures = {}
    for number, (label, (operator, runs, count)) in enumerate(races.items(), 1):
        lines, counts = race(label, operator, data, runs, count)
        curves(
            f"thesis_convergence_{number}",
            label,
            {"": lines},
            "applications of R",
            "objective above its optimum, relative",
        )
        figures |= counts
    return figures


def capped_phantom(size: int) -> Figures:
    case, cap = capped_shepp_logan(size, views=size)
    radon = case.scan.operator()
    trace = case.scan.data >= np.float32(cap)
    images = {"FBP": FilteredBackProjection(radon)(case.scan.data), "TV": reconstruct(radon, case.scan).image}
    images["TV with the bound"] = reconstruct(
        radon, case.scan, trace=trace, bound=cap, preconditioner="inverse_norm", niter=300
    ).image
    show("thesis_capped", "A capped sinogram", {"phantom": case.reference, **images}, (0, 1))
    return {f"capped phantom, HU error of {name}": case.error(array(image)) for name, image in images.items()}


def extended_field(size: int) -> Figures:
    case = simulate_scan(pelvis(size), 384 / size, [Implant("titanium", 20, -20, 8)], views=2 * size)
    rays = case.scan.geometry
    cut = size // 8
    inner = slice(cut, size - cut)
    extra = (rays.bins - size) // 2 + cut
    narrow = Scan(case.scan.data[:, extra:-extra], ScanGeometry(rays.angles, size - 2 * cut, rays.bin_width))
    images = {
        name: reduce_metal_artifacts(narrow, method="thesis", extend=name == "extended").image.data
        for name in ("plain", "extended")
    }
    reference = case.reference[inner, inner]
    tissue = case.metal[inner, inner] == 0
    show("thesis_extended", "A body wider than the detector", {"reference": reference, **images}, (0, 2 * case.water))
    return {
        f"field of view, error of {name}": error(image[tissue], reference[tissue]) for name, image in images.items()
    }


def walnut(path: Path) -> Figures:
    scan = read_scan(path, None if path.suffix == ".mat" else Path(__file__).parent / "geometries/walnut.toml")
    images = {
        name: reconstruct(scan, strength=strength, niter=100).image.data for name, strength in (("λ", 1), ("10 λ", 10))
    }
    show("thesis_walnut", "The walnut of Hämäläinen et al. (CC BY 4.0)", images)
    return {f"walnut, variation at {name}": float(np.abs(np.diff(x)).sum() / x.max()) for name, x in images.items()}


def main(size: int = 128, niter: int = 150, walnut_file: Path | None = None) -> Figures:
    figures = noisy_phantom(size) | convergence(size, niter) | capped_phantom(size) | extended_field(size)
    return figures | (walnut(walnut_file) if walnut_file else {})


if __name__ == "__main__":
    for name, value in main(walnut_file=Path(sys.argv[1]) if sys.argv[1:] else None).items():
        print(f"{name:70}{value:10.3g}")
