"""Test objects."""

import numpy as np
import odl
import scipy.ndimage

from ..arrays import Space
from ..scan.scan import square_grid
from .ellipses import Ellipse, coverage


def shepp_logan(space: Space) -> list[Ellipse]:
    """Return the ellipses of the modified Shepp-Logan phantom, fitted into the space."""
    radius = float(min(space.domain.extent)) / 2
    middle = space.domain.mid_pt
    return [
        Ellipse(value, (middle[0] + x * radius, middle[1] + y * radius), (a * radius, b * radius), angle)
        for value, a, b, x, y, angle in odl.phantom.transmission.shepp_logan_ellipsoids(2, modified=True)
    ]


# Painted in order; lengths are in mm and values in HU. Each entry is also painted mirrored in x.
_PELVIS = [
    Ellipse(-100, (0, 0), (172, 112)),
    Ellipse(50, (92, -38), (62, 44), 0.45),
    Ellipse(50, (92, 34), (46, 36), -0.3),
    Ellipse(50, (26, 82), (24, 10), -0.1),
    Ellipse(45, (50, -2), (12, 40), -0.1),
    Ellipse(900, (72, -6), (19, 44), -0.12),
    Ellipse(260, (72, -6), (15, 39), -0.12),
    Ellipse(70, (90, 4), (27, 27)),
    Ellipse(750, (92, 4), (23, 23)),
    Ellipse(300, (92, 4), (20, 20)),
    Ellipse(850, (28, 58), (24, 8), -0.45),
    Ellipse(240, (28, 58), (20, 5), -0.45),
    Ellipse(800, (0, -78), (22, 10)),
    Ellipse(220, (0, -78), (18, 7)),
    Ellipse(190, (66, 60), (5, 5)),
    Ellipse(110, (54, 66), (6, 5)),
    Ellipse(55, (0, 18), (34, 27)),
    Ellipse(5, (0, 19), (30, 23)),
    Ellipse(60, (0, -20), (19, 12)),
    Ellipse(40, (0, -49), (14, 12)),
    Ellipse(-1000, (0, -47), (8, 6)),
]
PELVIS_WIDTH = 384.0
"""In mm."""


def pelvis(size: int = 512) -> np.ndarray:
    """Return a drawn pelvis in HU, `PELVIS_WIDTH` across, with fat, muscle, bladder, vessels, gas and textured bone."""
    space = square_grid(size, PELVIS_WIDTH / size)
    image = np.full(space.shape, -1000.0)
    for ellipse in _PELVIS:
        shares = coverage(ellipse, space)
        image += np.maximum(shares, shares[::-1]) * (ellipse.value - image)
    grain = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(192, 192)), 1.0)
    grain = scipy.ndimage.zoom(grain / grain.std(), size / 192, order=3, grid_mode=True, mode="reflect")
    image += grain * np.interp(image, [-500, -100, 100, 220], [0, 5, 5, 40])
    return scipy.ndimage.gaussian_filter(image, 0.6 * size / PELVIS_WIDTH).astype(np.float32)
