"""By how many dB does the default method beat NMAR on nearly noise-free fan scans with sharp references?

Usage: python metal_sharp.py FIRST_SEED COUNT SLICES.npz ..., with COUNT scans of each file, of 256² and 416² in turn.
As in the published benchmarks, the reference is the slice itself, and PSNR is over all pixels outside the metal.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.ndimage
from random_scans import KINDS, read_slices

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.simulation import Simulation, place_hardware, simulate_scan

SIZES = 256, 416
VIEWS_PER_PIXEL, PHOTONS = 1.5, 2e7
METHODS = {"method": "nmar"}, {}, {"prior": "learned"}


def sharp_scans(path: Path, first: int, count: int) -> Iterator[tuple[str, Simulation, np.ndarray]]:
    """Yield a name, a scan and the slice that was scanned, in attenuation."""
    slices = read_slices(path)
    for seed in range(first, first + count):
        image, pixel = slices[np.random.default_rng(seed).integers(len(slices))]
        size = SIZES[seed % 2]
        pixel *= len(image) / size
        image = scipy.ndimage.zoom(np.maximum(image, -1000), size / len(image), order=1)
        image[np.hypot(*(np.indices(image.shape) - (size - 1) / 2)) > size / 2 - 2] = -1000
        implants = place_hardware(KINDS[seed % len(KINDS)], image, pixel, seed)
        views = round(VIEWS_PER_PIXEL * size)
        case = simulate_scan(image, pixel, implants, views=views, beam="flat", photons=PHOTONS, seed=seed)
        name = f"{path.stem}, {size}², {implants[0].metal} {KINDS[seed % len(KINDS)]}"
        yield name, case, case.water * (1 + image / 1000)


def psnr(image: np.ndarray, truth: np.ndarray, metal: np.ndarray) -> float:
    outside = ~scipy.ndimage.binary_dilation(metal > 0)
    return float(20 * np.log10(truth.max() / np.sqrt(np.mean((image - truth)[outside] ** 2))))


def main() -> None:
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:3])
    rows = []
    for number, path in enumerate(sys.argv[3:]):
        for name, case, truth in sharp_scans(Path(path), first + number * count, count):
            results = (reduce_metal_artifacts(case.scan, **own) for own in METHODS)
            rows.append([psnr(result.image.data, truth, case.metal) for result in results])
            print(f"{name:55}", "NMAR {:.1f}  default {:.1f}  trained prior {:.1f}".format(*rows[-1]), flush=True)
    nmar, default, learned = np.mean(rows, axis=0)
    print(f"above NMAR: {default - nmar:.1f} dB by default, and {learned - nmar:.1f} dB with the trained prior")


if __name__ == "__main__":
    main()
