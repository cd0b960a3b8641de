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

_SIDE = 16
"""A tile of so many columns a side stays in the cache while a group of views passes."""
_TILE, _GROUP = _SIDE * _SIDE, 16
_BITS = 44
"""Heights are fixed-point numbers with so many binary digits after the point."""
_ONE = float(2**_BITS)
_UNROLLED = 4
"""Up to so many taps get a kernel of their own."""
_FIRST_BIN, _PLACE, _WIDTH, _WEIGHT, _BOTTOM, _RISE = range(6)
"""For each column of a tile: its first bin, the column's place from there, its hat's half-width and height, the row of
its first voxel, and the rows from one voxel to the next."""


@inlined
def _column(view: Any, n: int) -> int:
    """Return the ``n``-th column to visit. Following the rays keeps the same few bins in the nearest cache."""
    return n if abs(view[BIN + 1]) > abs(view[BIN + 2]) else n % _SIDE * _SIDE + n // _SIDE


@kernel
def _footprints(view: Any, first_i: int, first_j: int, is_joseph: bool, power: int, table: Any, taps: Any) -> None:
    n0, ni, nj, d0, di, dj = view[BIN], view[BIN + 1], view[BIN + 2], view[DEPTH], view[DEPTH + 1], view[DEPTH + 2]
    rise, source_row, source_z = view[ROWS_PER_VOXEL], view[SOURCE_ROW], view[SOURCE_Z]
    for n in range(_TILE):
        i, j = first_i + (n >> 4), first_j + (n & 15)
        near = 1 / (d0 + di * i + dj * j)
        place = (n0 + ni * i + nj * j) * near
        width = max(abs(ni - place * di), abs(nj - place * dj)) * near if is_joseph else 1.0
        first = np.floor(place - width) + 1
        table[_FIRST_BIN * _TILE + n], table[_PLACE * _TILE + n], table[_WIDTH * _TILE + n] = (
            first,
            place - first,
            width,
        )
        table[_WEIGHT * _TILE + n] = (near if power == 1 else near * near) / (width * width)
        table[_BOTTOM * _TILE + n], table[_RISE * _TILE + n] = source_row - source_z * rise * near, rise * near
    places, widths, weights = table[_PLACE * _TILE :], table[_WIDTH * _TILE :], table[_WEIGHT * _TILE :]
    for tap in range(len(taps)):
        target = taps[tap]
        for n in range(_TILE):
            target[n] = max(widths[n] - abs(tap - places[n]), 0.0) * weights[n]


@kernel
def _times_lengths(view: Any, source: Any, rows: int, target: Any) -> None:
    real = target.dtype.type
    gain, per_row, level = real(view[GAIN]), real(view[PER_ROW]), real(view[SOURCE_ROW] * view[PER_ROW])
    for bin_ in range(len(source)):
        square, given, line = real(1 + ((bin_ - view[NORMAL_BIN]) * view[PER_BIN]) ** 2), source[bin_], target[bin_]
        for row in range(rows):
            slope = real(np.int32(row)) * per_row - level
            line[row] = given[row] * gain * np.sqrt(square + slope * slope)


@kernel
def _fill_tile(volume: Any, first_i: int, first_j: int, margin: int, tile: Any, is_used: Any) -> bool:
    for n in range(_TILE):
        i, j, count = first_i + n // _SIDE, first_j + n % _SIDE, 0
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
            column, source = volume[first_i + i, first_j + j], tile[i * _SIDE + j]
            for k in range(len(column)):
                column[k] += source[k]
                source[k] = 0


