"""Between a Cartesian grid of complex numbers and evenly spaced samples on lines through its origin.

``sample[v, m] = factor[v, m] · Σ φ(i − m·dx[v]) φ(j − m·dy[v]) grid[i, j]``, with ``φ`` a Kaiser-Bessel window.
Only the half plane ``j ≥ 0`` is stored; a line that points into the other half is mirrored and conjugated.
"""

from typing import Any

import numpy as np
import scipy.special

from .compiler import inlined, kernel
from .simd import complex_filled, complex_sum, load_lanes, multiply_add, store
from .threads import run_in_parts

TAPS = 4
_LANES = 2 * TAPS
MARGIN = TAPS // 2
"""The cells that the window reaches beyond a sample."""
_FRACTION_BITS = 32
"""Positions are fixed-point numbers, so that every kernel rounds them alike."""
_TABLE_BITS = 12
"""The window is tabulated in 2⁻¹² cells."""
_BAND = 32
"""The rows of the grid that are worked on together: they stay in the cache, and threads can own them."""
_SAMPLE_WORK = 40
"""In pixel visits."""


def _shape_parameter(oversampling: float) -> float:
    """Beatty, Nishimura and Pauly's choice (2005), which about minimises aliasing."""
    return float(np.pi * np.sqrt((TAPS * (1 - 0.5 / oversampling)) ** 2 - 0.8))


def window_spectrum(frequencies: np.ndarray, oversampling: float) -> np.ndarray:
    """Return the window's Fourier transform, at frequencies in cycles per cell."""
    root = np.sqrt(_shape_parameter(oversampling) ** 2 - (np.pi * TAPS * frequencies) ** 2)
    return TAPS * np.sinh(root) / root / scipy.special.i0(_shape_parameter(oversampling))


def _window_table(oversampling: float, dtype: Any) -> np.ndarray:
    """Return the weights of the four cells around each fraction of a cell, each twice: for both complex parts."""
    fractions = (np.arange(2**_TABLE_BITS) + 0.5) / 2**_TABLE_BITS
    distances = (fractions[:, None] + (MARGIN - 1) - np.arange(TAPS)) / MARGIN
    beta = _shape_parameter(oversampling)
    return (scipy.special.i0(beta * np.sqrt(1 - distances**2)) / scipy.special.i0(beta)).repeat(2, 1).astype(dtype)


@inlined
def _first_cell(position: int) -> int:
    return (position >> _FRACTION_BITS) - (MARGIN - 1)


@inlined
def _table_row(position: int) -> int:
    return (position >> (_FRACTION_BITS - _TABLE_BITS)) & (2**_TABLE_BITS - 1)


@kernel
def _runs(steps: Any, counts: Any, origin_row: int, bands: int) -> Any:
    """Return, for each band and line, the first sample whose window starts in the band, and the one after the last."""
    runs = np.zeros((bands, len(steps), 2), np.int32)
    for line in range(len(steps)):
        for m in range(counts[line]):
            run = runs[(origin_row + _first_cell(m * steps[line, 0])) // _BAND, line]
            if run[1] == 0:
                run[0] = m
            run[1] = m + 1
    return runs


def _gather(grid: Any, origin: int, lines: Any, table: Any, runs: Any, samples: Any) -> None:
    pitch, (steps, signs, factors) = grid.shape[1], lines
    for line in range(len(runs)):
        dx, dy, sign, factor, out = steps[line, 0], steps[line, 1], signs[line], factors[line], samples[line]
        for m in range(runs[line, 0], runs[line, 1]):
            at = origin + _first_cell(m * dx) * pitch + 2 * _first_cell(m * dy)
            weights = np.uint64(_table_row(m * dx))
            total = load_lanes(grid, at, _LANES) * table[weights, 0]
            for row in range(1, TAPS):
                total = multiply_add(load_lanes(grid, at + row * pitch, _LANES), table[weights, 2 * row], total)
            real, imaginary = complex_sum(total * load_lanes(table, 2 * TAPS * _table_row(m * dy), _LANES))
            re = np.uint64(2 * m)
            im = np.uint64(2 * m + 1)
            out[re] = real * factor[re] - sign * imaginary * factor[im]
            out[im] = real * factor[im] + sign * imaginary * factor[re]


def _spread(grid: Any, origin: int, lines: Any, table: Any, runs: Any, samples: Any) -> None:
    pitch, (steps, signs, factors) = grid.shape[1], lines
    for line in range(len(runs)):
        dx, dy, sign, factor, given = steps[line, 0], steps[line, 1], signs[line], factors[line], samples[line]
        # Neighbours overlap, and a load must wait for a store that it overlaps in part. So they are kept apart.
        for phase in range(TAPS):
            for m in range(runs[line, 0] + phase, runs[line, 1], TAPS):
                re = np.uint64(2 * m)
                im = np.uint64(2 * m + 1)
                real = given[re] * factor[re] + given[im] * factor[im]
                imaginary = sign * (given[im] * factor[re] - given[re] * factor[im])
                values = complex_filled(real, imaginary) * load_lanes(table, 2 * TAPS * _table_row(m * dy), _LANES)
                at = origin + _first_cell(m * dx) * pitch + 2 * _first_cell(m * dy)
                weights = np.uint64(_table_row(m * dx))
                for row in range(TAPS):
                    cell = at + row * pitch
                    store(grid, cell, multiply_add(values, table[weights, 2 * row], load_lanes(grid, cell, _LANES)))


_gather_band, _spread_band = kernel(_gather, allocates=False), kernel(_spread, allocates=False)


class Gridding:
    """The samples ``m < counts[v]`` of lines with ``steps[v]`` cells between them, and the transpose.

    The grid has ``rows`` rows, with the origin in the middle one and `MARGIN` columns from the left.
    """

    def __init__(
        self, steps: np.ndarray, counts: np.ndarray, factors: np.ndarray, rows: int, oversampling: float
    ) -> None:
        self._real = factors.real.dtype
        signs = np.where(steps[:, 1] < 0, -1, 1)
        fixed = np.ascontiguousarray(np.trunc(steps * signs[:, None] * 2.0**_FRACTION_BITS), dtype=np.int64)
        self._lines = fixed, signs.astype(self._real), factors.view(self._real)
        self._table = _window_table(oversampling, self._real)
        self._runs = _runs(fixed, counts, rows // 2, rows // _BAND + 1)
        self._work = _SAMPLE_WORK * int(counts.sum())

    def _over_bands(self, function: Any, runs: np.ndarray, grid: np.ndarray, samples: np.ndarray) -> None:
        cells = grid.view(self._real)
        values = samples.view(self._real)
        origin = len(cells) // 2 * cells.shape[1] + 2 * MARGIN

        def run(begin: int, end: int) -> None:
            for band in runs[begin:end]:
                function(cells, origin, self._lines, self._table, band, values)

        run_in_parts(run, len(runs), self._work)

    def gather(self, grid: np.ndarray, samples: np.ndarray) -> None:
        self._over_bands(_gather_band, self._runs, grid, samples)

    def spread(self, samples: np.ndarray, grid: np.ndarray) -> None:
        """Add to the grid. A band spills into the next, so even and odd ones take turns."""
        for parity in 0, 1:
            self._over_bands(_spread_band, self._runs[parity::2], grid, samples)
