"""What does a 512² slice with metal cost, in pairs of ODL's ``astra_cpu`` on the same geometry?"""

import time
import warnings

from odl.applications import tomo
from projector import pair_seconds

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.simulation import Implant, pelvis, simulate_scan

IMPLANTS = [Implant("cocr", -92, 4, 13), Implant("titanium", 92, 4, 15)]


def main() -> None:
    warnings.filterwarnings("ignore", "The 'astra_cpu' backend")
    for beam in "parallel", "flat":
        scan, times = simulate_scan(pelvis(512), 0.75, IMPLANTS, beam=beam).scan, []
        for _ in range(3):
            start = time.perf_counter()
            reduce_metal_artifacts(scan)
            times.append(time.perf_counter() - start)
        radon = scan.operator()
        peer = sum(pair_seconds(tomo.RayTransform(radon.domain, radon.geometry, impl="astra_cpu"), 1))
        print(f"{beam}: {sorted(times)[1]:.1f} s, or {sorted(times)[1] / peer:.2f} pairs of {peer:.1f} s", flush=True)


if __name__ == "__main__":
    main()
