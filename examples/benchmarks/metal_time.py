"""What does a 512² slice with metal cost, in pairs of ODL's ``astra_cpu`` on the same geometry?"""

import time
import warnings

import numpy as np
from odl.applications import tomo
from projector import pair_seconds

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.simulation import Implant, pelvis, simulate_scan

IMPLANTS = [Implant("cocr", -92, 4, 13), Implant("titanium", 92, 4, 15)]
ROUNDS = 5


def main() -> None:
    warnings.filterwarnings("ignore", "The 'astra_cpu' backend")
    for beam in "parallel", "flat":
        scan, rounds = simulate_scan(pelvis(512), 0.75, IMPLANTS, beam=beam).scan, []
        radon = scan.operator()
        peer = tomo.RayTransform(radon.domain, radon.geometry, impl="astra_cpu")
        # The two take turns, so that both meet the same load on the machine. The first round loads the compiled code.
        for _ in range(ROUNDS + 1):
            start = time.perf_counter()
            reduce_metal_artifacts(scan)
            rounds.append((time.perf_counter() - start, sum(pair_seconds(peer, 1))))
        ours, theirs = np.median(rounds[1:], axis=0)
        print(f"{beam}: {ours:.1f} s, or {ours / theirs:.2f} pairs of {theirs:.1f} s", flush=True)


if __name__ == "__main__":
    main()
