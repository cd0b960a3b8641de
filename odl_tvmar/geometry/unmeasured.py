"""Which lines through the object no view measures. Filtered back-projection takes them for empty."""

import numpy as np

from .coverage import are_missing_arcs
from .orbit import Orbit
from .redundancy import unmeasured_lines

_MOST_UNMEASURED = 0.01
"""The share of the lines through the object that FBP may lack."""


def unmeasured_share(orbit: Orbit, sinogram: np.ndarray) -> float:
    """Return the share of the lines through the object that no view measures. Some of a panel's rows are enough."""
    distances, shares = unmeasured_lines(orbit)
    if not shares.any():
        return 0.0
    offsets = orbit.offsets(np.arange(orbit.vectors.detector_shape[0]), views=slice(None))
    masses = np.maximum(sinogram.reshape(*offsets.shape, -1).mean(axis=2), 0)
    return float(np.sum(masses * np.interp(offsets, distances, shares)) / (masses.sum() or 1))


def what_fbp_lacks(orbit: Orbit, sinogram: np.ndarray) -> str | None:
    if orbit.climbs:
        gaps = np.diff(np.sort(orbit.angles))
        if are_missing_arcs(gaps).any():
            return f"the helix leaves an arc of {np.degrees(gaps.max()):.0f}° unmeasured"
    elif unmeasured_share(orbit, sinogram) > _MOST_UNMEASURED:
        return "the arc or the detector's offset leaves lines through the object unmeasured"
    return None
