"""What does a whole cone-beam reconstruction cost, with defaults, in projector pairs and in memory?

Usage: python cone_solve.py VOLUME.npz [--metal] [--large] [--peers], with ``hounsfield[slice, row, column]``.
``--large`` has ten times the voxels. ``--peers`` needs ``pip install mbirjax``. Times are processor times.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from cone_scan import DISTANCE, ConeScan, cone_scan, pair_seconds, peak_copies, timed

from odl_tvmar import RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.reconstruction import Result
from odl_tvmar.simulation import place_hardware, simulate_scan

LARGE = 10 ** (1 / 3)
METAL_PIXEL = 2.0
"""In mm, which gives the chest about its true size."""


def measure(name: str, make: Callable[[], RadonTransform], method: Callable[..., Result], error: Callable) -> float:
    """Each run gets a new operator, so that its set-up counts."""
    pair = pair_seconds(make())
    result, seconds = timed(lambda: method(make()))
    radon = make()
    copies = peak_copies(lambda: method(radon), radon)
    cost = f"{seconds:.1f} s, {seconds / pair:.1f} pairs, {result.niter} iterations"
    print(f"{name}: {cost}, {copies:.1f} times volume plus projections; {error(result.image.data):.1f} HU", flush=True)
    return seconds


def with_metal(scan: ConeScan) -> None:
    hounsfield = 1000 * (scan.truth / 0.04 - 1)
    implants = place_hardware("screws", hounsfield, METAL_PIXEL, 1)
    case = simulate_scan(hounsfield, METAL_PIXEL, implants, views=len(scan.data), beam="cone")
    data = case.scan.projections()
    reduce_metal_artifacts(case.scan.operator(), data, niter=4)
    for options in {"method": "nmar"}, {"prior": None}, {}:
        measure(
            f"metal {options}", case.scan.operator, partial(reduce_metal_artifacts, data=data, **options), case.error
        )


def by_mbirjax(scan: ConeScan) -> np.ndarray:
    import mbirjax

    views = scan.data.transpose(0, 2, 1)
    model = mbirjax.ConeBeamModel(views.shape, scan.geometry.angles, 2 * DISTANCE, DISTANCE)
    pitch = float(scan.geometry.det_partition.cell_sides[0])
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(delta_voxel=pitch / 2, recon_shape=scan.truth.shape)
    volume = np.asarray(model.recon(views, weights=np.exp(-views))[0])
    # Its axes are not ours, so the best of the eight ways to lay it down is taken.
    turns = [np.rot90(own, n) for own in (volume, volume[::-1]) for n in range(4)]
    return min(turns, key=scan.error)


def main() -> None:
    warnings.simplefilter("ignore")
    scan = cone_scan(sys.argv[1], LARGE if "--large" in sys.argv else 1)
    if "--metal" in sys.argv:
        with_metal(scan)
        return
    reconstruct(scan.operator(), scan.data, niter=1)
    seconds = measure("default", scan.operator, partial(reconstruct, data=scan.data), scan.error)
    if "--large" not in sys.argv:
        measure("pdrq1", scan.operator, partial(reconstruct, data=scan.data, solver="pdrq1"), scan.error)
    if "--peers" in sys.argv:
        image, theirs = timed(lambda: by_mbirjax(scan))
        print(f"mbirjax: {theirs:.0f} s, {theirs / seconds:.0f} times ours; {scan.error(image):.1f} HU")


if __name__ == "__main__":
    main()
