"""How much PSNR does lam="auto" lose against the best λ? Usage: python lam.py [FOLDER of DICOM slices]"""

import itertools
import sys
from functools import cache
from pathlib import Path

import numpy as np
import odl
from steps import noisy_scan, shepp_logan

from odl_tvmar import reconstruct
from odl_tvmar.io import read_dicom
from odl_tvmar.simulation import pelvis

SIZE = 128


def loss(image: np.ndarray, views: int, noise: float) -> float:
    """Search downhill over half octaves of λ, and return the gain in dB."""
    radon, data = noisy_scan(image, views, 180, noise)
    lam = reconstruct(radon, data, niter=0).parameters["lam"]

    @cache
    def decibels(step: int) -> float:
        return 10 * np.log10(
            np.mean((reconstruct(radon, data, lam=lam * 2 ** (step / 2), tol=0.01).image.data - image) ** 2)
        )

    best = 0
    while abs(best) < 12 and (better := min((best, best - 1, best + 1), key=decibels)) != best:
        best = better
    return decibels(0) - decibels(best)


def main() -> None:
    space = odl.uniform_discr([-1, -1], [1, 1], (SIZE, SIZE))
    images = {"Shepp-Logan": shepp_logan(SIZE), "pelvis": np.clip(1 + pelvis(SIZE) / 1000, 0, 4)}
    images |= {name: getattr(odl.phantom, name)(space).data for name in ("forbild", "cuboid", "derenzo_sources")}
    for path in sorted(Path(sys.argv[1]).glob("*.dcm")) if sys.argv[1:] else []:
        density = np.clip(1 + read_dicom(path).hounsfield / 1000, 0, 4)
        images[path.stem] = density.reshape(SIZE, -1, SIZE, len(density) // SIZE).mean(axis=(1, 3))
    for name, image in images.items():
        losses = [loss(image, views, noise) for views, noise in itertools.product((30, 180), (0.005, 0.02, 0.08))]
        print(f"{name:20} loses", *(f"{value:.2f}" for value in losses), "dB", flush=True)


if __name__ == "__main__":
    main()
