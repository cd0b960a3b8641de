"""The CUDA kernels: a thread for each ray forward, a thread for each pixel back, and no atomics.

Both directions take every weight from one device function, with the same arguments, so they are exact transposes.
Constants come from the tables, which keeps float32 kernels out of double precision.
"""

import math
from typing import Any

from numba import cuda

# Columns of the table of parallel views.
ORIGIN, STEP_X, STEP_Y, WIDTH, GAIN = range(5)
# Columns of the integer and the real table of fan segments.
BEGIN, COUNT, TRANSPOSED, VIEW, FIRST_BIN = range(5)
SOURCE_ROW, CENTRE, SLOPE, TILT, DENSITY, REACH, ERROR, ONE, TINY, POLYNOMIAL = range(10)


@cuda.jit(device=True)
def hat(distance: Any, width: Any) -> Any:
    height = width - abs(distance)
    return height if height > 0 else width - width


@cuda.jit(device=True)
def _parallel_weight(line: Any, numbers: Any, i: int, j: int, k: int) -> Any:
    return hat(line[ORIGIN] + line[STEP_X] * numbers[i] + line[STEP_Y] * numbers[j] - numbers[k], line[WIDTH])


@cuda.jit(device=True)
def _pixel(image: Any, owners: Any, row: int, fine_column: int, factor: int, transposed: bool) -> Any:
    """``owners`` holds ``n // factor``. A GPU has no instruction that divides 64-bit integers."""
    column = fine_column if factor == 1 else owners[fine_column]
    return image[column, row] if transposed else image[row, column]


@cuda.jit
def parallel_forward(image: Any, owners: Any, lines: Any, numbers: Any, factor: int, out: Any) -> None:
    """``numbers`` holds 0, 1, 2, ... as floats, and ``factor`` is the oversampling."""
    k, view = cuda.grid(2)
    if view >= out.shape[0] or k >= out.shape[1]:
        return
    line, total = lines[view], numbers[0]
    transposed = abs(line[STEP_X]) > abs(line[STEP_Y])
    per_row, per_column = (line[STEP_Y], line[STEP_X]) if transposed else (line[STEP_X], line[STEP_Y])
    rows, columns = (image.shape[1], image.shape[0]) if transposed else (image.shape[0], image.shape[1])
    reach = line[WIDTH] / abs(per_column)
    for coarse_row in range(rows):
        for row in range(coarse_row * factor, (coarse_row + 1) * factor):
            centre = (numbers[k] - line[ORIGIN] - per_row * numbers[row]) / per_column
            for column in range(max(int(math.ceil(centre - reach)), 0), min(int(centre + reach) + 1, columns * factor)):
                i, j = (column, row) if transposed else (row, column)
                pixel = _pixel(image, owners, coarse_row, column, factor, transposed)
                total += _parallel_weight(line, numbers, i, j, k) * pixel
    out[view, k] = total * line[GAIN]


@cuda.jit
def parallel_back(sinogram: Any, lines: Any, numbers: Any, factor: int, first: int, end: int, out: Any) -> None:
    """Add the views from ``first`` to ``end``; the first block of views overwrites."""
    y, x = cuda.grid(2)
    if x >= out.shape[0] or y >= out.shape[1]:
        return
    total = out[x, y] if first > 0 else numbers[0]
    for view in range(first, end):
        line = lines[view]
        for i in range(x * factor, (x + 1) * factor):
            for j in range(y * factor, (y + 1) * factor):
                centre = line[ORIGIN] + line[STEP_X] * numbers[i] + line[STEP_Y] * numbers[j]
                last = min(int(centre + line[WIDTH]) + 1, sinogram.shape[1])
                for k in range(max(int(math.ceil(centre - line[WIDTH])), 0), last):
                    total += _parallel_weight(line, numbers, i, j, k) * line[GAIN] * sinogram[view, k]
    out[x, y] = total


@cuda.jit(device=True)
def _fan_crossing(segment: Any, rays: Any, ray: int, row: Any, joseph: bool) -> Any:
    """Return the column at which a ray crosses a row, and the half-width of its hat there."""
    depth = row - segment[SOURCE_ROW]
    width = segment[ONE] if joseph else max(rays[ray, 1] * abs(depth), segment[TINY])
    return segment[CENTRE] + segment[SLOPE] * row + rays[ray, 0] * depth, width


