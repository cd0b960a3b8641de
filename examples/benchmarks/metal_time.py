"""What does a 512² slice with metal cost, in pairs of ODL's ``astra_cpu`` on the same geometry?"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from odl.applications import tomo
from projector import pair_seconds

from odl_tvmar import FilteredBackProjection, reduce_metal_artifacts
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.simulation import Implant, pelvis, simulate_scan

IMPLANTS = [Implant("cocr", -92, 4, 13), Implant("titanium", 92, 4, 15)]
ROUNDS = 3


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore")
    for beam in "parallel", "flat":
        case = simulate_scan(pelvis(512), 0.75, IMPLANTS, beam=beam)
        radon = case.scan.operator()
        peer = tomo.RayTransform(radon.domain, radon.geometry, impl="astra_cpu")
        jobs = {f"sinogram, {beam}": partial(reduce_metal_artifacts, case.scan)}
        if beam == "parallel":
            for name, image in (
                ("with", FilteredBackProjection(radon)(case.scan.data).data),
                ("without", case.reference),
            ):
                hounsfield = np.clip(1000 * (image / case.water - 1), -1024, 3071)
                jobs[f"image {name} metal"] = partial(reduce_image_artifacts, hounsfield, 0.75)
        # All take turns, so that they meet the same load on the machine. The first round loads the compiled code.
        rounds = [[sum(pair_seconds(peer, 1)), *map(seconds, jobs.values())] for _ in range(ROUNDS + 1)]
        theirs, *ours = np.median(rounds[1:], axis=0)
        for name, own in zip(jobs, ours, strict=True):
            print(f"{name}: {own:.3f} s, or {own / theirs:.3f} pairs of {theirs:.1f} s", flush=True)


if __name__ == "__main__":
    main()
