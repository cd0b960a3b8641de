"""A 3-D scan on any trajectory. It is read a view at a time, and cut into slabs by the views that see them."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn, cast

import numpy as np
import scipy.sparse

from ..arrays import Values, to_numpy
from ..geometry.circle import MatrixGeometry, ScanGeometry
from ..geometry.conversion import lengths, unit
from ..geometry.coverage import axis_in_view, well_seen_heights
from ..geometry.orbit import upright_orbit
from ..geometry.vectors import VectorGeometry
from ..options import positive
from .cone import BEYOND_FIELD, slice_heights
from .scan import Repair, Scan, binned_shape, check_averaged_angles
from .stack import Stack, block_means, choose_slices, map_slices

_SAMPLED_RAYS = 2**24
_SAMPLED_VIEWS = (16, 240)


def _finite_or_nan(picture: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(picture, np.float32)
    values[~np.isfinite(values)] = np.nan
    return values


def _rows_of(rows: slice, picture: np.ndarray) -> np.ndarray:
    return picture[:, rows]


def _row_at(picture: np.ndarray, row: float) -> np.ndarray:
    below = picture[:, math.floor(row)]
    return below + (picture[:, math.ceil(row)] - below) * np.float32(row % 1)


def _less_level(pictures: Stack, levels: np.ndarray, view: int) -> np.ndarray:
    return pictures[view] - levels[view]


class _Repaired:
    """The views after repairs that need whole sinograms. All are read when the first is asked for."""

    def __init__(self, pictures: Stack, repairs: tuple[Repair, ...]) -> None:
        self._pictures = pictures
        self._repairs = repairs

    def __reduce__(self) -> tuple[Any, ...]:
        return _Repaired, (self._pictures, self._repairs)

    def read(self) -> np.ndarray:
        values = _read(self._pictures, range(len(self._pictures)))
        for repair in self._repairs:
            for row in range(values.shape[2]):
                values[..., row] = repair(np.ascontiguousarray(values[..., row]))
        return values

    @cached_property
    def _values(self) -> np.ndarray:
        return self.read()

    def __call__(self, view: int) -> np.ndarray:
        return self._values[view]


def _read(pictures: Stack, views: Sequence[int]) -> np.ndarray:
    values = np.empty((len(views), *pictures.shape[1:]), np.float32)
    for index, view in enumerate(views):
        values[index] = pictures[view]
    return values


class VectorScan(Scan):
    """Line integrals as ``[view, column, row]``, with a 3-D `VectorGeometry`. Its result is a volume around the z axis.

    Parameters
    ----------
    data : array
        Entries that are not finite are unusable.
    geometry : VectorGeometry
    unit, size, pixel_size, notes
        As in `Scan`.
    span : (float, float), optional
        The range of z to reconstruct. By default, what is seen from all sides.
    water : float, optional
        Its attenuation, for output in HU.
    """

    geometry: VectorGeometry

    def __init__(
        self,
        data: Values | Stack,
        geometry: VectorGeometry,
        unit: str = "mm",
        *,
        size: int | None = None,
        pixel_size: float | None = None,
        notes: list[str] | None = None,
        span: tuple[float, float] | None = None,
        water: float | None = None,
    ) -> None:
        if not isinstance(geometry, VectorGeometry) or geometry.ndim != 3:
            raise TypeError(f"`geometry` must be a 3-D VectorGeometry, got {geometry!r}")
        data = data if isinstance(data, Stack) else to_numpy(data)
        if tuple(data.shape) != geometry.shape:
            raise ValueError(f"the data has shape {data.shape}, but the geometry needs {geometry.shape}")
        if span is not None and not -np.inf < span[0] < span[1] < np.inf:
            raise ValueError(f"`span` must go from a lower to a higher z, got {span}")
        self.data = self._pictures = map_slices(data, _finite_or_nan)
        self._repairs: tuple[Repair, ...] = ()
        """They are applied to the rows of `_pictures` only when those are read, so a slab repairs its own rays."""
        self.geometry = geometry
        self.hand = geometry.hand
        self.unit = unit
        self.size = size
        self.pixel_size = pixel_size
        self.notes = list(notes or [])
        self.span = span or well_seen_heights(geometry)
        self.water = None if water is None else positive("water", water)
        self.cone = self.planes = self.positions = None
        self.first_position = 0.0
        self.slice_spacing = self._spacing_and_field()[0]
        self._centre_on(geometry)

    @property
    def is_volume(self) -> bool:
        return True

    def __len__(self) -> int:
        return self.geometry.detector_shape[1]

    def __getitem__(self, index: int | slice) -> NoReturn:
        raise ValueError("a scan with vectors for each view has no single slices; choose a range of `z`")

    def heights(self, pixel_size: float | None = None) -> np.ndarray:
        return slice_heights(*self.span, pixel_size or self.grid()[1])

    def _slices_by_rows(self) -> tuple[float, np.ndarray]:
        across, along = (lengths(step).mean() for step in self.geometry.steps)
        spacing = float(self._spacing_and_field()[0] * along / across)
        return spacing, self.heights(spacing)

    def _with(
        self, pictures: Stack, geometry: VectorGeometry, note: str | None = None, repairs: tuple[Repair, ...] = ()
    ) -> "VectorScan":
        other = self._noted(note)
        other.geometry = geometry
        other._pictures = pictures
        other._repairs = repairs
        other.data = Stack(pictures.shape, _Repaired(pictures, repairs)) if repairs else pictures
        return other

    def changed(
        self,
        data: Values | Stack,
        geometry: ScanGeometry | MatrixGeometry | VectorGeometry | None = None,
        note: str | None = None,
    ) -> "VectorScan":
        """Return the same volume's scan with other data, and perhaps other vectors."""
        checked = VectorScan(
            data, cast(VectorGeometry, self.geometry if geometry is None else geometry), span=self.span
        )
        return self._with(checked.data, checked.geometry, note)

    def _each_sinogram(self, function: Repair, note: str | None = None) -> "VectorScan":
        return self._with(self._pictures, self.geometry, note, (*self._repairs, function))

    def _each_ray(self, function: Repair, note: str | None = None) -> "VectorScan":
        return self._each_sinogram(function, note) if self._repairs else self.mapped(function, note)

    def _less_levels(self, levels: np.ndarray, note: str) -> "VectorScan":
        pictures = Stack(self._pictures.shape, partial(_less_level, self._pictures, levels.ravel()))
        return self._with(pictures, self.geometry, note, self._repairs)

    def _repaired(self, sinogram: np.ndarray) -> np.ndarray:
        for repair in self._repairs:
            sinogram = repair(sinogram)
        return sinogram

    def _sinogram(self, row: int) -> np.ndarray:
        return self._repaired(np.array([self._pictures[view][:, row].copy() for view in range(len(self.geometry))]))

    def _middle_slice(self) -> Scan:
        """Each view that sees the slice gives the rays that cross the axis there, as in single-slice rebinning."""
        orbit = self._orbit("finding a number from one slice")
        if not orbit.is_upright:
            raise ValueError(
                "this scan's rays cross many slices, so none can be reconstructed alone; "
                "give `hardening` as a number, and leave the centre to `align`"
            )
        lows, highs = axis_in_view(orbit)
        levels = (lows + highs) / 2 if self.geometry.sources is None else self.geometry.sources[:, 2]
        nearest = np.argmin(np.abs(levels - np.mean(self.span)))
        height = np.clip(levels[nearest], lows[nearest], highs[nearest])
        views = np.flatnonzero((lows <= height) & (height <= highs))
        places = self.geometry.locate(np.array([[*orbit.centre, height]]))[1, :, 0]
        rows = np.clip(places, 0, len(self) - 1)
        lines = [_row_at(self._pictures[view], rows[view]) for view in views.tolist()]
        plane = replace(orbit.plane[views], pivot=orbit.centre[None])
        one = Scan(self._repaired(np.array(lines)), plane, self.unit, notes=self.notes)
        one.size, one.pixel_size = self.size, self.pixel_size
        one.middle = self.middle
        return one

    def _slab(self, bottom: float, top: float) -> "VectorScan":
        """If the panel is upright, only the views and rows that see the range are read."""
        part = copy.copy(self)
        if (orbit := upright_orbit(self.geometry)) is not None:
            low, high = orbit.row_heights(BEYOND_FIELD * self._spacing_and_field()[1] / 2)
            is_seeing = (high >= bottom) & (low <= top)
            if not is_seeing.any():
                raise ValueError(
                    f"no ray sees z from {bottom:g} to {top:g}; they reach from {low.min():g} to {high.max():g}"
                )
            seeing_views, seeing_rows = (np.flatnonzero(is_seeing.any(axis=axis)).tolist() for axis in (1, 0))
            views = range(seeing_views[0], seeing_views[-1] + 1) if orbit.climbs else range(len(is_seeing))
            rows = slice(max(seeing_rows[0] - 2, 0), min(seeing_rows[-1] + 3, len(self)))
            # A part may be too short to show the whole's axis.
            pivot = np.array([(*orbit.centre, 0), orbit.frame[2]])
            geometry = replace(self.geometry[views], pivot=pivot).padded((0, 0), (-rows.start, rows.stop - len(self)))
            data = map_slices(choose_slices(self._pictures, views), partial(_rows_of, rows), geometry.detector_shape)
            part = self._with(data, geometry, repairs=self._repairs)
        part.span = float(bottom), float(top)
        return part

    def projections(self) -> np.ndarray:
        """Read all views."""
        return _Repaired(self._pictures, self._repairs).read()

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = int(np.clip(_SAMPLED_RAYS // np.prod(self.geometry.detector_shape), *_SAMPLED_VIEWS))
        views = np.unique(np.linspace(0, len(self.geometry) - 1, count).astype(int))
        return views, np.arange(len(self)), _read(self._pictures, views.tolist())

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], note: str | None = None) -> "VectorScan":
        """Return the scan with a picklable function applied to each view."""
        return self._with(map_slices(self.data, function), self.geometry, note)

    def binned(self, binning: int = 1, view_step: int = 1) -> "VectorScan":
        """Average blocks of so many columns and rows, and runs of so many views."""
        geometry = self.geometry
        views, *shape = binned_shape(geometry.shape, binning, view_step)
        runs = unit(geometry.headings[: views * view_step]).reshape(views, view_step, 3)
        check_averaged_angles(np.arccos(np.minimum(np.vecdot(runs, runs[:, :1]), 1)), view_step)
        means = scipy.sparse.kron(scipy.sparse.eye_array(views), np.full((1, view_step), 1 / view_step))
        binned = geometry[: views * view_step]._mixed(means).with_detector(shape, (binning - 1) / 2, binning)
        note = "averaged from {} views of {} × {}".format(*geometry.shape)
        return self._with(block_means(self.data, (view_step, binning, binning)), binned, note)
