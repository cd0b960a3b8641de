"""How much each view and ray counts in filtered back-projection, given that some lines are measured twice."""

import numpy as np

from .conversion import lengths, unit
from .orbit import Orbit
from .planar import parallel_pitches

# A gap between views this many times wider than any other is a missing arc, not coarse sampling.
_MISSING_ARC = 2.5
_OFFSET = 0.8
"""A detector is offset if it reaches less than this share as far to one side of the axis as to the other."""
_LEAST_FADE = 16
"""In bins."""


def _gaps(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Return the views' order round the circle, the gap after each, and which gap is a missing arc."""
    order = np.argsort(angles % period, kind="stable")
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    widest = int(np.argmax(gaps))
    others = np.delete(gaps, widest)
    is_missing = len(others) > 0 and 1e-9 < _MISSING_ARC * others.max() < gaps[widest]
    return order, gaps, widest if is_missing else None


def view_weights(angles: np.ndarray, period: float) -> np.ndarray:
    """Return the angle that each view covers, with angles one ``period`` apart counted as the same."""
    order, gaps, missing = _gaps(angles, period)
    if missing is not None:
        gaps[missing] = np.median(gaps[gaps > 1e-9 * period])
    weights = (gaps + np.roll(gaps, 1)) / 2
    # Views of the same angle share equally, which averages their noise best.
    same = np.cumsum(np.roll(gaps, 1) > 1e-6 * period / len(angles))
    same[same == 0] = same[-1]
    shared = np.empty_like(weights)
    shared[order] = np.bincount(same, weights)[same] / np.bincount(same)[same]
    return shared


def _fade(distance: np.ndarray, length: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(distance / length, 0, 1)) ** 2


def is_full_turn(angles: np.ndarray) -> bool:
    return len(angles) > 2 and _gaps(angles, 2 * np.pi)[2] is None


def short_end(orbit: Orbit) -> int | None:
    """Return 0 or 1 for the end of an offset detector beyond which a full turn's opposite views take over."""
    reaches = np.abs(orbit.edges()[[0, -1]])
    return int(np.argmin(reaches)) if is_offset(*reaches) and is_full_turn(orbit.angles) else None


def is_offset(*reaches: float) -> bool:
    """Say whether a detector that reaches so far to each side of the axis was moved on purpose."""
    return min(reaches) < _OFFSET * max(reaches)


def _ends(orbit: Orbit) -> np.ndarray:
    """Return the lower and the higher distance from the axis at which the detector ends, as ``[end, view]``."""
    return np.sort(orbit.offsets([-0.5, orbit.vectors.detector_shape[0] - 0.5], views=slice(None)), axis=1).T


def _detector_presence(orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each ray, and its mirror image in the axis, is from fading out at the detector's ends."""
    columns = orbit.vectors.detector_shape[0]
    lows, highs = _ends(orbit)
    low = lows.max()
    high = highs.min()
    step = (highs[0] - lows[0]) / columns
    is_steady = np.ptp(lows) + np.ptp(highs) < 1e-3 * step
    offsets = orbit.offsets(np.arange(columns), views=slice(1 if is_steady else None))
    length = max(min(2 * min(-low, high), max(abs(low + high), _LEAST_FADE * step)), step)
    own, opposite = (_fade(np.minimum(s - low, high - s), length) for s in (offsets, -offsets))
    return own, opposite


def _shared_weights(orbit: Orbit, fan_angles: np.ndarray) -> np.ndarray:
    """Return each view's angle, times each ray's share of its line.

    The detector's ends are faded out, and so are those of a short scan. A line that was measured twice is split
    between its two rays by how faded each is.
    """
    angles = orbit.angles
    own, opposite = _detector_presence(orbit)
    covered = view_weights(angles, 2 * np.pi)
    order, _, missing = _gaps(angles, 2 * np.pi)
    if missing is not None:
        first = order[(missing + 1) % len(order)]
        arc = covered.sum()
        travelled = ((angles - angles[first] + covered[first] / 2) % (2 * np.pi))[:, None]
        length = min(arc / 2, max(np.ptp(fan_angles), 8 * arc / len(angles)))
        returning = (travelled + np.pi + 2 * fan_angles) % (2 * np.pi)
        own = own * _fade(np.minimum(travelled, arc - travelled), length)
        opposite = opposite * _fade(np.minimum(returning, arc - returning), length)
    return covered[:, None] * (own + 1e-12) / (own + 1e-12 + opposite)


def _parallel_weights(orbit: Orbit) -> np.ndarray:
    pitches = parallel_pitches(orbit.plane)[:, None]
    is_centred = np.abs(np.median(_ends(orbit).mean(axis=0))) < pitches[0, 0]
    if is_centred or view_weights(orbit.angles, 2 * np.pi).sum() < 1.05 * np.pi:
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
    rays = unit(plane.rays(np.arange(plane.detector_shape[0])))
    inward = (orbit.centre - plane.sources)[:, None]
    along = np.vecdot(inward, rays)
    across = inward[..., 0] * rays[..., 1] - inward[..., 1] * rays[..., 0]
    distances = -np.vecdot(plane.headings, plane.normals)
    return (
        along * _shared_weights(orbit, np.arctan2(across, along)) / (distances * lengths(plane.column_steps))[:, None]
    )
