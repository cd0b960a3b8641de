"""Fan-beam projection through dense parallel views.

``ray = Σ κ(angle − j) κ(offset − k) parallel[j, k]``, with ``κ`` Keys's cubic, and the ray's angle and offset counted
in parallel views and bins. The parallel views come from the Fourier projector.
"""

import math
from typing import Any

import numpy as np

from .cubic import PLACE_BITS, TAPS, cubic_table, gather, spread
from .fourier import FourierProjector
from .threads import run_in_parts
from .views import FanViews, ParallelViews

_VIEWS_PER_PIXEL = 1.75
"""Over half a turn, for each pixel of the image's side. π/2 just samples the circle inside the image."""
_BIN = 0.7
"""In pixels."""
_BAND = 16
"""So many parallel views are one thread's at a time."""
_RAY_WORK = 30
"""In pixel visits."""


class RebinnedProjector:
    """The projection matrix of fan views and its transpose."""

    def __init__(self, views: FanViews, dtype: Any) -> None:
        sides = views.cell_sides
        middle = (np.array(views.shape) - 1) / 2
        width = _BIN * sides.min()
        radius = np.hypot(*((middle + 2) * sides))
        count = math.ceil(_VIEWS_PER_PIXEL * np.max(sides * views.shape) / sides.min())
        angles = np.arctan2(-views.directions[..., 0] * sides[0], views.directions[..., 1] * sides[1]) % np.pi
        sources = (views.sources - middle) * sides
        offsets = (sources[:, :1] * np.cos(angles) + sources[:, 1:] * np.sin(angles)).ravel()
        rays = np.flatnonzero(np.abs(offsets) < radius)
        half = math.ceil(np.abs(offsets[rays]).max(initial=0) / width) + TAPS
        places = np.column_stack([angles.ravel()[rays] * (count / np.pi), offsets[rays] / width + (half - 1)])
        places = np.rint(places * 2**PLACE_BITS).astype(np.int32)

        # Within a band, neighbours are kept apart: a load must wait for a store that it overlaps in part.
        bands = (places[:, 0] >> PLACE_BITS) // _BAND
        order = np.argsort((bands * TAPS + rays % TAPS).astype(np.uint16), kind="stable")
        cuts = np.cumsum(np.bincount(bands))[:-1]
        self._bands = list(
            zip(np.split(places[order], cuts), np.split(rays[order].astype(np.uint32), cuts), strict=True)
        )

        grid = (np.arange(count + TAPS) - 1) * np.pi / count
        steps = np.column_stack([np.cos(grid), np.sin(grid)]) * sides / width
        dense = ParallelViews(views.shape, 2 * half + 1, half - steps @ middle, steps, sides.prod() / width)
        self._parallel = FourierProjector(dense, dtype)
        self._shape = dense.sinogram_shape
        self._table = cubic_table(dtype)
        self._work = _RAY_WORK * len(rays)

    def _over_bands(self, function: Any, bands: list[Any], parallel: np.ndarray, sinogram: np.ndarray) -> None:
        def run(begin: int, end: int) -> None:
            for places, rays in bands[begin:end]:
                function(parallel, self._table, places, rays, sinogram.reshape(-1))

        run_in_parts(run, len(bands), self._work)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        parallel = np.empty(self._shape, out.dtype)
        self._parallel.forward(image, parallel)
        out.fill(0)
        self._over_bands(gather, self._bands, parallel, out)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        parallel = np.zeros(self._shape, out.dtype)
        # A band spills into the next, so even and odd ones take turns.
        for parity in 0, 1:
            self._over_bands(spread, self._bands[parity::2], parallel, sinogram)
        self._parallel.back(parallel, out)
