"""Joseph's projection along any rays, and its transpose, without searches, gathers or scattered writes.

``ray = length · Σ hat(start + slope · i − j) · image[i, j]``. Rays are sorted into classes of nearly one slope. Each
strip of the image is sheared by whole pixels to follow a class, and stored with its rows in a vector's lanes. There, a
ray touches just four vectors. With ``is_line``, the hat is replaced by the share of its way through
row ``i`` that the ray runs in pixel ``j``.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .compiler import inlined, kernel
from .simd import complex_sum, load_lanes, maximum, minimum, multiply_add, one_plus_fraction, store
from .threads import run_in_two_groups
from .tiles import aligned_zeros, round_up
from .views import FanViews

_ROWS = 16
_CLASSES = _ROWS
"""Over slopes from −1 to 1. Down a strip, a ray then strays from its class by less than half a pixel each way."""
_MARGIN = _ROWS
_STRIPS = 16
"""So many are sheared at a time."""
_BITS = 44
"""Places are fixed-point numbers with so many binary digits after the point."""
_LEAST_SLOPE = 1e-3


class _Rays(NamedTuple):
    """The rays that step along one axis, sorted by class."""

    cuts: np.ndarray
    starts: np.ndarray
    steps: np.ndarray
    slopes: np.ndarray
    masks: np.ndarray
    """For each class and each shear, in whole pixels: one in the rows of a strip that are moved by it."""
    reaches: np.ndarray
    """Each class's largest shear."""
    lanes: np.ndarray
    """Each row's distance from a strip's middle, and then for each class, −1 less its shears."""
    is_line: bool


@inlined
def _passed(beyond: Any, sharpness: Any) -> Any:
    """Return the share of a ray's way through a row that lies past a pixel's edge, if its middle is so far beyond."""
    return minimum(maximum(multiply_add(beyond, sharpness, 0.5), 0), 1)


@inlined
def _weights(place: int, path: Any, lanes: Any, sharpness: float) -> Any:
    """Return a ray's share in each of four neighbouring vectors."""
    from_second = path + one_plus_fraction(lanes, place, _BITS)
    if sharpness > 0:
        second = _passed(from_second + 0.5, sharpness)
        third = _passed(from_second - 0.5, sharpness)
        fourth = _passed(from_second - 1.5, sharpness)
        return 1 - second, second - third, third - fourth, fourth
    before = minimum(from_second, 0)
    after = maximum(from_second, 0)
    between = minimum(after, 1)
    last = after - between
    return 0 - before, (1 + before) - between, between - last, last


@inlined
def _sharpness(slope: float, is_line: bool) -> float:
    return 1 / max(abs(slope), _LEAST_SLOPE) if is_line else 0.0


@inlined
def _path(lanes: Any, class_: int, slope: float) -> Any:
    return multiply_add(load_lanes(lanes, 0, _ROWS), slope, load_lanes(lanes, (class_ + 1) * _ROWS, _ROWS))


@inlined
def _add(strips: Any, at: int, weights: Any, value: float) -> None:
    store(strips, at, multiply_add(weights, value, load_lanes(strips, at, _ROWS)))


