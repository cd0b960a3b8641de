"""Objects that are longer than the volume. Tilted rays leave it through its ends, and meet more of the object there."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..arrays import Space
from ..geometry.conversion import unit
from ..geometry.coverage import well_seen_heights
from ..geometry.orbit import has_upright_panel, orbit_of, row_heights
from ..geometry.vectors import VectorGeometry
from ..operators import Projector
from ..scan.shadow import air_level
from .hull import hull_beyond

_CLEARLY = 4
"""A row's highest ray must be so many times above the level of air, since noise alone exceeds that in some."""


class Ends(NamedTuple):
    """The slices to add below and above, and the rows of each view that the longer volume then explains."""

    slices: tuple[int, int] = (0, 0)
    rows: np.ndarray | None = None


def _slices_to_hold(
    space: Space, vectors: VectorGeometry, sinogram: np.ndarray, margin: int, most: tuple[int, int]
) -> tuple[int, int]:
    """Return into how many slices below and above the volume the object may reach, up to ``most``."""
    below = hull_beyond(vectors, sinogram, space, margin, -most[0])
    above = hull_beyond(vectors, sinogram, space, margin, most[1])
    if total := below + above:
        # The preconditioner's transform is several times slower at some lengths.
        spare = scipy.fft.next_fast_len(space.shape[2] + total) - (space.shape[2] + total)
        return (below, above + spare) if above else (below + spare, above)
    return 0, 0


def _placeable_slices(space: Space, vectors: VectorGeometry, margin: int) -> tuple[int, int]:
    """Rays that run steeply cannot place what lies beyond the well-seen heights, so the search ends near those."""
    orbit = orbit_of(vectors)
    least = 0 if orbit is not None and orbit.is_about_z else margin
    bottom, top = well_seen_heights(vectors)
    lengths = space.min_pt[2] - bottom, top - space.max_pt[2]
    below, above = (max(int(length / space.cell_sides[2]), least) for length in lengths)
    return below, above


def _ends_for_the_rows(space: Space, vectors: VectorGeometry, sinogram: np.ndarray, margin: int) -> Ends:
    """The volume grows as far as the rows that touch it reach. Other rows count only if they show nothing."""
    last = space.shape[2] - 1
    radius = max((np.add(space.shape[:2], 2 * margin)) * space.cell_sides[:2]) / 2
    heights = row_heights(vectors, radius, space.domain.mid_pt[:2])
    low, high = (heights - space.grid.min_pt[2]) / space.cell_sides[2]
    is_touching = (high > -1) & (low < last + 1)
    below = math.ceil(-low.min(where=is_touching, initial=0))
    above = math.ceil(high.max(where=is_touching, initial=last) - last)
    is_explained = (low >= -below) & (high <= last + above)
    if not is_explained.all():
        is_explained |= sinogram.max(axis=1) <= _CLEARLY * air_level(sinogram)
    slices = _slices_to_hold(space, vectors, sinogram, margin, (below, above))
    return Ends(slices, None if is_explained.all() else is_explained[:, None])


def _has_columns_along_z(vectors: VectorGeometry) -> bool:
    of_columns, of_rows = (np.abs(unit(step)[:, 2]).mean() for step in vectors.steps)
    return bool(of_columns > of_rows)


def needed_ends(radon: Projector, sinogram: np.ndarray, margin: int) -> Ends:
    """``margin`` is in pixels, across the axis."""
    space = radon.domain
    vectors = radon.vectors
    if space.ndim == 2 or vectors is None:
        return Ends()
    if not has_upright_panel(vectors):
        return Ends(_slices_to_hold(space, vectors, sinogram, margin, _placeable_slices(space, vectors, margin)))
    if vectors.radius is not None or not _has_columns_along_z(vectors):
        return _ends_for_the_rows(space, vectors, sinogram, margin)
    slices, rows = _ends_for_the_rows(space, vectors.swapped(), sinogram.swapaxes(1, 2), margin)
    return Ends(slices, None if rows is None else rows.swapaxes(1, 2))