@cuda.jit(device=True)
def _fan_weight(segment: Any, rays: Any, ray: int, row: Any, column: Any, joseph: bool) -> Any:
    centre, width = _fan_crossing(segment, rays, ray, row, joseph)
    return hat(column - centre, width) * rays[ray, 2] / (width * width)


@cuda.jit
def fan_forward(
    image: Any, owners: Any, runs: Any, segments: Any, rays: Any, numbers: Any, factor: int, joseph: bool, out: Any
) -> None:
    """``rays`` holds each ray's tilt, spread and length; ``runs`` and ``segments`` describe the segments."""
    k, n = cuda.grid(2)
    if n >= runs.shape[0] or k >= runs[n, COUNT]:
        return
    segment = segments[n]
    ray = runs[n, BEGIN] + k
    transposed = runs[n, TRANSPOSED] != 0
    total = numbers[0]
    rows, columns = (image.shape[1], image.shape[0]) if transposed else (image.shape[0], image.shape[1])
    for coarse_row in range(rows):
        for row in range(coarse_row * factor, (coarse_row + 1) * factor):
            centre, width = _fan_crossing(segment, rays, ray, numbers[row], joseph)
            for column in range(max(int(math.ceil(centre - width)), 0), min(int(centre + width) + 1, columns * factor)):
                weight = _fan_weight(segment, rays, ray, numbers[row], numbers[column], joseph)
                total += weight * _pixel(image, owners, coarse_row, column, factor, transposed)
    out[runs[n, VIEW], runs[n, FIRST_BIN] + k] = total


@cuda.jit(device=True)
def _rays_near(segment: Any, count: int, row: Any, column: Any, joseph: bool) -> Any:
    """Return the range of a segment's rays that can touch a pixel."""
    depth = row - segment[SOURCE_ROW]
    if abs(depth) < segment[ONE]:
        return 0, count
    tilt = (column - segment[CENTRE] - segment[SLOPE] * row) / depth
    tilt = min(max(tilt, -segment[TILT]), segment[TILT]) / segment[TILT]
    place = segment[POLYNOMIAL]
    for power in range(POLYNOMIAL + 1, segment.shape[0]):
        place = place * tilt + segment[power]
    reach = (segment[DENSITY] / abs(depth) if joseph else segment[REACH]) + segment[ERROR]
    return max(int(math.ceil(place - reach)), 0), min(int(place + reach) + 1, count)


@cuda.jit
def fan_back(
    sinogram: Any,
    runs: Any,
    segments: Any,
    rays: Any,
    numbers: Any,
    factor: int,
    joseph: bool,
    first: int,
    end: int,
    out: Any,
) -> None:
    """Add the segments from ``first`` to ``end``; the first block of segments overwrites."""
    y, x = cuda.grid(2)
    if x >= out.shape[0] or y >= out.shape[1]:
        return
    total = out[x, y] if first > 0 else numbers[0]
    for n in range(first, end):
        segment, begin = segments[n], runs[n, BEGIN]
        view, first_bin = runs[n, VIEW], runs[n, FIRST_BIN]
        for i in range(x * factor, (x + 1) * factor):
            for j in range(y * factor, (y + 1) * factor):
                row, column = (numbers[j], numbers[i]) if runs[n, TRANSPOSED] != 0 else (numbers[i], numbers[j])
                low, high = _rays_near(segment, runs[n, COUNT], row, column, joseph)
                for k in range(low, high):
                    total += _fan_weight(segment, rays, begin + k, row, column, joseph) * sinogram[view, first_bin + k]
    out[x, y] = total


@cuda.jit
def gradient(image: Any, scales: Any, along_x: Any, along_y: Any) -> None:
    y, x = cuda.grid(2)
    if x < image.shape[0] and y < image.shape[1]:
        along_x[x, y] = (image[min(x + 1, image.shape[0] - 1), y] - image[x, y]) * scales[0]
        along_y[x, y] = (image[x, min(y + 1, image.shape[1] - 1)] - image[x, y]) * scales[1]


@cuda.jit
def negative_divergence(along_x: Any, along_y: Any, scales: Any, out: Any) -> None:
    y, x = cuda.grid(2)
    if x >= out.shape[0] or y >= out.shape[1]:
        return
    total = scales[0] - scales[0]
    if x > 0:
        total += along_x[x - 1, y] * scales[0]
    if x < out.shape[0] - 1:
        total -= along_x[x, y] * scales[0]
    if y > 0:
        total += along_y[x, y - 1] * scales[1]
    if y < out.shape[1] - 1:
        total -= along_y[x, y] * scales[1]
    out[x, y] = total
