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
from ..operators.geometry import Geometry, fan_rays
from ..options import whole_number

_GUESS_WEIGHT = 0.01
"""Of a continued ray, against a measured one."""
_ATTENUATING = 0.04
"""The share of a typical ray's value above which a ray is taken to have met something."""
_RIM = 6


def _offsets(geometry: Geometry, positions: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the signed distance from ``centre`` of the first view's rays through these detector positions."""
    if isinstance(geometry, tomo.Parallel2dGeometry):
        angle = geometry.angles[0]
        return positions + (geometry.det_refpoint(angle) - centre) @ geometry.det_axis(angle)
    sources, rays = fan_rays(geometry, positions)
    (x, y), rays = sources[0] - centre, rays[0]
    return (x * rays[:, 1] - y * rays[:, 0]) / np.linalg.norm(rays, axis=1)


def _continued(sinogram: np.ndarray, count: int) -> np.ndarray:
    """Continue each view past its last bin as the projection of a cylinder with the same height and slope."""
    rim = sinogram[:, -_RIM:].astype(float)
    steps = np.arange(rim.shape[1]) - (rim.shape[1] - 1) / 2
    slope = np.minimum(rim @ steps / max(steps @ steps, 1), 0)[:, None]
    height = np.maximum(rim.mean(axis=1, keepdims=True) + slope * steps[-1], 0)
    per_bin = max(float(np.percentile(sinogram, 99)), 1e-30) / sinogram.shape[1]
    beyond = np.arange(1, count + 1)
    return np.sqrt(np.maximum(height**2 + 2 * height * slope * beyond - (2 * per_bin * beyond) ** 2, 0))


def needed_margin(radon: odl.Operator, sinogram: np.ndarray) -> int:
    """Return how many pixels the image lacks on each side to hold the object; zero if it lacks none."""
    space, detector = radon.domain, radon.geometry.det_partition
    level = _ATTENUATING * float(np.percentile(sinogram, 90))
    if level <= 0 or sinogram.shape[1] < 4 * _RIM or not detector.is_uniform:
        return 0
    # Means over a few bins, so that noise does not count as an object.
    blocks = sinogram.shape[1] // _RIM * _RIM
    missing = (to_numpy(radon(space.one()))[:, :blocks] <= 0).reshape(len(sinogram), -1, _RIM).all(axis=2)
    means = sinogram[:, :blocks].reshape(len(sinogram), -1, _RIM).mean(axis=2)
    level = max(level, 2 * float(np.median(np.abs(np.diff(sinogram, 2)))))
    ends = [np.mean(side.mean(axis=1) > level) > 0.05 for side in (sinogram[:, :_RIM], sinogram[:, -_RIM:])]
    if not any(ends) and np.mean(np.any(missing & (means > level), axis=1)) <= 0.02:
        return 0

    extra = sinogram.shape[1] // 4
    whole = np.hstack([_continued(sinogram[:, ::-1], extra)[:, ::-1], sinogram, _continued(sinogram, extra)])
    positions = detector.coord_vectors[0][0] + detector.cell_sides[0] * (np.arange(whole.shape[1]) - extra)
    reached = np.abs(_offsets(radon.geometry, positions, space.domain.mid_pt))[np.mean(whole > level, axis=0) > 0.02]
    lacking = (reached.max(initial=0) - min(space.domain.extent) / 2) / min(space.cell_sides)
    most = max(space.shape)
    if isinstance(radon.geometry, tomo.FanBeamGeometry):
        room = 0.65 * radon.geometry.src_radius - np.abs(space.domain.corners() - radon.geometry.translation).max()
        most = min(most, int(room / max(space.cell_sides)))
    return max(min(math.ceil(lacking / 8 + 0.5) * 8, most), 0)


def _wider_geometry(geometry: Geometry, extra: int) -> Geometry:
    old, step = geometry.det_partition, extra * geometry.det_partition.cell_sides
    detector = odl.uniform_partition(old.min_pt - step, old.max_pt + step, old.size + 2 * extra)
    shared = {"det_axis_init": geometry.det_axis_init, "translation": geometry.translation}
    if isinstance(geometry, tomo.Parallel2dGeometry):
        start = geometry.det_pos_init - geometry.translation
        return tomo.Parallel2dGeometry(geometry.motion_partition, detector, start, **shared)
    radii = geometry.src_radius, geometry.det_radius, geometry.det_curvature_radius
    shifts = geometry.src_shift_func, geometry.det_shift_func
    return tomo.FanBeamGeometry(
        geometry.motion_partition, detector, *radii, geometry.src_to_det_init, *shifts, **shared
    )


def _widened(radon: odl.Operator, margin: int) -> tuple[odl.Operator, int]:
    space, detector, step = radon.domain, radon.geometry.det_partition, margin * radon.domain.cell_sides
    wide = odl.uniform_discr(space.min_pt - step, space.max_pt + step, np.add(space.shape, 2 * margin), space.dtype)
    offsets = _offsets(radon.geometry, detector.cell_boundary_vecs[0], space.domain.mid_pt)
    lacking = (min(wide.domain.extent) / 2 - np.abs(offsets[[0, -1]]).min()) / np.abs(np.diff(offsets)).min()
    extra = int(np.clip(math.ceil(lacking), 0, detector.size // 4))
    options = [
        getattr(radon, name) for name in ("impl", "interpolation", "oversample") if isinstance(radon, RadonTransform)
    ]
    return RadonTransform(wide, _wider_geometry(radon.geometry, extra), *options), extra


class Field:
    """A ray transform with ``margin`` more pixels on each side, and the way between its arrays and the original's.

    ``extend`` is a margin in pixels, or ``True`` for as much as the sinogram shows to be needed.
    """

    def __init__(self, radon: odl.Operator, sinogram: np.ndarray, extend: bool | int) -> None:
        if extend is True:
            self.margin = needed_margin(radon, sinogram) if hasattr(radon, "geometry") else 0
        else:
            self.margin = 0 if extend is False else whole_number("extend", extend)
        self._original, self.radon, self._extra = radon, radon, 0
        if self.margin:
            if not hasattr(radon, "geometry"):
                raise TypeError("`extend` needs an operator with a geometry")
            known = vars(radon).setdefault("_odl_tvmar_widened", {})
            if self.margin not in known:
                known[self.margin] = _widened(radon, self.margin)
            self.radon, self._extra = known[self.margin]

    def sinogram(self, sinogram: np.ndarray) -> np.ndarray:
        if not self._extra:
            return sinogram
        fade = np.minimum(np.linspace(4, 0, self._extra), 1)
        left, right = (fade * _continued(side, self._extra) for side in (sinogram[:, ::-1], sinogram))
        return np.hstack([left[:, ::-1], sinogram, right]).astype(sinogram.dtype)

    def rays(self, array: Any, fill: float = 0) -> Any:
        """Pad an array with an entry for each ray."""
        return None if array is None else np.pad(array, ((0, 0), (self._extra,) * 2), constant_values=fill)

    def weights(self, weights: np.ndarray) -> np.ndarray:
        return self.rays(weights, _GUESS_WEIGHT * float(np.median(weights)))

    def pixels(self, array: Any, fill: float = 0) -> Any:
        """Pad an array with an entry for each pixel."""
        return None if array is None else np.pad(array, self.margin, constant_values=fill)

    def crop_rays(self, array: np.ndarray) -> np.ndarray:
        return array[:, self._extra : array.shape[1] - self._extra]

    def crop_pixels(self, array: np.ndarray) -> np.ndarray:
        return array[tuple(slice(self.margin, n - self.margin) for n in array.shape)]

    def cropping(self, callback: Callable[[Element], object] | None) -> Callable[[Element], object] | None:
        """Return a callback for wide images that hands them on cut back."""
        return callback if callback is None or not self.margin else lambda image: callback(self.image(image))

    def image(self, image: Any) -> Element:
        """Return an image of the wide grid as an element of the original one."""
        space = self._original.domain
        return space.element(np.array(self.crop_pixels(to_numpy(image)), dtype=space.dtype_identifier, order="C"))
