"""Gaussian smoothing as SciPy's with its reflecting boundary, several times faster on large arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .threads import run_over_memory

_TRUNCATE = 3.5
"""In standard deviations."""
_BANDS = 8


@inlined
def _reflected(index: int, length: int) -> int:
    index %= 2 * length
    return index if index < length else 2 * length - 1 - index


@kernel
def _across_lines(values: Any, taps: Any, begin: int, end: int, out: Any) -> None:
    """Filter ``[block, line, entry]`` along its lines."""
    length = values.shape[1]
    radius = len(taps) // 2
    for n in range(begin, end):
        target = out[n // length, n % length]
        for tap in range(len(taps)):
            source = values[n // length, _reflected(n % length + tap - radius, length)]
            factor = taps[tap]
            for k in range(len(target)):
                target[k] += factor * source[k]


@kernel
def _along_lines(values: Any, taps: Any, begin: int, end: int, out: Any) -> None:
    length = values.shape[1]
    radius = len(taps) // 2
    padded = np.empty(length + 2 * radius, values.dtype)
    for n in range(begin, end):
        line, target, middle = values[n], out[n], padded[radius:]
        for k in range(length):
            middle[k] = line[k]
        for k in range(radius):
            padded[k] = line[_reflected(k - radius, length)]
            middle[length + k] = line[_reflected(length + k, length)]
        for tap in range(len(taps)):
            source, factor = padded[tap:], taps[tap]
            for k in range(length):
                target[k] += factor * source[k]


def _along_axis(values: np.ndarray, axis: int, width: float) -> np.ndarray:
    radius = max(round(_TRUNCATE * width), 1)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    taps = (taps / taps.sum()).astype(values.dtype)
    out = np.zeros_like(values)
    is_last = axis == values.ndim - 1
    blocks = math.prod(values.shape[:axis])
    shape = (blocks, -1) if is_last else (blocks, values.shape[axis], -1)
    function, lines = (_along_lines, blocks) if is_last else (_across_lines, blocks * values.shape[axis])
    run_over_memory(lambda a, b: function(values.reshape(shape), taps, a, b, out.reshape(shape)), lines, values.size)
    return out


def bands(array: np.ndarray, axis: int = 0) -> list[slice]:
    """Cut a 3-D array along an axis, so that work on one part at a time needs little room. Others stay whole."""
    length = array.shape[axis]
    count = min(_BANDS, length) if array.ndim == 3 else 1
    return [slice(length * n // count, length * (n + 1) // count) for n in range(count)]


def _axes_and_widths(values: np.ndarray, widths: float | Sequence[float]) -> list[tuple[int, float]]:
    given = np.atleast_1d(widths)
    pairs = [(axis, float(given[min(axis, len(given) - 1)])) for axis in range(values.ndim)]
    return [(axis, width) for axis, width in pairs if width > 0]


def smooth_in_place(values: np.ndarray, widths: float | Sequence[float]) -> np.ndarray:
    """As `smoothed`, but this overwrites ``values`` and returns them."""
    for axis, width in _axes_and_widths(values, widths):
        other = int(axis == 0 and values.ndim > 1)
        for band in bands(values, other):
            part = values[(slice(None),) * other + (band,)]
            part[...] = _along_axis(np.ascontiguousarray(part), axis, width)
    return values


def smoothed(array: np.ndarray, widths: float | Sequence[float]) -> np.ndarray:
    """Smooth with these standard deviations along the axes. The last one given serves all further axes."""
    if array.ndim == 3:
        return smooth_in_place(np.array(array, np.result_type(array, np.float32), order="C"), widths)
    values = np.require(array, np.result_type(array, np.float32), ["C", "W"])
    for axis, width in _axes_and_widths(values, widths):
        values = _along_axis(values, axis, width)
    return values


def smoothed_within(values: np.ndarray, mask: np.ndarray, widths: float | Sequence[float]) -> np.ndarray:
    """Average over the neighbours in the mask alone. Far from it, the result is zero."""
    total = smoothed(values * mask, widths)
    count = smoothed(mask, widths)
    count += 1e-6
    total /= count
    return total
