"""What real scans have and no image explains. Each flaw changes the share of light that reaches the detector."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import scipy.ndimage

from ..options import one_of
from ..scan import ScanGeometry
from .ellipses import Ellipse, project_ellipses

Random = np.random.Generator
Flaw = Callable[[np.ndarray, ScanGeometry, Random], np.ndarray]
_ROW_SPREAD = 60.0
"""In mm."""


def _motion(light: np.ndarray, rays: ScanGeometry, random: Random) -> np.ndarray:
    """The body drifts to and fro along a line, by up to a millimetre."""
    time = np.linspace(0, 1, len(light))
    travel = random.uniform(0.4, 1.0) * np.cos(2 * np.pi * (random.uniform(0.5, 2) * time + random.random()))
    shifts = travel * np.cos(rays.angles - random.uniform(0, np.pi)) / rays.resolution
    views, bins = np.indices(light.shape)
    return np.exp(
        scipy.ndimage.map_coordinates(np.log(light), [views, bins - shifts[:, None]], order=1, mode="nearest")
    )


def _outside(light: np.ndarray, rays: ScanGeometry, random: Random) -> np.ndarray:
    """Tubes and rests lie beyond the field of view, so that only some views see them."""
    reach = rays.field_width / 2
    furthest = 2 * reach if rays.beam == "parallel" else max(0.7 * rays.source_origin, 1.2 * reach)
    things = []
    for _ in range(4):
        place = random.uniform(1.15 * reach, furthest) * np.exp(2j * np.pi * random.random())
        radius = random.uniform(5, 35)
        things.append(Ellipse(random.uniform(0.05, 0.2) / (2 * radius), (place.real, place.imag), (radius, radius)))
    return light * np.exp(-project_ellipses(things, rays.to_odl()))


def _scatter(light: np.ndarray, rays: ScanGeometry, random: Random) -> np.ndarray:
    """A ray scatters in proportion to its light and its depth, into a wide kernel with long tails."""
    places = np.arange(rays.bins) * rays.resolution
    kernel = 1 / (1 + ((places[:, None] - places) / random.uniform(60, 140)) ** 2)
    source = light * np.maximum(-np.log(light), 0)
    return light + random.uniform(0.003, 0.012) * source @ (kernel / kernel.sum(axis=0).max())


def _halo(light: np.ndarray, rays: ScanGeometry, random: Random) -> np.ndarray:
    """Bins leak into their neighbours, and a little of the beam starts away from the focal spot."""
    leak = random.uniform(0.05, 0.15)
    off_focal = random.uniform(0.01, 0.03)
    width = random.uniform(5, 15)
    light = scipy.ndimage.convolve1d(light, [leak, 1 - 2 * leak, leak])
    return light + off_focal * (scipy.ndimage.gaussian_filter1d(light, width / rays.resolution) - light)


def _flicker(light: np.ndarray, rays: ScanGeometry, random: Random) -> np.ndarray:
    """The tube's output varies by 1 % from view to view, and the bins' gains by 0.1 %."""
    return light * random.normal(1, 0.01, (len(light), 1)) * random.normal(1, 0.001, rays.bins)


FLAWS: dict[str, Flaw] = {
    "motion": _motion,
    "outside": _outside,
    "scatter": _scatter,
    "halo": _halo,
    "flicker": _flicker,
}
"""In the order in which they act."""


def _on_panel(flaw: Flaw, light: np.ndarray, rays: ScanGeometry, random: Random) -> np.ndarray:
    """Give all rows of ``[angle, bin, row]`` the same flaw. Scatter also spreads from row to row."""
    seed = random.integers(2**32)
    rows = [flaw(light[..., row], rays, np.random.default_rng(seed)) for row in range(light.shape[2])]
    if flaw is not _scatter:
        return np.stack(rows, axis=2)
    return light + scipy.ndimage.gaussian_filter1d(np.stack(rows, axis=2) - light, _ROW_SPREAD / rays.resolution)


def with_flaws(light: np.ndarray, rays: ScanGeometry, flaws: Collection[str], random: Random) -> np.ndarray:
    wanted = {one_of("flaws", name, FLAWS) for name in ([flaws] if isinstance(flaws, str) else flaws)}
    for name, flaw in FLAWS.items():
        if name in wanted:
            light = (flaw if light.ndim == 2 else partial(_on_panel, flaw))(np.maximum(light, 1e-30), rays, random)
    return light
