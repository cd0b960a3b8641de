"""Parallel-beam projection by the Fourier slice theorem.

A view's spectrum at ``ν`` cycles per bin is ``U(ν · steps) · sinc²(ν · width) · exp(−2πi ν · place)``. ``U`` is the
image's spectrum, ``place`` is the bin under its middle pixel, and ``width`` is that of the hat which one pixel casts on
the detector. ``U`` comes from a real FFT of the padded image, by gridding. `back` is the exact transpose of each step.
"""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft

from .gridding import MARGIN, Gridding, window_spectrum
from .threads import get_num_threads, run_in_parts
from .views import ParallelViews

FOURIER_FROM = 256
"""The side of an image, in pixels, from which this is the faster projector."""
_OVERSAMPLING = 1.5
_GUARD = 8
"""In pixels, between the detector and the next period of the image's shadow."""
_BLOCK = 2**18
"""So many numbers are transformed at a time, so that they stay in the cache from padding to result."""
_FAST_FACTOR = 16
"""FFTs of a multiple of this beat shorter ones with more factors of three and five."""
_FFT_WORK = 10
"""In pixel visits for each number."""


def _even_fast_length(least: float) -> int:
    return _FAST_FACTOR * scipy.fft.next_fast_len(math.ceil(least / _FAST_FACTOR), real=True)


