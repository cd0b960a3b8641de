"""What no view measures of the object. Filtered back-projection takes it for empty, and TV guesses it."""

import numpy as np

from ..arrays import Space
from .coverage import are_missing_arcs, are_seen_from_all_sides, views_at
from .orbit import Orbit, upright_orbit
from .order import in_order
from .redundancy import unmeasured_lines
from .vectors import VectorGeometry

_MOST_UNMEASURED = 0.01
"""The share of the lines through the object that FBP may lack."""
MOST_GUESSED = 0.03
"""The share of a volume's squares that may lie where only some sides see it, or none, as noise does."""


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


def guessed_slices(vectors: VectorGeometry, space: Space, image: np.ndarray) -> str | None:
    """Name the slices that hold part of the object but are seen from too few sides, as at the ends of a helix."""
    if space.ndim == 2 or (orbit := upright_orbit(in_order(vectors))) is None:
        return None
    heights = space.grid.coord_vectors[2]
    is_guessed = (views_at(orbit, heights) > 0) & ~are_seen_from_all_sides(orbit, heights)
    if not is_guessed.any():
        return None
    squares = np.einsum("xyz,xyz->z", image, image)
    if squares[is_guessed].sum() <= MOST_GUESSED * squares.sum():
        return None
    runs = [heights[run] for run in np.ma.clump_masked(np.ma.masked_where(is_guessed, heights))]
    return "only some sides see z from " + " and ".join(f"{run[0]:.4g} to {run[-1]:.4g}" for run in runs)
