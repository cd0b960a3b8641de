"""Pixel-driven parallel-beam projection by `combs`, for processors whose permutes are slow.

It takes the views whose rays are at least a pixel apart along a row. All pixels of a lane then lie within one bin of
the same ray, and share their value between it and its two neighbours.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .combs import COMBS_PER_PASS, Crossing, add_moments, block_shape, load_moments, store_moments
from .compiler import kernel
from .simd import by_sign, filled, load, multiply_add, no_unrolling, registers, store
from .threads import run_in_two_groups
from .tiles import aligned_zeros, pad_rows, round_up
from .views import ParallelViews

_FORWARD_ROWS = 32
_SPARE_BINS = 3
"""At each end of the detector. Lanes that miss it get the middle one."""


class _Combs(NamedTuple):
    views: np.ndarray
    per_column: np.ndarray
    bins: np.ndarray
    """Per comb and lane, counted from the first spare one."""
    gaps: np.ndarray
    shifts: np.ndarray
    fractions: np.ndarray


def are_coarse(views: ParallelViews) -> np.ndarray:
    """Say for each view whether these kernels can take it."""
    return np.abs(views.steps).max(axis=1) <= 1 + 1e-12


def _make_combs(views: ParallelViews, transposed: bool, dtype: Any) -> _Combs:
    crossing = Crossing.of(views, transposed, are_coarse(views))
    gaps = aligned_zeros(len(crossing.views), crossing.lane_count(dtype), dtype)
    per_column = crossing.per_column[:, None]
    places = crossing.origins[:, None] + per_column * (np.arange(gaps.shape[1]) - crossing.first_lane)
    nearest = np.rint(places - per_column / 2)
    gaps[:] = (places - nearest) / per_column
    bins = np.clip(nearest + _SPARE_BINS, 1, views.bins + 2 * _SPARE_BINS - 2).astype(np.uint32)
    return _Combs(
        crossing.views, crossing.per_column.astype(dtype), bins, gaps, *crossing.moves(crossing.slopes, dtype)
    )


@kernel
def _share_among_bins(sums: Any, bins: Any, per_column: Any, gain: Any, out: Any) -> None:
    """Turn a comb's three sums for each lane into its view."""
    line = np.zeros((3, len(out) + 2 * _SPARE_BINS), out.dtype)
    own, by_positive, by_negative = line[0], line[1], line[2]
    for lane in range(len(bins)):
        own[bins[lane]] += sums[0, lane]
        by_positive[bins[lane]] += sums[1, lane] - sums[2, lane]
        by_negative[bins[lane]] -= sums[2, lane]
    down, up = (by_positive, by_negative) if per_column > 0 else (by_negative, by_positive)
    for bin_ in range(len(out)):
        at = bin_ + _SPARE_BINS
        moved = (down[at + 1] - down[at]) + (up[at - 1] - up[at])
        out[bin_] = gain * (own[at] + abs(per_column) * moved)


@cache
def _forward_kernel(vectors: int, lanes: int) -> Any:
    def project(
        padded: Any, columns: int, margin: int, combs: Any, begin: int, end: int, gain: Any, table: Any, out: Any
    ) -> None:
        views, per_column, bins, gaps, shifts, fractions = combs
        (rows, pitch), width = padded.shape, gaps.shape[1]
        sums = registers(padded, vectors), registers(padded, vectors), registers(padded, vectors)
        for batch in range(begin, end):
            first = batch * COMBS_PER_PASS
            count = min(COMBS_PER_PASS, len(views) - first)
            table[:] = 0
            for top in range(0, rows, _FORWARD_ROWS):
                bottom = min(top + _FORWARD_ROWS, rows)
                for left in range(0, columns + _FORWARD_ROWS + lanes, vectors * lanes):
                    for n in range(count):
                        a = shifts[batch, top, n]
                        b = shifts[batch, bottom - 1, n]
                        lane = -max(a, b) // lanes * lanes + left
                        if lane + min(a, b) >= columns:
                            continue
                        for v in range(vectors):
                            load_moments(sums, v, table, 3 * n * width + lane + v * lanes, width)
                        for row in range(top, bottom):
                            entry = np.uint64(batch), np.uint64(row), np.uint64(n)
                            start = row * pitch + margin + lane + shifts[entry]
                            moved = filled(padded, fractions[entry])
                            for v in range(vectors):
                                distance = moved - load(gaps, (first + n) * width + lane + v * lanes)
                                add_moments(sums, v, load(padded, start + v * lanes), distance)
                        for v in range(vectors):
                            store_moments(sums, v, table, 3 * n * width + lane + v * lanes, width)
            for n in range(count):
                lines = table[3 * n : 3 * n + 3]
                _share_among_bins(lines, bins[first + n], per_column[first + n], gain, out[views[first + n]])

    return kernel(project)