def _halves(size: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Yield each half of an axis, and where it lies in a period that starts at the middle pixel."""
    yield slice(size // 2, size), slice(0, size - size // 2)
    yield slice(0, size // 2), slice(period - size // 2, period)


def _in_blocks(task: Callable[[slice], None], rows: int, length: int) -> None:
    step = max(_BLOCK // length, 8)

    def run(begin: int, end: int) -> None:
        for first in range(begin, end, step):
            task(slice(first, min(first + step, end)))

    run_in_parts(run, rows, _FFT_WORK * rows * length)


def _in_place(transform: Any, array: np.ndarray, **options: Any) -> None:
    workers = get_num_threads() if array.size > _BLOCK else 1
    result = transform(array, axis=0, overwrite_x=True, workers=workers, **options)
    if not np.may_share_memory(result, array):
        array[...] = result


class FourierProjector:
    """The projection matrix of parallel views and its transpose.

    The hat is Joseph's, or with ``per_bin`` one bin wide, which makes `back` interpolate linearly between bins.
    """

    def __init__(self, views: ParallelViews, dtype: Any, per_bin: bool = False) -> None:
        self._shape = views.shape
        self._bins = views.bins
        self._dtype = np.dtype(dtype)
        self._periods = [_even_fast_length(max(_OVERSAMPLING * size, 4 * MARGIN)) for size in views.shape]
        self._scratch = threading.local()
        # Bins much wider than pixels are every so-manyth of a finer detector, which holds the image's frequencies.
        self._stride = 1 if per_bin else max(math.ceil(1 / np.abs(views.steps).max(axis=1).max() - 0.45), 1)
        steps = views.steps * self._stride
        widths = np.abs(steps).max(axis=1)
        places = views.origin * self._stride + steps @ (np.array(views.shape) // 2)
        reach = np.abs(steps) @ (np.array(views.shape) / 2 + _GUARD)
        last = (views.bins - 1) * self._stride
        is_seen = (places + reach > 0) & (places - reach < last)
        span = np.maximum(places + reach, last - places + reach)
        self._length = _even_fast_length(span[is_seen].max(initial=last + 1))

        counts = is_seen * np.ceil(self._length / 2 / np.maximum(widths, 1)).astype(np.int64)
        frequencies = np.arange(self._length // 2 + 1) / self._length
        factors = np.empty((len(steps), len(frequencies)), np.result_type(dtype, np.complex64))

        def fill(rows: slice) -> None:
            turns = places[rows, None] * frequencies
            angles = (-2 * np.pi * (turns - np.rint(turns))).astype(dtype)
            hat = np.sinc((frequencies if per_bin else widths[rows, None] * frequencies).astype(dtype)) ** 2
            hat *= self._dtype.type(views.area_per_bin * self._stride / self._length)
            factors.real[rows] = hat * np.cos(angles)
            factors.imag[rows] = hat * np.sin(angles)

        _in_blocks(fill, *factors.shape)
        # An inverse real FFT counts every frequency twice, except zero.
        factors[:, 0] /= 2
        self._grid_shape = self._periods[0] + 2 * MARGIN + 1, self._periods[1] // 2 + 1 + 2 * MARGIN
        self._spectra_shape, self._complex = factors.shape, factors.dtype
        cells = steps * self._periods / self._length
        self._gridding = Gridding(cells, counts, factors, self._grid_shape[0], _OVERSAMPLING)
        self._counts = counts
        offsets = [np.arange(size) - size // 2 for size in views.shape]
        rows, columns = (1 / window_spectrum(n / p, _OVERSAMPLING) for n, p in zip(offsets, self._periods, strict=True))
        # Alternating signs move frequency zero to the middle row.
        self._row_gains = (rows * (-1.0) ** offsets[0]).astype(dtype)[:, None]
        self._column_gains = columns.astype(dtype)

    def _buffers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return this thread's grid and spectra. Fresh memory for each call would cost as much as the FFTs."""
        if not hasattr(self._scratch, "arrays"):
            self._scratch.arrays = (
                np.empty(self._grid_shape, self._complex),
                np.empty(self._spectra_shape, self._complex),
            )
        return self._scratch.arrays

    def _grid_rows(self, rows: slice) -> np.ndarray:
        return (np.arange(rows.start, rows.stop) - self._shape[0] // 2) % self._periods[0] + MARGIN

    def _mirrored_columns(self) -> Iterator[tuple[int, int]]:
        """Yield each column of the margins, and the column whose conjugate it is."""
        for end in MARGIN, MARGIN + self._periods[1] // 2:
            outward = -1 if end == MARGIN else 1
            yield from ((end + outward * n, end - outward * n) for n in range(1, MARGIN + 1))

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        grid, spectra = self._buffers()
        height, width = self._periods

        def transform_rows(rows: slice) -> None:
            padded = np.zeros((rows.stop - rows.start, width), self._dtype)
            for half, place in _halves(self._shape[1], width):
                np.multiply(image[rows, half], self._column_gains[half] * self._row_gains[rows], out=padded[:, place])
            grid[self._grid_rows(rows), MARGIN:-MARGIN] = scipy.fft.rfft(padded)

        def transform_views(views: slice) -> None:
            block = spectra[views]
            block[:, 0] *= 2
            values = scipy.fft.irfft(block, self._length, norm="forward")
            out[views] = values[:, : self._bins * self._stride : self._stride]

        _in_blocks(transform_rows, self._shape[0], width)
        period = grid[MARGIN : MARGIN + height]
        period[self._shape[0] - self._shape[0] // 2 : height - self._shape[0] // 2] = 0
        for column, source in self._mirrored_columns():
            period[:, column] = period[:, source].conj()
        _in_place(scipy.fft.fft, period)
        grid[:MARGIN] = period[-MARGIN:]
        grid[MARGIN + height :] = period[: MARGIN + 1]
        spectra[:, self._counts.min() :] = 0
        self._gridding.gather(grid, spectra)
        _in_blocks(transform_views, len(out), self._length)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        grid, spectra = self._buffers()
        height, width = self._periods

        def transform_views(views: slice) -> None:
            padded = np.zeros((views.stop - views.start, self._length), self._dtype)
            padded[:, : self._bins * self._stride : self._stride] = sinogram[views]
            spectra[views] = scipy.fft.rfft(padded)

        def transform_rows(rows: slice) -> None:
            block = grid[self._grid_rows(rows)]
            for column, source in self._mirrored_columns():
                block[:, source] += block[:, column].conj()
            block[:, [MARGIN, -MARGIN - 1]] *= 2
            values = scipy.fft.irfft(block[:, MARGIN:-MARGIN], width, norm="forward")
            for half, place in _halves(self._shape[1], width):
                np.multiply(values[:, place], self._column_gains[half] * self._row_gains[rows], out=out[rows, half])

        _in_blocks(transform_views, len(sinogram), self._length)
        _in_blocks(lambda rows: grid[rows].fill(0), *grid.shape)
        self._gridding.spread(spectra, grid)
        period = grid[MARGIN : MARGIN + height]
        period[-MARGIN:] += grid[:MARGIN]
        period[: MARGIN + 1] += grid[MARGIN + height :]
        _in_place(scipy.fft.ifft, period, norm="forward")
        _in_blocks(transform_rows, self._shape[0], width)
