"""An extended field of view, for objects that reach beyond the image or the detector.

Whatever lies outside the grid still attenuates rays. A reconstruction that cannot put it anywhere piles it up on the
image's rim. So the grid is widened, the views are continued past the detector, and the result is cut back.
A volume is also lengthened along its axis (`ends`).
"""

import math
from contextlib import suppress
from typing import Literal

import numpy as np

from ..arrays import Element, Space, Tensor, Values, to_numpy
from ..geometry.conversion import lengths
from ..geometry.coverage import detector_positions, field_of_view, is_offset, open_ends
from ..geometry.orbit import Orbit, upright_orbit
from ..operators import Projector, VectorGeometry
from ..operators.grid import chords, on_host
from ..options import whole_number
from ..scan.scan import MOST_PIXELS
from ..scan.shadow import air_level, covered_ends, deepest_rays, rim_of
from ..solvers.loop import Callback
from .ends import Ends, needed_ends
from .hull import hull_across
from .surroundings import CLEAR_OF_SOURCE, cylinder_width, fitted_cylinder, without_exterior, without_surroundings
from .truncation import continued, is_interior

_GUESS_WEIGHT = 0.01
"""Of a continued ray, against a measured one."""
_MOST_IN_3D = 0.16
"""A volume is widened by at most this share on each side."""
_WIDENED = 1 + 2 * _MOST_IN_3D
_MARGIN_STEP = 8
"""In pixels."""
_SAMPLED_VIEWS = 128
_SOME_VIEWS = 0.02
"""The share of the views in which something must show to count."""


def checked_margin(extend: object, side: int) -> int:
    margin = whole_number("extend", int(extend) if isinstance(extend, bool) else extend)
    if margin and side + 2 * margin > MOST_PIXELS:
        raise ValueError(f"`extend` {margin} makes an image of {side + 2 * margin} pixels a side, beyond {MOST_PIXELS}")
    return margin


