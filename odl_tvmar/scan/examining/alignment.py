"""Settling where the rotation axis lies in each slice."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.ndimage

from ..gaps import fill_gaps
from ..scan import Scan
from ..stack import Stack
from .centre import centre_of_mass_axis, find_centre, why_no_centre
from .direction import paired_centre
from .symmetry import CLEAR, Match, mirror_centre

_NOTICEABLE = 0.5
"""In bins."""


@dataclass(frozen=True)
class Axis:
    """The axis lies at bin ``centre + tilt · row``."""

    centre: float
    tilt: float = 0.0

    def at(self, row: float) -> float:
        return self.centre + self.tilt * row


def _match(one: Scan) -> Match | None:
    """Return the axis by opposite views, unless the views' centres of mass contradict them."""
    if why_no_centre(one):
        return None
    sinogram = fill_gaps(one.data)
    match = mirror_centre(sinogram, one.rays)
    if match is None and one.rays.beam != "parallel":
        return paired_centre(sinogram, one.rays)
    sine = centre_of_mass_axis(sinogram, one.rays)
    if match is None or sine is None or (match.mismatch < CLEAR and abs(match.place - sine.place) <= sine.doubt):
        return match
    return sine


def best_centre(one: Scan) -> float:
    """Return `find_centre`'s answer, unless opposite views clearly say otherwise, as they can near a detector's end."""
    centre = find_centre(one)
    match = _match(one)
    if match is not None and match.mismatch < CLEAR / 5 and abs(match.place - centre) > 2 + 4 * match.doubt:
        return match.place
    return centre


def confirmed_centre(one: Scan) -> float | None:
    """Return the axis if two methods agree that it is not where the geometry has it."""
    match = _match(one)
    assumed = one.rays.axis_bin
    if match is None or match.mismatch > CLEAR or abs(match.place - assumed) < _NOTICEABLE + match.doubt:
        return None
    centre = best_centre(one)
    agrees = abs(centre - match.place) < max(_NOTICEABLE + match.doubt, abs(centre - assumed) / 4)
    return centre if agrees and abs(centre - assumed) > _NOTICEABLE else None


def with_tilt(samples: Mapping[int, Scan], centre: float) -> Axis:
    """Return the axis at this centre, or a tilted one if the centres of the `sampled_slices` clearly line up so."""
    found = {}
    for row, one in samples.items() if len(samples) > 2 else ():
        one = one.changed(one.data, replace(one.rays, centre=centre))
        if (match := _match(one)) is not None and match.mismatch < CLEAR:
            found[row] = best_centre(one) if match.doubt > _NOTICEABLE / 5 else match.place
    if len(found) < 3:
        return Axis(centre)
    rows = np.array(list(found))
    places = np.array(list(found.values()))
    tilt, level = np.polyfit(rows, places, 1)
    change = abs(tilt) * np.ptp(rows)
    scatter = np.abs(places - level - tilt * rows).max()
    if change > max(_NOTICEABLE, 6 * scatter):
        return Axis(float(level), float(tilt))
    if np.ptp(places) > 4 * _NOTICEABLE:
        span = f"{places.min():.1f} to {places.max():.1f}"
        warnings.warn(
            f"the slices' centres range from {span} on no line; set `centre` for each range of `slices`", stacklevel=2
        )
    return Axis(centre)


def _shifted(source: Stack, shifts: np.ndarray, index: int) -> np.ndarray:
    sinogram = source[index]
    gaps = np.isnan(sinogram)
    whole = round(float(shifts[index]))
    moved = scipy.ndimage.shift(fill_gaps(sinogram, gaps), (0, shifts[index]), mode="nearest")
    return np.where(scipy.ndimage.shift(gaps, (0, whole), order=0), np.nan, moved)


def aligned(part: Scan, rows: range, axis: Axis) -> Scan:
    """Return these rows of a scan, moved along the detector so that they share one centre."""
    centre = axis.at((rows[0] + rows[-1]) / 2)
    data = part.data
    if axis.tilt and len(rows) > 1:
        data = Stack(data.shape, partial(_shifted, data, np.array([centre - axis.at(row) for row in rows])))
    return part.changed(data, replace(part.rays, centre=centre))
