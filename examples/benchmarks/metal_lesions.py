"""Do a gap beside the metal and a faint spot stay in a reconstruction from raw data?

Usage: python metal_lesions.py SLICES.npz ... [--first SEED] [--count N] [--prior learned] [--model-folder FOLDER]

Each scan is simulated with and without the lesions of ``metal_images.py``, so starved rays do not show them.
"""

import warnings

import numpy as np
import scipy.ndimage
from metal_images import GAP_CONTRAST, GAP_WIDTH, SPOT_CONTRAST, SPOT_DISTANCE, SPOT_WIDTH, lesion, parser_of_cases
from random_scans import Slice, random_setup, read_slices, regions

from odl_tvmar import FilteredBackProjection, reduce_metal_artifacts


def score(slices: list[Slice], seed: int, **options: object) -> tuple[str, np.ndarray]:
    """Return a name, and the near error in HU and the gap's and the spot's contrast, as ``[method, figure]``."""
    name, anatomy, pixel, simulate = random_setup(slices, seed)
    plain = simulate(anatomy)
    distance = scipy.ndimage.distance_transform_edt(plain.metal <= 0.1) * pixel
    gap = GAP_CONTRAST * lesion(anatomy, pixel, distance, GAP_WIDTH / 2 + pixel, GAP_WIDTH, seed)
    spot = SPOT_CONTRAST * (-1) ** seed * lesion(anatomy, pixel, distance, SPOT_DISTANCE, SPOT_WIDTH, seed)
    marked = simulate(anatomy + gap + spot)
    radon = plain.scan.operator()
    methods = (
        lambda scan: FilteredBackProjection(radon)(scan.data),
        lambda scan: reduce_metal_artifacts(radon, scan, method="nmar").image,
        lambda scan: reduce_metal_artifacts(radon, scan, **options).image,
    )
    places = [(np.abs(added) > np.abs(added).max() / 2) & (distance > 0) for added in (gap, spot)]
    true_change = marked.reference - plain.reference
    rows = []
    for method in methods:
        without, with_lesions = (method(case.scan).data for case in (plain, marked))
        wrong = (without - plain.reference)[regions(plain)[1]]
        kept = [(with_lesions - without)[place].mean() / true_change[place].mean() for place in places]
        rows.append([1000 / plain.water * np.sqrt(np.mean(wrong**2)), *np.clip(kept, 0, 1)])
    return name, np.array(rows)


def main() -> None:
    parser = parser_of_cases()
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--model-folder")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    scores = []
    for number, path in enumerate(given.slices):
        slices = read_slices(path)
        first = given.first + number * given.count
        for seed in range(first, first + given.count):
            name, rows = score(slices, seed, prior=given.prior, model_folder=given.model_folder)
            scores.append(rows)
            print(f"{name:60}", "error {:.0f} HU  gap {:.0%}  spot {:.0%}".format(*rows[-1]), flush=True)
    for label, means in zip(("FBP", "NMAR", "ours"), np.nanmean(scores, axis=0), strict=True):
        print(f"{label:5}", "error {:.0f} HU  gap {:.0%}  spot {:.0%}".format(*means))


if __name__ == "__main__":
    main()
