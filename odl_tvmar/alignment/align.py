"""From a scan to the same data with corrected vectors, from coarse pictures to fine ones."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import block_means
from ..geometry.coverage import whole_field
from ..geometry.orbit import orbit_of
from ..geometry.vectors import VectorGeometry
from ..operators import RadonTransform
from ..reconstruction.field import needed_margin
from ..scan import Scan
from ..scan.gaps import fill_gaps
from .forms import measured_views, with_vectors
from .matching import ControlledMatcher, Match, Matcher
from .motion import TURN, count_of_parts, moved
from .setup_numbers import Number, best_change, numbers_of

_COARSEST = 48
"""In columns."""
_ALWAYS_WHOLE = 160
"""In columns. Wider 3-D scans are matched at half their resolution at most."""
_LEAST_ROWS = 8
_FIRST_STEPS = 24
_LATER_STEPS = 7
_VIEWS_FOR_NUMBERS = 100
_ALTERNATIONS = 5
_LEAST_VIEWS = 12
_NOTICEABLE = 0.1, 0.1, 0.25
"""In pixels, for each part: smaller motions are left. A turn moves most of the picture less than its ends."""
_ABOVE_ERROR = 3.0
"""In standard errors. Noise alone gives about two, since the volume takes up a part of each motion."""
_UNCLEAR = 0.01
"""A part that the pictures show this much less than the clearest is not determined."""
_PARTS = "shift along the columns", "shift along the rows", "turn in the detector's plane"


@dataclass(frozen=True)
class Alignment:
    """What `align` found.

    Attributes
    ----------
    scan : Scan
        The same values with corrected vectors, or with the given geometry if that is right. Its notes say what changed.
    shifts : array
        How far each picture had moved, in pixels: ``[view, 1]`` along the columns, and in 3-D ``[view, 2]``.
    turns : array
        How far each had turned in its plane, in degrees.
    """

    scan: Scan
    shifts: np.ndarray
    turns: np.ndarray


def _binnings(shape: tuple[int, ...]) -> list[int]:
    columns, *rows = shape
    finest = 2 if rows and columns > _ALWAYS_WHOLE else 1
    most = min([columns // _COARSEST, *(count // _LEAST_ROWS for count in rows)])
    return [2**power for power in range(int(math.log2(max(most, 1))), -1, -1) if 2**power >= min(finest, most)]


class _Level:
    """The pictures at one binning. Motions go in and out in whole pixels. By default, a trial chooses the matcher."""

    def __init__(
        self, pictures: np.ndarray, vectors: VectorGeometry, binning: int, matcher: type[Matcher] | None = None
    ) -> None:
        self._pictures = block_means(pictures, [1] + [binning] * (pictures.ndim - 1))
        self._binning = binning
        coarse = self._coarse(vectors)
        field = whole_field(coarse)
        margin = needed_margin(RadonTransform(field, coarse, "cpu"), self._pictures)
        self.space = whole_field(coarse, widening=1 + 2 * margin / field.shape[0])
        if matcher is None:
            is_biased = Matcher(self._pictures, coarse, self.space).invents_motion()
            matcher = ControlledMatcher if is_biased else Matcher
        self.matcher = matcher

    def _coarse(self, vectors: VectorGeometry) -> VectorGeometry:
        return vectors.with_detector(self._pictures.shape[1:], (self._binning - 1) / 2, self._binning)

    def match(self, vectors: VectorGeometry, motion: np.ndarray, most_steps: int) -> Match:
        found = self.matcher(self._pictures, self._coarse(vectors), self.space).match(
            motion / self._binning, most_steps
        )
        return Match(self._binning * found.motion, found.clarity, self._binning * found.error)

    def _of_some_views(self, vectors: VectorGeometry, motion: np.ndarray) -> tuple[Matcher, np.ndarray]:
        orbit = orbit_of(vectors)
        views = slice(None, None, 1 if orbit is None or orbit.climbs else max(len(vectors) // _VIEWS_FOR_NUMBERS, 1))
        matcher = Matcher(np.ascontiguousarray(self._pictures[views]), self._coarse(vectors)[views], self.space)
        return matcher, motion[views] / self._binning

    def misfit(self, vectors: VectorGeometry, motion: np.ndarray) -> float:
        return Matcher.misfit(*self._of_some_views(vectors, motion))

    def fits_better(self, vectors: VectorGeometry, earlier: VectorGeometry, motion: np.ndarray) -> bool:
        """Judge by least squares. The quicker `misfit` also falls where a wrong number only suits FBP better."""
        now, before = (Matcher.control(*self._of_some_views(own, motion))[1] for own in (vectors, earlier))
        return now < before


def _with_numbers(level: _Level, vectors: VectorGeometry, found: Match) -> tuple[VectorGeometry, Match, list[str]]:
    """Return the vectors with the set-up's numbers corrected, the motion that goes with them, and notes.

    The views' motions take up a part of any wrong number, so the two are fitted in turn.
    """
    orbit = orbit_of(vectors)
    numbers = [] if orbit is None else numbers_of(orbit, level.space.domain.mid_pt)
    totals: dict[Number, float] = {}
    notes = []
    for _ in range(_ALTERNATIONS):
        before = vectors
        for number in numbers:
            change = best_change(number, vectors, partial(level.misfit, motion=found.motion), number in totals)
            if change and not level.fits_better(number.changed(vectors, change), vectors, found.motion):
                change = None
            if change:
                vectors = number.changed(vectors, change)
                totals[number] = totals.get(number, 0) + change
            elif change is None and number not in totals:
                notes.append(f"the data does not determine {number.name}, which stays as given")
        if vectors is before:
            break
        numbers = list(totals)
        found = level.match(vectors, found.motion, _FIRST_STEPS)
    notes += [f"{number.name} was changed by {total:+.3g}{number.unit}" for number, total in totals.items()]
    return vectors, found, notes


def _significant(found: Match) -> tuple[np.ndarray, list[str]]:
    """Return the motion without what is too small or too uncertain to correct, and notes on it."""
    motion = np.zeros_like(found.motion)
    notes = []
    for part, values in enumerate(found.motion.T):
        if found.clarity[part] < _UNCLEAR:
            notes.append(f"the pictures do not show a {_PARTS[part]}, so none is corrected")
            continue
        where = " at the detector's ends" if part == TURN else ""
        if abs(values.mean()) > _NOTICEABLE[part]:
            motion[:, part] = values.mean()
            notes.append(f"all views' {_PARTS[part]} was corrected by {values.mean():+.2f} pixels{where}")
        if values.std() > max(_NOTICEABLE[part], _ABOVE_ERROR * found.error[part]):
            motion[:, part] += values - values.mean()
            amounts = f"{values.std():.2f} pixels (RMS){where}, and up to {np.abs(values - values.mean()).max():.2f}"
            notes.append(f"each view's {_PARTS[part]} was corrected by {amounts}")
    return motion, notes


def align(scan: Scan) -> Alignment:
    """Refine a scan's geometry from its data, for any trajectory. The pictures are not resampled.

    It finds each view's shift and its turn in the detector's plane, and for a cone beam the row level with the source,
    the panel's slant and laminography's tilt. A shift of the whole volume is not determined. The whole scan is read.

    Examples
    --------
    >>> from odl_tvmar.scan import ScanGeometry
    >>> geometry = ScanGeometry(np.linspace(0, 2 * np.pi, 120, endpoint=False), bins=64)
    >>> shaking = np.random.default_rng(0).normal(0, 1, (120, 1))
    >>> offsets = np.arange(64) - 31.5 - shaking - 9 * np.cos(geometry.angles)[:, None]
    >>> found = align(Scan(np.sqrt(np.maximum(12**2 - offsets**2, 0)), geometry))
    >>> round(float(np.corrcoef(found.shifts.T, shaking.T)[0, 1]), 1)
    0.9
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"`scan` must be a Scan, got {type(scan).__name__}")
    values, given = measured_views(scan)
    if min(values.shape[:2]) < _LEAST_VIEWS or given.column_places is not None:
        raise ValueError(f"aligning needs evenly spaced bins, and {_LEAST_VIEWS} views and bins or more")
    pictures = fill_gaps(values)
    coarsest, *finer = _binnings(given.detector_shape)
    level = _Level(pictures, given, coarsest)
    found = level.match(given, np.zeros((len(given), count_of_parts(given))), _FIRST_STEPS)
    vectors, found, notes = _with_numbers(level, given, found)
    for binning in finer:
        found = _Level(pictures, vectors, binning, level.matcher).match(vectors, found.motion, _LATER_STEPS)
    motion, of_views = _significant(found)
    if motion.any() or vectors is not given:
        orbit = orbit_of(given)
        # The axis stays where it was, although the views no longer show it exactly.
        if orbit is not None and given.pivot is None and given.ndim == 3:
            vectors = replace(vectors, pivot=np.array([orbit.centre @ orbit.frame[:2], orbit.frame[2]]))
        scan = with_vectors(scan, values, moved(vectors, motion))
    else:
        of_views.append("the views are steady, and stay as they are")
    turns = motion[:, TURN] / (given.detector_shape[0] / 2) if motion.shape[1] > TURN else np.zeros(len(motion))
    return Alignment(
        scan._noted(*(f"alignment: {note}" for note in of_views + notes)), motion[:, :TURN], np.degrees(turns)
    )
