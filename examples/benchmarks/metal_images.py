"""How well does reduction work without raw data? Each case becomes an FBP image clipped to twelve bits.

Usage: python metal_images.py FOLDER of .npz cases (sinogram, pixel_size, water, reference, region).
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from odl_tvmar import FilteredBackProjection
from odl_tvmar.io import read_scan
from odl_tvmar.metal import reduce_image_artifacts


def main() -> None:
    paths, figure, ratios = sorted(Path(sys.argv[1]).glob("*.npz")), Figure(figsize=(20, 12), layout="constrained"), []
    for path, axes in zip(paths, figure.subplots(3, 6).T, strict=False):
        case, scan = np.load(path), read_scan(path)
        pixel, reference = float(case["pixel_size"]), 1000 * (case["reference"] / case["water"] - 1)
        image = FilteredBackProjection(scan.operator(len(reference), pixel))(scan.data).data
        images = {"input": np.clip(np.rint(1000 * (image / case["water"] - 1)), -1024, 3071)}
        images |= {
            name: reduce_image_artifacts(images["input"], pixel, method=name).image.data for name in ("nmar", "tv")
        }
        errors = {name: np.sqrt(np.mean((x - reference)[case["region"]] ** 2)) for name, x in images.items()}
        ratios.append(errors["tv"] / errors["nmar"])
        print(
            f"{path.stem:16}",
            *(f"{name} {error:5.1f} HU " for name, error in errors.items()),
            f"{ratios[-1]:.2f}",
            flush=True,
        )
        for ax, (name, x) in zip(axes, images.items(), strict=True):
            ax.imshow(x[110:-110, 60:-60].T, origin="lower", cmap="gray", vmin=-300, vmax=400)
            ax.set_title(f"{path.stem}: {name}")
            ax.set_axis_off()
    print(f"error against image-based NMAR: mean {np.mean(ratios):.2f}, worst {np.max(ratios):.2f}")
    figure.savefig("metal_images.png")


if __name__ == "__main__":
    main()
