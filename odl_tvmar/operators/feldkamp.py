"""What filtered back-projection needs in 3-D: the weights and back-projection of Feldkamp, Davis and Kress (1984)."""

import math
from collections.abc import Callable

import numpy as np
from odl.applications import tomo

from ..arrays import Geometry, Space
from .kernels.cone import ConeProjector
from .kernels.views import NORMAL_BIN, PER_BIN, PER_ROW, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z, ConeViews
from .panels import in_plane, is_helix, layout_of, panel_views
from .redundancy import fan_weights, parallel_weights

_VIEWS_AT_ONCE = 16


def _lacking(views: ConeViews) -> tuple[int, int]:
    """Return how many bins and rows the panel lacks at either end to see the whole volume, at most its own."""
    table, (bins, depths) = views.table, views.at_corners()
    heights = np.array([0, views.shape[2] - 1]) - table[:, [SOURCE_Z]]
    rows = table[:, [SOURCE_ROW]] + heights * table[:, [ROWS_PER_VOXEL]] / depths.min(axis=1, keepdims=True)
    across, along = (
        math.ceil(np.clip(max(1 - places.min(), places.max() + 2 - count), 0, count))
        for places, count in ((bins, views.bins), (rows, views.rows))
    )
    return across, along


class Feldkamp:
    """Weights and back-projects a few views at a time. The last rows stand in for those beyond the panel."""

    def __init__(self, space: Space, geometry: Geometry) -> None:
        if is_helix(geometry):
            raise ValueError("filtered back-projection takes no helix; `reconstruct` does")
        plane, layout, views = in_plane(geometry), layout_of(geometry), panel_views(space, geometry)
        assert layout is not None and isinstance(views, ConeViews)
        self._layout, self._views, (self.extra_bins, self._extra_rows) = layout, views, _lacking(views)
        wide = panel_views(space, geometry, extra=(self.extra_bins, self._extra_rows))
        assert isinstance(wide, ConeViews)
        self.bins, self._projector = views.bins, ConeProjector(wide, space.dtype_identifier, is_joseph=False)
        pitch = float(plane.det_partition.cell_sides[0])
        if isinstance(plane, tomo.FanBeamGeometry):
            self._weights = fan_weights(plane) * views.table[:, [PER_BIN]] / pitch**2
        else:
            self._weights = parallel_weights(plane) / pitch

    def _weighted(self, panels: np.ndarray, chosen: slice) -> np.ndarray:
        table, real = self._views.table[chosen], panels.dtype
        level = (1 + ((np.arange(self.bins) - table[:, [NORMAL_BIN]]) * table[:, [PER_BIN]]) ** 2).astype(real)
        rise = (((np.arange(self._views.rows) - table[:, [SOURCE_ROW]]) * table[:, [PER_ROW]]) ** 2).astype(real)
        cosines = 1 / np.sqrt(1 + rise[:, None] / level[..., None])
        return panels[chosen] * cosines * self._weights[chosen, :, None].astype(real)

    def invert(self, sinogram: np.ndarray, filtered: Callable[[np.ndarray], np.ndarray], out: np.ndarray) -> None:
        panels, target = self._layout.panels(sinogram), self._layout.volume(out)
        volume = target if target.flags.c_contiguous else np.empty(target.shape, target.dtype)
        volume.fill(0)
        for first in range(0, len(panels), _VIEWS_AT_ONCE):
            views = filtered(self._weighted(panels, slice(first, first + _VIEWS_AT_ONCE)))
            views = np.pad(views, ((0, 0), (0, 0), (self._extra_rows,) * 2), mode="edge")
            self._projector.add_back(views, first, volume, is_feldkamp=True)
        if volume is not target:
            target[...] = volume
