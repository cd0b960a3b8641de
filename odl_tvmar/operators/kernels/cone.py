"""Projection of a volume onto an upright flat panel, and its transpose.

``ray[v, b, r] = length · Σ hat((b − u) / w) / (w · depth) · hat(z − k) · volume[i, j, k]``

In view ``v``, all voxels of the column ``(i, j)`` lie over the same bin ``u``, at the same ``depth``, and ``w`` bins
are as wide as one of them. Row ``r`` meets that column at the height ``z``, which is linear in ``r``. So a column is
resampled once, with its heights in the lanes, and is then added to a few bins.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from .compiler import kernel
from .cone_columns import (
    MOST_LANES,
    PERMUTES,
    add_column,
    add_interpolated_rows,
    add_near_rows,
    add_rows,
    loads_for,
    sum_bins,
)
from .cone_tables import (
    HIGH,
    HIGH_ROW,
    RISE,
    SHIFT,
    SIDE,
    STEP,
    TILE,
    back_plan,
    entry,
    footprints,
    forward_plan,
    visit_order,
)
from .simd import lane_count, windows_for
from .threads import run_in_parts
from .tiles import aligned_zeros, round_up
from .views import BIN, GAIN, NORMAL_BIN, PER_BIN, PER_ROW, SOURCE_ROW, ConeViews

_GROUP = 32
"""Of views that pass a tile while it stays in the cache."""
_LINES = 8
_UNROLLED = 4
"""Up to so many taps get a kernel of their own."""
_TWO, _THREE, _FOUR = np.arange(2, 5)
"""Of taps or loads. Numba compiles a helper once for all of NumPy's integers, but anew for each of Python's.
Only the latter unroll the loop over a voxel's rows."""


@kernel
def _times_lengths(view: Any, source: Any, rows: int, target: Any) -> None:
    real = target.dtype.type
    gain = real(view[GAIN])
    per_row = real(view[PER_ROW])
    level = real(view[SOURCE_ROW] * view[PER_ROW])
    for bin_ in range(len(source)):
        square = real(1 + ((bin_ - view[NORMAL_BIN]) * view[PER_BIN]) ** 2)
        given = source[bin_]
        line = target[bin_]
        for row in range(rows):
            slope = real(np.int32(row)) * per_row - level
            line[row] = given[row] * gain * np.sqrt(square + slope * slope)


@kernel
def _fill_tile(volume: Any, first_i: int, first_j: int, margin: int, tile: Any, is_used: Any) -> bool:
    total = 0
    for n in range(TILE):
        i = first_i + n // SIDE
        j = first_j + n % SIDE
        count = 0
        if i < volume.shape[0] and j < volume.shape[1]:
            column, target = volume[i, j], tile[n, margin:]
            for k in range(len(column)):
                target[k] = column[k]
                count += column[k] != 0
        is_used[n] = count > 0
        total += count
    return total > 0


@kernel
def _empty_tile(tile: Any, first_i: int, first_j: int, is_first: bool, volume: Any) -> None:
    for i in range(min(SIDE, volume.shape[0] - first_i)):
        for j in range(min(SIDE, volume.shape[1] - first_j)):
            column = volume[first_i + i, first_j + j]
            source = tile[i * SIDE + j]
            for k in range(len(column)):
                column[k] = source[k] if is_first else column[k] + source[k]
                source[k] = 0


@cache
def _forward_kernel(lanes: int, windows: int, fixed_taps: int) -> Any:
    # Numba drops the branches that these constants rule out, which halves the time to compile.
    may_load = lanes <= MOST_LANES
    may_be_wide = fixed_taps != 2

    def project(volume: Any, views: Any, is_joseph: bool, rows: int, margin: int, scratch: Any, panels: Any) -> None:
        tile, is_used, table, taps, plan = scratch
        count = np.int64(fixed_taps or len(taps))
        pitch = panels.shape[2]
        sizes = panels.shape[1] - 2 * count, count, pitch, rows, volume.shape[2], margin, lanes
        for first_i in range(0, volume.shape[0], SIDE):
            for first_j in range(0, volume.shape[1], SIDE):
                if not _fill_tile(volume, first_i, first_j, margin, tile, is_used):
                    continue
                for v in range(len(views)):
                    panel = panels[v]
                    is_transposed = abs(views[v, BIN + 1]) < abs(views[v, BIN + 2])
                    footprints(views[v], first_i, first_j, is_joseph, np.int64(1), table, taps)
                    forward_plan(table, sizes, plan)
                    for visit in range(TILE):
                        n = visit_order(is_transposed, visit)
                        if not is_used[n]:
                            continue
                        step = entry(table, STEP, n)
                        loads = loads_for(step, 1.0, lanes)
                        is_narrow = count == 2 or taps[2, n] == 0
                        # Constant arguments give each case a loop of its own, without branches.
                        if may_load and is_narrow and loads == 3:
                            add_column(tile, n, step, plan, taps, _TWO, (pitch, lanes), _THREE, windows, panel)
                        elif may_load and is_narrow and loads == 4:
                            add_column(tile, n, step, plan, taps, _TWO, (pitch, lanes), _FOUR, windows, panel)
                        elif may_be_wide and not is_narrow:
                            add_column(tile, n, step, plan, taps, count, (pitch, lanes), loads, windows, panel)
                        else:
                            add_column(tile, n, step, plan, taps, _TWO, (pitch, lanes), PERMUTES, windows, panel)

    return kernel(project, allocates=False)


