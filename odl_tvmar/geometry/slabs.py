"""Which rays of an upright orbit see a range of z."""

import math

import numpy as np

from .conversion import lengths, unit
from .coverage import axis_in_view
from .orbit import Orbit

_BEYOND_FIELD = 1.15
"""A volume may be widened past the field of view by about this factor."""
_NEAREST_THE_SOURCE = 0.9
"""As a share of the source's distance from the axis."""
_SPARE_ROWS = 2


def seeing(orbit: Orbit, bottom: float, top: float, width: float, tilt: float = 0.0) -> tuple[range, range]:
    """Return the views and the rows whose rays meet a range of z within a field so wide. Both may be empty.

    ``tilt`` is the angle by which the pictures are yet to be turned.
    """
    vectors = orbit.vectors
    views, columns, rows = vectors.shape
    radius = _BEYOND_FIELD * width / 2
    if vectors.sources is not None:
        radius = min(radius, _NEAREST_THE_SOURCE * lengths(vectors.sources[:, :2] - orbit.centre).min())
    outward = radius * unit(vectors.normals[:, :2])
    corners = np.empty((views, 4, 3))
    corners[..., :2] = orbit.centre + np.stack([outward, outward, -outward, -outward], axis=1)
    corners[..., 2] = bottom, top, bottom, top
    places = vectors.locate(corners)[1]
    column_pitch, row_pitch = (lengths(step).mean() for step in vectors.steps)
    leaning = (abs(tilt) + orbit.lean()) * columns * column_pitch / row_pitch
    lows = places.min(axis=1) - leaning
    highs = places.max(axis=1) + leaning
    chosen = np.flatnonzero((highs >= -0.5) & (lows <= rows - 0.5)).tolist()
    if not chosen:
        return range(0), range(0)
    first = max(math.floor(lows[chosen].min() - _SPARE_ROWS), 0)
    last = min(math.ceil(highs[chosen].max() + _SPARE_ROWS), rows - 1)
    return range(chosen[0], chosen[-1] + 1) if orbit.climbs else range(views), range(first, last + 1)


def level_with_a_source(orbit: Orbit, height: float) -> float:
    """Return the z nearest to this one at which some view's rays are level, or as level as its rows get."""
    lows, highs = axis_in_view(orbit)
    sources = orbit.vectors.sources
    levels = (lows + highs) / 2 if sources is None else sources[:, 2]
    nearest = np.argmin(np.abs(levels - height))
    return float(np.clip(levels[nearest], lows[nearest], highs[nearest]))


def crossing_the_axis(orbit: Orbit, height: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the views that see the axis at this z, and the row at which each does."""
    last = orbit.vectors.detector_shape[1] - 1
    rows = orbit.vectors.locate(np.array([[*orbit.centre, height]]))[1, :, 0]
    # Half a row's slack keeps the views whose panel only just ends there.
    views = np.flatnonzero((rows >= -1) & (rows <= last + 1))
    return views, np.clip(rows[views], 0, last)
