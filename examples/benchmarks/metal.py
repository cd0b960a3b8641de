"""Does the default method beat NMAR on a variety of simulated scans?

Usage: python metal.py [FOLDER of DICOM slices]. Random implants are placed in each slice, or in the drawn pelvis.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.io import read_dicom
from odl_tvmar.simulation import Implant, Simulation, pelvis, simulate_scan

# Per case: each implant's metal and half-axes in mm, and the scanner's settings.
RECIPES = [
    ([("titanium", 14, 14), ("gold", 1.5, 1)], {}),
    ([("cocr", 11, 9), ("steel", 7, 7)], {"photons": 3e5}),
    ([("titanium", 20, 3), ("titanium", 20, 3), ("steel", 2.5, 2.5)], {"kilovolts": 100}),
    ([("amalgam", 4, 3), ("amalgam", 3, 3), ("tantalum", 1.5, 1.5)], {"kilovolts": 140, "photons": 3e6}),
    ([("steel", 15, 3), ("copper", 3, 3)], {"scatter": 0.003}),
    ([("titanium", 9, 6), ("platinum", 1, 1)], {"photons": 1e5}),
]


def cases(folder: Path | None) -> Iterator[tuple[str, Simulation]]:
    images = [read_dicom(path) for path in sorted(folder.glob("*.dcm"))] if folder else []
    # A slice that already has metal has no ground truth.
    objects = [(image.hounsfield, image.pixel_size[0]) for image in images if image.hounsfield.max() < 2500]
    objects.append((pelvis(512), 0.75))
    for seed, (parts, settings) in enumerate(RECIPES * 2):
        (image, pixel), generator = objects[(seed + seed // 6) % len(objects)], np.random.default_rng(seed)
        inside = np.argwhere(scipy.ndimage.distance_transform_edt(image > -300) * pixel > 25)
        places = (generator.choice(inside, len(parts)) - len(image) / 2) * pixel
        implants = [
            Implant(m, *xy, a, b, generator.uniform(0, 180)) for (m, a, b), xy in zip(parts, places, strict=True)
        ]
        yield "+".join(part[0] for part in parts), simulate_scan(image, pixel, implants, seed=seed, **settings)


def main() -> None:
    figure, ratios = Figure(figsize=(18, 15), layout="constrained"), []
    axes = figure.subplots(6, 4).reshape(-1, 2)
    for (name, case), pair in zip(cases(Path(sys.argv[1]) if sys.argv[1:] else None), axes, strict=True):
        baseline, start = reduce_metal_artifacts(case.scan, method="nmar").image.data, time.perf_counter()
        ours, seconds = reduce_metal_artifacts(case.scan).image.data, time.perf_counter() - start
        ratios.append(case.error(ours) / case.error(baseline))
        kept = np.mean(ours[case.metal == case.metal.max()] > 3 * case.water)
        print(
            f"{name:26}{case.error(ours):6.1f} HU  {ratios[-1]:.2f} x NMAR  metal kept {kept:.0%}  {seconds:.0f} s",
            flush=True,
        )
        for ax, label, image in zip(pair, ("NMAR", "tv"), (baseline, ours), strict=True):
            ax.imshow(image[:, 110:-110].T / case.water, origin="lower", cmap="gray", vmin=0.7, vmax=1.4)
            ax.set_title(f"{label}: {name}")
            ax.set_axis_off()
    print(f"error against NMAR: mean {np.mean(ratios):.2f}, worst {np.max(ratios):.2f}")
    figure.savefig("metal.png")


if __name__ == "__main__":
    main()
