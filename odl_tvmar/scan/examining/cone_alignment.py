"""Finding a cone beam's rotation axis on its panel."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ...geometry.circle import ScanGeometry
from ...geometry.coverage import is_full_turn
from ...operators.kernels.threads import map_in_threads
from ..gaps import fill_gaps
from ..scan import Scan
from .centre import find_centre, why_no_centre
from .opposite_rays import OppositeRays
from .symmetry import mirror_centre

_BANDS = 11
_ROWS_IN_A_BAND = 5
_LIKE = 0.35
"""The mismatch up to which opposite rays count as alike. Away from the source's plane, they differ somewhat."""
_NOTICEABLE = 0.3
"""In bins: the least offset that is corrected."""
_AGREEING = 1.0
"""In bins: how far a band's centre may lie from the line through all."""
_BETTER = 0.97
_BETTER_IN_A_PART = 0.8
_LEAST_ROWS = 16


def bands_of(scan: Scan) -> dict[float, np.ndarray]:
    """Return the mean sinograms of a few bands of rows, by their middle row."""
    count = min(_ROWS_IN_A_BAND, max(len(scan) // 40, 1))
    bands = {}
    for first in np.unique(np.rint(np.linspace(0.08, 0.92, _BANDS) * (len(scan) - count)).astype(int)).tolist():
        rows = [row for row in scan._values.sinograms(range(first, first + count)) if np.isfinite(row).any()]
        if rows:
            bands[first + (count - 1) / 2] = np.mean([fill_gaps(row) for row in rows], axis=0)
    return bands


def _band_centre(sinogram: np.ndarray, fan: ScanGeometry) -> float | None:
    if (match := mirror_centre(sinogram, fan)) is not None:
        # Sorting the rays into parallel ones needs the centre, roughly.
        again = mirror_centre(sinogram, replace(fan, centre=float(np.clip(match.place, 0, fan.bins - 1))))
        return again.place if again is not None and again.mismatch < _LIKE else None
    one = Scan(sinogram, fan)
    return None if why_no_centre(one) else find_centre(one)


def _repeated_median_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Siegel's estimate. SciPy has it in `scipy.stats`, whose import takes longer than a small scan's FBP."""
    others = ~np.eye(len(x), dtype=bool)
    slopes = np.subtract.outer(y, y)[others] / np.subtract.outer(x, x)[others]
    return float(np.median(np.median(slopes.reshape(len(x), -1), axis=1)))


def _line_through(centres: dict[float, float], row: float) -> tuple[float, float] | None:
    """Return the centre at a row and its change per row, if most bands agree on them."""
    rows = np.array(list(centres)) - row
    places = np.array(list(centres.values()))
    if not len(rows):
        return None
    slope = _repeated_median_slope(rows, places) if len(rows) > 3 else 0.0
    scatter = np.median(np.abs(places - slope * rows - np.median(places - slope * rows)))
    if abs(slope) * np.ptp(rows) < max(2 * _NOTICEABLE, 5 * scatter):
        slope = 0.0
    centre = float(np.median(places - slope * rows))
    is_agreed = np.mean(np.abs(places - centre - slope * rows) < _AGREEING) > 0.5
    return (centre, slope) if is_agreed else None


def _refined(scan: Scan, centre: float, tilt: float) -> tuple[float, float]:
    """Return the centre and tilt at which opposite rays agree best, if that is better than at these."""
    rays = OppositeRays(scan, centre, tilt)
    if not rays.are_enough:
        return centre, tilt
    found = rays.best(centre, tilt)
    is_noticeable = abs(found[1] - tilt) * len(scan) > _NOTICEABLE
    needed = _BETTER if is_full_turn(scan.rays.angles) else _BETTER_IN_A_PART
    if is_noticeable and rays.mismatch(*found) < needed * rays.mismatch(found[0], tilt):
        return found
    return centre, tilt


def _tilt_of_a_short_scan(scan: Scan, centre: float, suggested: float) -> tuple[float, float]:
    """The rows' centres can suggest a tilt of either sign here, so only opposite rays are trusted."""
    centre, tilt = _refined(scan, centre, 0.0) if len(scan) >= _LEAST_ROWS else (centre, 0.0)
    if suggested and not tilt:
        problem = "the rows' centres differ, but a scan of less than a full turn does not show the panel's tilt"
        warnings.warn(f"{problem}; none is assumed, so give `tilt`", stacklevel=2)
    return centre, tilt


def with_found_axis(scan: Scan, bands: dict[float, np.ndarray], wanted: Collection[str]) -> Scan:
    """Return the scan with its ``"centre"`` and ``"tilt"`` taken from the data, as far as they are ``wanted``."""
    fan, cone, notes = scan.rays, scan.panel, []
    places = map_in_threads(partial(_band_centre, fan=fan), bands.values(), math.prod(fan.shape))
    centres = {row: place for row, place in zip(bands, places, strict=True) if place is not None}
    if (line := _line_through(centres, cone.centre_row)) is None or not 0 <= line[0] <= fan.bins - 1:
        if "centre" in wanted:
            problem = "the rotation axis cannot be found from this scan; the middle is assumed, so give `centre`"
            warnings.warn(problem, stacklevel=2)
        return scan
    # A given centre that is wrong would pass for a tilt, so the tilt is always judged around the one that is found.
    centre = line[0]
    tilt = math.atan(line[1] * fan.bin_width / cone.row_height)
    if "tilt" in wanted and not is_full_turn(fan.angles):
        centre, tilt = _tilt_of_a_short_scan(scan, centre, tilt)
    elif "tilt" in wanted and len(scan) >= _LEAST_ROWS:
        centre, tilt = _refined(scan, centre, tilt)
    if "centre" not in wanted and abs(centre - fan.axis_bin) > _AGREEING:
        warnings.warn(f"the axis seems to be at bin {centre:.1f}, not {fan.axis_bin:g}; check `centre`", stacklevel=2)
    if "centre" in wanted and abs(centre - fan.axis_bin) > _NOTICEABLE:
        fan = replace(fan, centre=centre)
        notes.append(f"rotation centre found at bin {centre:.2f}; `centre` overrides this")
    if "tilt" in wanted and tilt:
        cone = replace(cone, tilt=tilt)
        notes.append(f"the panel is tilted by {math.degrees(cone.tilt):.2f}°, which is undone; `tilt` overrides this")
    found = scan._with_geometry(fan)._noted(*notes)
    found.cone = cone
    return found
