"""Joseph's parallel-beam projection on the CPU, by `combs`.

Each ray has the lane of the pixel to its right in the middle row, so it lies within one pixel of its column in every
row. Two rays must not share a lane: a view whose rays are closer than a pixel is split into several combs.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .combs import COMBS_PER_PASS, Crossing, add_moments, block_shape, load_moments, store_moments
from .compiler import kernel
from .simd import by_sign, filled, load, multiply_add, no_unrolling, registers, store
from .threads import run_in_two_groups
from .tiles import aligned_zeros, pad_rows, round_up
from .views import ParallelViews

_FORWARD_ROWS = 16
_BACK_ROWS = 128


class _Combs(NamedTuple):
    """The combs that cross an image's rows."""

    rays: np.ndarray
    """Per comb: the flat index of its first ray in the sinogram, the step to the next, and their count."""
    lanes: np.ndarray
    """Per comb and ray, ascending."""
    gains: np.ndarray
    gaps: np.ndarray
    """Per comb and lane: how far the ray lies to the left of its pixel, in the middle row."""
    shifts: np.ndarray
    """Indexed [pass, row, comb in the pass], as is ``fractions``."""
    fractions: np.ndarray


def _make_combs(views: ParallelViews, transposed: bool, dtype: Any) -> _Combs:
    crossing = Crossing.of(views, transposed)
    strides = np.clip(np.ceil(np.abs(crossing.per_column) - 1e-14), 1, views.bins).astype(np.int64)
    view, stride, per_column, slopes, origins = (
        np.repeat(values, strides)
        for values in (crossing.views, strides, crossing.per_column, crossing.slopes, crossing.origins)
    )
    member = np.arange(len(view)) - np.repeat(np.cumsum(strides) - strides, strides)
    step = np.where(per_column > 0, stride, -stride)
    first_bin = np.where(step > 0, member, views.bins - 1 - member)
    spacing = step / per_column
    first_column = (first_bin - origins) / per_column

    # Only rays that come within a pixel of the image get a lane.
    reach = np.abs(slopes) * (crossing.rows // 2) + 1
    available = (views.bins - member + stride - 1) // stride
    begin = np.clip(np.ceil((-reach - first_column) / spacing), 0, available).astype(np.int64)
    end = np.floor((crossing.columns - 1 + reach - first_column) / spacing) + 1
    count = np.clip(end, begin, available).astype(np.int64) - begin
    place = np.arange(count.max(initial=0))
    position = (first_column + begin * spacing + crossing.first_lane)[:, None] + spacing[:, None] * place
    # Rounding must not put two rays that are exactly a pixel apart in one lane.
    lanes = np.maximum.accumulate(np.floor(position) + 1 - place, axis=1) + place
    used = place < count[:, None]

    gaps = aligned_zeros(len(view), crossing.lane_count(dtype), dtype)
    gaps[np.nonzero(used)[0], lanes[used].astype(np.int64)] = (lanes - position)[used]
    return _Combs(
        np.column_stack([view * views.bins + first_bin + begin * step, step, count]),
        np.where(used, lanes, 0).astype(np.int32),
        (views.area_per_bin / np.abs(per_column)).astype(dtype),
        gaps,
        *crossing.moves(slopes, dtype),
    )


@cache
def _forward_kernel(vectors: int, lanes: int) -> Any:
    def project(padded: Any, columns: int, margin: int, combs: Any, first_pass: int, end_pass: int, out: Any) -> None:
        rays, ray_lanes, gains, gaps, shifts, fractions = combs
        (rows, pitch), width = padded.shape, gaps.shape[1]
        steps = np.zeros(padded.size, padded.dtype)
        after = padded.reshape(-1)[1:]
        before = padded.reshape(-1)
        for n in range(padded.size - 1):
            steps[n] = after[n] - before[n]
        all_shifts = shifts.reshape(-1)
        all_fractions = fractions.reshape(-1)
        total = registers(padded, vectors)
        gap = registers(padded, vectors)
        for batch in range(first_pass, end_pass):
            first = batch * COMBS_PER_PASS
            count = min(COMBS_PER_PASS, len(rays) - first)
            sums = np.zeros((count, width), padded.dtype)
            for top in range(0, rows, _FORWARD_ROWS):
                bottom = min(top + _FORWARD_ROWS, rows)
                for left in range(0, columns + 2 + _FORWARD_ROWS + lanes, vectors * lanes):
                    for n in range(count):
                        a = shifts[batch, top, n]
                        b = shifts[batch, bottom - 1, n]
                        lane = (-1 - max(a, b)) // lanes * lanes + left
                        if lane + min(a, b) > columns:
                            continue
                        for v in range(vectors):
                            total[v] = load(sums, n * width + lane + v * lanes)
                            gap[v] = load(gaps, (first + n) * width + lane + v * lanes)
                        for row in range(top, bottom):
                            entry = np.uint64((batch * rows + row) * COMBS_PER_PASS + n)
                            start = row * pitch + margin + lane + all_shifts[entry]
                            no_unrolling()
                            moved = filled(padded, all_fractions[entry])
                            for v in range(vectors):
                                at = start + v * lanes
                                distance = moved - gap[v]
                                slope = by_sign(distance, load(steps, at - 1), load(steps, at))
                                total[v] = total[v] + multiply_add(distance, slope, load(padded, at))
                        for v in range(vectors):
                            store(sums, n * width + lane + v * lanes, total[v])
            for n in range(count):
                ray, step, ray_count = rays[first + n]
                gain = gains[first + n]
                line = sums[n]
                places = ray_lanes[first + n]
                for k in range(ray_count):
                    out[np.uint64(ray + k * step)] = gain * line[np.uint32(places[k])]

    return kernel(project)


@cache
def _back_kernel(vectors: int, lanes: int) -> Any:
    block = vectors * lanes

    def back_project(sinogram: Any, combs: Any, first_row: int, out: Any) -> None:
        rays, ray_lanes, gains, gaps, shifts, fractions = combs
        (rows, columns), width = out.shape, gaps.shape[1]
        values = np.zeros_like(gaps)
        for n in range(len(rays)):
            (ray, step, ray_count), gain, line, places = rays[n], gains[n], values[n], ray_lanes[n]
            for k in range(ray_count):
                line[np.uint32(places[k])] = gain * sinogram[np.uint64(ray + k * step)]

        sums = registers(out, vectors), registers(out, vectors), registers(out, vectors)
        table = np.empty((_BACK_ROWS, 3, block), out.dtype)
        # A pixel also takes from the rays of both its neighbours, so lanes begin at column -1, and this at -2.
        band = np.empty((_BACK_ROWS, columns + block + 4), out.dtype)
        all_shifts = shifts.reshape(-1)
        all_fractions = fractions.reshape(-1)
        for top in range(0, rows, _BACK_ROWS):
            height = min(_BACK_ROWS, rows - top)
            band[:] = 0
            for left in range(0, columns + 2, block):
                table[:] = 0
                for batch in range(len(shifts)):
                    for row in range(height):
                        for v in range(vectors):
                            load_moments(sums, v, table, 3 * row * block + v * lanes, block)
                        entry = (batch * shifts.shape[1] + first_row + top + row) * COMBS_PER_PASS
                        for n in range(min(COMBS_PER_PASS, len(rays) - batch * COMBS_PER_PASS)):
                            start = (batch * COMBS_PER_PASS + n) * width + left - 1 - all_shifts[np.uint64(entry + n)]
                            moved = filled(out, all_fractions[np.uint64(entry + n)])
                            for v in range(vectors):
                                distance = moved - load(gaps, start + v * lanes)
                                add_moments(sums, v, load(values, start + v * lanes), distance)
                        for v in range(vectors):
                            store_moments(sums, v, table, 3 * row * block + v * lanes, block)
                for row in range(height):
                    target = band[row, left:]
                    for n in range(block):
                        to_left = -table[row, 2, n]
                        to_right = table[row, 1, n] + to_left
                        target[n] += to_left
                        target[n + 1] += table[row, 0, n] - to_left - to_right
                        target[n + 2] += to_right
            for row in range(height):
                for column in range(columns):
                    out[top + row, column] = band[row, column + 2]

    return kernel(back_project)


class JosephProjector:
    """Joseph's projection matrix of parallel views and its transpose, neither of them stored."""

    def __init__(self, views: ParallelViews, dtype: Any) -> None:
        self._upright, self._transposed = (tuple(_make_combs(views, flip, dtype)) for flip in (False, True))
        self._passes = len(self._upright[-1]), len(self._transposed[-1])
        self._block = block_shape(dtype)
        self._work = math.prod(views.shape) * len(views.origin)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        project = _forward_kernel(*self._block)
        vectors, lanes = self._block
        margin = round_up((vectors + 1) * lanes + _FORWARD_ROWS + 2, 16)

        def project_passes(transposed: bool, begin: int, end: int) -> None:
            source, combs = (image.T, self._transposed) if transposed else (image, self._upright)
            project(pad_rows(source, margin), source.shape[1], margin, combs, begin, end, out.reshape(-1))

        out.fill(0)
        run_in_two_groups(project_passes, self._passes, self._work)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        back_project = _back_kernel(*self._block)
        other = np.empty(out.shape[::-1], out.dtype)

        def fill_rows(transposed: bool, begin: int, end: int) -> None:
            target, combs = (other, self._transposed) if transposed else (out, self._upright)
            back_project(sinogram.reshape(-1), combs, begin, target[begin:end])

        run_in_two_groups(fill_rows, (len(out), len(other)), self._work)
        out += other.T
