"""Objects that are longer than the volume. Tilted rays leave it through its ends, and meet more of the object there."""

from typing import NamedTuple

import numpy as np
import odl
import scipy.fft

from ..operators.kernels.views import DEPTH, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z, ConeViews
from ..operators.panels import Layout, layout_of, panel_views

ATTENUATING = 0.04
"""The share of a typical ray's value above which a ray is taken to have met something."""


class Ends(NamedTuple):
    """The slices to add below and above, and the rows of each view that the longer volume then explains."""

    slices: tuple[int, int] = (0, 0)
    rows: np.ndarray | None = None


def _row_heights(views: ConeViews, sides: np.ndarray, radius: float) -> np.ndarray:
    """Return the lowest and highest slice that each view's rows meet within a radius of the volume's axis."""
    table = views.table
    middle = table[:, DEPTH : DEPTH + 3] @ (1, (views.shape[0] - 1) / 2, (views.shape[1] - 1) / 2)
    spread = radius * np.linalg.norm(table[:, DEPTH + 1 : DEPTH + 3] / sides[:2], axis=1)
    slopes = (np.arange(views.rows) - table[:, [SOURCE_ROW]]) / table[:, [ROWS_PER_VOXEL]]
    return np.sort([table[:, [SOURCE_Z]] + slopes * (middle + sign * spread)[:, None] for sign in (-1, 1)], axis=0)


def _goes_on(sinogram: np.ndarray, near: np.ndarray, far: np.ndarray, level: float) -> bool:
    """Say whether the outermost rays that leave through an end meet something. Heights count from that end."""
    outermost = np.minimum(np.sum(near < 1, axis=1), near.shape[1] - 1)
    views = np.flatnonzero((far[np.arange(len(far)), outermost] > 0.25) & (near[:, 0] < 1))
    return len(views) > 0 and bool(
        np.mean(np.percentile(sinogram[views, :, outermost[views]], 97, axis=1) > level) > 0.05
    )


def needed_ends(radon: odl.Operator, sinogram: np.ndarray, margin: int) -> Ends:
    """``margin`` is in pixels, across the axis."""
    space = radon.domain
    if space.ndim == 2 or layout_of(radon.geometry) != Layout():
        return Ends()
    views, last = panel_views(space, radon.geometry), space.shape[2] - 1
    assert isinstance(views, ConeViews)
    radius = max((np.add(space.shape[:2], 2 * margin)) * space.cell_sides[:2]) / 2
    low, high = _row_heights(views, space.cell_sides, radius)
    sample = sinogram[:: len(sinogram) // 16 + 1]
    level = max(ATTENUATING * np.percentile(sample, 90), 2 * np.median(np.abs(np.diff(sample, 2, axis=1))))
    is_touching, is_explained, counts = (high > -1) & (low < last + 1), np.ones(low.shape, bool), []
    for step, near, far in (-1, -high, -low), (1, low - last, high - last):
        if is_touching.any() and _goes_on(sinogram[..., ::step], near[:, ::step], far[:, ::step], float(level)):
            counts.append(int(np.ceil(far[is_touching].max())))
            is_explained &= far <= counts[-1]
        else:
            counts.append(0)
    below, above = (max(count, 0) for count in counts)
    if total := below + above:
        # The preconditioner's transform is several times slower at some lengths.
        spare = scipy.fft.next_fast_len(last + 1 + total) - (last + 1 + total)
        below, above = (below, above + spare) if above else (below + spare, above)
    return Ends((below, above), None if is_explained.all() else is_explained[:, None])
