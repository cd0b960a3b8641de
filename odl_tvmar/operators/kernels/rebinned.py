"""Fan-beam projection through dense parallel views.

``ray = Σ κ(angle − j) κ(offset − k) parallel[j, k]``, with ``κ`` Keys's cubic, and the ray's angle and offset counted
in parallel views and bins. The parallel views come from the Fourier projector.
"""

import math
from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .fourier import FourierProjector
from .simd import complex_sum, load_lanes, multiply_add, store
from .threads import run_in_parts
from .views import FanViews, ParallelViews

_TAPS = 4
_VIEWS_PER_PIXEL = 1.75
"""Over half a turn, for each pixel of the image's side. π/2 just samples the circle inside the image."""
_BIN = 0.7
"""In pixels."""
_TABLE_BITS = 12
_BAND = 16
"""So many parallel views are one thread's at a time."""
_RAY_WORK = 30
"""In pixel visits."""


def _cubic_table(dtype: Any) -> np.ndarray:
    t = np.abs(np.arange(2**_TABLE_BITS)[:, None] / 2**_TABLE_BITS + 1 - np.arange(_TAPS))
    return np.where(t <= 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2).astype(dtype)


@inlined
def _taps(places: Any, n: int, pitch: int) -> tuple[int, Any, int]:
    """Return a ray's first cell, and the table's rows for its views and for its bins."""
    view, bin_, mask = places[n, 0], places[n, 1], 2**_TABLE_BITS - 1
    return (view >> _TABLE_BITS) * pitch + (bin_ >> _TABLE_BITS), np.uint64(view & mask), bin_ & mask


def _gather(parallel: Any, table: Any, places: Any, rays: Any, out: Any) -> None:
    pitch = parallel.shape[1]
    for n in range(len(rays)):
        at, across, along = _taps(places, n, pitch)
        total = load_lanes(parallel, at, _TAPS) * table[across, 0]
        for row in range(1, _TAPS):
            total = multiply_add(load_lanes(parallel, at + row * pitch, _TAPS), table[across, row], total)
        even, odd = complex_sum(total * load_lanes(table, _TAPS * along, _TAPS))
        out[rays[n]] = even + odd


def _spread(parallel: Any, table: Any, places: Any, rays: Any, given: Any) -> None:
    pitch = parallel.shape[1]
    for n in range(len(rays)):
        at, across, along = _taps(places, n, pitch)
        values = load_lanes(table, _TAPS * along, _TAPS) * given[rays[n]]
        for row in range(_TAPS):
            cell = at + row * pitch
            store(parallel, cell, multiply_add(values, table[across, row], load_lanes(parallel, cell, _TAPS)))


_gather_rays, _spread_rays = kernel(_gather, allocates=False), kernel(_spread, allocates=False)


class RebinnedProjector:
    """The projection matrix of fan views and its transpose."""

    def __init__(self, views: FanViews, dtype: Any) -> None:
        sides, middle = views.cell_sides, (np.array(views.shape) - 1) / 2
        width, radius = _BIN * sides.min(), np.hypot(*((middle + 2) * sides))
        count = math.ceil(_VIEWS_PER_PIXEL * np.max(sides * views.shape) / sides.min())
        angles = np.arctan2(-views.directions[..., 0] * sides[0], views.directions[..., 1] * sides[1]) % np.pi
        sources = (views.sources - middle) * sides
        offsets = (sources[:, :1] * np.cos(angles) + sources[:, 1:] * np.sin(angles)).ravel()
        rays = np.flatnonzero(np.abs(offsets) < radius)
        half = math.ceil(np.abs(offsets[rays]).max(initial=0) / width) + _TAPS
        places = np.column_stack([angles.ravel()[rays] * (count / np.pi), offsets[rays] / width + (half - 1)])
        places = np.rint(places * 2**_TABLE_BITS).astype(np.int32)

        # Within a band, neighbours are kept apart: a load must wait for a store that it overlaps in part.
        bands = (places[:, 0] >> _TABLE_BITS) // _BAND
        order = np.argsort((bands * _TAPS + rays % _TAPS).astype(np.uint16), kind="stable")
        cuts = np.cumsum(np.bincount(bands))[:-1]
        self._bands = list(
            zip(np.split(places[order], cuts), np.split(rays[order].astype(np.uint32), cuts), strict=True)
        )

        grid = (np.arange(count + _TAPS) - 1) * np.pi / count
        steps = np.column_stack([np.cos(grid), np.sin(grid)]) * sides / width
        dense = ParallelViews(views.shape, 2 * half + 1, half - steps @ middle, steps, sides.prod() / width)
        self._parallel, self._shape = FourierProjector(dense, dtype), dense.sinogram_shape
        self._table, self._work = _cubic_table(dtype), _RAY_WORK * len(rays)

    def _over_bands(self, function: Any, bands: list[Any], parallel: np.ndarray, sinogram: np.ndarray) -> None:
        def run(begin: int, end: int) -> None:
            for places, rays in bands[begin:end]:
                function(parallel, self._table, places, rays, sinogram.reshape(-1))

        run_in_parts(run, len(bands), self._work)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        parallel = np.empty(self._shape, out.dtype)
        self._parallel.forward(image, parallel)
        out.fill(0)
        self._over_bands(_gather_rays, self._bands, parallel, out)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        parallel = np.zeros(self._shape, out.dtype)
        # A band spills into the next, so even and odd ones take turns.
        for parity in 0, 1:
            self._over_bands(_spread_rays, self._bands[parity::2], parallel, sinogram)
        self._parallel.back(parallel, out)
