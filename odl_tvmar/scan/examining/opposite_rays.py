"""A cone beam's centre and tilt together, from how well opposite rays agree.

Matching each row by itself misses part of a tilt: a sloping outline, like a ball's, is symmetric in every row.
"""

import math

import numpy as np
import scipy

from ...operators.kernels.filters import smoothed
from ..gaps import fill_gaps
from ..scan import Scan
from .direction import opposite_views

SEARCHED = math.radians(2.5)
"""To each side of the first guess at the tilt."""
_SEARCHED_BINS = 3.0
_LEAST_PAIRED = 0.1
"""The share of the rays that must have an opposite."""
_BANDS = 7
_MOST_VIEWS = 120
_MOST_PAIRS = 200
_BLUR = 1.2


def _cell_and_share(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the index before each place, and as a column how far it lies towards the next."""
    cells, shares = np.divmod(np.clip(places, 0, count - 1.001), 1)
    return cells.astype(int), shares.astype(np.float32)[:, None]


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
            rows = (row[::step] for row in scan._values.sinograms(range(first, end)))
            block = np.stack([fill_gaps(row).T for row in rows])
            self._blocks.append((first, smoothed(block, (_BLUR, _BLUR, 0))))
        angles = fan.angles[::step]
        fan_angles = np.arctan(self._offsets * fan.bin_width / fan.source_detector)
        opposite = opposite_views(angles, angles, fan_angles[:, None])
        self._is_paired = np.isfinite(opposite)
        views, shares = np.divmod(np.nan_to_num(opposite), 1)
        mirrored = len(angles) * np.arange(len(self._offsets))[::-1, None]
        self._before, self._after = (mirrored + (views.astype(int) + n) % len(angles) for n in (0, 1))
        """The flat indices, in a line, of the two rays between which each ray's opposite lies."""
        self._shares = shares.astype(np.float32)
        self._pairs_in_views = np.maximum(self._is_paired.sum(axis=0, dtype=np.float32), 1)
        self.are_enough = self._is_paired.mean() > _LEAST_PAIRED

    def _line(self, number: int, centre: float, tilt: float) -> np.ndarray:
        """Return ``[offset, view]`` along a line that stands square to the axis."""
        (first, block), row = self._blocks[number], self._lines[number]
        bins = centre + math.tan(tilt) * self._aspect * (row - self._cone.centre_row) + math.cos(tilt) * self._offsets
        rows = row - first - math.sin(tilt) * self._offsets / self._aspect
        row_below, up = _cell_and_share(rows, block.shape[0])
        bin_before, along = _cell_and_share(bins, block.shape[1])
        lower, upper = (
            (1 - along) * block[own, bin_before] + along * block[own, bin_before + 1]
            for own in (row_below, row_below + 1)
        )
        return lower + up * (upper - lower)

    def mismatch(self, centre: float, tilt: float) -> float:
        total = 0.0
        for number in range(len(self._lines)):
            line = self._line(number, centre, tilt)
            before = line.take(self._before)
            differences = line - before - self._shares * (line.take(self._after) - before)
            # A level that changes from view to view says nothing about the axis.
            differences -= np.sum(differences * self._is_paired, axis=0) / self._pairs_in_views
            total += float(np.sum(np.abs(differences) * self._is_paired, dtype=float))
        return total / int(self._is_paired.sum())

    def best(self, centre: float, tilt: float) -> tuple[float, float]:
        """Return the centre and tilt near these with the least mismatch."""
        per_bin = 1 / (max(self._lines) - min(self._lines) + 1)
        found = scipy.optimize.minimize(
            lambda change: self.mismatch(centre + change[0], tilt + per_bin * change[1]),
            np.zeros(2),
            method="Powell",
            bounds=[(-_SEARCHED_BINS, _SEARCHED_BINS), (-SEARCHED / per_bin, SEARCHED / per_bin)],
            options={"xtol": 0.02, "ftol": 1e-3},
        )
        return centre + float(found.x[0]), tilt + per_bin * float(found.x[1])
