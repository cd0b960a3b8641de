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

from .compiler import inlined, kernel
from .simd import (
    filled,
    fraction,
    lane_count,
    lane_numbers,
    load,
    lookup,
    maximum,
    minimum,
    multiply_add,
    one_plus_fraction,
    store,
    whole,
    windows_for,
)
from .threads import run_in_parts
from .tiles import aligned_zeros, round_up
from .views import BIN, DEPTH, GAIN, NORMAL_BIN, PER_BIN, PER_ROW, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z, ConeViews

_SHIFT = 4
_SIDE = 2**_SHIFT
"""A tile of so many columns a side stays in the cache while a group of views passes."""
_TILE, _GROUP = _SIDE * _SIDE, 24
_BITS = 44
"""Heights are fixed-point numbers with so many binary digits after the point."""
_ONE = float(2**_BITS)
_UNROLLED = 4
"""Up to so many taps get a kernel of their own."""
_FIRST_BIN, _PLACE, _WIDTH, _WEIGHT, _BOTTOM, _RISE, _STEP = range(0, 7 * _TILE, _TILE)
"""Where the parts of a tile's table begin. For each column: its first bin, its place from there, its hat's half-width
and height, the row of its first voxel, the rows from one voxel to the next, and the reciprocal of that."""
_LINE, _LOW, _HIGH, _START, _STRIDE, _LOW_ROW, _HIGH_ROW = range(0, 7 * _TILE, _TILE)
"""And of its plan, in integers: where its first bin lies in memory, the range to write, the fixed-point place to read
from and its step, and going back, the range of rows that it needs. A column that misses the panel has no range."""


@inlined
def _visit(is_transposed: bool, count: int) -> Any:
    """Return the column to take after so many. Following the rays keeps the same few bins in the nearest cache."""
    return np.uint64((count & _SIDE - 1) << _SHIFT | count >> _SHIFT if is_transposed else count)


@inlined
def _at(table: Any, part: int, n: int) -> Any:
    return table[np.uint64(part) + np.uint64(n)]


def _find_footprints(view: Any, first_i: int, first_j: int, is_joseph: bool, power: int, table: Any, taps: Any) -> None:
    n0 = view[BIN]
    ni = view[BIN + 1]
    nj = view[BIN + 2]
    d0 = view[DEPTH]
    di = view[DEPTH + 1]
    dj = view[DEPTH + 2]
    rise, source_row, source_z = view[ROWS_PER_VOXEL], view[SOURCE_ROW], view[SOURCE_Z]
    step = 1 / rise
    for n in range(_TILE):
        i = first_i + (n >> _SHIFT)
        j = first_j + (n & _SIDE - 1)
        depth = d0 + di * i + dj * j
        near = 1 / depth
        place = (n0 + ni * i + nj * j) * near
        width = max(abs(ni - place * di), abs(nj - place * dj)) * near if is_joseph else 1.0
        first = np.floor(place - width) + 1
        table[_FIRST_BIN + n] = first
        table[_PLACE + n] = place - first
        table[_WIDTH + n] = width
        table[_WEIGHT + n] = (near if power == 1 else near * near) / (width * width)
        table[_BOTTOM + n] = source_row - source_z * rise * near
        table[_RISE + n] = rise * near
        table[_STEP + n] = step * depth
    for tap in range(len(taps)):
        for n in range(_TILE):
            taps[tap, n] = max(table[_WIDTH + n] - abs(tap - table[_PLACE + n]), 0.0) * table[_WEIGHT + n]


def _plan_forward(table: Any, sizes: Any, plan: Any) -> None:
    bins, taps, pitch, rows, height, margin, lanes = sizes
    for n in range(_TILE):
        first = table[_FIRST_BIN + n] + taps
        bottom = table[_BOTTOM + n]
        rise = table[_RISE + n]
        step = table[_STEP + n]
        low = int(max(bottom - rise + 1, 0.0)) & -lanes
        high = int(min(bottom + height * rise + 1, rows))
        plan[_LINE + n] = int(first * pitch)
        plan[_LOW + n] = low
        plan[_HIGH + n] = high if (first >= 0) & (first <= bins + taps) else 0
        plan[_START + n] = int(((low - bottom) * step + margin) * _ONE)
        plan[_STRIDE + n] = int(step * lanes * _ONE)


