"""Scans of clinical slices with photon noise, from a grid twice as fine, for the benchmarks of λ."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from odl_tvmar.io import read_dicom
from odl_tvmar.scan import Scan, ScanGeometry

WATER = 0.02
"""Per mm."""


class Setting(NamedTuple):
    size: int
    views: int
    photons: float
    blur: float
    """Of the noise along the detector, in bins."""


def read_slice(name: str) -> tuple[np.ndarray, float]:
    """Return HU and the width in mm of a DICOM file, or of ``VOLUME.npz:INDEX``."""
    if ".npz:" in name:
        volume = np.load(name.rsplit(":", 1)[0])
        image = volume["hounsfield"][int(name.rsplit(":", 1)[1])]
        return image.astype("float32"), len(image) * float(volume["spacing"][-1])
    image = read_dicom(Path(name))
    return image.hounsfield, len(image.hounsfield) * image.pixel_size[0]


def random_setting(size: int, seed: int) -> Setting:
    random = np.random.default_rng(seed)
    views = round(np.exp(random.uniform(np.log(60), np.log(1000))))
    return Setting(size, views, 10 ** random.uniform(4, 6), float(random.choice([0, 0, 0.5, 0.8])))


def photon_scan(name: str, setting: Setting) -> tuple[Scan, np.ndarray, np.ndarray]:
    """Return the scan, the true image and the body's pixels."""
    (hounsfield, width) = read_slice(name)
    (size, views, photons, blur) = setting
    density = WATER * np.clip(1 + hounsfield / 1000, 0, 3)
    fine = scipy.ndimage.zoom(density, 2 * size / len(density), order=1, grid_mode=True, mode="nearest")
    rays = ScanGeometry((np.arange(views) + 0.5) * np.pi / views, 2 * round(0.72 * size), width / size)
    finer = rays.with_bins(2 * rays.bins)
    radon = Scan(np.zeros(finer.shape), finer).operator(2 * size, width / size / 2, interpolation="joseph")
    mean = photons * np.exp(-radon(fine).data).reshape(*rays.shape, 2).mean(axis=2)
    noise = np.random.default_rng(0).poisson(mean) - mean
    counts = mean + (scipy.ndimage.gaussian_filter1d(noise, blur) if blur else noise)
    truth = fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    scan = Scan(np.log(photons / np.maximum(counts, 1)), rays, "mm", size=size, pixel_size=width / size)
    return scan, truth, scipy.ndimage.binary_fill_holes(truth > WATER / 2)
