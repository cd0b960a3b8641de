"""An extended field of view, for objects that reach beyond the image or the detector.

Whatever lies outside the grid still attenuates rays. A reconstruction that cannot put it anywhere piles it up on the
image's rim. So the grid is widened, the views are continued past the detector, and the result is cut back.
A volume is also lengthened along its axis (`ends`).
"""

import math

import numpy as np
import odl
from odl.applications import tomo

from ..arrays import Element, Values, to_numpy
from ..operators import RadonTransform
from ..operators.foreign import Opaque, why_opaque
from ..operators.middle_plane import planar
from ..operators.panels import in_plane, plane_of, require_standard_layout
from ..operators.radon import impl_of, quickest
from ..operators.redundancy import ray_offsets, short_end
from ..options import whole_number
from ..scan.scan import MOST_PIXELS
from ..solvers.loop import Callback
from .ends import Ends, needed_ends
from .truncation import RIM, continued, covered_ends, is_interior, object_level, wider_geometry, without_exterior

_GUESS_WEIGHT = 0.01
"""Of a continued ray, against a measured one."""
_BANDS, _MOST_IN_3D = 8, 0.16
"""A panel's rows are judged in so many bands. A volume is widened by at most this share on each side."""


def checked_margin(extend: object, side: int) -> int:
    margin = whole_number("extend", int(extend) if isinstance(extend, bool) else extend)
    if margin and side + 2 * margin > MOST_PIXELS:
        raise ValueError(f"`extend` {margin} makes an image of {side + 2 * margin} pixels a side, beyond {MOST_PIXELS}")
    return margin


def needed_margin(radon: odl.Operator, sinogram: np.ndarray) -> int:
    """Return how many pixels the image lacks on each side to hold the object; zero if it lacks none."""
    if sinogram.ndim == 3:
        require_standard_layout(radon.geometry, "`extend`")
        bands = np.array_split(sinogram, min(_BANDS, sinogram.shape[2]), axis=2)
        widest = needed_margin(planar(radon), np.max([band.mean(axis=2) for band in bands], axis=0))
        return min(widest, math.ceil(_MOST_IN_3D * max(radon.domain.shape[:2])))
    space, detector = radon.domain, radon.geometry.det_partition
    level = object_level(sinogram)
    if level <= 0 or sinogram.shape[1] < 4 * RIM or not detector.is_uniform:
        return 0
    # Means over a few bins, so that noise does not count as an object.
    blocks = sinogram.shape[1] // RIM * RIM
    chords = to_numpy(quickest(radon)(space.one()))[:, :blocks]
    missing = (chords <= 0.02 * min(space.domain.extent)).reshape(len(sinogram), -1, RIM).all(axis=2)
    means = sinogram[:, :blocks].reshape(len(sinogram), -1, RIM).mean(axis=2)
    ends = covered_ends(sinogram)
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


