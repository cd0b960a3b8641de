"""A cone beam's centre and tilt together, from how well opposite rays agree.

Matching each row by itself misses part of a tilt: a sloping outline, like a ball's, is symmetric in every row.
"""

import math

import numpy as np
import scipy.optimize

from ...operators.kernels.filters import smoothed
from ..gaps import fill_gaps
from ..scan import Scan
from .direction import opposite_views

SEARCHED = math.radians(2.5)
"""To each side of the first guess at the tilt."""
_LEAST_PAIRED = 0.1
"""The share of the rays that must have an opposite."""
_BANDS, _MOST_VIEWS, _MOST_PAIRS, _BLUR = 7, 120, 200, 1.2


class OppositeRays:
    """Holds the rows near a few lines across the panel, and compares each line with its mirror image."""

    def __init__(self, scan: Scan, centre: float, tilt: float) -> None:
        fan, self._cone = scan.rays, scan.panel
        step = len(fan.angles) // _MOST_VIEWS + 1
        self._aspect = self._cone.row_height / fan.bin_width
        reach = max(min(centre, fan.bins - 1 - centre) * 0.95 - 1, 1.0)
        self._offsets = np.linspace(-reach, reach, 2 * min(math.ceil(reach), _MOST_PAIRS))
        spare = math.ceil(reach * (abs(tilt) + SEARCHED) / self._aspect + 2 * _BLUR)
        self._lines = np.unique(np.rint(np.linspace(0.12, 0.88, _BANDS) * (len(scan) - 1)).astype(int)).tolist()
        self._blocks = []
        for line in self._lines:
            first = max(line - spare, 0)
            end = min(line + spare + 1, len(scan))
            rows = (scan[row].data[::step] for row in range(first, end))
            block = np.stack([fill_gaps(row, np.isnan(row)).T for row in rows])
            self._blocks.append((first, smoothed(block, (_BLUR, _BLUR, 0))))
        angles = fan.angles[::step]
        fan_angles = np.arctan(self._offsets * fan.bin_width / fan.source_detector)
        opposite = opposite_views(angles, angles, fan_angles[:, None])
        self._is_paired = np.isfinite(opposite)
        self._opposite = np.nan_to_num(opposite)
        self.are_enough = self._is_paired.mean() > _LEAST_PAIRED

    def _line(self, number: int, centre: float, tilt: float) -> np.ndarray:
        """Return ``[offset, view]`` along a line that stands square to the axis."""
        (first, block), row = self._blocks[number], self._lines[number]
        bins = centre + math.tan(tilt) * self._aspect * (row - self._cone.centre_row) + math.cos(tilt) * self._offsets
        rows = row - first - math.sin(tilt) * self._offsets / self._aspect
        (r, up), (b, along) = (
            np.divmod(np.clip(p, 0, n - 1.001), 1) for p, n in zip((rows, bins), block.shape, strict=False)
        )
        parts = [
            np.abs((1 - i - up) * (1 - j - along))[:, None] * block[r.astype(int) + i, b.astype(int) + j]
            for i in (0, 1)
            for j in (0, 1)
        ]
        return np.sum(parts, axis=0)

    def mismatch(self, centre: float, tilt: float) -> float:
        total = 0.0
        for number in range(len(self._lines)):
            line = self._line(number, centre, tilt)
            views = self._opposite.astype(int)
            before, after = (np.take_along_axis(line[::-1], (views + n) % line.shape[1], axis=1) for n in (0, 1))
            differences = line - before - (self._opposite - views) * (after - before)
            # A level that changes from view to view says nothing about the axis.
            levels = np.sum(differences * self._is_paired, axis=0) / np.maximum(self._is_paired.sum(axis=0), 1)
            total += float(np.mean(np.abs(differences - levels)[self._is_paired]))
        return total

    def best(self, centre: float, tilt: float, is_centre_fixed: bool) -> tuple[float, float]:
        """Return the centre and tilt near these with the least mismatch."""
        per_bin = 1 / (max(self._lines) - min(self._lines) + 1)
        reach = 1e-6 if is_centre_fixed else 3.0
        found = scipy.optimize.minimize(
            lambda change: self.mismatch(centre + change[0], tilt + per_bin * change[1]),
            np.zeros(2),
            method="Powell",
            bounds=[(-reach, reach), (-SEARCHED / per_bin, SEARCHED / per_bin)],
            options={"xtol": 0.02, "ftol": 1e-3},
        )
        return centre + float(found.x[0]), tilt + per_bin * float(found.x[1])
