"""Where each column of a tile of voxels falls on the panel, in one view."""

from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .views import BIN, DEPTH, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z

SHIFT = 4
SIDE = 2**SHIFT
"""A tile of so many columns a side stays in the cache while a group of views passes."""
TILE = SIDE * SIDE
BITS = 44
"""Heights are fixed-point numbers with so many binary digits after the point."""
_ONE = float(2**BITS)
# As NumPy's integers they share one type. Numba would compile `entry` anew for each of Python's.
FIRST_BIN, PLACE, WIDTH, WEIGHT, BOTTOM, RISE, STEP = np.arange(7) * TILE
"""Where the parts of a tile's table begin. For each column: its first bin, its place from there, its hat's half-width
and height, the row of its first voxel, the rows from one voxel to the next, and the reciprocal of that."""
LINE, LOW, HIGH, START, STRIDE, LOW_ROW, HIGH_ROW = np.arange(7) * TILE
"""And of its plan, in integers: where its first bin lies in memory, the range to write, the fixed-point place to read
from and its step, and going back, the range of rows that it needs. A column that misses the panel has no range."""


@inlined
def visit_order(is_transposed: bool, count: int) -> Any:
    """Return the column to take after so many. Following the rays keeps the same few bins in the nearest cache."""
    return np.uint64((count & SIDE - 1) << SHIFT | count >> SHIFT if is_transposed else count)


@inlined
def entry(table: Any, part: int, n: int) -> Any:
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
    for n in range(TILE):
        i = first_i + (n >> SHIFT)
        j = first_j + (n & SIDE - 1)
        depth = d0 + di * i + dj * j
        near = 1 / depth
        place = (n0 + ni * i + nj * j) * near
        width = max(abs(ni - place * di), abs(nj - place * dj)) * near if is_joseph else 1.0
        first = np.floor(place - width) + 1
        table[FIRST_BIN + n] = first
        table[PLACE + n] = place - first
        table[WIDTH + n] = width
        table[WEIGHT + n] = (near if power == 1 else near * near) / (width * width)
        table[BOTTOM + n] = source_row - source_z * rise * near
        table[RISE + n] = rise * near
        table[STEP + n] = step * depth
    for tap in range(len(taps)):
        for n in range(TILE):
            taps[tap, n] = max(table[WIDTH + n] - abs(tap - table[PLACE + n]), 0.0) * table[WEIGHT + n]


def _plan_forward(table: Any, sizes: Any, plan: Any) -> None:
    bins, taps, pitch, rows, height, margin, lanes = sizes
    for n in range(TILE):
        first = table[FIRST_BIN + n] + taps
        bottom = table[BOTTOM + n]
        rise = table[RISE + n]
        step = table[STEP + n]
        low = int(max(bottom - rise + 1, 0.0)) & -lanes
        high = int(min(bottom + height * rise + 1, rows))
        plan[LINE + n] = int(first * pitch)
        plan[LOW + n] = low
        plan[HIGH + n] = high if (first >= 0) & (first <= bins + taps) else 0
        plan[START + n] = int(((low - bottom) * step + margin) * _ONE)
        plan[STRIDE + n] = int(step * lanes * _ONE)


def _plan_back(table: Any, sizes: Any, is_feldkamp: bool, plan: Any) -> None:
    bins, taps, pitch, rows, height, margin, lanes = sizes
    for n in range(TILE):
        first = table[FIRST_BIN + n] + taps
        bottom = table[BOTTOM + n]
        rise = table[RISE + n]
        step = table[STEP + n]
        reach = 1.0 if is_feldkamp else rise
        low = int(max((-reach - bottom) * step, 0.0)) & -lanes
        high = int(min((rows - 1 + reach - bottom) * step + 1, height))
        plan[LINE + n] = int(first * pitch)
        plan[LOW + n] = low
        plan[HIGH + n] = high if (first >= 0) & (first <= bins + taps) else 0
        # This is where each hat begins.
        plan[START + n] = int((bottom + low * rise - reach + margin) * _ONE)
        plan[STRIDE + n] = int(rise * lanes * _ONE)
        plan[LOW_ROW + n] = int(max(bottom - reach, 0.0)) & -lanes
        plan[HIGH_ROW + n] = int(min(bottom + (height - 1) * rise + reach + 2, rows))


footprints, forward_plan, back_plan = (
    kernel(own, allocates=False) for own in (_find_footprints, _plan_forward, _plan_back)
)
