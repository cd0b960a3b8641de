"""How much each view and ray counts in filtered back-projection, given that some lines are measured several times.

Each ray has a presence, which fades to zero at the detector's ends and at those of each arc of views. A line is split
between all its rays in proportion to their presence.
"""

import numpy as np

from .conversion import lengths, unit
from .coverage import TURN, detector_ends, detector_positions, is_offset, slides, view_gaps, view_weights
from .orbit import Orbit
from .vectors import VectorGeometry

_LEAST_FADE = 16
"""In bins."""
_FADING_VIEWS = 8
_TINY = 1e-12
_JUDGED_DIRECTIONS = 180
_JUDGED_DISTANCES = 128
_PAST_THE_ENDS = 1.1
"""The views of a detector that moves are not continued, so the lines just beyond its reach are lacking too."""


def parallel_pitches(vectors: VectorGeometry) -> np.ndarray:
    """Return the distance between neighbouring parallel rays in each view."""
    return 1 / np.linalg.norm(vectors.matrices()[:, 0, :-1], axis=1)


def fade(distance: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """Return weights that rise smoothly from 0 to 1 over a length."""
    return np.sin(np.pi / 2 * np.clip(distance / length, 0, 1)) ** 2


def _on_detector(offsets: np.ndarray, low: np.ndarray, high: np.ndarray, columns: int) -> np.ndarray:
    """Return the presence of rays on a detector with these ends. It fades over what the opposite view sees too."""
    step = (high - low) / columns
    overlap = 2 * np.minimum(-low, high)
    length = np.maximum(np.minimum(overlap, np.maximum(np.abs(low + high), _LEAST_FADE * step)), step)
    return fade(np.minimum(offsets - low, high - offsets), length)


class _Pass:
    """The views in which the detector has one position."""

    def __init__(self, orbit: Orbit, views: np.ndarray, fan: float) -> None:
        self.views = views
        angles = orbit.angles[views]
        lows, highs = detector_ends(orbit)[:, views]
        self.covered = view_weights(angles, TURN)
        self._detector = lows.max(), highs.min(), orbit.vectors.detector_shape[0]
        self._along = max(fan, _FADING_VIEWS * self.covered.mean())
        order, _, is_missing = view_gaps(angles, TURN)
        lasts = np.flatnonzero(is_missing)
        firsts = order[(np.roll(lasts, 1) + 1) % len(order)]
        starts = angles[firsts] - self.covered[firsts] / 2
        stops = angles[order[lasts]] + self.covered[order[lasts]] / 2
        self._arcs = list(zip(starts, (stops - starts) % TURN, strict=True))

    def presence(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return that of the rays from sources at these angles, at these distances from the axis."""
        on_detector = _on_detector(offsets, *self._detector)
        if not self._arcs:
            return on_detector
        on_arcs = np.zeros(angles.shape)
        for start, arc in self._arcs:
            travelled = (angles - start) % TURN
            on_arcs += fade(np.minimum(travelled, arc - travelled), min(arc / 2, self._along))
        return on_detector * on_arcs

    in_all_turns = presence
    """Its turns share each direction through `covered`."""


class _Slide:
    """All views of a detector that slides sideways, so that each turn measures other lines. See `_Pass`."""

    def __init__(self, orbit: Orbit, fan: float) -> None:
        self.views = np.argsort(orbit.angles)
        self._angles = orbit.angles[self.views]
        self._ends = detector_ends(orbit)[:, self.views]
        self._columns = orbit.vectors.detector_shape[0]
        self.covered = np.gradient(self._angles)
        self._start = self._angles[0] - self.covered[0] / 2
        self._arc = float(self.covered.sum())
        self._along = min(max(fan, _FADING_VIEWS * self.covered.mean()), self._arc / 2)

    def presence(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        low, high = (np.interp(angles, self._angles, end) for end in self._ends)
        travelled = angles - self._start
        on_arc = fade(np.minimum(travelled, self._arc - travelled), self._along)
        return _on_detector(offsets, low, high, self._columns) * on_arc

    def in_all_turns(self, angles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        first = self._start + (angles - self._start) % TURN
        return np.sum([self.presence(first + turn, offsets) for turn in np.arange(0, self._arc, TURN)], axis=0)


def _passes(orbit: Orbit, fan: float) -> list[_Pass | _Slide]:
    return [_Slide(orbit, fan)] if slides(orbit) else [_Pass(orbit, views, fan) for views in detector_positions(orbit)]


def _of_lines(
    passes: list[_Pass | _Slide], angles: np.ndarray, offsets: np.ndarray, fan_angles: np.ndarray
) -> np.ndarray:
    """Return the presence of all rays along these rays' lines, in both directions."""
    returning = angles + np.pi + 2 * fan_angles
    total = np.zeros(np.broadcast_shapes(returning.shape, offsets.shape))
    for each in passes:
        total += each.in_all_turns(angles, offsets) + each.in_all_turns(returning, -offsets)
    return total


def _shared_weights(orbit: Orbit, fan_angles: np.ndarray) -> np.ndarray:
    """Return each view's angle, times each ray's share of its line."""
    columns = orbit.vectors.detector_shape[0]
    ends = detector_ends(orbit)
    is_steady = np.ptp(ends, axis=1).sum() < 1e-3 * (ends[1, 0] - ends[0, 0]) / columns
    offsets = orbit.offsets(np.arange(columns), views=slice(1 if is_steady else None))
    angles = orbit.angles[:, None]
    weights = np.zeros((len(angles), columns))
    passes = _passes(orbit, float(np.ptp(fan_angles)))
    for each in passes:
        presence = np.broadcast_to(each.presence(angles, offsets), weights.shape)
        weights[each.views] = each.covered[:, None] * (presence[each.views] + _TINY)
    return weights / (_of_lines(passes, angles, offsets, fan_angles) + _TINY)


def _towards_the_axis(orbit: Orbit, plane: VectorGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return how far along each ray of some fans the axis lies, and the ray's angle from it."""
    rays = unit(plane.rays(np.arange(plane.detector_shape[0])))
    inward = (orbit.centre - plane.sources)[:, None]
    along = np.vecdot(inward, rays)
    across = inward[..., 0] * rays[..., 1] - inward[..., 1] * rays[..., 0]
    return along, np.arctan2(across, along)


def unmeasured_lines(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """Return signed distances from the axis, and the share of the lines at each that no view measures."""
    columns = orbit.vectors.detector_shape[0]
    ends = orbit.offsets([0, columns - 1], views=slice(None))
    reaches = -ends.min(axis=1).max(), ends.max(axis=1).min()
    if len(detector_positions(orbit)) > 1:
        widest = _PAST_THE_ENDS * np.abs(ends).max()
    elif is_offset(*reaches):
        widest = np.abs(ends).max()
    else:
        # What only one side of a nearly centred detector sees is truncated, which is another matter.
        widest = min(reaches)
    judged = np.linspace(-widest, widest, min(columns, _JUDGED_DISTANCES))
    fan_angles = np.zeros(1)
    if not orbit.vectors.is_parallel:
        first = _towards_the_axis(orbit, orbit.plane[:1])[1][0]
        [offsets] = orbit.offsets(np.arange(columns))
        per_offset = np.sin(first) @ offsets / (offsets @ offsets + _TINY)
        fan_angles = np.arcsin(np.clip(per_offset * judged, -1, 1))
    angles = np.linspace(0, TURN, 2 * _JUDGED_DIRECTIONS, endpoint=False)[:, None]
    is_unmeasured = _of_lines(_passes(orbit, 0), angles, judged, fan_angles) == 0
    return judged, is_unmeasured.mean(axis=0)


def _parallel_weights(orbit: Orbit) -> np.ndarray:
    pitches = parallel_pitches(orbit.plane)[:, None]
    is_centred = np.abs(np.median(detector_ends(orbit).mean(axis=0))) < pitches[0, 0]
    is_half_turn = view_weights(orbit.angles, TURN).sum() < 1.05 * np.pi
    if (is_centred or is_half_turn) and len(detector_positions(orbit)) == 1:
        return view_weights(orbit.angles, np.pi)[:, None] / pitches
    return _shared_weights(orbit, np.zeros(1)) / pitches


def filter_weights(orbit: Orbit) -> np.ndarray:
    """Return the weights of the middle plane's rays, as ``[view, column]`` or ``[view, 1]``.

    The image is the sum over the views of ``ramp(weights · data) / depth²``, with a ramp for bins of width 1, and the
    depth of `VectorGeometry.locate`.
    """
    plane = orbit.plane
    if plane.sources is None:
        return _parallel_weights(orbit)
    along, fan_angles = _towards_the_axis(orbit, plane)
    distances = -np.vecdot(plane.headings, plane.normals)
    return along * _shared_weights(orbit, fan_angles) / (distances * lengths(plane.column_steps))[:, None]
