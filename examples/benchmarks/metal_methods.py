"""The error of each method, in HU, beside those of an independent FBP, linear interpolation and NMAR.

Usage: python metal_methods.py FOLDER of .npz cases (sinogram, pixel_size, water, reference, region, rmse_*).
"""

import sys
from pathlib import Path

import numpy as np

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.io import read_scan


def main() -> None:
    for path in sorted(Path(sys.argv[1]).glob("*.npz")):
        case = np.load(path)
        scan = read_scan(path)
        radon = scan.operator(len(case["reference"]), float(case["pixel_size"]))
        errors = {f"their {name}": float(case[f"rmse_{name}"]) for name in ("fbp", "li", "nmar")}
        for method in "li", "nmar", "thesis", "tv":
            misfit = reduce_metal_artifacts(radon, scan, method=method).image.data - case["reference"]
            errors[method] = 1000 / case["water"] * np.sqrt(np.mean(misfit[case["region"]] ** 2))
        print(f"{path.stem:16}", *(f"{name} {error:5.1f} " for name, error in errors.items()), flush=True)


if __name__ == "__main__":
    main()
