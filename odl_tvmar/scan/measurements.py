"""A scan's values in one order, ``[view, column, row]``, whether its file gives them by rows or by views."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..geometry.order import Order
from ..operators.kernels.threads import map_in_threads
from .stack import Stack, binned_slices, choose_slices, map_slices

_ROWS_AT_ONCE = 16
_SAMPLED_RAYS = 2**24
_SAMPLED_VIEWS = (16, 240)
_AS_GIVEN = Order()

Repair = Callable[[np.ndarray], np.ndarray]
"""It must be picklable, so that any worker can read the repaired scan."""


def finite_or_nan(values: np.ndarray) -> np.ndarray:
    """Return a float32 copy, with NaN for what is not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(values, np.float32, order="C")
    values[np.isinf(values)] = np.nan
    return values


def _applied(repair: Repair, values: np.ndarray) -> np.ndarray:
    return finite_or_nan(repair(values))


def _applied_in_order(repair: Repair, order: Order, sinogram: np.ndarray) -> np.ndarray:
    return order.restored(_applied(repair, order.arranged(sinogram)))


@dataclass(frozen=True, eq=False)
class ByRows:
    """One sinogram, or a stack of them. Each is calibrated and repaired as it is read."""

    stored: Any
    """An array or a `Stack`."""

    def sinograms(self, rows: Iterable[int]) -> list[np.ndarray]:
        if len(self.stored.shape) == 2:
            return [self.stored for _ in rows]
        return map_in_threads(self.stored.__getitem__, rows, math.prod(self.stored.shape[1:]))

    def read(self) -> np.ndarray:
        count = len(self.stored)
        values = np.empty((*self.stored.shape[1:], count), np.float32)
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = range(first, min(first + _ROWS_AT_ONCE, count))
            values[..., first : rows.stop] = np.moveaxis(np.stack(self.sinograms(rows)), 0, -1)
        return values

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.unique(np.linspace(0, len(self.stored) - 1, _ROWS_AT_ONCE + 2)[1:-1].astype(int))
        return np.arange(self.stored.shape[1]), rows, np.stack(self.sinograms(rows), axis=2)

    def each_sinogram(self, repair: Repair, order: Order) -> "ByRows":
        return self.each_ray(partial(_applied_in_order, repair, order))

    def each_ray(self, repair: Repair) -> "ByRows":
        return ByRows(map_slices(self.stored, partial(_applied, repair)))

    def in_order(self, order: Order) -> "ByRows":
        return self.each_ray(order.arranged)

    def less_levels(self, levels: np.ndarray) -> "ByRows":
        """Subtract a number from each view."""
        return self.each_ray(partial(np.add, -levels.reshape(-1, 1)))

    def binned(self, binning: int, view_step: int) -> "ByRows":
        return ByRows(binned_slices(self.stored, (binning, view_step, binning)))


def _rows_of(rows: range, picture: np.ndarray) -> np.ndarray:
    return picture[:, rows.start : rows.stop]


def _picture_in_order(pictures: Stack, order: Order, view: int) -> np.ndarray:
    picture = pictures[view if order.views is None else order.views[view]]
    return picture.T if order.is_swapped else picture


def _less_level(pictures: Stack, levels: np.ndarray, view: int) -> np.ndarray:
    return pictures[view] - levels[view]


@dataclass(frozen=True, eq=False)
class ByViews:
    """A picture for each view. Repairs need whole sinograms, so they wait until it is known which rays are wanted."""

    pictures: Stack
    repairs: tuple[Repair, ...] = ()
    order: Order = _AS_GIVEN
    """In which the repairs see the rays."""

    def __reduce__(self) -> tuple[type, tuple[Stack, tuple[Repair, ...], Order]]:
        """What was read stays behind."""
        return ByViews, (self.pictures, self.repairs, self.order)

    @property
    def stored(self) -> Stack:
        """With repairs, all views are read when the first is asked for."""
        return Stack(self.pictures.shape, self._repaired_view) if self.repairs else self.pictures

    @cached_property
    def _all(self) -> np.ndarray:
        return self.read()

    def _repaired_view(self, view: int) -> np.ndarray:
        return self._all[view]

    def _unrepaired(self, views: Sequence[int]) -> np.ndarray:
        values = np.empty((len(views), *self.pictures.shape[1:]), np.float32)
        for index, view in enumerate(views):
            values[index] = self.pictures[view]
        return values

    def sinograms(self, rows: Iterable[int]) -> list[np.ndarray]:
        return [self.cut(range(len(self.pictures)), range(row, row + 1)).read()[..., 0] for row in rows]

    def read(self) -> np.ndarray:
        values = self.order.arranged(self._unrepaired(range(len(self.pictures))))
        for repair in self.repairs:
            for row in range(values.shape[2]):
                values[..., row] = _applied(repair, np.ascontiguousarray(values[..., row]))
        return np.ascontiguousarray(self.order.restored(values))

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count, columns, rows = self.pictures.shape
        wanted = int(np.clip(_SAMPLED_RAYS // (columns * rows), *_SAMPLED_VIEWS))
        views = np.unique(np.linspace(0, count - 1, wanted).astype(int))
        return views, np.arange(rows), self._unrepaired(views.tolist())

    def cut(self, views: range, rows: range) -> "ByViews":
        shape = self.pictures.shape[1], len(rows)
        return replace(self, pictures=map_slices(choose_slices(self.pictures, views), partial(_rows_of, rows), shape))

    def in_order(self, order: Order) -> "ByViews":
        count, *sides = self.pictures.shape
        shape = count, *(sides[::-1] if order.is_swapped else sides)
        return ByViews(Stack(shape, partial(_picture_in_order, self.pictures, order)), self.repairs)

    def each_sinogram(self, repair: Repair, order: Order) -> "ByViews":
        return ByViews(self.pictures, (*self.repairs, repair), order)

    def each_view(self, repair: Repair) -> "ByViews":
        return ByViews(map_slices(self.stored, partial(_applied, repair)))

    def each_ray(self, repair: Repair) -> "ByViews":
        return self.each_sinogram(repair, self.order) if self.repairs else self.each_view(repair)

    def less_levels(self, levels: np.ndarray) -> "ByViews":
        return replace(self, pictures=Stack(self.pictures.shape, partial(_less_level, self.pictures, levels.ravel())))

    def binned(self, binning: int, view_step: int) -> "ByViews":
        return ByViews(binned_slices(self.stored, (view_step, binning, binning)))


Measurements = ByRows | ByViews