@cache
def _forward_kernel(lanes: int, windows: int, fixed_taps: int) -> Any:
    def project(volume: Any, views: Any, is_joseph: bool, rows: int, margin: int, scratch: Any, panels: Any) -> None:
        tile, is_used, table, taps = scratch
        count, height, pitch = fixed_taps or len(taps), volume.shape[2], panels.shape[2]
        for first_i in range(0, volume.shape[0], _SIDE):
            for first_j in range(0, volume.shape[1], _SIDE):
                if not _fill_tile(volume, first_i, first_j, margin, tile, is_used):
                    continue
                for v in range(len(views)):
                    view, panel = views[v], panels[v]
                    _footprints(view, first_i, first_j, is_joseph, 1, table, taps)
                    for visit in range(_TILE):
                        n = np.uint64(_column(view, visit))
                        first = table[np.uint64(_FIRST_BIN * _TILE) + n] + count
                        if not (is_used[n] and 0 <= first <= len(panel) - count):
                            continue
                        bottom, rise = table[np.uint64(_BOTTOM * _TILE) + n], table[np.uint64(_RISE * _TILE) + n]
                        low, high = (
                            int(max(bottom - rise + 1, 0.0)) & -lanes,
                            int(min(bottom + height * rise + 1, rows)),
                        )
                        step = 1 / rise
                        place, stride = int(((low - bottom) * step + margin) * _ONE), int(step * lanes * _ONE)
                        ramp, column = lane_numbers(tile) * step, np.int64(n) * tile.shape[1] - 1
                        line, at = int(first) * pitch, low
                        while at < high:
                            heights, start = ramp + one_plus_fraction(tile, place, _BITS), column + (place >> _BITS)
                            below = lookup(tile, start, whole(heights), windows)
                            above = lookup(tile, start, whole(heights) + 1, windows)
                            values = multiply_add(above - below, fraction(heights), below)
                            for tap in range(count):
                                target = line + tap * pitch + at
                                store(panel, target, multiply_add(values, taps[np.uint64(tap), n], load(panel, target)))
                            place, at = place + stride, at + lanes

    return kernel(project, allocates=False)


