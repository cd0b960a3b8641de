"""Fan views cut into segments: runs of rays that all cross the image's rows, or all its columns, steeply.

A segment is described in its own frame, in which it crosses rows; ``transposed`` says whether that frame is the
image's transpose. Ray ``k`` meets row ``i`` at column ``source_column + (slope + tilts[k]) * (i - source_row)``.
Keeping each ray's tilt apart from the segment's slope keeps float32 accurate however far away the source is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .views import FanViews

DEGREE = 5
"""Of the polynomial that maps a tilt to its ray. It only narrows the search: weights come from the exact tilts."""

RAYS_PER_BLOCK = 16

SEGMENT = np.dtype(
    [
        ("begin", np.int64),  # flat index of the first ray in the sinogram
        ("count", np.int64),
        ("transposed", np.int64),
        ("source_row", np.float64),
        ("source_column", np.float64),
        ("slope", np.float64),
        ("tilt", np.float64),  # tilts fill [-tilt, tilt]
        ("spread", np.float64),  # the largest of the rays' spreads
        ("density", np.float64),  # the most rays per unit of tilt
        ("reach", np.float64),  # how many rays away a "pixel" hat can still be felt
        ("error", np.float64),  # bounds the polynomial's error, in rays
    ],
    align=True,
)


@dataclass(frozen=True)
class Segments:
    """The tables that the fan-beam kernels read. Those with an entry per ray are flat and end in spare entries."""

    table: np.ndarray
    """One `SEGMENT` each, the upright ones first."""
    polynomials: np.ndarray
    """Per segment, highest power first: from ``tilt / segment.tilt`` to the ray's place in the segment."""
    tilts: np.ndarray
    spreads: np.ndarray
    """The difference in slope between a ray's two edges."""
    lengths: np.ndarray
    """A ray's physical length from one row to the next."""


def _slopes(directions: np.ndarray, transposed: bool) -> np.ndarray:
    return directions[:, 0] / directions[:, 1] if transposed else directions[:, 1] / directions[:, 0]


def _fit_places(tilts: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit each ray's place to its tilt in [-1, 1]; return the polynomial and a bound on its error."""
    places = np.arange(len(tilts))
    degree = min(DEGREE, (len(tilts) - 1) // 2)
    powers = np.vander(tilts, degree + 1)
    polynomial = np.linalg.solve(powers.T @ powers, powers.T @ places)
    between = np.polyval(polynomial, (tilts[1:] + tilts[:-1]) / 2) - (places[:-1] + 0.5)
    error = max(np.abs(powers @ polynomial - places).max(), np.abs(between).max(initial=0))
    return np.concatenate([np.zeros(DEGREE - degree), polynomial]), 1.5 * error + 0.01 + 1e-5 * len(tilts)


def cut_into_segments(views: FanViews, dtype: Any) -> Segments:
    """Return the tables of these views, with the entries per ray in the given precision."""
    view_count, bins = views.sinogram_shape
    crosses_columns = np.abs(views.directions[..., 1]) > np.abs(views.directions[..., 0])
    runs = []
    for view in range(view_count):
        cuts = [0, *(np.flatnonzero(np.diff(crosses_columns[view])) + 1), bins]
        runs += [(bool(crosses_columns[view, a]), view, a, b) for a, b in zip(cuts[:-1], cuts[1:], strict=True)]
    runs.sort()

    table = np.zeros(len(runs), SEGMENT)
    polynomials = np.zeros((len(runs), DEGREE + 1), dtype)
    tilts, spreads, lengths = np.ones((3, view_count * bins + 128), dtype)
    for n, (transposed, view, first, end) in enumerate(runs):
        rays = slice(view * bins + first, view * bins + end)
        slopes = _slopes(views.directions[view, first:end], transposed)
        slope = (slopes[0] + slopes[-1]) / 2
        tilt = max(abs(slopes[-1] - slopes[0]) / 2, 1e-30)
        row_side, column_side = views.cell_sides[::-1] if transposed else views.cell_sides
        tilts[rays] = slopes - slope
        spreads[rays] = np.abs(np.diff(_slopes(views.edges[view, first : end + 1], transposed)))
        lengths[rays] = np.sqrt(row_side**2 + (column_side * slopes) ** 2)
        polynomials[n], error = _fit_places((slopes - slope) / tilt)

        density = np.zeros((bins // RAYS_PER_BLOCK + 3) * RAYS_PER_BLOCK)
        density[RAYS_PER_BLOCK:][: len(slopes) - 1] = 1 / np.abs(np.diff(slopes))
        blocks = density.reshape(-1, RAYS_PER_BLOCK).max(axis=1)
        densities = np.maximum(np.maximum(blocks[:-2], blocks[2:]), blocks[1:-1])
        reach = (spreads[rays] * np.repeat(densities, RAYS_PER_BLOCK)[: len(slopes)]).max()
        if reach > RAYS_PER_BLOCK:
            reach = spreads[rays].max() * blocks.max()
        source = views.sources[view, ::-1] if transposed else views.sources[view]
        spread = spreads[rays].max()
        table[n] = (rays.start, end - first, transposed, *source, slope, tilt, spread, blocks.max(), reach, error)
    return Segments(table, polynomials, tilts, spreads, lengths)
