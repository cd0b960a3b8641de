"""Random simulated scans of clinical slices, for the metal benchmarks."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage

from odl_tvmar.io import read_dicom
from odl_tvmar.simulation import Simulation, pelvis, place_hardware, simulate_scan

KINDS = "stems", "screws", "cup", "fillings", "clips"
FLAWS = "motion", "outside", "scatter", "halo", "flicker"
Slice = tuple[np.ndarray, float]


def read_slices(source: Path | None) -> list[Slice]:
    """Read a folder of DICOM slices, or an .npz with ``hounsfield[slice, row, column]`` and ``spacing``."""
    if source is None:
        return [(pelvis(512), 0.75)]
    if source.suffix == ".npz":
        volume = np.load(source)
        return [(image[::-1].T.astype("float32"), float(volume["spacing"][-1])) for image in volume["hounsfield"]]
    images = [read_dicom(path) for path in sorted(source.glob("*.dcm"))]
    # A slice that already has metal has no ground truth.
    return [(np.maximum(i.hounsfield, -1000), i.pixel_size[0]) for i in images if i.hounsfield.max() < 2500]


def random_setup(
    slices: list[Slice], seed: int, shrink: int = 1
) -> tuple[str, np.ndarray, float, Callable[[np.ndarray], Simulation]]:
    """Return a name, a slice, its pixel size, and its scanner. A third are clean, and a third have a fan beam."""
    random = np.random.default_rng(seed)
    image, pixel = slices[random.integers(len(slices))]
    image = scipy.ndimage.zoom(image, 1 / shrink, order=1)
    pixel = pixel * shrink
    kind = KINDS[seed % len(KINDS)]
    flaws = [] if seed % 3 == 0 else [f for f in FLAWS if random.random() < 0.5]
    beam = str(random.choice(["parallel", "parallel", "parallel", "parallel", "flat", "curved"]))
    implants = place_hardware(kind, image, pixel, seed)
    tube = {"kilovolts": int(random.choice([100, 120, 140])), "photons": 10 ** random.uniform(5.3, 6.3)}
    views = (720 if beam == "parallel" else 900) // shrink
    name = " ".join([implants[0].metal, kind, beam, *flaws])
    options = {"views": views, "beam": beam, "flaws": flaws, "seed": seed, **tube}
    return name, image, pixel, partial(simulate_scan, pixel_size=pixel, implants=implants, **options)


def random_scan(slices: list[Slice], seed: int, shrink: int = 1) -> tuple[str, Simulation]:
    name, image, _, simulate = random_setup(slices, seed, shrink)
    return name, simulate(image)


def random_scans(source: Path | None, first: int, count: int) -> Iterator[tuple[str, Simulation]]:
    slices = read_slices(source)
    for seed in range(first, first + count):
        try:
            yield random_scan(slices, seed)
        except ValueError as error:
            print(f"seed {seed} is left out: {error}")


def regions(case: Simulation) -> tuple[np.ndarray, np.ndarray]:
    """Return the body without the metal and two pixels around it, and its part within 20 mm of the metal."""
    distance = scipy.ndimage.distance_transform_edt(case.metal == 0)
    solid = scipy.ndimage.binary_fill_holes(case.reference > 0.5 * case.water, axes=(0, 1))
    # Only the largest piece: where the table runs off the detector, the reference has a bright rim that is no anatomy.
    pieces = scipy.ndimage.label(solid)[0]
    body = (pieces == np.argmax(np.bincount(pieces[solid]))) & (distance > 2)
    return body, body & (distance * case.scan.grid()[1] < 20)
