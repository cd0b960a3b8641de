"""The innermost loops of the cone beam: one column of voxels against the panel's rows.

Where a row is about as high as a voxel, each lane's samples lie next to that lane. A few unaligned loads then replace
the permutes of `lookup`, which are slow without AVX-512. ``loads`` is their number, or `PERMUTES`.
"""

from typing import Any

import numpy as np

from .compiler import inlined
from .cone_tables import BITS, HIGH, HIGH_ROW, LINE, LOW, LOW_ROW, START, STRIDE, entry
from .simd import (
    absolute,
    by_sign,
    filled,
    fraction,
    lane_numbers,
    load,
    lookup,
    maximum,
    minimum,
    multiply_add,
    one_plus_fraction,
    store,
    whole,
)

PERMUTES: Any = np.int64(0)
MOST_LANES = 8
_SLACK = 1e-4


@inlined
def loads_for(step: float, reach: float, lanes: int) -> int:
    """Return the loads that hold all samples under hats of this half-width, which lie ``step`` apart."""
    span = (lanes - 1) * abs(step - 1) + 2 * reach + _SLACK
    if lanes > MOST_LANES or span > 4:
        return PERMUTES
    return 3 if span <= 3 else 4


@inlined
def _start(plan: Any, n: int, step: float, lanes: int, loads: int, like: Any) -> Any:
    """Return the first place to read from, and each lane's distance from it. Loads count that from their own lane."""
    place = entry(plan, START, n)
    if loads == PERMUTES:
        return place, lane_numbers(like) * step
    drift = entry(plan, STRIDE, n) // lanes - (1 << BITS)
    lowest = min(drift * (lanes - 1), 0)
    return place + lowest, multiply_add(lane_numbers(like), step - 1, -min((step - 1) * (lanes - 1), 0.0) - 2)


@inlined
def _interpolated(source: Any, first: int, places: Any, loads: int, windows: int) -> Any:
    """Interpolate linearly. With permutes ``places`` count from ``first − 1``, and else from ``first + lane + 1``."""
    if loads == PERMUTES:
        below = lookup(source, first - 1, whole(places), windows)
        above = lookup(source, first - 1, whole(places) + 1, windows)
        return multiply_add(above - below, fraction(places), below)
    middle = load(source, first + 1)
    above = load(source, first + 2)
    values = multiply_add(by_sign(places, load(source, first), above) - middle, absolute(places), middle)
    if loads == 3:
        return values
    bend = (load(source, first + 3) - above) - (above - middle)
    return multiply_add(bend, maximum(places - 1, 0), values)


@inlined
def add_column(
    tile: Any, n: int, step: float, plan: Any, taps: Any, count: int, shape: Any, loads: int, windows: int, panel: Any
) -> None:
    """Resample a column to the rows, and add it to so many bins."""
    pitch, lanes = shape
    line = entry(plan, LINE, n)
    at = entry(plan, LOW, n)
    high = entry(plan, HIGH, n)
    stride = entry(plan, STRIDE, n)
    place, ramp = _start(plan, n, step, lanes, loads, tile)
    column = np.int64(n) * tile.shape[1]
    first = filled(tile, taps[0, n])
    second = filled(tile, taps[1, n])
    while at < high:
        heights = ramp + one_plus_fraction(tile, place, BITS)
        values = _interpolated(tile, column + (place >> BITS), heights, loads, windows)
        store(panel, line + at, multiply_add(values, first, load(panel, line + at)))
        store(panel, line + pitch + at, multiply_add(values, second, load(panel, line + pitch + at)))
        for tap in range(2, count):
            target = line + tap * pitch + at
            store(panel, target, multiply_add(values, taps[np.uint64(tap), n], load(panel, target)))
        place = place + stride
        at = at + lanes


@inlined
def sum_bins(
    panel: Any, n: int, scale: float, plan: Any, taps: Any, count: int, shape: Any, lines: Any, line: int
) -> None:
    """Write the sum of a column's bins, row by row, from the flat index ``line`` on."""
    pitch, lanes = shape
    source = entry(plan, LINE, n)
    at = entry(plan, LOW_ROW, n)
    high = entry(plan, HIGH_ROW, n)
    first = filled(lines, taps[0, n] * scale)
    second = filled(lines, taps[1, n] * scale)
    while at < high:
        total = multiply_add(load(panel, source + pitch + at), second, load(panel, source + at) * first)
        for tap in range(2, count):
            total = multiply_add(load(panel, source + tap * pitch + at), taps[np.uint64(tap), n] * scale, total)
        store(lines, line + at, total)
        at += lanes


@inlined
def add_interpolated_rows(
    lines: Any, line: int, n: int, rise: float, plan: Any, lanes: int, loads: int, windows: int, tile: Any
) -> None:
    """Add to each voxel the value between its two nearest rows."""
    at = entry(plan, LOW, n)
    high = entry(plan, HIGH, n)
    stride = entry(plan, STRIDE, n)
    place, ramp = _start(plan, n, rise, lanes, loads, tile)
    column = np.int64(n) * tile.shape[1]
    while at < high:
        rows = ramp + one_plus_fraction(tile, place, BITS)
        values = _interpolated(lines, line + (place >> BITS) + 1, rows, loads, windows)
        store(tile, column + at, load(tile, column + at) + values)
        place = place + stride
        at = at + lanes


@inlined
def add_near_rows(lines: Any, line: int, n: int, rise: float, plan: Any, lanes: int, loads: int, tile: Any) -> None:
    """Add to each voxel the rows under its hat, whose half-width is ``rise``, by loads."""
    at = entry(plan, LOW, n)
    high = entry(plan, HIGH, n)
    stride = entry(plan, STRIDE, n)
    place, ramp = _start(plan, n, rise, lanes, loads, tile)
    ramp = ramp + rise
    column = np.int64(n) * tile.shape[1]
    reach = filled(tile, rise)
    while at < high:
        # From the first row that is loaded to the top of each hat.
        tops = ramp + one_plus_fraction(tile, place, BITS)
        first = line + (place >> BITS) + 1
        total = multiply_add(load(lines, first), maximum(reach - absolute(tops), 0), load(tile, column + at))
        for tap in range(1, loads):
            total = multiply_add(load(lines, first + tap), maximum(reach - absolute(tops - tap), 0), total)
        store(tile, column + at, total)
        place = place + stride
        at = at + lanes


@inlined
def add_rows(
    lines: Any, line: int, n: int, rise: float, plan: Any, count: int, lanes: int, windows: int, tile: Any
) -> None:
    """As `add_near_rows`, by permutes. There are ``count = ⌈2 rise⌉`` rows, and the middle one is at the hat's top."""
    at = entry(plan, LOW, n)
    high = entry(plan, HIGH, n)
    stride = entry(plan, STRIDE, n)
    place, ramp = _start(plan, n, rise, lanes, PERMUTES, tile)
    column = np.int64(n) * tile.shape[1]
    base = filled(tile, 2 * rise)
    middle = (count - 1) >> 1
    while at < high:
        starts = ramp + one_plus_fraction(tile, place, BITS)
        index = whole(starts)
        past = fraction(starts)
        total = load(tile, column + at)
        for tap in range(count):
            rising = (tap + 1) - past
            falling = (base - (tap + 1)) + past
            weights = rising if tap < middle else falling if tap > middle else minimum(rising, falling)
            weights = maximum(weights, 0) if tap == count - 1 else weights
            total = multiply_add(lookup(lines, line + (place >> BITS), index + tap, windows), weights, total)
        store(tile, column + at, total)
        place = place + stride
        at = at + lanes
