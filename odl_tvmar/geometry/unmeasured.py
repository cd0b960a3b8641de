"""Which lines through the object no view measures. Filtered back-projection takes them for empty."""

import numpy as np

from .coverage import are_missing_arcs
from .orbit import Orbit
from .redundancy import unmeasured_lines

_MOST_UNMEASURED = 0.01
"""The share of the lines through the object that FBP may lack."""


def _mean_rays(orbit: Orbit, sinogram: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return the mean line integral at these distances from the axis. Where there is no ray, it is interpolated."""
    offsets = np.abs(orbit.offsets(np.arange(orbit.vectors.detector_shape[0]), views=slice(None)))
    values = sinogram.reshape(*offsets.shape, -1).mean(axis=2)
    counts, edges = np.histogram(offsets, len(distances))
    sums = np.histogram(offsets, edges, weights=values)[0]
    middles = (edges[:-1] + edges[1:]) / 2
    is_met = counts > 0
    return np.maximum(np.interp(distances, middles[is_met], sums[is_met] / counts[is_met]), 0)


def unmeasured_share(orbit: Orbit, sinogram: np.ndarray) -> float:
    """Return the share of the lines through the object that no view measures. Some of a panel's rows are enough."""
    distances, shares = unmeasured_lines(orbit)
    if not shares.any():
        return 0.0
    masses = _mean_rays(orbit, sinogram, np.abs(distances))
    return float(masses @ shares / (masses.sum() or 1))


def what_fbp_lacks(orbit: Orbit, sinogram: np.ndarray) -> str | None:
    gaps = np.diff(np.sort(orbit.angles))
    if orbit.climbs and are_missing_arcs(gaps).any():
        return f"the helix leaves an arc of {np.degrees(gaps.max()):.0f}° unmeasured"
    if unmeasured_share(orbit, sinogram) > _MOST_UNMEASURED:
        return "the arc or the detector's offset leaves lines through the object unmeasured"
    return None
