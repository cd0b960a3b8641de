"""How does the default method do against a 3-D NMAR on simulated cone scans with screws, clean and flawed?

Usage: python cone_metal.py VOLUME.npz [FIRST_SEED [COUNT]], with ``hounsfield[slice, row, column]`` and ``spacing``.
The errors are over the body and within 20 mm of the metal. NMAR is also shown after its best TV denoising.
"""

import sys

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from metal import denoised, errors
from random_scans import FLAWS

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.simulation import place_hardware, simulate_scan

SIZE, VIEWS, SLICES, SHOWN = 256, 360, 24, 50


def read_volume(path: str) -> tuple[np.ndarray, float]:
    """Return HU as ``[x, y, z]`` in cubes, and their side."""
    stored = np.load(path)
    volume = stored["hounsfield"][:, ::-1].T.astype("float32")
    spacing = stored["spacing"][::-1]
    side = float(len(volume) * spacing[0] / SIZE)
    return scipy.ndimage.zoom(np.maximum(volume, -1000), spacing / side, order=1, grid_mode=True, mode="nearest"), side


def main() -> None:
    volume, side = read_volume(sys.argv[1])
    first, count = (int(text) for text in [*sys.argv[2:], *("0", "4")[len(sys.argv[2:]) :]])
    figure = Figure(figsize=(16, 4.2 * count), layout="constrained")
    ratios = []
    grid = figure.subplots(2 * count, 4, height_ratios=[3, 1] * count).reshape(count, 2, 4)
    for seed, axes in zip(range(first, first + count), grid, strict=True):
        random = np.random.default_rng(seed)
        start = random.integers(volume.shape[2] - SLICES + 1)
        part = volume[..., start : start + SLICES]
        flaws = [[], list(FLAWS), *([f for f in FLAWS if random.random() < 0.5] for _ in range(2))][seed % 4]
        implants = place_hardware("screws", part, side, seed)
        case = simulate_scan(part, side, implants, views=VIEWS, beam="cone", flaws=flaws, seed=seed)
        nmar, ours = (reduce_metal_artifacts(case.scan, method=name).image.data for name in ("nmar", "tv"))
        images = {"truth": case.reference, "NMAR": nmar, "denoised NMAR": denoised(case, nmar), "ours": ours}
        ratios.append(
            [*errors(case, ours) / errors(case, nmar), *errors(case, ours) / errors(case, images["denoised NMAR"])]
        )
        print(f"{implants[0].metal:9}{' '.join(flaws):37}", end=" ")
        print("of NMAR {:.2f}, near {:.2f}; of denoised NMAR {:.2f}, near {:.2f}".format(*ratios[-1]), flush=True)
        x, y = np.clip(np.argwhere(case.metal > 0.5)[:, :2].mean(axis=0).astype(int), SHOWN, SIZE - SHOWN)
        for (across, along), (label, image) in zip(axes.T, images.items(), strict=True):
            crop = image[x - SHOWN : x + SHOWN, y - SHOWN : y + SHOWN] / case.water
            for ax, cut in (across, crop[..., SLICES // 2]), (along, crop[:, SHOWN]):
                ax.imshow(cut.T, origin="lower", cmap="gray", vmin=0.55, vmax=1.7)
                ax.set_axis_off()
            across.set_title(label)
    print("mean ", np.round(np.mean(ratios, axis=0), 2), "\nworst", np.round(np.max(ratios, axis=0), 2))
    figure.savefig("cone_metal.png", dpi=80)


if __name__ == "__main__":
    main()