def _plan_back(table: Any, sizes: Any, is_feldkamp: bool, plan: Any) -> None:
    bins, taps, pitch, rows, height, margin, lanes = sizes
    for n in range(_TILE):
        first = table[_FIRST_BIN + n] + taps
        bottom = table[_BOTTOM + n]
        rise = table[_RISE + n]
        step = table[_STEP + n]
        reach = 1.0 if is_feldkamp else rise
        low = int(max((-reach - bottom) * step, 0.0)) & -lanes
        high = int(min((rows - 1 + reach - bottom) * step + 1, height))
        plan[_LINE + n] = int(first * pitch)
        plan[_LOW + n] = low
        plan[_HIGH + n] = high if (first >= 0) & (first <= bins + taps) else 0
        # This is where each hat begins.
        plan[_START + n] = int((bottom + low * rise - reach + margin) * _ONE)
        plan[_STRIDE + n] = int(rise * lanes * _ONE)
        plan[_LOW_ROW + n] = int(max(bottom - reach, 0.0)) & -lanes
        plan[_HIGH_ROW + n] = int(min(bottom + (height - 1) * rise + reach + 2, rows))


_footprints, _forward_plan, _back_plan = (
    kernel(own, allocates=False) for own in (_find_footprints, _plan_forward, _plan_back)
)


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
    for n in range(_TILE):
        i = first_i + n // _SIDE
        j = first_j + n % _SIDE
        count = 0
        if i < volume.shape[0] and j < volume.shape[1]:
            column, target = volume[i, j], tile[n, margin:]
            for k in range(len(column)):
                target[k] = column[k]
                count += column[k] != 0
        is_used[n] = count > 0
    return is_used.any()


@kernel
def _empty_tile(tile: Any, first_i: int, first_j: int, volume: Any) -> None:
    for i in range(min(_SIDE, volume.shape[0] - first_i)):
        for j in range(min(_SIDE, volume.shape[1] - first_j)):
            column = volume[first_i + i, first_j + j]
            source = tile[i * _SIDE + j]
            for k in range(len(column)):
                column[k] += source[k]
                source[k] = 0


@inlined
def _add_column(
    tile: Any, n: int, step: float, plan: Any, taps: Any, count: int, shape: Any, windows: int, panel: Any
) -> None:
    """Resample a column to the rows, and add it to so many bins."""
    (pitch, lanes) = shape
    line = _at(plan, _LINE, n)
    at = _at(plan, _LOW, n)
    high = _at(plan, _HIGH, n)
    place = _at(plan, _START, n)
    stride = _at(plan, _STRIDE, n)
    ramp = lane_numbers(tile) * step
    column = np.int64(n) * tile.shape[1] - 1
    first = filled(tile, taps[0, n])
    second = filled(tile, taps[1, n])
    while at < high:
        heights = ramp + one_plus_fraction(tile, place, _BITS)
        start = column + (place >> _BITS)
        below = lookup(tile, start, whole(heights), windows)
        above = lookup(tile, start, whole(heights) + 1, windows)
        values = multiply_add(above - below, fraction(heights), below)
        store(panel, line + at, multiply_add(values, first, load(panel, line + at)))
        store(panel, line + pitch + at, multiply_add(values, second, load(panel, line + pitch + at)))
        for tap in range(2, count):
            target = line + tap * pitch + at
            store(panel, target, multiply_add(values, taps[np.uint64(tap), n], load(panel, target)))
        place = place + stride
        at = at + lanes


@inlined
def _sum_bins(
    panel: Any, n: int, scale: float, plan: Any, taps: Any, count: int, shape: Any, margin: int, line: Any
) -> None:
    (pitch, lanes) = shape
    source = _at(plan, _LINE, n)
    at = _at(plan, _LOW_ROW, n)
    high = _at(plan, _HIGH_ROW, n)
    first = filled(line, taps[0, n] * scale)
    second = filled(line, taps[1, n] * scale)
    while at < high:
        total = multiply_add(load(panel, source + pitch + at), second, load(panel, source + at) * first)
        for tap in range(2, count):
            total = multiply_add(load(panel, source + tap * pitch + at), taps[np.uint64(tap), n] * scale, total)
        store(line, margin + at, total)
        at += lanes


