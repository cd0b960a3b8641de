"""A 3-D scan on any trajectory. It is read a view at a time, and cut into slabs by the views that see them."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..arrays import Values, to_numpy
from ..operators.conversion import lengths, unit
from ..operators.geometry import PER_VIEW, VectorGeometry
from ..operators.orbit import orbit_of
from ..options import positive, whole_number
from .cone import BEYOND_FIELD, slice_heights
from .scan import Scan
from .stack import Stack, choose_slices, map_slices

_SAMPLED_RAYS, _SAMPLED_VIEWS = 2**24, (16, 240)
_HALF_TURN_AND_FAN = 0.65
"""In turns: what a helix must travel past a slice to see it from all sides."""
_SURE_COVERAGE = 0.3
"""The share of the rows' height on the axis that they cover above the source, and below it, all over the field."""
_WIDEST_AVERAGE = np.radians(4)
"""Views that lie further apart are not averaged."""


def _finite_or_nan(picture: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(picture, np.float32)
    values[~np.isfinite(values)] = np.nan
    return values


def _rows_of(rows: slice, picture: np.ndarray) -> np.ndarray:
    return picture[:, rows]


def _block_means(size: int, picture: np.ndarray) -> np.ndarray:
    columns, rows = (count // size for count in picture.shape)
    return picture[: columns * size, : rows * size].reshape(columns, size, rows, size).mean(axis=(1, 3))


def _mean_of_views(pictures: Stack, count: int, index: int) -> np.ndarray:
    return np.mean([pictures[index * count + n] for n in range(count)], axis=0)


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
        self.data = map_slices(data, _finite_or_nan)
        self.geometry = geometry
        self.hand = geometry.hand
        self.unit = unit
        self.size = size
        self.pixel_size = pixel_size
        self.notes = list(notes or [])
        self.span = span or self._well_seen_span()
        self.water = None if water is None else positive("water", water)
        self.cone = self.planes = self.positions = None
        self.first_position = 0.0
        self.slice_spacing = self._spacing_and_field()[0]

    @property
    def is_volume(self) -> bool:
        return True

    def __len__(self) -> int:
        return self.geometry.detector_shape[1]

    def __getitem__(self, index: int | slice) -> NoReturn:
        raise ValueError("a scan with vectors for each view has no single slices; choose a range of `z`")

    def _well_seen_span(self) -> tuple[float, float]:
        spacing, field = self._spacing_and_field()
        orbit = orbit_of(self.geometry)
        if orbit is None or not orbit.is_upright:
            return -field / 2, field / 2
        on_axis = orbit.row_heights(0).mean(axis=0)
        coverage = np.ptp(on_axis[0]) * len(self) / max(len(self) - 1, 1) or spacing
        middles = on_axis.mean(axis=1)
        if not orbit.feed:
            return float(np.median(middles) - coverage / 2), float(np.median(middles) + coverage / 2)
        inset = max(_HALF_TURN_AND_FAN * abs(orbit.feed) - _SURE_COVERAGE * coverage, 0)
        half = max(np.ptp(middles) / 2 - inset, spacing / 2)
        middle = (middles.min() + middles.max()) / 2
        return float(middle - half), float(middle + half)

    def heights(self, pixel_size: float | None = None) -> np.ndarray:
        return slice_heights(*self.span, pixel_size or self.grid()[1])

    def _with(self, data: Stack, geometry: VectorGeometry, note: str | None = None) -> "VectorScan":
        other = copy.copy(self)
        other.data = data
        other.geometry = geometry
        other.notes = self.notes + ([note] if note else [])
        return other

    def between(self, bottom: float, top: float) -> "VectorScan":
        """Return the scan of a range of z. If its panel is upright, only the views and rows that see that are read."""
        part = copy.copy(self)
        orbit = orbit_of(self.geometry)
        if orbit is not None and orbit.is_upright:
            low, high = orbit.row_heights(BEYOND_FIELD * self._spacing_and_field()[1] / 2)
            is_seeing = (high >= bottom) & (low <= top)
            if not is_seeing.any():
                raise ValueError(
                    f"no ray sees z from {bottom:g} to {top:g}; they reach from {low.min():g} to {high.max():g}"
                )
            seeing_views, seeing_rows = (np.flatnonzero(is_seeing.any(axis=axis)).tolist() for axis in (1, 0))
            views = range(seeing_views[0], seeing_views[-1] + 1) if orbit.feed else range(len(is_seeing))
            rows = slice(max(seeing_rows[0] - 2, 0), min(seeing_rows[-1] + 3, len(self)))
            # A part may be too short to show the whole's axis.
            pivot = np.array([(*orbit.centre, 0), orbit.frame[2]])
            geometry = replace(self.geometry[views], pivot=pivot).padded((0, 0), (-rows.start, rows.stop - len(self)))
            data = map_slices(choose_slices(self.data, views), partial(_rows_of, rows), geometry.detector_shape)
            part = self._with(data, geometry)
        part.span = float(bottom), float(top)
        return part

    def _read(self, views: np.ndarray) -> np.ndarray:
        values = np.empty((len(views), *self.geometry.detector_shape), np.float32)
        for index, view in enumerate(views.tolist()):
            values[index] = self.data[view]
        return values

    def projections(self) -> np.ndarray:
        """Read all views."""
        return self._read(np.arange(len(self.geometry)))

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = int(np.clip(_SAMPLED_RAYS // np.prod(self.geometry.detector_shape), *_SAMPLED_VIEWS))
        views = np.unique(np.linspace(0, len(self.geometry) - 1, count).astype(int))
        return views, np.arange(len(self)), self._read(views)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], note: str | None = None) -> "VectorScan":
        """Return the scan with a picklable function applied to each view."""
        return self._with(map_slices(self.data, function), self.geometry, note)

    def binned(self, binning: int = 1, view_step: int = 1) -> "VectorScan":
        """Average blocks of so many columns and rows, and runs of so many views."""
        geometry = self.geometry
        views = len(geometry) // whole_number("view_step", view_step, least=1)
        shape = [count // whole_number("binning", binning, least=1) for count in geometry.detector_shape]
        if min(views, *shape) < 2:
            raise ValueError(f"`binning` and `view_step` leave under 2 views, columns or rows of {geometry.shape}")
        means: dict[str, Any] = {}
        for name in PER_VIEW:
            if (vectors := getattr(geometry, name)) is not None:
                means[name] = vectors[: views * view_step].reshape(views, view_step, 3).mean(axis=1)
        runs = unit(geometry.headings[: views * view_step]).reshape(views, view_step, 3)
        if np.vecdot(runs, runs[:, :1]).min() < np.cos(_WIDEST_AVERAGE):
            raise ValueError(f"`view_step` {view_step} would average views that are over 4° apart")
        for name in "column_steps", "row_steps":
            means[name] = unit(means[name]) * lengths(getattr(geometry, name))[: views * view_step : view_step, None]
        data = Stack((views, *geometry.detector_shape), partial(_mean_of_views, self.data, view_step))
        binned = replace(geometry, **means).with_detector(shape, (binning - 1) / 2, binning)
        note = "averaged from {} views of {} × {}".format(*geometry.shape)
        return self._with(map_slices(data, partial(_block_means, binning), tuple(shape)), binned, note)