def _reaches_beyond(space: Space, plane: VectorGeometry, sinogram: np.ndarray) -> bool:
    """Say whether rays that miss a slice's grid meet something. Means over a few bins keep noise from counting."""
    level = air_level(sinogram)
    if level <= 0:
        return False
    rim = rim_of(sinogram)
    views = slice(None, None, len(sinogram) // _SAMPLED_VIEWS + 1)
    columns = np.arange(sinogram.shape[1] // rim * rim)
    inside = chords(space, plane[views], columns)
    is_missing = (inside <= 0.02 * min(space.domain.extent)).reshape(len(inside), -1, rim).all(axis=2)
    means = sinogram[views, : len(columns)].reshape(len(inside), -1, rim).mean(axis=2)
    return bool(np.mean(np.any(is_missing & (means > level), axis=1)) > _SOME_VIEWS)


def _margin_across_the_axis(space: Space, orbit: Orbit, sinogram: np.ndarray) -> int:
    """``sinogram`` has each bin's deepest rays, and ``space`` is a slice."""
    positions = detector_positions(orbit)
    ends = np.logical_and(covered_ends(sinogram), open_ends(orbit))
    if len(positions) == 1 and not any(ends) and not _reaches_beyond(space, orbit.plane, sinogram):
        return 0
    extra = sinogram.shape[1] // 4
    whole = np.hstack([continued(sinogram[:, ::-1], extra)[:, ::-1], sinogram, continued(sinogram, extra)])
    level = air_level(sinogram)
    reach = 0.0
    for views in positions:
        offsets = orbit.offsets(np.arange(whole.shape[1]) - extra, space.domain.mid_pt, views[:1])[0]
        reach = np.abs(offsets).max(where=np.mean(whole[views] > level, axis=0) > _SOME_VIEWS, initial=reach)
    lacking = (reach - min(space.domain.extent) / 2) / min(space.cell_sides)
    margin = math.ceil(lacking / _MARGIN_STEP + 0.5) * _MARGIN_STEP
    if not any(ends):
        return margin
    # The views are continued only with a margin, and need that even if the grid holds the object.
    if np.any(np.mean(sinogram[:, [0, -1]] > level, axis=0)[ends] > _SOME_VIEWS):
        margin = max(margin, _MARGIN_STEP)
    return min(margin, max(space.shape) // 4) if is_interior(sinogram) else margin


def _margin_to_hold(space: Space, points: np.ndarray, spare: float = 0.0) -> int:
    """Return the margin with which a grid holds some x and y, with a length to spare."""
    lacking = (np.maximum(space.min_pt[:2] - points, points - space.max_pt[:2]) + spare) / space.cell_sides[:2]
    return round(lacking.max(initial=0))


def _even_vectors(radon: Projector) -> VectorGeometry | None:
    """Return the rays if they are known, and their columns lie evenly enough to be continued."""
    vectors = radon.vectors
    return vectors if vectors is not None and vectors.column_places is None else None


def needed_margin(radon: Projector, sinogram: np.ndarray) -> int:
    """Return how many pixels the image lacks on each side to hold the object; zero if it lacks none."""
    space = radon.domain
    if (vectors := _even_vectors(radon)) is None:
        return 0
    _, spacing, width = field_of_view(vectors)
    if (orbit := upright_orbit(vectors)) is None:
        margin = _margin_to_hold(space, *hull_across(vectors, sinogram, space, _WIDENED))
    else:
        margin = _margin_across_the_axis(on_host(space, 2), orbit, deepest_rays(sinogram))
        width = 2 * orbit.reach()
    if margin <= 0 and (orbit is None or not any(open_ends(orbit))) and cylinder_width(vectors, sinogram) > 1:
        margin = _MARGIN_STEP
    # A zoomed image may grow to the size of one that holds all that the rays cross.
    side = max(space.shape[:2])
    usual = side if space.ndim == 2 else math.ceil(_MOST_IN_3D * side)
    margin = min(margin, max(usual, int((_WIDENED * width / spacing - side) / 2)))
    if vectors.sources is not None:
        nearest = lengths(vectors.sources - space.domain.mid_pt).min()
        room = CLEAR_OF_SOURCE * nearest - max(space.domain.extent[:2]) / 2
        margin = min(margin, max(int(room / max(space.cell_sides[:2])), 1))
    return max(margin, 0)


def _ends_to_continue(orbit: Orbit, sinogram: np.ndarray) -> list[bool]:
    """If an offset detector's long side holds the object, a guess beyond its short side would contradict it."""
    ends = open_ends(orbit)
    reaches = np.abs(orbit.edges()[[0, -1]])
    short, long = np.argsort(reaches)
    is_covered = covered_ends(sinogram)
    if is_offset(*reaches) and is_covered[short] and not is_covered[long]:
        ends[short] = False
    return ends


def _extra_bins(space: Space, orbit: Orbit, sinogram: np.ndarray, margin: int) -> tuple[int, int]:
    """Return how many bins the detector lacks at each end to see the widened grid."""
    edges = orbit.edges()
    half_width = max((space.domain.extent + 2 * margin * space.cell_sides)[:2]) / 2
    reach = lengths(space.domain.mid_pt[:2] - orbit.centre) + half_width
    lacking = (reach - np.abs(edges[[0, -1]])) / np.abs(np.diff(edges)).min()
    counts = np.clip(np.ceil(lacking), 0, (len(edges) - 1) // 4).astype(int)
    counts *= _ends_to_continue(orbit, deepest_rays(sinogram))
    return int(counts[0]), int(counts[1])


class Field:
    """A projector with ``margin`` more pixels on each side, and the way between its arrays and the original's.

    ``margin`` is in pixels, or ``"auto"`` for as much as the sinogram shows to be needed. With ``ends``, a
    volume also gets the slices that it needs along its axis.
    """

    def __init__(self, radon: Projector, sinogram: np.ndarray, margin: int | Literal["auto"], ends: bool) -> None:
        self.notes: list[str] = []
        if margin and radon.vectors is None:
            if margin != "auto":
                raise TypeError("`extend` needs a ray transform, but this operator has no geometry that it agrees with")
            self.notes.append("the operator has no geometry, so an object wider than the image cannot be allowed for")
        self.margin = needed_margin(radon, sinogram) if margin == "auto" else margin
        self.original = radon
        self._vectors = _even_vectors(radon) if self.margin else None
        """Without them, the data stays as it is."""
        self._orbit = upright_orbit(self._vectors)
        self._extra = (0, 0) if self._orbit is None else _extra_bins(radon.domain, self._orbit, sinogram, self.margin)
        self._ends = needed_ends(radon, sinogram, self.margin) if ends else Ends()
        self._pads = np.full((radon.domain.ndim, 2), self.margin)
        if radon.domain.ndim == 3:
            self._pads[2] = self._ends.slices
        self.given_box = tuple(slice(pad, pad + n) for pad, n in zip(self._pads[:, 0], radon.domain.shape, strict=True))
        self.is_larger = bool(self._pads.any()) or self._ends.rows is not None
        self.radon = radon
        if self._pads.any():
            key = self._pads.tobytes()
            known = vars(radon).get("_odl_tvmar_widened", {})
            self.radon = known[key] if key in known else radon.on_grid(self._pads).with_columns(*self._extra)
            # The slices of a volume share one margin. Keeping more would let a loop over margins fill the memory.
            radon._odl_tvmar_widened = {key: self.radon}

    @classmethod
    def extending(cls, radon: Projector, sinogram: np.ndarray, extend: bool | int) -> "Field":
        """Take ``extend`` as `reconstruct` does."""
        if isinstance(extend, bool):
            return cls(radon, sinogram, "auto" if extend else 0, ends=extend)
        return cls(radon, sinogram, checked_margin(extend, max(radon.domain.shape)), ends=True)

    def _leaves_out_measured_parts(self, vectors: VectorGeometry, sinogram: np.ndarray, cylinder: float) -> bool:
        """Say whether the detector sees parts of the object that even the wide grid does not hold."""
        space = self.radon.domain
        if _margin_to_hold(space, hull_across(vectors, sinogram, space, 1)[0]):
            return True
        if cylinder * field_of_view(vectors).width > max(space.domain.extent[:2]):
            return True
        # A thin part, such as a wire, can lie between the hull's points.
        return self._orbit is not None and _reaches_beyond(on_host(space, 2), self._orbit.plane, deepest_rays(sinogram))

    def sinogram(self, sinogram: np.ndarray) -> np.ndarray:
        """Return the data for the wide grid."""
        if (vectors := self._vectors) is None:
            return sinogram
        if self._orbit is not None and any(self._extra) and is_interior(sinogram):
            with suppress(ValueError):  # It needs FBP.
                return without_exterior(self.radon, self._orbit, sinogram, self._extra, self.margin)
        cylinder = cylinder_width(vectors, sinogram)
        if self._leaves_out_measured_parts(vectors, sinogram, cylinder):
            sinogram = without_surroundings(vectors, self.radon.domain, sinogram, self.margin, cylinder)
        if not any(self._extra):
            return sinogram
        sides = zip((sinogram[:, ::-1], sinogram), self._extra, strict=True)
        left, right = (continued(side, count, fades=True) for side, count in sides)
        return np.ascontiguousarray(np.hstack([left[:, ::-1], sinogram, right]))

    def backdrop(self, measured: np.ndarray, sinogram: np.ndarray) -> np.ndarray | None:
        """Return a rough image of an object that runs off views which are not continued, given also their `sinogram`.

        An inverse gets the level right only if it is applied to what this leaves.
        """
        if self._vectors is None or any(self._extra) or (width := cylinder_width(self._vectors, measured)) <= 1:
            return None
        return fitted_cylinder(self.radon, sinogram, width * field_of_view(self._vectors).width / 2, self.margin)

    @property
    def has_open_views(self) -> bool:
        """Whether `sinogram` leaves views as they end which FBP could continue. It does on a tilted circle."""
        orbit = self.original.orbit
        return self._vectors is not None and self._orbit is None and orbit is not None and any(open_ends(orbit))

    def rays(self, array: np.ndarray, fill: float = 0) -> np.ndarray:
        """Pad an array with an entry for each ray."""
        if not any(self._extra):
            return array
        return np.pad(array, ((0, 0), self._extra, (0, 0))[: array.ndim], constant_values=fill)

    def weights(self, weights: np.ndarray) -> np.ndarray:
        weights = self.rays(weights, _GUESS_WEIGHT * float(np.median(weights[:: len(weights) // 32 + 1])))
        return weights if self._ends.rows is None else weights * self._ends.rows

    @property
    def explained(self) -> np.ndarray | bool:
        """The rays that meet nothing above or below the grid."""
        return True if self._ends.rows is None else self._ends.rows

    def pixels(self, array: np.ndarray, fill: float = 0) -> np.ndarray:
        """Pad an array with an entry for each pixel."""
        return np.pad(array, self._pads, constant_values=fill) if self._pads.any() else array

    def continue_along_z(self, image: np.ndarray) -> None:
        """Fill the added slices from the nearest given one, in place.

        Few rays meet them, so from zero they fill slowly, and until then the volume's last slices are too bright.
        """
        below, above = self._ends.slices
        if below:
            image[..., :below] = image[..., below, None]
        if above:
            image[..., -above:] = image[..., -above - 1, None]

    def crop_rays(self, array: np.ndarray) -> np.ndarray:
        return array[:, self._extra[0] : array.shape[1] - self._extra[1]] if any(self._extra) else array

    def crop_pixels(self, array: Tensor) -> Tensor:
        return array[self.given_box]

    def measured_part(self, image: np.ndarray) -> np.ndarray:
        """Return the given slices of a wide image, with what the detector sees beside the given grid too."""
        slices = image[(slice(None), slice(None), *self.given_box[2:])]
        if self._orbit is None:
            return slices
        is_kept = self._orbit.field_of_view(self.radon.domain)
        is_kept[self.given_box[:2]] = True
        return slices * is_kept

    def cropping(self, callback: Callback | None) -> Callback | None:
        """Return a callback for wide images that hands them on cut back, without a copy."""
        if callback is None or not self.is_larger:
            return callback
        return lambda image: callback(self.original.domain.element(self.crop_pixels(to_numpy(image))))

    def image(self, image: Values) -> Element:
        """Return an image of the wide grid as an element of the original one."""
        space = self.original.domain
        return space.element(np.require(self.crop_pixels(to_numpy(image)), space.dtype_identifier, ["C", "W"]))