@kernel
def _lay_along_lanes(view: Any, bins: Any, per_column: Any, gain: Any, table: Any) -> None:
    """Write each lane's value, and its slopes at negative and at positive distances."""
    line = np.zeros(len(view) + 2 * _SPARE_BINS, table.dtype)
    for bin_ in range(len(view)):
        line[bin_ + _SPARE_BINS] = gain * view[bin_]
    below, above = (table[2], table[1]) if per_column > 0 else (table[1], table[2])
    for lane in range(len(bins)):
        at = bins[lane]
        table[0, lane] = line[at]
        below[lane] = per_column * (line[np.uint32(at - 1)] - line[at])
        above[lane] = per_column * (line[at] - line[at + 1])


@cache
def _back_kernel(vectors: int, lanes: int) -> Any:
    def back_project(sinogram: Any, gain: Any, combs: Any, first_row: int, columns: int, table: Any, out: Any) -> None:
        views, per_column, bins, gaps, shifts, fractions = combs
        (rows, pitch), width = out.shape, gaps.shape[1]
        total = registers(out, vectors)
        for batch in range(len(shifts)):
            first = batch * COMBS_PER_PASS
            count = min(COMBS_PER_PASS, len(views) - first)
            for n in range(count):
                lines = table[3 * n : 3 * n + 3]
                _lay_along_lanes(sinogram[views[first + n]], bins[first + n], per_column[first + n], gain, lines)
            for left in range(0, columns, vectors * lanes):
                for row in range(rows):
                    for v in range(vectors):
                        total[v] = filled(out, 0)
                    for n in range(count):
                        entry = np.uint64(batch), np.uint64(first_row + row), np.uint64(n)
                        lane = left - shifts[entry]
                        moved = filled(out, fractions[entry])
                        no_unrolling()
                        for v in range(vectors):
                            at = 3 * n * width + lane + v * lanes
                            distance = moved - load(gaps, (first + n) * width + lane + v * lanes)
                            slope = by_sign(distance, load(table, at + width), load(table, at + 2 * width))
                            total[v] = total[v] + multiply_add(distance, slope, load(table, at))
                    for v in range(vectors):
                        at = row * pitch + left + v * lanes
                        store(out, at, load(out, at) + total[v])

    return kernel(back_project)


class PixelCombs:
    """The part of a `PixelProjector` for the views that `are_coarse`."""

    def __init__(self, views: ParallelViews, dtype: Any) -> None:
        self._groups = [_make_combs(views, transposed, dtype) for transposed in (False, True)]
        self._gain = np.dtype(dtype).type(views.area_per_bin)
        self._block = block_shape(dtype)
        self._work = views.shape[0] * views.shape[1] * int(are_coarse(views).sum())

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        """Write these views, and leave the others."""
        project = _forward_kernel(*self._block)
        vectors, lanes = self._block
        margin = round_up((vectors + 1) * lanes + _FORWARD_ROWS, 16)

        def project_passes(transposed: bool, begin: int, end: int) -> None:
            source = image.T if transposed else image
            combs = self._groups[transposed]
            table = aligned_zeros(3 * COMBS_PER_PASS, combs.gaps.shape[1], image.dtype)
            project(pad_rows(source, margin), source.shape[1], margin, tuple(combs), begin, end, self._gain, table, out)

        run_in_two_groups(project_passes, (len(self._groups[0].shifts), len(self._groups[1].shifts)), self._work)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        back_project = _back_kernel(*self._block)
        vectors, lanes = self._block
        other = np.empty(out.shape, out.dtype)

        def fill_rows(transposed: bool, begin: int, end: int) -> None:
            target = other.T if transposed else out
            combs = self._groups[transposed]
            columns = target.shape[1]
            table = aligned_zeros(3 * COMBS_PER_PASS, combs.gaps.shape[1], out.dtype)
            sums = aligned_zeros(end - begin, round_up(columns, vectors * lanes), out.dtype)
            back_project(sinogram, self._gain, tuple(combs), begin, columns, table, sums)
            target[begin:end] = sums[:, :columns]

        run_in_two_groups(fill_rows, (out.shape[0], out.shape[1]), self._work)
        out += other