@cache
def _back_kernel(lanes: int, windows: int, fixed_taps: int, is_feldkamp: bool) -> Any:
    may_load = lanes <= MOST_LANES
    may_be_wide = fixed_taps != 2
    power = np.int64(2 if is_feldkamp else 1)

    def back_project(
        panels: Any, views: Any, options: Any, begin: int, end: int, margin: int, scratch: Any, volume: Any
    ) -> None:
        tile, lines, table, taps, plan = scratch
        is_joseph, rows, is_first = options
        count = np.int64(fixed_taps or len(taps))
        pitch = panels.shape[2]
        sizes = panels.shape[1] - 2 * count, count, pitch, rows, volume.shape[2], margin, lanes
        across = -(-volume.shape[1] // SIDE)
        for number in range(begin, end):
            first_i = number // across * SIDE
            first_j = number % across * SIDE
            last_i = volume.shape[0] - first_i
            last_j = volume.shape[1] - first_j
            for v in range(len(views)):
                panel = panels[v]
                is_transposed = abs(views[v, BIN + 1]) < abs(views[v, BIN + 2])
                footprints(views[v], first_i, first_j, is_joseph, power, table, taps)
                back_plan(table, sizes, power == 2, plan)
                for first in range(0, TILE, _LINES):
                    # Unaligned loads would stall on a line that was only just written, so several are written first.
                    for visit in range(first, first + _LINES):
                        n = visit_order(is_transposed, visit)
                        if np.int64(n) >> SHIFT >= last_i or np.int64(n) & SIDE - 1 >= last_j:
                            plan[np.uint64(HIGH) + n] = 0
                        if entry(plan, HIGH, n) <= 0:
                            continue
                        scale = 1.0 if is_feldkamp else entry(table, STEP, n)
                        line = (visit - first) * lines.shape[1] + margin
                        if may_be_wide and taps[2, n] != 0:
                            sum_bins(panel, n, scale, plan, taps, count, (pitch, lanes), lines, line)
                        else:
                            sum_bins(panel, n, scale, plan, taps, _TWO, (pitch, lanes), lines, line)
                    for visit in range(first, first + _LINES):
                        n = visit_order(is_transposed, visit)
                        line = (visit - first) * lines.shape[1]
                        rise = entry(table, RISE, n)
                        loads = loads_for(rise, 1.0 if is_feldkamp else rise, lanes)
                        if is_feldkamp and may_load and loads == 3:
                            add_interpolated_rows(lines, line, n, rise, plan, lanes, _THREE, windows, tile)
                        elif is_feldkamp:
                            add_interpolated_rows(lines, line, n, rise, plan, lanes, loads, windows, tile)
                        elif may_load and loads == 3:
                            add_near_rows(lines, line, n, rise, plan, lanes, 3, tile)
                        elif may_load and loads == 4:
                            add_near_rows(lines, line, n, rise, plan, lanes, 4, tile)
                        elif 0.5 < rise <= 1:
                            add_rows(lines, line, n, rise, plan, 2, lanes, windows, tile)
                        elif 1 < rise <= 1.5:
                            add_rows(lines, line, n, rise, plan, 3, lanes, windows, tile)
                        else:
                            add_rows(lines, line, n, rise, plan, int(np.ceil(2 * rise)), lanes, windows, tile)
            _empty_tile(tile, first_i, first_j, is_first, volume)

    return kernel(back_project, allocates=False)


def _unrolled(taps: int) -> int:
    return taps if taps <= _UNROLLED else 0


class ConeProjector:
    """The projection matrix of cone views and its transpose, neither of them stored.

    Across the axis, a hat is as wide as a voxel if ``is_joseph``, and else as wide as a bin.
    """

    def __init__(self, views: ConeViews, dtype: Any, is_joseph: bool = True) -> None:
        self._views = views
        self._dtype = dtype
        self._is_joseph = is_joseph
        self._lanes = lane_count(dtype)
        widest, self._rises = views.extremes()
        self._taps = max(math.ceil(2 * widest - 1e-9), 2) if is_joseph else 2
        self._work = math.prod(views.shape) // 2

    def _panels(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return zeros for some views with margins, and the part without those."""
        bins, taps = self._views.bins, self._taps
        panels = aligned_zeros(count * (bins + 2 * taps), self._views.rows + self._lanes, self._dtype)
        panels = panels.reshape(count, bins + 2 * taps, -1)
        return panels, panels[:, taps:-taps]

    def _tables(self) -> tuple[np.ndarray, ...]:
        return (
            np.zeros(STEP + TILE),
            np.zeros((self._taps, TILE), self._dtype),
            np.zeros(HIGH_ROW + TILE, np.int64),
        )

    def _read_out(self, view: int, panel: np.ndarray, sinogram: np.ndarray) -> None:
        """Turn one view's sums over the voxels into its line integrals."""
        _times_lengths(self._views.table[view], panel, self._views.rows, sinogram[view])

    def _load(self, view: int, sinogram: np.ndarray, panel: np.ndarray) -> None:
        """The transpose of `_read_out`."""
        _times_lengths(self._views.table[view], sinogram[view], self._views.rows, panel)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        views = self._views
        lanes = self._lanes
        step = 1 / self._rises[0]
        margin = round_up(math.ceil((lanes + 1) * step) + 6, lanes)
        project = _forward_kernel(lanes, windows_for((lanes - 1) * step + 3.01, self._dtype), _unrolled(self._taps))

        def project_views(begin: int, end: int) -> None:
            tile = aligned_zeros(TILE + 1, views.shape[2] + 2 * margin, self._dtype)
            tile = tile if tile.shape[1] >= 4 * lanes else aligned_zeros(TILE + 1, 4 * lanes, self._dtype)
            panels, inner = self._panels(min(_GROUP, end - begin))
            scratch = (tile, np.zeros(TILE, bool))
            for first in range(begin, end, _GROUP):
                group = views.table[first : min(first + _GROUP, end)]
                project(image, group, self._is_joseph, views.rows, margin, (*scratch, *self._tables()), panels)
                for n in range(len(group)):
                    self._read_out(first + n, inner[n], out)
                panels.fill(0)

        run_in_parts(project_views, len(views.table), self._work * len(views.table))

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        self._add_back(sinogram, range(len(self._views.table)), out, is_feldkamp=False)

    def add_feldkamp(self, panels: np.ndarray, first_view: int, out: np.ndarray) -> None:
        """Add the back-projection of some views that interpolates the rows, and weights by ``1 / depth²``."""
        self._add_back(panels, range(first_view, first_view + len(panels)), out, is_feldkamp=True)

    def _add_back(self, sinogram: np.ndarray, chosen: range, out: np.ndarray, is_feldkamp: bool) -> None:
        """Only Feldkamp's back-projection keeps what ``out`` holds."""
        views, lanes, rise = self._views, self._lanes, self._rises[1]
        row_taps = 2 if is_feldkamp else math.ceil(2 * rise + 1e-9)
        margin = round_up(math.ceil((lanes + 3) * max(rise, 1)) + 5, lanes)
        windows = windows_for((lanes - 1) * rise + 1.01 + row_taps, self._dtype)
        back_project = _back_kernel(lanes, windows, _unrolled(self._taps), is_feldkamp)
        panels, inner = self._panels(min(_GROUP, len(chosen)))

        def load_views(begin: int, end: int) -> None:
            for n in range(begin, end):
                if is_feldkamp:
                    inner[n, :, : views.rows] = sinogram[first + n]
                else:
                    self._load(first + n, sinogram, inner[n])

        def add_tiles(begin: int, end: int) -> None:
            tile = aligned_zeros(TILE, views.shape[2] + lanes, self._dtype)
            lines = aligned_zeros(_LINES, views.rows + 2 * margin + 4 * lanes, self._dtype)
            options = self._is_joseph, views.rows, first == 0 and not is_feldkamp
            back_project(panels, group, options, begin, end, margin, (tile, lines, *self._tables()), out)

        tiles = math.prod(round_up(n, SIDE) // SIDE for n in views.shape[:2])
        for first in range(0, len(chosen), _GROUP):
            group = views.table[chosen.start : chosen.stop][first : first + _GROUP]
            run_in_parts(load_views, len(group), 8 * len(group) * sinogram[0].size)
            run_in_parts(add_tiles, tiles, self._work * len(group))