@inlined
def _add_sheared(source: Any, masks: Any, reach: int, sign: int, columns: int, target: Any) -> None:
    """Add each row of a strip, moved by ``sign`` times its shear. ``masks`` mark the rows that have each shear."""
    for at in range(_MARGIN // 2 * _ROWS, (columns + _MARGIN * 3 // 2) * _ROWS, 2 * _ROWS):
        one = load_lanes(target, at, _ROWS)
        other = load_lanes(target, at + _ROWS, _ROWS)
        for shear in range(-reach, reach + 1):
            rows = load_lanes(masks, (shear + _ROWS // 2) * _ROWS, _ROWS)
            start = at + sign * shear * _ROWS
            one = multiply_add(rows, load_lanes(source, start, _ROWS), one)
            other = multiply_add(rows, load_lanes(source, start + _ROWS, _ROWS), other)
        store(target, at, one)
        store(target, at + _ROWS, other)


@inlined
def _clear(strip: Any) -> None:
    for n in range(len(strip)):
        strip[n] = 0


def _project(rays: Any, class_: int, first_row: int, columns: int, image: Any, strips: Any, out: Any) -> None:
    """``image`` holds plain strips, and ``strips`` is room for the sheared ones."""
    cuts, starts, steps, slopes, masks, reaches, lanes, is_line = rays
    count = len(image)
    pitch = strips.shape[1]
    width = np.uint64(columns + 2 * _MARGIN - 3)
    for strip in range(count):
        _clear(strips[strip])
        _add_sheared(image[strip], masks[class_], reaches[class_], 1, columns, strips[strip])
    for ray in range(np.uint64(cuts[class_]), np.uint64(cuts[class_ + 1])):
        path = _path(lanes, class_, slopes[ray])
        place = starts[ray] + steps[ray] * first_row
        step = steps[ray] * _ROWS
        sharpness = _sharpness(slopes[ray], is_line)
        # Four sums, so that none waits for another.
        first = second = third = fourth = path * 0
        for strip in range(count):
            if np.uint64(place >> _BITS) < width:
                at = strip * pitch + (place >> _BITS) * _ROWS
                a, b, c, d = _weights(place, path, lanes, sharpness)
                first = multiply_add(a, load_lanes(strips, at, _ROWS), first)
                second = multiply_add(b, load_lanes(strips, at + _ROWS, _ROWS), second)
                third = multiply_add(c, load_lanes(strips, at + 2 * _ROWS, _ROWS), third)
                fourth = multiply_add(d, load_lanes(strips, at + 3 * _ROWS, _ROWS), fourth)
            place += step
        even, odd = complex_sum((first + second) + (third + fourth))
        out[ray] += even + odd


def _back_project(rays: Any, class_: int, first_row: int, columns: int, image: Any, strips: Any, given: Any) -> None:
    cuts, starts, steps, slopes, masks, reaches, lanes, is_line = rays
    count = len(image)
    pitch = strips.shape[1]
    width = np.uint64(columns + 2 * _MARGIN - 3)
    for ray in range(np.uint64(cuts[class_]), np.uint64(cuts[class_ + 1])):
        path = _path(lanes, class_, slopes[ray])
        place = starts[ray] + steps[ray] * first_row
        step = steps[ray] * _ROWS
        value = given[ray]
        sharpness = _sharpness(slopes[ray], is_line)
        for strip in range(count):
            if np.uint64(place >> _BITS) < width:
                at = strip * pitch + (place >> _BITS) * _ROWS
                a, b, c, d = _weights(place, path, lanes, sharpness)
                _add(strips, at, a, value)
                _add(strips, at + _ROWS, b, value)
                _add(strips, at + 2 * _ROWS, c, value)
                _add(strips, at + 3 * _ROWS, d, value)
            place += step
    for strip in range(count):
        _add_sheared(strips[strip], masks[class_], reaches[class_], -1, columns, image[strip])
        _clear(strips[strip])


_project_class, _back_project_class = kernel(_project, allocates=False), kernel(_back_project, allocates=False)


def _sorted_rays(
    views: FanViews, is_member: np.ndarray, axis: int, dtype: Any, is_line: bool
) -> tuple[_Rays, np.ndarray, np.ndarray]:
    """Return the rays that step along this axis and meet the image, with their places in the sinogram and lengths."""
    members = np.flatnonzero(is_member)
    rows, columns = (views.shape[axis], views.shape[1 - axis])
    along, across = (views.directions[..., n][is_member] for n in (axis, 1 - axis))
    slopes = across / along
    sources = views.sources.repeat(is_member.sum(axis=1), axis=0)
    starts = sources[:, 1 - axis] - slopes * sources[:, axis]
    meets = np.flatnonzero(np.abs(starts + slopes * rows / 2 - columns / 2) < (np.abs(slopes) * rows + columns) / 2 + 3)
    classes = np.minimum((slopes[meets] + 1) * (_CLASSES / 2), _CLASSES - 1).astype(np.uint8)
    order = meets[np.argsort(classes, kind="stable")]
    slopes, starts = slopes[order], starts[order] + slopes[order] * (_ROWS - 1) / 2 + (_MARGIN - 1)

    distances = np.arange(_ROWS) - (_ROWS - 1) / 2
    shears = np.rint(np.outer((np.arange(_CLASSES) + 0.5) * 2 / _CLASSES - 1, distances)).astype(np.int64)
    rays = _Rays(
        np.append(0, np.cumsum(np.bincount(classes, minlength=_CLASSES))),
        np.rint(starts * 2.0**_BITS).astype(np.int64),
        np.rint(slopes * 2.0**_BITS).astype(np.int64),
        slopes.astype(dtype),
        (shears[:, None] == np.arange(_ROWS + 1)[:, None] - _ROWS // 2).astype(dtype),
        np.abs(shears).max(axis=1),
        np.vstack([distances, -1 - shears]).astype(dtype).ravel(),
        is_line,
    )
    lengths = np.sqrt(views.cell_sides[axis] ** 2 + (views.cell_sides[1 - axis] * slopes) ** 2)
    return rays, members[order], lengths.astype(dtype)


def _empty_strips(rows: int, columns: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return zeros as flat strips, and a view of them, without their margins, as ``[strip, row, column]``."""
    width = columns + 2 * _MARGIN + 2
    strips = aligned_zeros(round_up(rows, _ROWS) // _ROWS, width * _ROWS, dtype)
    pixels = strips[:, _MARGIN * _ROWS : (_MARGIN + columns) * _ROWS].reshape(len(strips), columns, _ROWS)
    return strips, pixels.transpose(0, 2, 1)


def _as_strips(image: np.ndarray) -> np.ndarray:
    strips, pixels = _empty_strips(len(image), image.shape[1], image.dtype)
    for strip, target in enumerate(pixels):
        rows = image[strip * _ROWS : (strip + 1) * _ROWS]
        target[: len(rows)] = rows
    return strips


class ShearedProjector:
    """Joseph's projection matrix of fan views and its transpose, neither of them stored."""

    def __init__(self, views: FanViews, dtype: Any, is_line: bool = False) -> None:
        crosses_columns = np.abs(views.directions[..., 1]) > np.abs(views.directions[..., 0])
        self._groups = [_sorted_rays(views, crosses_columns == bool(axis), axis, dtype, is_line) for axis in (0, 1)]
        self._work = math.prod(views.shape) * len(views.sources)

    @staticmethod
    def _run(function: Any, rays: _Rays, classes: range, top: int, columns: int, image: Any, values: Any) -> None:
        strips = _empty_strips(min(_STRIPS, len(image)) * _ROWS, columns, image.dtype)[0]
        for first in range(0, len(image), _STRIPS):
            part = image[first : first + _STRIPS]
            row = (top + first) * _ROWS
            for class_ in classes:
                if rays.cuts[class_ + 1] > rays.cuts[class_]:
                    function(tuple(rays), class_, row, columns, part, strips, values)

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        def project_classes(transposed: bool, begin: int, end: int) -> None:
            rays, places, lengths = self._groups[transposed]
            source = image.T if transposed else image
            sums = np.zeros_like(lengths)
            own = slice(rays.cuts[begin], rays.cuts[end])
            self._run(_project_class, rays, range(begin, end), 0, source.shape[1], _as_strips(source), sums)
            out.reshape(-1)[places[own]] = sums[own] * lengths[own]

        out.fill(0)
        run_in_two_groups(project_classes, (_CLASSES, _CLASSES), self._work)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        shapes = out.shape, out.shape[::-1]
        sums = [_empty_strips(rows, columns, out.dtype) for rows, columns in shapes]

        def add_strips(transposed: bool, begin: int, end: int) -> None:
            (rays, places, lengths), target = self._groups[transposed], sums[transposed][0][begin:end]
            values = sinogram.take(places) * lengths
            columns = shapes[transposed][1]
            self._run(_back_project_class, rays, range(_CLASSES), begin, columns, target, values)

        run_in_two_groups(add_strips, (len(sums[0][0]), len(sums[1][0])), self._work)
        upright, turned = (own[1].reshape(-1, shape[1])[: shape[0]] for own, shape in zip(sums, shapes, strict=True))
        np.add(upright, turned.T, out=out)