def _extra_bins(radon: odl.Operator, margin: int) -> tuple[int, int]:
    """Return how many bins the detector lacks at each end to see the widened grid."""
    space, geometry = plane_of(radon.domain), in_plane(radon.geometry)
    offsets = ray_offsets(geometry, geometry.det_partition.cell_boundary_vecs[0], space.domain.mid_pt)
    reach = min(space.domain.extent + 2 * margin * space.cell_sides) / 2
    lacking = (reach - np.abs(offsets[[0, -1]])) / np.abs(np.diff(offsets)).min()
    counts = np.clip(np.ceil(lacking), 0, geometry.det_partition.size // 4).astype(int)
    if (end := short_end(geometry)) is not None:
        counts[end] = 0
    return int(counts[0]), int(counts[1])


def _widened(radon: odl.Operator, pads: np.ndarray, extra: tuple[int, int]) -> odl.Operator:
    space, (before, after) = radon.domain, pads.T * radon.domain.cell_sides
    wide = odl.uniform_discr(space.min_pt - before, space.max_pt + after, space.shape + pads.sum(axis=1), space.dtype)
    names = ("interpolation", "oversample") if isinstance(radon, RadonTransform) else ()
    geometry = wider_geometry(radon.geometry, extra) if any(extra) else radon.geometry
    return RadonTransform(wide, geometry, impl_of(radon), **{name: getattr(radon, name) for name in names})


class Field:
    """A ray transform with ``margin`` more pixels on each side, and the way between its arrays and the original's.

    ``extend`` is a margin in pixels, or ``True`` for as much as the sinogram shows to be needed. Unless it is
    ``False``, a volume also gets the slices that it needs at its ends.
    """

    def __init__(self, radon: odl.Operator, sinogram: np.ndarray, extend: bool | int) -> None:
        has_geometry = hasattr(radon, "geometry")
        if extend is True:
            self.margin = needed_margin(radon, sinogram) if has_geometry else 0
        else:
            self.margin = 0 if extend is False else checked_margin(extend, max(radon.domain.shape))
        if (self.margin and not has_geometry) or (extend is True and isinstance(radon, Opaque)):
            raise TypeError(f"`extend` needs a ray transform; {why_opaque(radon)}")
        self._ends = needed_ends(radon, sinogram, self.margin) if has_geometry and extend is not False else Ends()
        self._pads = np.array([(self.margin,) * 2, (self.margin,) * 2, self._ends.slices])[: radon.domain.ndim]
        self.is_larger = bool(self._pads.any()) or self._ends.rows is not None
        self._original, self.radon, self._extra = radon, radon, (0, 0)
        if self.margin:
            require_standard_layout(radon.geometry, "`extend`")
            self._extra = _extra_bins(radon, self.margin)
        if self._pads.any():
            known, key = vars(radon).get("_odl_tvmar_widened", {}), self._pads.tobytes()
            self.radon = known.get(key) or _widened(radon, self._pads, self._extra)
            # The slices of a volume share one margin. Keeping more would let a loop over margins fill the memory.
            radon._odl_tvmar_widened = {key: self.radon}

    def sinogram(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the data for the wide grid."""
        if not any(self._extra):
            return sinogram
        if is_interior(sinogram):
            return without_exterior(self.radon, self._original.geometry, sinogram, self._extra)
        sides = zip((sinogram[:, ::-1], sinogram), self._extra, strict=True)
        left, right = (continued(side, count, fades=True) for side, count in sides)
        return np.ascontiguousarray(np.hstack([left[:, ::-1], sinogram, right]))

    def rays(self, array: np.ndarray, fill: float = 0) -> np.ndarray:
        """Pad an array with an entry for each ray."""
        pads = ((0, 0), self._extra, (0, 0))[: array.ndim]
        return np.pad(array, pads, constant_values=fill) if any(self._extra) else array

    def weights(self, weights: np.ndarray) -> np.ndarray:
        weights = self.rays(weights, _GUESS_WEIGHT * float(np.median(weights[:: len(weights) // 32 + 1])))
        return weights if self._ends.rows is None else weights * self._ends.rows

    def pixels(self, array: np.ndarray, fill: float = 0) -> np.ndarray:
        """Pad an array with an entry for each pixel."""
        return np.pad(array, self._pads, constant_values=fill) if self._pads.any() else array

    def crop_rays(self, array: np.ndarray) -> np.ndarray:
        return array[:, self._extra[0] : array.shape[1] - self._extra[1]]

    def crop_pixels(self, array: np.ndarray) -> np.ndarray:
        return array[
            tuple(slice(before, n - after) for n, (before, after) in zip(array.shape, self._pads, strict=False))
        ]

    def cropping(self, callback: Callback | None) -> Callback | None:
        """Return a callback for wide images that hands them on cut back."""
        return callback if callback is None or not self.is_larger else lambda image: callback(self.image(image))

    def image(self, image: Values) -> Element:
        """Return an image of the wide grid as an element of the original one."""
        space = self._original.domain
        return space.element(np.require(self.crop_pixels(to_numpy(image)), space.dtype_identifier, ["C", "W"]))
