"""The back-projection in FBP for a fan on a flat detector: ``pixel = Σ over views of view(u) / depth²``.

Both ``depth`` and ``u · depth`` are linear in the pixel's indices, so this needs no table of rays.
"""

from functools import cache
from typing import Any

import numpy as np

from .compiler import kernel
from .simd import filled, fraction, lane_count, lane_numbers, load, lookup, multiply_add, store, whole, windows_for
from .threads import run_in_parts
from .tiles import VIEWS_PER_PASS, aligned_zeros, round_up

_NEAREST = 0.15


@cache
def _back_kernel(lanes: int, windows: int) -> Any:
    def back_project(views: Any, table: Any, last: int, begin: int, end: int, out: Any) -> None:
        rows, ramp = lanes // 2, lane_numbers(out)
        for i in range(begin * rows, end * rows, rows):
            for j in range(0, out.shape[1] - lanes + 1, lanes):
                for v in range(len(table)):
                    n0, ni, nj, d0, di, dj = (
                        table[v, 0],
                        table[v, 1],
                        table[v, 2],
                        table[v, 3],
                        table[v, 4],
                        table[v, 5],
                    )
                    n, d = n0 + ni * i + nj * j, d0 + di * i + dj * j
                    # The least place is at a corner of the tile.
                    low = min(n / d, (n + ni * rows) / (d + di * rows), (n + nj * lanes) / (d + dj * lanes))
                    low = min(low, (n + ni * rows + nj * lanes) / (d + di * rows + dj * lanes)) - 0.01
                    if not 0 <= low < last:
                        continue
                    start = int(low)
                    places, depths = ramp * (nj - start * dj) + (n - start * d), ramp * dj + d
                    per_row, deeper, start = filled(out, ni - start * di), filled(out, di), start + v * views.shape[1]
                    for row in range(i, i + rows):
                        near = 1 / depths
                        place, at = places * near, row * out.shape[1] + j
                        below, above = (
                            lookup(views, start, whole(place), windows),
                            lookup(views, start, whole(place) + 1, windows),
                        )
                        value = multiply_add(above - below, fraction(place), below)
                        store(out, at, multiply_add(value, near * near, load(out, at)))
                        places, depths = places + per_row, depths + deeper

    return kernel(back_project, allocates=False)


class FlatFanBackProjector:
    """A line of ``table`` has the factors of ``(1, i, j)`` in one view's ``u · depth``, and then in its ``depth``."""

    def __init__(self, table: np.ndarray, shape: tuple[int, ...], dtype: Any) -> None:
        self._table, self._lanes, self._dtype = table, lane_count(dtype), dtype
        self._shape = round_up(shape[0], self._lanes // 2), aligned_zeros(1, shape[1], dtype).shape[1]
        corners = np.array([(1, i, j) for i in (0, self._shape[0]) for j in (0, self._shape[1])]).T
        depths = table[:, 3:] @ corners
        self.is_clear = bool(depths.min() > _NEAREST * depths.max())
        """Whether all pixels, with those that fill up the last tiles, lie well in front of the source."""
        self.places = table[:, :3] @ corners / np.maximum(depths, 1e-9)
        ends = self.places.min(axis=1, keepdims=True), self.places.max(axis=1, keepdims=True)
        steps = np.max([np.abs(table[:, 1:3] - end * table[:, 4:]) for end in ends], axis=0)
        steps /= np.maximum(depths.min(axis=1, keepdims=True), 1e-9)
        self._span = float((steps @ (self._lanes / 2, self._lanes)).max()) + 3

    def back(self, first_bin: int, sinogram: np.ndarray, out: np.ndarray) -> None:
        """``sinogram`` starts at ``first_bin``, and is zero beyond its ends."""
        margin = int(self._span) + 1
        views = np.pad(sinogram, ((0, 0), (margin, 2 * margin + 4 * self._lanes)))
        table, image = self._table.copy(), aligned_zeros(*self._shape, self._dtype)
        table[:, :3] += (margin - first_bin) * table[:, 3:]
        back_project = _back_kernel(self._lanes, windows_for(self._span, self._dtype))

        def add_strips(begin: int, end: int) -> None:
            for first in range(0, len(views), VIEWS_PER_PASS):
                chosen = slice(first, first + VIEWS_PER_PASS)
                back_project(views[chosen], table[chosen], margin + sinogram.shape[1], begin, end, image)

        run_in_parts(add_strips, 2 * self._shape[0] // self._lanes, out.size * len(views))
        out[...] = image[: len(out), : out.shape[1]]
