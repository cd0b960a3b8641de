"""How well are streaks taken out of images, and do gaps and spots stay? No case is from the training's simulator.

Usage: python metal_images.py SLICES.npz ... [--first SEED] [--count N] [--cases FOLDER] [--model-folder FOLDER]

Each file of slices (``hounsfield``, ``spacing``) gets N random scans by `simulate_scan`. FOLDER holds scans from other
simulators, as .npz files with ``sinogram``, ``angles``, ``pixel_size``, ``water``, ``reference`` and ``metal``.
All become FBP images, clipped to twelve bits.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from random_scans import random_scans

from odl_tvmar import FilteredBackProjection
from odl_tvmar.io import read_scan
from odl_tvmar.metal import reduce_image_artifacts

NEAR, BONE = 25, 250
"""In mm from the metal, and in HU."""
GAP_WIDTH, GAP_CONTRAST = 5, -300
SPOT_WIDTH, SPOT_CONTRAST, SPOT_DISTANCE = 8, 40, 20


class Case(NamedTuple):
    name: str
    unclipped: np.ndarray
    reference: np.ndarray
    metal: np.ndarray
    pixel: float


Method = Callable[[np.ndarray, float], np.ndarray]


def clipped(image: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(image), -1024, 3071)


def simulated_cases(path: Path, first: int, count: int) -> Iterator[Case]:
    for name, case in random_scans(path, first, count):
        image = FilteredBackProjection(case.scan.operator())(case.scan.data).data
        in_hounsfield = (1000 * (values / case.water - 1) for values in (image, case.reference))
        yield Case(f"{path.stem}: {name}", *in_hounsfield, case.metal > 0.1, case.scan.grid()[1])


def stored_cases(folder: Path) -> Iterator[Case]:
    for path in sorted(folder.glob("*.npz")):
        case = np.load(path)
        scan = read_scan(path)
        pixel = float(case["pixel_size"])
        image = FilteredBackProjection(scan.operator(len(case["reference"]), pixel))(scan.data).data
        in_hounsfield = (1000 * (values / case["water"] - 1) for values in (image, case["reference"]))
        yield Case(path.stem, *in_hounsfield, case["metal"], pixel)


def lesion(image: np.ndarray, pixel: float, distance: np.ndarray, away: float, width: float, seed: int) -> np.ndarray:
    """Return a disc in tissue whose middle is ``away`` mm from the metal, blurred as a scanner would."""
    is_solid = scipy.ndimage.minimum_filter(image, 5) > -200
    places = np.argwhere((np.abs(distance - away) < pixel) & is_solid)
    if not len(places):
        return np.zeros_like(image)
    x, y = places[np.random.default_rng(seed).integers(len(places))]
    rows, columns = np.indices(distance.shape)
    disc = np.hypot(rows - x, columns - y) * pixel <= width / 2
    return scipy.ndimage.gaussian_filter(disc.astype("float32"), 0.6)


def contrast_kept(case: Case, method: Method, plain: np.ndarray, added: np.ndarray) -> float:
    """Add a lesion to the image before it is clipped, and see how much of it is in the result.

    Only pixels where the input shows it count: what clipping has erased, no method can keep.
    A lesion that comes out stronger counts as 100 %, so that it cannot make up for one that fades.
    """
    before = clipped(case.unclipped + added)
    inside = (np.abs(added) > 0.5 * np.abs(added).max()) & (before > -1024) & (before < 3071) & ~case.metal
    if inside.sum() < 5:
        return np.nan
    return min(float(np.mean((method(before, case.pixel) - plain)[inside]) / np.mean(added[inside])), 1.0)


def score(case: Case, method: Method, seed: int, has_lesions: bool = True) -> tuple[np.ndarray, list[float]]:
    """Return the result, and its error ratio, the Dice of its bone, and the contrast kept of a gap and of a spot."""
    before = clipped(case.unclipped)
    reference = clipped(case.reference)
    after = method(before, case.pixel)
    distance = scipy.ndimage.distance_transform_edt(~case.metal) * case.pixel
    near = (distance > 2 * case.pixel) & (distance < NEAR)
    ratio = np.linalg.norm((after - reference)[near]) / np.linalg.norm((before - reference)[near])
    found, bone = (near & (image > BONE) for image in (after, reference))
    dice = 2 * np.sum(found & bone) / (found.sum() + bone.sum()) if bone.sum() > 50 else np.nan
    if not has_lesions:
        return after, [ratio, dice, np.nan, np.nan]
    gap = GAP_CONTRAST * lesion(case.reference, case.pixel, distance, GAP_WIDTH / 2 + case.pixel, GAP_WIDTH, seed)
    spot = SPOT_CONTRAST * (-1) ** seed * lesion(case.reference, case.pixel, distance, SPOT_DISTANCE, SPOT_WIDTH, seed)
    return after, [ratio, dice, *(contrast_kept(case, method, after, added) for added in (gap, spot))]


def reduced(image: np.ndarray, pixel: float, **options: object) -> np.ndarray:
    return reduce_image_artifacts(image, pixel, **options).image.data


def report(cases: list[Case], method: Method, figure_path: str, has_lesions: bool = True) -> None:
    figure = Figure(figsize=(24, 2.7 * -(-len(cases) // 3)), layout="constrained")
    panels = figure.subplots(-(-len(cases) // 3), 9).reshape(-1, 3)
    rows = []
    for seed, (case, axes) in enumerate(zip(cases, panels, strict=False)):
        after, row = score(case, method, seed, has_lesions)
        rows.append(row)
        print(f"{case.name[:70]:70} error {row[0]:.2f}  Dice {row[1]:.2f}  gap {row[2]:.0%}  spot {row[3]:.0%}")
        middle = np.argwhere(case.metal)[0]
        box = tuple(slice(max(index - 70, 0), index + 90) for index in middle)
        for ax, image in zip(axes, (case.unclipped, after, case.reference), strict=True):
            ax.imshow(image[box].T, origin="lower", cmap="gray", vmin=-400, vmax=900)
            ax.set_axis_off()
        axes[1].set_title(f"{seed}: {row[0]:.2f}")
    error, dice, gap, spot = np.nanmean(rows, axis=0)
    print(f"error {error:.3f} (worst {np.max(rows, axis=0)[0]:.2f})  Dice {dice:.3f}  gap {gap:.0%}  spot {spot:.0%}")
    figure.savefig(figure_path, dpi=80)


def parser_of_cases() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser()
    parser.add_argument("slices", type=Path, nargs="*")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=5)
    parser.add_argument("--cases", type=Path)
    return parser


def chosen_cases(given: argparse.Namespace) -> list[Case]:
    cases = list(stored_cases(given.cases)) if given.cases else []
    for number, path in enumerate(given.slices):
        cases += simulated_cases(path, given.first + number * given.count, given.count)
    return cases


def main() -> None:
    parser = parser_of_cases()
    parser.add_argument("--method", default="learned")
    parser.add_argument("--model-folder")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = chosen_cases(given)
    report(cases, partial(reduced, method=given.method, model_folder=given.model_folder), "metal_images.png")


if __name__ == "__main__":
    main()
