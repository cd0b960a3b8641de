"""Objects that are no discs or bodies, as sinograms. Each has features that a repair might take for a flaw."""

import numpy as np
import scipy.ndimage

from odl_tvmar.scan import ScanGeometry

BINS = 128


def _boxes(boxes, degrees, **fan):
    """Return exact integrals of rectangles: value, centre, half sides, and angle."""
    rays = ScanGeometry(np.radians(degrees), BINS, **fan).with_bins(3 * BINS)
    beta, s = rays.angles[:, None], (np.arange(rays.bins) - rays.axis_bin) * rays.bin_width
    along = np.exp(1j * beta)
    start = s * along if not fan else -1j * rays.source_origin * along
    heading = 1j * along + 0 * s if not fan else (1j * rays.source_detector + s) * along
    heading = heading / abs(heading)
    total = 0
    for value, centre, (width, height), angle in boxes:
        p, d = (start - centre) * np.exp(-1j * angle), heading * np.exp(-1j * angle) + 1e-12 + 1e-12j
        across = np.sort([(-width - p.real) / d.real, (width - p.real) / d.real], axis=0)
        down = np.sort([(-height - p.imag) / d.imag, (height - p.imag) / d.imag], axis=0)
        total = total + value * np.maximum(np.minimum(across[1], down[1]) - np.maximum(across[0], down[0]), 0)
    return total.reshape(len(degrees), BINS, 3).mean(axis=2)


def _tube(value, radius, wall, centre=0j):
    corners = np.exp(2j * np.pi * np.arange(90) / 90)
    return [(value, centre + radius * corner, (wall / 2, np.pi * radius / 90), np.angle(corner)) for corner in corners]


def _grains(random, count, size, value):
    places = 45 * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    return [(value, place, size * random.uniform(0.5, 1.5, 2), random.uniform(0, 3)) for place in places]


SHAPES = {
    "foil": lambda r: [(0.05, r.normal(0, 3) * 1j, (45, 0.4), r.choice([0, r.uniform(0, 3)]))],
    "plate": lambda r: [(0.04, r.normal(0, 5) + 0j, (50, 3), r.choice([0, r.uniform(0, 3)]))],
    "wide plate": lambda r: [(0.03, 2j, (200, 4), r.choice([0, r.uniform(0, 3)]))],
    "laminate": lambda r: [(0.03, 1j * y, (40, 1.1), 0) for y in np.arange(-18, 19, 3.0) + r.random()],
    "cracked block": lambda r: [(0.03, 0j, (36, 30), 0), (-0.03, 7j * r.random(), (36, 0.5), 0)],
    "wire": lambda r: [(0.5, r.uniform(0, 40) + 0j, (0.5, 0.5), 0)],
    "grains": lambda r: _grains(r, 12, 0.7, 0.3),
    "fibres": lambda r: _grains(r, 300, 0.6, 0.1),
    "grid": lambda r: [(0.03, x * 1j**k, (0.6, 36), k * np.pi / 2) for x in range(-36, 37, 9) for k in (0, 1)],
    "pipe": lambda r: _tube(0.08, r.uniform(30, 56), r.uniform(1, 6)),
    "pipe with a sample": lambda r: _tube(0.03, 58, 2) + _grains(r, 6, 6, 0.02),
    "square over the ends": lambda r: [(0.01, 0j, (52, 52), r.uniform(0, 1))],
    "orbiting bar": lambda r: [(0.02, 75 + 0j, (8, 8), 0), (0.02, 0j, (12, 9), 1)],
}


def sinogram_of(name, seed, degrees, fringes=0.0, photons=2e4, **fan):
    """``fringes`` is the strength of phase contrast, which makes light brighter than the open beam beside edges."""
    random = np.random.default_rng(seed)
    clean = _boxes(SHAPES[name](random), degrees, **fan)
    clean -= fringes * scipy.ndimage.gaussian_filter1d(clean, 0.7, axis=1, order=2, truncate=8)
    return np.log(photons / np.maximum(random.poisson(photons * np.exp(-clean)), 0.5)).astype("float32")
