"""How do both default methods do on random simulated scans, clean and flawed?

Usage: python metal.py [SOURCE [FIRST_SEED [COUNT]]], with SOURCE as in ``random_scans.read_slices``.
From the sinogram, the baseline is NMAR after its best TV denoising, so that smoothing alone gains nothing. From the
FBP image clipped to twelve bits, it is that image.
"""

import sys
from pathlib import Path

import numpy as np
import odl
from matplotlib.figure import Figure
from random_scans import random_scans, regions

from odl_tvmar import FilteredBackProjection, reconstruct, reduce_metal_artifacts
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.simulation import Simulation

DENOISING = 0.004, 0.012, 0.035
"""Values of λ, in water."""
SHOWN = 80
"""Pixels to each side of the metal."""


def errors(case: Simulation, image: np.ndarray) -> np.ndarray:
    return np.array([np.sqrt(np.mean((image - case.reference)[where] ** 2)) for where in regions(case)])


def denoised(case: Simulation, image: np.ndarray) -> np.ndarray:
    identity = odl.IdentityOperator(odl.rn(image.shape, "float32"))
    tries = [image, *(reconstruct(identity, image, lam=lam * case.water, niter=15).image.data for lam in DENOISING)]
    return min(tries, key=lambda x: errors(case, x)[0])


def images_of(case: Simulation) -> dict[str, np.ndarray]:
    radon = case.scan.operator()
    nmar, ours = (reduce_metal_artifacts(radon, case.scan, method=name).image.data for name in ("nmar", "tv"))
    clipped = np.clip(1000 * (FilteredBackProjection(radon)(case.scan.data).data / case.water - 1), -1024, 3071)
    restored = reduce_image_artifacts(clipped, case.scan.grid()[1]).image.data
    from_image = {"clipped FBP": case.water * (1 + clipped / 1000), "restored": case.water * (1 + restored / 1000)}
    return {"truth": case.reference, "NMAR": denoised(case, nmar), "ours": ours, **from_image}


def main() -> None:
    source = Path(sys.argv[1]) if sys.argv[1:] else None
    first, count = (int(text) for text in [*sys.argv[2:], *("0", "15")[len(sys.argv[2:]) :]])
    figure = Figure(figsize=(20, 2.1 * -(-count // 2)), layout="constrained")
    rows = []
    axes = figure.subplots(-(-count // 2), 10).reshape(-1, 5)
    for (name, case), row in zip(random_scans(source, first, count), axes, strict=False):
        images = images_of(case)
        wrong = {key: errors(case, image) for key, image in images.items()}
        rows.append([*wrong["ours"] / wrong["NMAR"], *wrong["restored"] / wrong["clipped FBP"]])
        print(f"{name:60}", "sinogram: body {:.2f}, near {:.2f}; image: {:.2f}, {:.2f}".format(*rows[-1]), flush=True)
        pieces = np.argwhere(case.metal > 0)
        x, y = np.clip(pieces[len(pieces) // 2], SHOWN, len(case.metal) - SHOWN)
        for ax, (label, image) in zip(row, images.items(), strict=True):
            crop = image[x - SHOWN : x + SHOWN, y - SHOWN : y + SHOWN]
            ax.imshow(crop.T / case.water, origin="lower", cmap="gray", vmin=0.55, vmax=1.7)
            ax.set_title(name[:22] if label == "truth" else label)
            ax.set_axis_off()
    print("mean ", np.round(np.mean(rows, axis=0), 2), "\nworst", np.round(np.max(rows, axis=0), 2))
    figure.savefig("metal.png", dpi=85)


if __name__ == "__main__":
    main()
