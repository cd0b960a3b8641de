"""Pixel-driven fan-beam projection on the CPU, for any detector shape and without rebinning.

A ray takes ``length * hat((column - j) / width) / width`` of pixel ``j`` in each row it crosses, where ``width`` is the
ray's own in that row. Both directions gather.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from .compiler import inlined, kernel
from .segments import DEGREE, cut_into_segments
from .simd import (
    GATHER,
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
    registers,
    store,
    whole,
)
from .threads import run_in_two_groups
from .tiles import VIEWS_PER_PASS, aligned_zeros, pad_rows, round_up, tile_shape
from .views import FanViews

_SLACK = 1 / 64
# Rays have no width in the source's own row, which they cross outside the image.
_TINY = 1e-6


@inlined
def _hat(distance: Any, width: Any) -> Any:
    inverse = 1 / maximum(width, _TINY)
    return maximum(1 - absolute(distance) * inverse, 0) * inverse


@inlined
def _columns_met(slope_a: float, slope_b: float, depth: float, rows: int) -> tuple[float, float]:
    """Return the span of columns, from the source's, in which two rays meet a strip that starts ``depth`` from it."""
    a = slope_a * depth
    b = slope_b * depth
    c = a + slope_a * (rows - 1)
    d = b + slope_b * (rows - 1)
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inlined
def _sum_strip_by_width(
    strips: Any, top: int, position: Any, slopes: Any, spreads: Any, depth: float, rows: int, taps: int
) -> Any:
    total = filled(strips, 0)
    for row in range(rows):
        at = multiply_add(slopes, row, position)
        width = spreads * abs(depth + row)
        first = minimum(maximum(at - width + 1, 0), strips.shape[1] - taps)
        index = whole(first)
        distance = at - (first - fraction(first))
        for tap in range(taps):
            value = lookup(strips, (top + row) * strips.shape[1] + tap, index, GATHER)
            total = multiply_add(_hat(distance - tap, width), value, total)
    return total


@cache
def _forward_kernel(rows: int, lanes: int) -> Any:
    def project(strips: Any, columns: int, margin: int, table: Any, rays: Any, sums: Any, out: Any) -> None:
        pitch, (lengths, tilts, spreads) = strips.shape[1], rays
        for first in range(0, len(table), VIEWS_PER_PASS):
            batch = table[first : first + VIEWS_PER_PASS]
            for top in range(0, strips.shape[0], rows):
                for n in range(len(batch)):
                    segment = batch[n]
                    depth = top - segment.source_row
                    source = margin + segment.source_column
                    centre = source + segment.slope * depth
                    width = segment.spread * (abs(depth) + rows)
                    for k in range(0, segment.count, lanes):
                        ray = segment.begin + k
                        tilt_a = tilts[ray]
                        tilt_b = tilts[segment.begin + min(k + lanes, segment.count) - 1]
                        low, high = _columns_met(segment.slope + tilt_a, segment.slope + tilt_b, depth, rows)
                        low = low + source - _SLACK
                        high = high + source + _SLACK
                        if high < margin - width or low > margin + columns - 1 + width:
                            continue
                        # Lanes past the segment's end repeat its last ray; their sums are dropped.
                        tilt = by_sign(lane_numbers(sums) - (segment.count - k), load(tilts, ray), tilt_b)
                        position = multiply_add(tilt, depth, centre)
                        taps = min(math.ceil(2 * width), pitch)
                        slopes = tilt + segment.slope
                        spread = load(spreads, ray)
                        total = _sum_strip_by_width(strips, top, position, slopes, spread, depth, rows, taps)
                        store(sums, n * sums.shape[1] + k, load(sums, n * sums.shape[1] + k) + total)
            for n in range(len(batch)):
                target, length = out[batch[n].begin :], lengths[batch[n].begin :]
                for k in range(batch[n].count):
                    target[k] = length[k] * sums[n, k]
                    sums[n, k] = 0
                for k in range(batch[n].count, sums.shape[1]):
                    sums[n, k] = 0

    return kernel(project, allocates=False)


@inlined
def _place(polynomial: Any, tilt: float) -> float:
    tilt = min(max(tilt, -1.0), 1.0)
    place = 0.0
    for power in range(DEGREE + 1):
        place = place * tilt + polynomial[power]
    return place


@inlined
def _rays_near_tile(
    segment: Any, polynomial: Any, near: float, side: float, rows: int, lanes: int
) -> tuple[float, float, float]:
    """Return the lowest and highest place of a tile's pixels among the rays, and how far from it a ray can matter."""
    last = segment.count - 1.0
    far = near + (rows - 1)
    if near * far <= 0:
        return 0.0, last, last + 1
    per_near = 1 / near
    per_far = 1 / far
    scale = 1 / segment.tilt
    a = side * per_near
    b = side * per_far
    c = (side + (lanes - 1)) * per_near
    d = (side + (lanes - 1)) * per_far
    one = _place(polynomial, (min(min(a, b), min(c, d)) - segment.slope) * scale)
    other = _place(polynomial, (max(max(a, b), max(c, d)) - segment.slope) * scale)
    lowest = min(max(min(one, other) - 2 * segment.error, 0.0), last)
    highest = min(max(max(one, other) + 2 * segment.error, 0.0), last)
    return lowest, highest, min(segment.reach + segment.error, last + 1)


