"""Pixel-driven parallel-beam projection on the CPU: each pixel is split between its two nearest bins.

Both directions gather: each output sums hat-weighted samples taken at evenly spaced positions along lines of the
input. Forward, the lines are image rows (or columns, whichever the rays cross more steeply); back, they are views.
The positions of a tile lie close together, so a few vector loads and permutes replace a gather.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .pixel_combs import PixelCombs, are_coarse
from .simd import (
    HAS_FAST_PERMUTES,
    absolute,
    filled,
    fraction,
    lane_numbers,
    load,
    lookup,
    maximum,
    minimum,
    multiply_add,
    registers,
    store,
    whole,
    windows_for,
)
from .threads import run_in_parts, run_in_two_groups
from .tiles import VIEWS_PER_PASS, aligned_zeros, pad_rows, round_up, tile_shape
from .views import Kernel, ParallelViews

# Keeps positions positive, and so inside their window, whatever float32 rounds off.
_SLACK = 1 / 64


@inlined
def _sum_of_three(strips: Any, start: int, at: Any, width: float, windows: int) -> Any:
    """Sum the pixels under a hat that is 1 to 1.5 pixels wide, as it is where bins are as wide as pixels."""
    index = whole(at)
    part = fraction(at)
    first = lookup(strips, start, index, windows)
    second = lookup(strips, start, index + 1, windows)
    third = lookup(strips, start, index + 2, windows)
    total = multiply_add(minimum(part + (2 * width - 2), 2 - part), second, first - part * first)
    return multiply_add(maximum(part + (2 * width - 3), 0), third, total)


@cache
def _forward_kernel(rows: int, lanes: int, windows: int) -> Any:
    def project(strips: Any, columns: int, margin: int, lines: Any, views: Any, gains: Any, out: Any) -> None:
        pitch, bins = strips.shape[1], out.shape[1]
        sum_pitch = (bins + lanes - 1) // lanes * lanes
        for first in range(0, len(views), VIEWS_PER_PASS):
            count = min(VIEWS_PER_PASS, len(views) - first)
            sums = np.zeros((count, sum_pitch), strips.dtype)
            for top in range(0, strips.shape[0], rows):
                for n in range(count):
                    origin, per_row, per_bin, width = lines[first + n]
                    origin += per_row * top
                    lowest_row = min(0.0, per_row * (rows - 1))
                    enter = (-width - origin - max(0.0, per_row * (rows - 1))) / per_bin
                    leave = (columns - 1 + width - origin - lowest_row) / per_bin
                    begin = int(min(max(min(enter, leave) + 1, 0.0), bins))
                    end = int(min(max(max(enter, leave) + 1, 0.0), bins))
                    if begin >= end:
                        continue
                    lowest = lowest_row + min(0.0, per_bin * (lanes - 1)) - _SLACK
                    # The first pixel under a hat lies width - 1 before its centre, rounded down.
                    origin += margin + lowest - (width - 1)
                    across = multiply_add(lane_numbers(strips), per_bin, -lowest)
                    down = filled(strips, per_row)
                    for bin_ in range(begin // lanes * lanes, end, lanes):
                        corner = origin + per_bin * bin_
                        start = int(corner)
                        position = across + (corner - start)
                        total = load(sums, n * sum_pitch + bin_)
                        if 1 <= width <= 1.5:
                            for row in range(rows):
                                at = multiply_add(down, row, position)
                                total = total + _sum_of_three(strips, (top + row) * pitch + start, at, width, windows)
                        else:
                            for tap in range(math.ceil(2 * width)):
                                lag = filled(strips, width - 1 - tap)
                                for row in range(rows):
                                    at = multiply_add(down, row, position)
                                    value = lookup(strips, (top + row) * pitch + start + tap, whole(at), windows)
                                    total = multiply_add(maximum(width - absolute(fraction(at) + lag), 0), value, total)
                        store(sums, n * sum_pitch + bin_, total)
            for n in range(count):
                view = out[views[first + n]]
                gain = gains[first + n]
                for bin_ in range(bins):
                    view[bin_] = gain * sums[n, bin_]

    return kernel(project)


@cache
def _back_kernel(rows: int, lanes: int, windows: int) -> Any:
    def back_project(sinogram: Any, gain: Any, lines: Any, margin: int, first_row: int, columns: int, out: Any) -> None:
        bins, out_pitch = sinogram.shape[1], out.shape[1]
        pitch = bins + 2 * margin
        padded = np.zeros((VIEWS_PER_PASS, pitch), out.dtype)
        across = np.empty((VIEWS_PER_PASS, lanes), out.dtype)
        corners = np.empty(VIEWS_PER_PASS)
        tile = registers(out, rows)
        for first in range(0, len(sinogram), VIEWS_PER_PASS):
            count = min(VIEWS_PER_PASS, len(sinogram) - first)
            for n in range(count):
                view = sinogram[first + n]
                line = padded[n, margin:]
                for bin_ in range(bins):
                    line[bin_] = gain * view[bin_]
                origin, per_row, per_column, _ = lines[first + n]
                lowest = min(0.0, per_row * (rows - 1)) + min(0.0, per_column * (lanes - 1)) - _SLACK
                corners[n] = origin + margin + lowest
                store(across, n * lanes, multiply_add(lane_numbers(out), per_column, -lowest))
            for top in range(0, out.shape[0], rows):
                for left in range(0, columns, lanes):
                    for row in range(rows):
                        tile[row] = load(out, (top + row) * out_pitch + left)
                    for n in range(count):
                        per_row = lines[first + n, 1]
                        per_column = lines[first + n, 2]
                        corner = corners[n] + per_row * (first_row + top) + per_column * left
                        if corner < 0 or corner >= margin + bins:
                            continue
                        start = int(corner)
                        position = load(across, n * lanes) + (corner - start)
                        down = filled(out, per_row)
                        for row in range(rows):
                            at = multiply_add(down, row, position)
                            low = lookup(padded, n * pitch + start, whole(at), windows)
                            high = lookup(padded, n * pitch + start + 1, whole(at), windows)
                            tile[row] = tile[row] + multiply_add(fraction(at), high - low, low)
                    for row in range(rows):
                        store(out, (top + row) * out_pitch + left, tile[row])

    return kernel(back_project)


def _plan(lines: np.ndarray, dtype: Any) -> tuple[tuple[int, int, int], int]:
    """Return the kernel variant and zero margin for lines given as (origin, step per row, step per lane, width)."""
    rows, lanes = tile_shape(dtype)
    span = (np.abs(lines[:, 1:3]) @ (rows - 1, lanes - 1)).max() + 3 + 2 * _SLACK
    margin = round_up(math.ceil(span + 2 * lines[:, 3].max()) + 4 * lanes, lanes)
    return (rows, lanes, windows_for(span, dtype)), margin


class _ByPermutes:
    """The part of a `PixelProjector` for the ``chosen`` views."""

    def __init__(self, views: ParallelViews, chosen: np.ndarray, dtype: Any) -> None:
        self._shape = views.shape
        self._work = math.prod(views.shape) * len(chosen)
        self._chosen = chosen
        origin, steps = views.origin[chosen], views.steps[chosen]
        self._back_lines = np.column_stack([origin, steps, np.ones(len(chosen))])
        self._back_gain = np.dtype(dtype).type(views.area_per_bin)
        self._back_variant, self._back_margin = _plan(self._back_lines, dtype)

        transposed = views.crosses_columns()[chosen]
        per_row, per_column = np.where(transposed[:, None], steps[:, ::-1], steps).T
        lines = np.column_stack([-origin, -per_row, np.ones_like(per_row), np.sign(per_column)])
        lines /= per_column[:, None]
        gains = (views.area_per_bin * np.abs(per_column)).astype(dtype)
        self._groups = [(lines[mask], chosen[mask], gains[mask]) for mask in (~transposed, transposed)]
        self._forward_variant, self._forward_margin = _plan(lines, dtype)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        project = _forward_kernel(*self._forward_variant)
        margin = self._forward_margin

        def project_views(transposed: bool, begin: int, end: int) -> None:
            source = image.T if transposed else image
            tables = [t[begin:end] for t in self._groups[transposed]]
            project(pad_rows(source, margin, self._forward_variant[0]), source.shape[1], margin, *tables, out)

        run_in_two_groups(project_views, (len(self._groups[0][0]), len(self._groups[1][0])), self._work)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        back_project = _back_kernel(*self._back_variant)
        rows = self._back_variant[0]
        columns = self._shape[1]
        if len(self._chosen) < len(sinogram):
            sinogram = sinogram[self._chosen]

        def fill_strips(begin: int, end: int) -> None:
            sums = aligned_zeros((end - begin) * rows, columns, out.dtype)
            back_project(sinogram, self._back_gain, self._back_lines, self._back_margin, begin * rows, columns, sums)
            target = out[begin * rows : end * rows]
            target[:] = sums[: len(target), :columns]

        run_in_parts(fill_strips, math.ceil(self._shape[0] / rows), self._work)


class PixelProjector:
    """The pixel-driven projection matrix of parallel views and its transpose, neither of them stored."""

    def __init__(self, views: ParallelViews, dtype: Any) -> None:
        by_combs = are_coarse(views) & (not HAS_FAST_PERMUTES)
        self._parts: list[Kernel] = []
        if by_combs.any():
            self._parts.append(PixelCombs(views, dtype))
        if not by_combs.all():
            self._parts.append(_ByPermutes(views, np.flatnonzero(~by_combs), dtype))

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        for part in self._parts:
            part.forward(image, out)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        self._parts[0].back(sinogram, out)
        for part in self._parts[1:]:
            more = np.empty_like(out)
            part.back(sinogram, more)
            out += more