@inlined
def _add_rows(
    line: Any, n: int, rise: float, reach: float, plan: Any, count: int, lanes: int, windows: int, tile: Any
) -> None:
    """Add to each voxel the rows under its hat. There are ``count = ⌈2 reach⌉``, and the middle one is at its top."""
    at = _at(plan, _LOW, n)
    high = _at(plan, _HIGH, n)
    place = _at(plan, _START, n)
    stride = _at(plan, _STRIDE, n)
    ramp = lane_numbers(tile) * rise
    column = np.int64(n) * tile.shape[1]
    base = filled(tile, 2 * reach)
    while at < high:
        starts = ramp + one_plus_fraction(tile, place, _BITS)
        index = whole(starts)
        past = fraction(starts)
        total = load(tile, column + at)
        for tap in range(count):
            rising = (tap + 1) - past
            falling = (base - (tap + 1)) + past
            weights = (
                rising if tap < (count - 1) >> 1 else falling if tap > (count - 1) >> 1 else minimum(rising, falling)
            )
            weights = maximum(weights, 0) if tap == count - 1 else weights
            total = multiply_add(lookup(line, place >> _BITS, index + tap, windows), weights, total)
        store(tile, column + at, total)
        place = place + stride
        at = at + lanes


@cache
def _forward_kernel(lanes: int, windows: int, fixed_taps: int) -> Any:
    def project(volume: Any, views: Any, is_joseph: bool, rows: int, margin: int, scratch: Any, panels: Any) -> None:
        tile, is_used, table, taps, plan = scratch
        count = fixed_taps or len(taps)
        pitch = panels.shape[2]
        sizes = panels.shape[1] - 2 * count, count, pitch, rows, volume.shape[2], margin, lanes
        for first_i in range(0, volume.shape[0], _SIDE):
            for first_j in range(0, volume.shape[1], _SIDE):
                if not _fill_tile(volume, first_i, first_j, margin, tile, is_used):
                    continue
                for v in range(len(views)):
                    panel = panels[v]
                    is_transposed = abs(views[v, BIN + 1]) < abs(views[v, BIN + 2])
                    _footprints(views[v], first_i, first_j, is_joseph, 1, table, taps)
                    _forward_plan(table, sizes, plan)
                    for visit in range(_TILE):
                        n = _visit(is_transposed, visit)
                        if not is_used[n]:
                            continue
                        if count == 2 or taps[2, n] == 0:
                            _add_column(tile, n, _at(table, _STEP, n), plan, taps, 2, (pitch, lanes), windows, panel)
                        else:
                            _add_column(
                                tile, n, _at(table, _STEP, n), plan, taps, count, (pitch, lanes), windows, panel
                            )

    return kernel(project, allocates=False)


