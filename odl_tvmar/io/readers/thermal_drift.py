"""SkyScan's table of how far each picture has drifted.

Its signs and unit are unconfirmed, and the pictures may have been shifted already. So each reading of it is tried
on the data, and applied only if the views then agree clearly better.
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.ndimage

from ...scan import ScanGeometry
from ...scan.examining.direction import least_mismatch
from ..contents import Contents, StoredArray
from ..errors import blaming
from ..shifting import moved
from ..text_files import read_text

_ENDINGS = "_ts.csv", "transform.csv"
_TITLE_LINES = 5
_MOST_VIEWS = 180
_NOTICEABLE = 0.3
"""In pixels."""
_CLEARLY_BETTER = 0.85


def _read_shifts(path: Path, views: int) -> np.ndarray:
    """Return ``[view, (across, along)]``."""
    rows = [
        re.split(r"\s*[;,]\s*", line.strip()) for line in read_text(path).split("\n")[_TITLE_LINES:] if line.strip()
    ]
    if len(rows) < views or min(map(len, rows)) < 3:
        raise ValueError(f"it does not hold a label and two shifts for each of the {views} views")
    shifts = np.array([row[1:3] for row in rows[:views]], float)
    if not np.isfinite(shifts).all():
        raise ValueError("it holds a shift that is not finite")
    return shifts


def _best_factor(shifts: np.ndarray, binning: float, mismatch: Callable[[np.ndarray], float]) -> float | None:
    """Return the factor of the shifts that the data shows, which may be zero, or ``None`` if it shows none."""
    if np.ptp(shifts) / binning < _NOTICEABLE:
        return 0.0
    scores = {factor: mismatch(factor * shifts) for factor in (0.0, 1, -1, 1 / binning, -1 / binning)}
    best = min(scores, key=scores.__getitem__)
    rivals = [score for factor, score in scores.items() if np.sign(factor) != np.sign(best)]
    return best if scores[best] < _CLEARLY_BETTER * min(rivals) else None


def _factors(contents: Contents, array: StoredArray, shifts: np.ndarray, binning: float) -> list[float | None]:
    """Across the axis, opposite rays must agree. Along it, all views have about the same sums over their rows."""
    views = np.arange(0, array.shape[0], array.shape[0] // _MOST_VIEWS + 1)
    lines, profiles = [], []
    for view in views.tolist():
        picture = -np.log(np.maximum(array.take(0, view), 1))
        lines.append(picture.mean(axis=0))
        profiles.append(picture.mean(axis=1))
    numbers = {name: contents.geometry[name] for name in ("bin_width", "source_origin", "source_detector")}
    angles = np.radians(np.asarray(contents.angles))[views]
    order = np.argsort(angles)
    fan = ScanGeometry(angles[order], array.shape[2], beam="flat", **numbers)

    def across(moves: np.ndarray) -> float:
        return least_mismatch(moved(np.array(lines), moves)[order], fan)

    def along(moves: np.ndarray) -> float:
        # Each shift blurs by its own amount, which a wider blur hides.
        slopes = scipy.ndimage.gaussian_filter1d(moved(np.array(profiles), moves), 2, order=1)
        return float(slopes.std(axis=0).mean())

    return [_best_factor(own, binning, test) for own, test in zip(shifts[views].T, (across, along), strict=True)]


def undo_drift(contents: Contents, header: Path, binning: float) -> None:
    """Shift the pictures back, if a table lies beside the header."""
    names = [header.stem.lower() + middle + ending for ending in _ENDINGS for middle in ("", "_2d", "2d")]
    tables = [path for path in sorted(header.parent.iterdir()) if path.name.lower() in names]
    if not tables or not isinstance(array := contents.array, StoredArray):
        return
    try:
        with blaming(tables[0]):
            shifts = _read_shifts(tables[0], array.shape[0])
    except ValueError as error:
        warnings.warn(f"{error}; the pictures' drift is not corrected", stacklevel=2)
        return
    factors = _factors(contents, array, shifts, binning)
    for name, factor in zip(("across", "along"), factors, strict=True):
        if factor is None:
            problem = f"the pictures do not show whether the drift in {tables[0].name} is still in them"
            warnings.warn(f"{problem}, so it is not corrected {name} the axis", stacklevel=2)
    shifts *= [factor or 0 for factor in factors]
    if shifts.any():
        contents.shifts = shifts[:, ::-1]
        contents.notes.append(f"a drift of up to {np.abs(shifts).max():.2g} pixels, from {tables[0].name}, was undone")