@cache
def _back_kernel(lanes: int, windows: int, fixed_taps: int, fixed_row_taps: int) -> Any:
    def back_project(
        panels: Any, views: Any, options: Any, begin: int, end: int, margin: int, scratch: Any, volume: Any
    ) -> None:
        (tile, line, table, taps), (is_joseph, is_feldkamp, rows, row_taps) = scratch, options
        count, row_count, height, pitch = (
            fixed_taps or len(taps),
            fixed_row_taps or row_taps,
            volume.shape[2],
            panels.shape[2],
        )
        across = -(-volume.shape[1] // _SIDE)
        for number in range(begin, end):
            first_i, first_j = number // across * _SIDE, number % across * _SIDE
            for v in range(len(views)):
                view, panel = views[v], panels[v]
                _footprints(view, first_i, first_j, is_joseph, 2 if is_feldkamp else 1, table, taps)
                for visit in range(_TILE):
                    n = np.uint64(_column(view, visit))
                    first = table[np.uint64(_FIRST_BIN * _TILE) + n] + count
                    is_inside = first_i + n // _SIDE < volume.shape[0] and first_j + n % _SIDE < volume.shape[1]
                    if not (is_inside and 0 <= first <= len(panel) - count):
                        continue
                    bottom, rise = table[np.uint64(_BOTTOM * _TILE) + n], table[np.uint64(_RISE * _TILE) + n]
                    reach, step, source = 1.0 if is_feldkamp else rise, 1 / rise, int(first) * pitch
                    at, high = (
                        int(max(bottom - reach, 0.0)) & -lanes,
                        int(min(bottom + (height - 1) * rise + reach + 2, rows)),
                    )
                    while at < high:
                        total = load(panel, source + at) * taps[0, n]
                        for tap in range(1, count):
                            total = multiply_add(load(panel, source + tap * pitch + at), taps[np.uint64(tap), n], total)
                        store(line, margin + at, total)
                        at += lanes

                    at = int(max((-reach - bottom) * step, 0.0)) & -lanes
                    high = int(min((rows - 1 + reach - bottom) * step + 1, height))
                    # Where each hat begins, in rows.
                    place, stride = int((bottom + at * rise - reach + margin) * _ONE), int(rise * lanes * _ONE)
                    ramp, column = lane_numbers(tile) * rise, np.int64(n) * tile.shape[1]
                    base, scale = filled(tile, 2 * reach), filled(tile, 1.0 if is_feldkamp else step)
                    while at < high:
                        starts = ramp + one_plus_fraction(tile, place, _BITS)
                        index, rising, total = whole(starts), 1 - fraction(starts), filled(tile, 0)
                        for tap in range(row_count):
                            weights = maximum(minimum(rising, base - rising), 0)
                            total = multiply_add(lookup(line, place >> _BITS, index + tap, windows), weights, total)
                            rising = rising + 1
                        store(tile, column + at, multiply_add(total, scale, load(tile, column + at)))
                        place, at = place + stride, at + lanes
            _empty_tile(tile, first_i, first_j, volume)

    return kernel(back_project, allocates=False)


def _unrolled(taps: int) -> int:
    return taps if taps <= _UNROLLED else 0


class ConeProjector:
    """The projection matrix of cone views and its transpose, neither of them stored.

    Across the axis, a hat is as wide as a voxel if ``is_joseph``, and else as wide as a bin.
    """

    def __init__(self, views: ConeViews, dtype: Any, is_joseph: bool = True) -> None:
        self._views, self._dtype, self._is_joseph, self._lanes = views, dtype, is_joseph, lane_count(dtype)
        widest, self._rises = views.extremes()
        self._taps = max(math.ceil(2 * widest - 1e-9), 2) if is_joseph else 2
        self._work = math.prod(views.shape) // 2

    def _panels(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return zeros for some views with margins, and the part without those."""
        bins, taps = self._views.bins, self._taps
        panels = aligned_zeros(count * (bins + 2 * taps), self._views.rows + self._lanes, self._dtype)
        panels = panels.reshape(count, bins + 2 * taps, -1)
        return panels, panels[:, taps:-taps]

    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((_RISE + 1) * _TILE), np.zeros((self._taps, _TILE), self._dtype)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        views, lanes, step = self._views, self._lanes, 1 / self._rises[0]
        margin = round_up(math.ceil((lanes + 1) * step) + 3, lanes)
        project = _forward_kernel(lanes, windows_for((lanes - 1) * step + 3.01, self._dtype), _unrolled(self._taps))

        def project_views(begin: int, end: int) -> None:
            tile = aligned_zeros(_TILE + 1, views.shape[2] + 2 * margin, self._dtype)
            tile = tile if tile.shape[1] >= 4 * lanes else aligned_zeros(_TILE + 1, 4 * lanes, self._dtype)
            (panels, inner), scratch = self._panels(min(_GROUP, end - begin)), (tile, np.zeros(_TILE, bool))
            for first in range(begin, end, _GROUP):
                group = views.table[first : min(first + _GROUP, end)]
                project(image, group, self._is_joseph, views.rows, margin, (*scratch, *self._tables()), panels)
                for n, view in enumerate(group):
                    _times_lengths(view, inner[n], views.rows, out[first + n])
                panels.fill(0)

        run_in_parts(project_views, len(views.table), self._work * len(views.table))

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        self.add_back(sinogram, 0, out)

    def add_back(self, sinogram: np.ndarray, first_view: int, out: np.ndarray, is_feldkamp: bool = False) -> None:
        """Add the transpose for some views. Feldkamp's form interpolates the rows, and weights by ``1 / depth²``."""
        views, lanes, rise = self._views, self._lanes, self._rises[1]
        row_taps = 2 if is_feldkamp else max(math.ceil(2 * rise - 1e-9), 2)
        margin = round_up(math.ceil((lanes + 3) * max(rise, 1)) + 3, lanes)
        windows = windows_for((lanes - 1) * rise + 1.01 + row_taps, self._dtype)
        back_project = _back_kernel(lanes, windows, _unrolled(self._taps), _unrolled(row_taps))
        panels, inner = self._panels(min(_GROUP, len(sinogram)))
        options = self._is_joseph, is_feldkamp, views.rows, row_taps

        def load_views(begin: int, end: int) -> None:
            for n in range(begin, end):
                if is_feldkamp:
                    inner[n, :, : views.rows] = sinogram[first + n]
                else:
                    _times_lengths(group[n], sinogram[first + n], views.rows, inner[n])

        def add_tiles(begin: int, end: int) -> None:
            tile = aligned_zeros(_TILE, views.shape[2] + lanes, self._dtype)
            line = aligned_zeros(1, views.rows + 2 * margin + 4 * lanes, self._dtype)
            back_project(panels, group, options, begin, end, margin, (tile, line, *self._tables()), out)

        tiles = math.prod(round_up(n, _SIDE) // _SIDE for n in views.shape[:2])
        for first in range(0, len(sinogram), _GROUP):
            group = views.table[first_view + first : first_view + min(first + _GROUP, len(sinogram))]
            run_in_parts(load_views, len(group), 8 * len(group) * sinogram[0].size)
            run_in_parts(add_tiles, tiles, self._work * len(group))