@inlined
def _add_rays(rays: Any, start: int, taps: int, tile: Any, rows: int, windows: int) -> None:
    """Add to each row of a tile what ``taps`` consecutive rays give its pixels."""
    (values, tilts, spreads), (totals, firsts, offsets, depths) = rays, tile
    for ray in range(start, start + taps):
        for row in range(rows):
            index = whole(firsts[row])
            distance = multiply_add(lookup(tilts, ray, index, windows), depths[row], offsets[row])
            weight = _hat(distance, lookup(spreads, ray, index, windows) * absolute(depths[row]))
            totals[row] = multiply_add(weight, lookup(values, ray, index, windows), totals[row])


@cache
def _back_kernel(rows: int, lanes: int) -> Any:
    def back_project(
        rays: Any, table: Any, polynomials: Any, per_depth: bool, first_row: int, columns: int, out: Any
    ) -> None:
        tile = registers(out, rows), registers(out, rows), registers(out, rows), registers(out, rows)
        totals, firsts, offsets, depths = tile
        scales = registers(out, rows)
        gains = registers(out, rows)
        for first in range(0, len(table), VIEWS_PER_PASS):
            for top in range(0, out.shape[0], rows):
                for n in range(first, min(first + VIEWS_PER_PASS, len(table))):
                    segment, polynomial = table[n], polynomials[n]
                    near = first_row + top - segment.source_row
                    slope = segment.slope
                    source = segment.source_column
                    width = segment.spread * (abs(near) + rows)
                    low, high = _columns_met(slope - segment.tilt, slope + segment.tilt, near, rows)
                    begin = int(min(max(source + low - width, 0.0), columns))
                    end = int(min(max(source + high + width + 1, 0.0), columns))
                    for row in range(rows):
                        depth = near + row if abs(near + row) > _TINY else _TINY
                        depths[row] = filled(out, depth)
                        scales[row] = filled(out, -1 / (segment.tilt * depth))
                        gains[row] = filled(out, 1 / abs(depth) if per_depth else 1.0)

                    for left in range(begin // lanes * lanes, end if end > begin else 0, lanes):
                        lowest, highest, reach = _rays_near_tile(segment, polynomial, near, left - source, rows, lanes)
                        taps = min(math.ceil(2 * reach), segment.count)
                        skipped = min(int(max(lowest + 1 - reach, 0.0)), segment.count - taps)
                        span = min(max(highest + 1 - reach, skipped), segment.count - taps) - skipped
                        across = (source + slope * near - left) - lane_numbers(out)
                        for row in range(rows):
                            offsets[row] = multiply_add(filled(out, slope), row, across)
                            tilt = minimum(maximum(offsets[row] * scales[row], -1), 1)
                            place = filled(out, polynomial[0])
                            for power in range(1, DEGREE + 1):
                                place = multiply_add(place, tilt, polynomial[power])
                            firsts[row] = minimum(maximum(place + (1 - reach - skipped), 0), span)
                            totals[row] = filled(out, 0)
                        if span < 2 * lanes - 1:
                            _add_rays(rays, segment.begin + skipped, taps, tile, rows, 2)
                        elif span < 4 * lanes - 1:
                            _add_rays(rays, segment.begin + skipped, taps, tile, rows, 4)
                        else:
                            _add_rays(rays, segment.begin + skipped, taps, tile, rows, GATHER)
                        for row in range(rows):
                            at = (top + row) * out.shape[1] + left
                            store(out, at, multiply_add(totals[row], gains[row], load(out, at)))

    return kernel(back_project, allocates=False)


class FanProjector:
    """The projection matrix of fan views and its transpose, neither of them stored."""

    def __init__(self, views: FanViews, dtype: Any) -> None:
        self._segments = segments = cut_into_segments(views, dtype)
        self._tile = tile_shape(dtype)
        groups = (segments.table["transposed"] == transposed for transposed in (False, True))
        self._groups = [(segments.table[mask], segments.polynomials[mask]) for mask in groups]
        self._work = math.prod(views.shape) * len(views.sources)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        project = _forward_kernel(*self._tile)
        segments = self._segments
        rows, lanes = self._tile
        margin = 5 * lanes

        def project_segments(transposed: bool, begin: int, end: int) -> None:
            source = image.T if transposed else image
            table = self._groups[transposed][0][begin:end]
            strips = pad_rows(source, margin, rows)
            sums = aligned_zeros(VIEWS_PER_PASS, out.shape[1] + lanes, out.dtype)
            rays = segments.lengths, segments.tilts, segments.spreads
            project(strips, source.shape[1], margin, table, rays, sums, out.reshape(-1))

        run_in_two_groups(project_segments, (len(self._groups[0][0]), len(self._groups[1][0])), self._work)

    def back(self, sinogram: np.ndarray, out: np.ndarray, per_distance: bool = False) -> None:
        """Apply the transpose; with ``per_distance``, divide each weight by the distance from the source."""
        back_project = _back_kernel(*self._tile)
        segments = self._segments
        rows = self._tile[0]
        values = np.zeros_like(segments.tilts)
        np.multiply(sinogram.ravel(), 1 if per_distance else segments.lengths[: sinogram.size], values[: sinogram.size])
        rays, shapes = (values, segments.tilts, segments.spreads), (out.shape, out.shape[::-1])
        sums = [aligned_zeros(round_up(height, rows), width, out.dtype) for height, width in shapes]

        def add_strips(transposed: bool, begin: int, end: int) -> None:
            target = sums[transposed][begin * rows : end * rows]
            back_project(rays, *self._groups[transposed], per_distance, begin * rows, shapes[transposed][1], target)

        run_in_two_groups(add_strips, (len(sums[0]) // rows, len(sums[1]) // rows), self._work)
        np.add(sums[0][: out.shape[0], : out.shape[1]], sums[1].T[: out.shape[0], : out.shape[1]], out=out)
