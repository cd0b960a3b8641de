"""The back-projection in FBP for a fan on a flat detector: ``pixel = Σ over views of view(u) / depth²``.

Both ``depth`` and ``u · depth`` are linear in the pixel's indices, so this needs no table of rays.
"""

from functools import cache
from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .simd import filled, fraction, lane_numbers, load, lookup, multiply_add, registers, store, whole, windows_for
from .threads import run_in_parts
from .tiles import VIEWS_PER_PASS, aligned_zeros, round_up, tile_shape

_NEAREST = 0.15
_SLACK = 0.01
"""In bins. It keeps a place inside its window, whatever float32 rounds off."""
_TOP, _TOP_DOWN, _TOP_ACROSS, _DEPTH, _DEPTH_DOWN, _DEPTH_ACROSS, _START, _SPAN = range(
    0, 8 * VIEWS_PER_PASS, VIEWS_PER_PASS
)
"""Where the parts of a pass's table begin: the factors of ``(1, i, j)`` in ``u · depth``, and in ``depth``. A tile's
plan counts them from its own first pixel and first bin, and adds that bin and how far its places reach from there."""


def _plan_tile(table: Any, i: int, j: int, down: float, across: float, plan: Any) -> None:
    """Plan all views at once, so that their divisions share vectors. The tile's middle is ``down`` and ``across``."""
    for v in range(VIEWS_PER_PASS):
        ni = table[_TOP_DOWN + v]
        nj = table[_TOP_ACROSS + v]
        di = table[_DEPTH_DOWN + v]
        dj = table[_DEPTH_ACROSS + v]
        n = table[_TOP + v] + ni * i + nj * j
        d = table[_DEPTH + v] + di * i + dj * j
        depth = d + di * down + dj * across
        middle = (n + ni * down + nj * across) / depth
        nearest = depth - abs(di) * down - abs(dj) * across
        reach = (abs(ni - middle * di) * down + abs(nj - middle * dj) * across) / nearest + _SLACK
        start = np.floor(middle - reach)
        plan[_TOP + v] = n - start * d
        plan[_TOP_DOWN + v] = ni - start * di
        plan[_TOP_ACROSS + v] = nj - start * dj
        plan[_DEPTH + v], plan[_DEPTH_DOWN + v], plan[_DEPTH_ACROSS + v] = d, di, dj
        plan[_START + v] = start
        plan[_SPAN + v] = middle + reach - start


_tile_plan = kernel(_plan_tile, allocates=False)


@inlined
def _add_view(views: Any, v: int, plan: Any, rows: int, windows: int, tile: Any) -> None:
    start = v * views.shape[1] + int(plan[_START + v])
    ramp = lane_numbers(views)
    tops = multiply_add(ramp, plan[_TOP_ACROSS + v], plan[_TOP + v])
    depths = multiply_add(ramp, plan[_DEPTH_ACROSS + v], plan[_DEPTH + v])
    top_step = filled(views, plan[_TOP_DOWN + v])
    depth_step = filled(views, plan[_DEPTH_DOWN + v])
    for row in range(rows):
        near = 1 / depths
        place = tops * near
        below = lookup(views, start, whole(place), windows)
        above = lookup(views, start + 1, whole(place), windows)
        tile[row] = multiply_add(multiply_add(above - below, fraction(place), below), near * near, tile[row])
        tops = tops + top_step
        depths = depths + depth_step


@cache
def _back_kernel(rows: int, lanes: int, windows: int) -> Any:
    def back_project(views: Any, table: Any, last: int, begin: int, end: int, plan: Any, out: Any) -> None:
        tile = registers(out, rows)
        pitch = out.shape[1]
        for i in range(begin * rows, end * rows, rows):
            for j in range(0, pitch - lanes + 1, lanes):
                _tile_plan(table, i, j, (rows - 1) / 2, (lanes - 1) / 2, plan)
                for row in range(rows):
                    tile[row] = load(out, (i + row) * pitch + j)
                for v in range(len(views)):
                    if not 0 <= plan[_START + v] < last:
                        continue
                    # Only tiles near the source need a wide window.
                    if windows == 2 or plan[_SPAN + v] < 2 * lanes:
                        _add_view(views, v, plan, rows, 2, tile)
                    else:
                        _add_view(views, v, plan, rows, windows, tile)
                for row in range(rows):
                    store(out, (i + row) * pitch + j, tile[row])

    return kernel(back_project, allocates=False)


class FlatFanBackProjector:
    """A line of ``table`` has the factors of ``(1, i, j)`` in one view's ``u · depth``, and then in its ``depth``."""

    def __init__(self, table: np.ndarray, shape: tuple[int, ...], dtype: Any) -> None:
        self._table = table
        self._dtype = dtype
        (self._rows, self._lanes) = tile_shape(dtype)
        self._shape = round_up(shape[0], self._rows), aligned_zeros(1, shape[1], dtype).shape[1]
        corners = np.array([(1, i, j) for i in (0, self._shape[0]) for j in (0, self._shape[1])]).T
        depths = table[:, 3:] @ corners
        self.is_clear = bool(depths.min() > _NEAREST * depths.max())
        """Whether all pixels, with those that fill up the last tiles, lie well in front of the source."""
        self.places = table[:, :3] @ corners / np.maximum(depths, 1e-9)
        ends = self.places.min(axis=1, keepdims=True), self.places.max(axis=1, keepdims=True)
        steps = np.max([np.abs(table[:, 1:3] - end * table[:, 4:]) for end in ends], axis=0)
        steps /= np.maximum(depths.min(axis=1, keepdims=True), 1e-9)
        self._span = float((steps @ (self._rows, self._lanes)).max()) + 3

    def back(self, first_bin: int, sinogram: np.ndarray, out: np.ndarray) -> None:
        """``sinogram`` starts at ``first_bin``, and is zero beyond its ends."""
        margin = int(self._span) + 1
        views = np.pad(sinogram, ((0, 0), (margin, 2 * margin + 4 * self._lanes)))
        table = np.pad(self._table, ((0, -len(views) % VIEWS_PER_PASS), (0, 0)), mode="edge")
        image = aligned_zeros(*self._shape, self._dtype)
        table[:, :3] += (margin - first_bin) * table[:, 3:]
        back_project = _back_kernel(self._rows, self._lanes, windows_for(self._span, self._dtype))

        def add_strips(begin: int, end: int) -> None:
            plan = np.empty(_SPAN + VIEWS_PER_PASS, self._dtype)
            last = margin + sinogram.shape[1]
            for first in range(0, len(views), VIEWS_PER_PASS):
                chosen = slice(first, first + VIEWS_PER_PASS)
                back_project(views[chosen], table[chosen].T.ravel(), last, begin, end, plan, image)

        run_in_parts(add_strips, self._shape[0] // self._rows, out.size * len(views))
        out[...] = image[: len(out), : out.shape[1]]