@cache
def _back_kernel(lanes: int, windows: int, fixed_taps: int) -> Any:
    def back_project(
        panels: Any, views: Any, options: Any, begin: int, end: int, margin: int, scratch: Any, volume: Any
    ) -> None:
        (tile, line, table, taps, plan), (is_joseph, is_feldkamp, rows) = scratch, options
        count = fixed_taps or len(taps)
        pitch = panels.shape[2]
        sizes = panels.shape[1] - 2 * count, count, pitch, rows, volume.shape[2], margin, lanes
        across = -(-volume.shape[1] // _SIDE)
        for number in range(begin, end):
            first_i = number // across * _SIDE
            first_j = number % across * _SIDE
            last_i = volume.shape[0] - first_i
            last_j = volume.shape[1] - first_j
            for v in range(len(views)):
                panel = panels[v]
                is_transposed = abs(views[v, BIN + 1]) < abs(views[v, BIN + 2])
                _footprints(views[v], first_i, first_j, is_joseph, 2 if is_feldkamp else 1, table, taps)
                _back_plan(table, sizes, is_feldkamp, plan)
                for visit in range(_TILE):
                    n = _visit(is_transposed, visit)
                    if np.int64(n) >> _SHIFT >= last_i or np.int64(n) & _SIDE - 1 >= last_j or _at(plan, _HIGH, n) <= 0:
                        continue
                    rise = _at(table, _RISE, n)
                    reach, scale = (1.0, 1.0) if is_feldkamp else (rise, _at(table, _STEP, n))
                    if count == 2 or taps[2, n] == 0:
                        _sum_bins(panel, n, scale, plan, taps, 2, (pitch, lanes), margin, line)
                    else:
                        _sum_bins(panel, n, scale, plan, taps, count, (pitch, lanes), margin, line)
                    # With a constant count, the loop over the taps is unrolled and loses its branches.
                    if 0.5 < reach <= 1:
                        _add_rows(line, n, rise, reach, plan, 2, lanes, windows, tile)
                    elif 1 < reach <= 1.5:
                        _add_rows(line, n, rise, reach, plan, 3, lanes, windows, tile)
                    else:
                        _add_rows(line, n, rise, reach, plan, int(np.ceil(2 * reach)), lanes, windows, tile)
            _empty_tile(tile, first_i, first_j, volume)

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
            np.zeros(_STEP + _TILE),
            np.zeros((self._taps, _TILE), self._dtype),
            np.zeros(_HIGH_ROW + _TILE, np.int64),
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
        margin = round_up(math.ceil((lanes + 1) * step) + 3, lanes)
        project = _forward_kernel(lanes, windows_for((lanes - 1) * step + 3.01, self._dtype), _unrolled(self._taps))

        def project_views(begin: int, end: int) -> None:
            tile = aligned_zeros(_TILE + 1, views.shape[2] + 2 * margin, self._dtype)
            tile = tile if tile.shape[1] >= 4 * lanes else aligned_zeros(_TILE + 1, 4 * lanes, self._dtype)
            (panels, inner) = self._panels(min(_GROUP, end - begin))
            scratch = (tile, np.zeros(_TILE, bool))
            for first in range(begin, end, _GROUP):
                group = views.table[first : min(first + _GROUP, end)]
                project(image, group, self._is_joseph, views.rows, margin, (*scratch, *self._tables()), panels)
                for n in range(len(group)):
                    self._read_out(first + n, inner[n], out)
                panels.fill(0)

        run_in_parts(project_views, len(views.table), self._work * len(views.table))

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        self._add_back(sinogram, range(len(self._views.table)), out, is_feldkamp=False)

    def add_feldkamp(self, panels: np.ndarray, first_view: int, out: np.ndarray) -> None:
        """Add the back-projection of some views that interpolates the rows, and weights by ``1 / depth²``."""
        self._add_back(panels, range(first_view, first_view + len(panels)), out, is_feldkamp=True)

    def _add_back(self, sinogram: np.ndarray, chosen: range, out: np.ndarray, is_feldkamp: bool) -> None:
        views, lanes, rise = self._views, self._lanes, self._rises[1]
        row_taps = 2 if is_feldkamp else math.ceil(2 * rise + 1e-9)
        margin = round_up(math.ceil((lanes + 3) * max(rise, 1)) + 3, lanes)
        windows = windows_for((lanes - 1) * rise + 1.01 + row_taps, self._dtype)
        back_project = _back_kernel(lanes, windows, _unrolled(self._taps))
        panels, inner = self._panels(min(_GROUP, len(chosen)))
        options = self._is_joseph, is_feldkamp, views.rows

        def load_views(begin: int, end: int) -> None:
            for n in range(begin, end):
                if is_feldkamp:
                    inner[n, :, : views.rows] = sinogram[first + n]
                else:
                    self._load(first + n, sinogram, inner[n])

        def add_tiles(begin: int, end: int) -> None:
            tile = aligned_zeros(_TILE, views.shape[2] + lanes, self._dtype)
            line = aligned_zeros(1, views.rows + 2 * margin + 4 * lanes, self._dtype)
            back_project(panels, group, options, begin, end, margin, (tile, line, *self._tables()), out)

        tiles = math.prod(round_up(n, _SIDE) // _SIDE for n in views.shape[:2])
        for first in range(0, len(chosen), _GROUP):
            group = views.table[chosen.start : chosen.stop][first : first + _GROUP]
            run_in_parts(load_views, len(group), 8 * len(group) * sinogram[0].size)
            run_in_parts(add_tiles, tiles, self._work * len(group))
