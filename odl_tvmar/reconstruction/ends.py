"""Objects that are longer than the volume. Tilted rays leave it through its ends, and meet more of the object there."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..geometry.orbit import has_upright_panel, row_heights
from ..operators import Projector

ATTENUATING = 0.04
"""The share of a typical ray's value above which a ray is taken to have met something."""
_CLEARLY = 4
"""A row's highest ray must be so many times above that, since noise alone exceeds it in some."""


class Ends(NamedTuple):
    """The slices to add below and above, and the rows of each view that the longer volume then explains."""

    slices: tuple[int, int] = (0, 0)
    rows: np.ndarray | None = None


def _goes_on(sinogram: np.ndarray, near: np.ndarray, far: np.ndarray, level: float) -> bool:
    """Say whether the outermost rays that leave through an end meet something. Heights count from that end."""
    outermost = np.minimum(np.sum(near < 1, axis=1), near.shape[1] - 1)
    views = np.flatnonzero((far[np.arange(len(far)), outermost] > 0.25) & (near[:, 0] < 1))
    return len(views) > 0 and bool(
        np.mean(np.percentile(sinogram[views, :, outermost[views]], 97, axis=1) > level) > 0.05
    )


def needed_ends(radon: Projector, sinogram: np.ndarray, margin: int) -> Ends:
    """``margin`` is in pixels, across the axis."""
    space = radon.domain
    vectors = radon.vectors
    if space.ndim == 2 or vectors is None or not has_upright_panel(vectors):
        return Ends()
    last = space.shape[2] - 1
    radius = max((np.add(space.shape[:2], 2 * margin)) * space.cell_sides[:2]) / 2
    heights = row_heights(vectors, radius, space.domain.mid_pt[:2])
    low, high = (heights - space.grid.min_pt[2]) / space.cell_sides[2]
    row_step = 1 if heights[:, 0, -1].sum() >= heights[:, 0, 0].sum() else -1
    sample = sinogram[:: len(sinogram) // 16 + 1]
    level = max(ATTENUATING * np.percentile(sample, 90), 2 * np.median(np.abs(np.diff(sample, 2, axis=1))))
    is_touching = (high > -1) & (low < last + 1)
    is_explained = np.ones(low.shape, bool)
    counts = []
    for step, near, far in (-row_step, -high, -low), (row_step, low - last, high - last):
        if is_touching.any() and _goes_on(sinogram[..., ::step], near[:, ::step], far[:, ::step], float(level)):
            counts.append(int(np.ceil(far[is_touching].max())))
            is_explained &= far <= counts[-1]
        else:
            counts.append(0)
            # Past a gap, more of the object may follow. Rays that see only that have nothing to say.
            is_explained &= (near < 1) | (sinogram.max(axis=1) <= _CLEARLY * level)
    below, above = (max(count, 0) for count in counts)
    if total := below + above:
        # The preconditioner's transform is several times slower at some lengths.
        spare = scipy.fft.next_fast_len(last + 1 + total) - (last + 1 + total)
        below, above = (below, above + spare) if above else (below + spare, above)
    return Ends((below, above), None if is_explained.all() else is_explained[:, None])
