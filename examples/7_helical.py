"""# 7. A helical scan

A helical scanner never measures one plane. How do you get the slice at z = 0 from its frames?

The simple method pretends that the detector's rows are parallel fans. Advanced single-slice rebinning (ASSR) picks
rays near planes that follow the helix, and interpolates between their images. For a scanner's `.ptr` file,
`read_scan` does these steps.
"""

import numpy as np
from plots import error, show

from odl_tvmar import FilteredBackProjection
from odl_tvmar.scan import HelicalScan, ScanGeometry, extract_slices, rebin_assr

SOURCE, ROWS, ROW_WIDTH, FEED = 595.0, 48, 1.6, 75.0
# Flat ellipsoids, as centre and half-axes in mm. Their rims change quickly along z, which is what makes this hard.
DISCS = [((0, 0, 0), (150, 110, 900)), ((70, 30, 5), (40, 40, 9)), ((-70, -30, -5), (45, 30, 8))]


def frame(angle: float, fan_angles: np.ndarray) -> np.ndarray:
    source = np.array([SOURCE * np.sin(angle), -SOURCE * np.cos(angle), FEED * angle / (2 * np.pi)])
    rises = (np.arange(ROWS)[:, None] - (ROWS - 1) / 2) * ROW_WIDTH / SOURCE
    rays = np.stack(np.broadcast_arrays(-np.sin(angle - fan_angles), np.cos(angle - fan_angles), rises), axis=-1)
    total = np.zeros(rays.shape[:2])
    for centre, axes in DISCS:
        p = (source - centre) / axes
        d = rays / axes
        a = np.sum(d * d, axis=-1)
        b = d @ p
        total += 2 * np.sqrt(np.maximum(b * b - a * (p @ p - 1), 0)) / a * np.linalg.norm(rays, axis=-1)
    return total


def main(size: int = 192) -> dict[str, float]:
    angles = np.arange(-2 * size, 2 * size) * np.pi / size / 1.5
    pixel = 340 / size
    fan = ScanGeometry([0], 2 * size, 360 / size, beam="curved", source_origin=SOURCE, source_detector=1085.6)
    frames = np.array([frame(angle, fan.fan_angles(np.arange(fan.bins))) for angle in angles], np.float32)
    helix = HelicalScan(
        lambda a, b: frames[a:b], fan.over_many_turns(angles), FEED * angles / (2 * np.pi), ROWS, ROW_WIDTH
    )

    simple = extract_slices(helix, heights=[0])
    tilted = rebin_assr(helix, heights=[0])
    fbp = FilteredBackProjection(tilted.operator(size, pixel))
    images = {
        "simple": FilteredBackProjection(simple.operator(size, pixel))(simple[0].data),
        "ASSR": tilted.planes.to_axial(np.array([fbp(tilted[n].data).data for n in range(len(tilted))]), pixel)[0],
    }
    x, y = fbp.range.meshgrid
    truth = sum(((x - c[0]) / a[0]) ** 2 + ((y - c[1]) / a[1]) ** 2 + (c[2] / a[2]) ** 2 < 1 for c, a in DISCS)
    show("7_helical", "One slice from a wide cone", {"truth": truth, **images}, (0.5, 2.2))
    return {name: error(image, truth) for name, image in images.items()}


if __name__ == "__main__":
    print(main())

# %%
# **Exercise.** Make the detector's rows a quarter as high, and the table as much slower. How much of ASSR's lead is
# left?
