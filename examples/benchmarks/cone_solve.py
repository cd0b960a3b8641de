"""What does a whole cone-beam reconstruction cost, with defaults, in projector pairs and in memory?

Usage: python cone_solve.py VOLUME.npz [--metal | --large | --pdrq | --peers], with ``hounsfield[slice, row, column]``.
``--large`` has ten times the voxels. ``--peers`` has an eighth, and needs ``pip install mbirtorch svmbir``.
Times are processor times.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from cone_scan import DISTANCE, WATER, ConeScan, cone_scan, pair_seconds, peak_copies, timed, within_a_circle

from odl_tvmar import RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.reconstruction import Result
from odl_tvmar.simulation import place_hardware, simulate_scan

LARGE = 10 ** (1 / 3)
SVMBIR_SNRS = 30, 30, 35, 40, 45
"""In dB. The first is its default, and that run also computes and stores its matrix."""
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
    # The table's ends would widen the grid, which doubles the cost of each pass.
    hounsfield = within_a_circle(1000 * (scan.truth / WATER - 1))
    implants = place_hardware("screws", hounsfield, METAL_PIXEL, 1)
    case = simulate_scan(hounsfield, METAL_PIXEL, implants, views=len(scan.data), beam="cone")
    data = case.scan.projections()
    reduce_metal_artifacts(case.scan.operator(), data, niter=4)
    for options in {"method": "nmar"}, {}:
        measure(
            f"metal {options}", case.scan.operator, partial(reduce_metal_artifacts, data=data, **options), case.error
        )


def every_turn(image: np.ndarray) -> list[np.ndarray]:
    """A peer's axes are not ours, so it is scored in the best of the eight ways to lay its image down."""
    return [np.rot90(own, n) for own in (image, image[::-1]) for n in range(4)]


def by_mbirtorch(scan: ConeScan) -> np.ndarray:
    import mbirtorch

    views = scan.data.transpose(0, 2, 1)
    model = mbirtorch.ConeBeamModel(views.shape, scan.geometry.angles, 2 * DISTANCE, DISTANCE)
    pitch = float(scan.geometry.det_partition.cell_sides[0])
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(delta_voxel=pitch / 2, recon_shape=scan.truth.shape)
    volume = np.asarray(model.recon(views, weights=np.exp(-views))[0])
    return min(every_turn(volume), key=scan.error)


def beside_svmbir(path: str) -> None:
    """It has no cone beam, so both take one slice of 256² from 180 parallel views."""
    import svmbir

    stored = np.load(path)
    halved = within_a_circle(stored["hounsfield"][32].reshape(256, 2, 256, 2).mean(axis=(1, 3)))
    case = simulate_scan(halved, 2 * float(stored["spacing"][-1]), views=180, photons=1e5)
    data = case.scan.data
    reconstruct(case.scan, niter=1)
    result, seconds = timed(lambda: reconstruct(case.scan))
    truth = case.water * (1 + np.maximum(halved, -1000) / 1000)

    def error(image: np.ndarray) -> float:
        return float(1000 / case.water * np.std((image - truth)[truth > case.water / 2]))

    options = {"num_rows": 256, "num_cols": 256, "weight_type": "transmission", "num_threads": 1, "verbose": 0}
    with tempfile.TemporaryDirectory() as cache:
        run = partial(svmbir.recon, data[:, None], case.scan.geometry.angles, svmbir_lib_path=cache, **options)
        print(f"a slice: {seconds:.2f} s, {error(result.image.data):.1f} HU")
        for snr in SVMBIR_SNRS:
            image, theirs = timed(partial(run, snr_db=snr))
            least = min(map(error, every_turn(image[0] / case.scan.grid()[1])))
            print(f"svmbir with snr_db={snr}: {theirs / seconds:.0f} times ours; {least:.1f} HU", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    if "--peers" in sys.argv:
        # The peers reconstruct a circle, and would be spoilt by anything outside it.
        scan = cone_scan(sys.argv[1], 0.5, is_round=True)
    else:
        scan = cone_scan(sys.argv[1], LARGE if "--large" in sys.argv else 1)
    if "--metal" in sys.argv:
        with_metal(scan)
        return
    reconstruct(scan.operator(), scan.data, niter=1)
    seconds = measure("default", scan.operator, partial(reconstruct, data=scan.data), scan.error)
    if "--pdrq" in sys.argv:
        measure("pdrq1", scan.operator, partial(reconstruct, data=scan.data, solver="pdrq1"), scan.error)
    if "--peers" in sys.argv:
        image, theirs = timed(lambda: by_mbirtorch(scan))
        print(f"mbirtorch: {theirs:.0f} s, {theirs / seconds:.0f} times ours; {scan.error(image):.1f} HU")
        beside_svmbir(sys.argv[1])


if __name__ == "__main__":
    main()
