"""Keys's cubic interpolation in a 2-D array, and its transpose.

``places`` holds, for each value, the first of its 4 × 4 cells as two fixed-point numbers. ``rays`` says where it goes.
"""

from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .simd import complex_sum, load_lanes, multiply_add, store

TAPS = 4
PLACE_BITS = 12


def cubic_table(dtype: Any) -> np.ndarray:
    t = np.abs(np.arange(2**PLACE_BITS)[:, None] / 2**PLACE_BITS + 1 - np.arange(TAPS))
    return np.where(t <= 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2).astype(dtype)


@inlined
def _taps(places: Any, n: int, pitch: int) -> tuple[int, Any, int]:
    """Return a value's first cell, and the table's lines for the array's two axes."""
    first = places[n, 0]
    second = places[n, 1]
    mask = 2**PLACE_BITS - 1
    return (first >> PLACE_BITS) * pitch + (second >> PLACE_BITS), np.uint64(first & mask), second & mask


def _gather(array: Any, table: Any, places: Any, rays: Any, out: Any) -> None:
    pitch = array.shape[1]
    for n in range(len(rays)):
        at, across, along = _taps(places, n, pitch)
        total = load_lanes(array, at, TAPS) * table[across, 0]
        for line in range(1, TAPS):
            total = multiply_add(load_lanes(array, at + line * pitch, TAPS), table[across, line], total)
        even, odd = complex_sum(total * load_lanes(table, TAPS * along, TAPS))
        out[rays[n]] = even + odd


def _spread(array: Any, table: Any, places: Any, rays: Any, given: Any) -> None:
    pitch = array.shape[1]
    for n in range(len(rays)):
        at, across, along = _taps(places, n, pitch)
        values = load_lanes(table, TAPS * along, TAPS) * given[rays[n]]
        for line in range(TAPS):
            cell = at + line * pitch
            store(array, cell, multiply_add(values, table[across, line], load_lanes(array, cell, TAPS)))


gather = kernel(_gather, allocates=False)
spread = kernel(_spread, allocates=False)


def interpolate(picture: np.ndarray, places: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return a picture's values at ``[axis, n]``. Beyond its edges, the outermost ones go on."""
    inside = np.clip(np.nan_to_num(places), 0, np.array(picture.shape)[:, None] - 1)
    fixed = np.ascontiguousarray(np.rint(inside.T * 2**PLACE_BITS), np.int32)
    out = np.empty(len(fixed), picture.dtype)
    gather(np.pad(picture, (1, TAPS - 2), mode="edge").copy(), table, fixed, np.arange(len(out), dtype=np.uint32), out)
    return out
