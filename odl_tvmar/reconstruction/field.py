"""An extended field of view, for objects that reach beyond the image or the detector.

Whatever lies outside the grid still attenuates rays. A reconstruction that cannot put it anywhere piles it up on the
image's rim. So the grid is widened, the views are continued past the detector, and the result is cut back.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

from ..arrays import Element, to_numpy
from ..operators import RadonTransform
from ..operators.radon import quickest
from ..operators.redundancy import ray_offsets, short_end
from ..options import whole_number
from .truncation import RIM, continued, is_interior, wider_geometry, without_exterior

_GUESS_WEIGHT = 0.01
"""Of a continued ray, against a measured one."""
_ATTENUATING = 0.04
"""The share of a typical ray's value above which a ray is taken to have met something."""


def needed_margin(radon: odl.Operator, sinogram: np.ndarray) -> int:
    """Return how many pixels the image lacks on each side to hold the object; zero if it lacks none."""
    space, detector = radon.domain, radon.geometry.det_partition
    sample = sinogram[:: len(sinogram) // 128 + 1]
    level = _ATTENUATING * float(np.percentile(sample, 90))
    if level <= 0 or sinogram.shape[1] < 4 * RIM or not detector.is_uniform:
        return 0
    # Means over a few bins, so that noise does not count as an object.
    blocks = sinogram.shape[1] // RIM * RIM
    chords = to_numpy(quickest(radon)(space.one()))[:, :blocks]
    missing = (chords <= 0.02 * min(space.domain.extent)).reshape(len(sinogram), -1, RIM).all(axis=2)
    means = sinogram[:, :blocks].reshape(len(sinogram), -1, RIM).mean(axis=2)
    level = max(level, 2 * float(np.median(np.abs(np.diff(sample, 2)))))
    ends = [np.mean(side.mean(axis=1) > level) > 0.05 for side in (sinogram[:, :RIM], sinogram[:, -RIM:])]
    if (end := short_end(radon.geometry)) is not None:
        ends[end] = False
    if not any(ends) and np.mean(np.any(missing & (means > level), axis=1)) <= 0.02:
        return 0

    extra = sinogram.shape[1] // 4
    whole = np.hstack([continued(sinogram[:, ::-1], extra)[:, ::-1], sinogram, continued(sinogram, extra)])
    positions = detector.coord_vectors[0][0] + detector.cell_sides[0] * (np.arange(whole.shape[1]) - extra)
    reached = np.abs(ray_offsets(radon.geometry, positions, space.domain.mid_pt))[np.mean(whole > level, axis=0) > 0.02]
    lacking = (reached.max(initial=0) - min(space.domain.extent) / 2) / min(space.cell_sides)
    most = max(space.shape) // (4 if is_interior(sinogram) else 1)
    if isinstance(radon.geometry, tomo.FanBeamGeometry):
        room = 0.65 * radon.geometry.src_radius - np.abs(space.domain.corners() - radon.geometry.translation).max()
        most = min(most, int(room / max(space.cell_sides)))
    return max(min(math.ceil(lacking / 8 + 0.5) * 8, most), 0)


def _widened(radon: odl.Operator, margin: int) -> tuple[odl.Operator, tuple[int, int]]:
    space, detector, step = radon.domain, radon.geometry.det_partition, margin * radon.domain.cell_sides
    wide = odl.uniform_discr(space.min_pt - step, space.max_pt + step, np.add(space.shape, 2 * margin), space.dtype)
    offsets = ray_offsets(radon.geometry, detector.cell_boundary_vecs[0], space.domain.mid_pt)
    lacking = (min(wide.domain.extent) / 2 - np.abs(offsets[[0, -1]])) / np.abs(np.diff(offsets)).min()
    counts = np.clip(np.ceil(lacking), 0, detector.size // 4).astype(int)
    if (end := short_end(radon.geometry)) is not None:
        counts[end] = 0
    extra = int(counts[0]), int(counts[1])
    options = [
        getattr(radon, name) for name in ("impl", "interpolation", "oversample") if isinstance(radon, RadonTransform)
    ]
    return RadonTransform(wide, wider_geometry(radon.geometry, extra), *options), extra


class Field:
    """A ray transform with ``margin`` more pixels on each side, and the way between its arrays and the original's.

    ``extend`` is a margin in pixels, or ``True`` for as much as the sinogram shows to be needed.
    """

    def __init__(self, radon: odl.Operator, sinogram: np.ndarray, extend: bool | int) -> None:
        if extend is True:
            self.margin = needed_margin(radon, sinogram) if hasattr(radon, "geometry") else 0
        else:
            self.margin = 0 if extend is False else whole_number("extend", extend)
        self._original, self.radon, self._extra = radon, radon, (0, 0)
        if self.margin:
            if not hasattr(radon, "geometry"):
                raise TypeError("`extend` needs an operator with a geometry")
            known = vars(radon).setdefault("_odl_tvmar_widened", {})
            if self.margin not in known:
                known[self.margin] = _widened(radon, self.margin)
            self.radon, self._extra = known[self.margin]

    def sinogram(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the data for the wide grid."""
        if not any(self._extra):
            return sinogram
        if is_interior(sinogram):
            return without_exterior(self.radon, self._original.geometry, sinogram, self._extra)
        sides = zip((sinogram[:, ::-1], sinogram), self._extra, strict=True)
        left, right = (np.minimum(np.linspace(4, 0, count), 1) * continued(side, count) for side, count in sides)
        return np.hstack([left[:, ::-1], sinogram, right], dtype=sinogram.dtype)

    def rays(self, array: Any, fill: float = 0) -> Any:
        """Pad an array with an entry for each ray."""
        return None if array is None else np.pad(array, ((0, 0), self._extra), constant_values=fill)

    def weights(self, weights: np.ndarray) -> np.ndarray:
        return self.rays(weights, _GUESS_WEIGHT * float(np.median(weights)))

    def pixels(self, array: Any, fill: float = 0) -> Any:
        """Pad an array with an entry for each pixel."""
        return None if array is None else np.pad(array, self.margin, constant_values=fill)

    def crop_rays(self, array: np.ndarray) -> np.ndarray:
        return array[:, self._extra[0] : array.shape[1] - self._extra[1]]

    def crop_pixels(self, array: np.ndarray) -> np.ndarray:
        return array[tuple(slice(self.margin, n - self.margin) for n in array.shape)]

    def cropping(self, callback: Callable[[Element], object] | None) -> Callable[[Element], object] | None:
        """Return a callback for wide images that hands them on cut back."""
        return callback if callback is None or not self.margin else lambda image: callback(self.image(image))

    def image(self, image: Any) -> Element:
        """Return an image of the wide grid as an element of the original one."""
        space = self._original.domain
        return space.element(np.array(self.crop_pixels(to_numpy(image)), dtype=space.dtype_identifier, order="C"))
