"""The method of Feldkamp, Davis and Kress (1984), for circles and laminography about any axis."""

import numpy as np

from ...geometry.conversion import lengths, unit
from ...geometry.orbit import Orbit
from ...geometry.redundancy import filter_weights
from ...geometry.vectors import VectorGeometry
from ..grid import Grid
from ..kernels.cone import ConeProjector
from ..kernels.cubic import cubic_table, interpolate
from ..kernels.threads import map_in_threads, run_over_memory
from ..panels import Layout, VirtualPanels, upright_views, virtual_panels
from .plane import Ramp, lacking

_VIEWS_AT_ONCE = 32
_FILTERED_AT_ONCE = 250_000
"""In rays. So many stay in the cache from one step to the next."""
_ALONG = np.cos(np.radians(30))
LEVEL = 1e-4
"""In radians: columns that leave the plane of rotation by more are resampled before they are filtered."""


def resampled(pictures: np.ndarray, own: VectorGeometry, other: VectorGeometry, depth_power: int = 0) -> np.ndarray:
    """Return the same rays on another detector, times their depth on their own one to this power.

    The outermost rows stand in for those beyond them, and zero for further columns.
    """
    out = np.empty(other.shape, pictures.dtype)
    table = cubic_table(pictures.dtype)
    columns, rows = np.indices(other.detector_shape).reshape(2, -1)

    def run(begin: int, end: int) -> None:
        for view in range(begin, end):
            places = own[[view]].locate(other[[view]].points(columns, rows))[:, 0]
            is_seen = (np.abs(places[0] - (own.shape[1] - 1) / 2) <= own.shape[1] / 2) & (places[2] > 0)
            factors = np.where(is_seen, places[2], 1) ** depth_power * is_seen
            out[view].flat = interpolate(pictures[view], places[:2], table) * factors

    run_over_memory(run, len(out), 8 * out.size)
    return out


def cosines(vectors: VectorGeometry, axis: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the length of each column's middle ray across the axis, over that of each of its rays."""
    columns, rows = vectors.detector_shape
    middle = vectors.rays(np.arange(columns))
    level = lengths(middle - axis * (middle @ axis)[..., None])
    if vectors.is_parallel:
        return level[..., None].astype(dtype)
    up = vectors.steps[1][:, None]
    steps = (np.arange(rows) - (rows - 1) / 2).astype(dtype)
    constant, linear, square = (
        (np.vecdot(a, b) / level**2).astype(dtype)[..., None] for a, b in ((middle, middle), (middle, 2 * up), (up, up))
    )
    squares = steps * square
    squares += linear
    squares *= steps
    squares += constant
    return np.reciprocal(np.sqrt(squares, out=squares), out=squares)


def is_level(orbit: Orbit) -> bool:
    """Say whether the detector is flat, with its columns in the plane of rotation, and along the motion."""
    columns = unit(orbit.vectors.column_steps)
    is_along = np.abs(np.vecdot(columns, orbit.tangents)).min() > _ALONG
    return orbit.vectors.radius is None and is_along and np.abs(columns @ orbit.frame[2]).max() < LEVEL


class Feldkamp:
    """Filters along the motion, a few views at a time. The last rows stand in for those beyond the panel."""

    angle_per_column = 0.0

    def __init__(self, grid: Grid, orbit: Orbit, dtype: str) -> None:
        self._measured = orbit.vectors
        self._orbit = orbit if is_level(orbit) else orbit.facing()
        panel = self._orbit.vectors
        self._weights = filter_weights(self._orbit).astype(dtype)
        self.columns = panel.detector_shape[0]
        self.extra_columns, self._extra_rows = lacking(grid, panel)
        self._wide = panel.padded([self.extra_columns] * 2)
        tall = self._wide.padded((0, 0), [self._extra_rows] * 2)
        self._layout: Layout | None = None
        if (found := upright_views(grid, tall)) is None:
            groups = virtual_panels(grid, self._wide, holds_all=True)
        else:
            views, self._layout = found
            groups = [VirtualPanels(np.arange(len(tall)), self._layout.volume_axes, tall, views)]
        self._groups = [(group, ConeProjector(group.views, dtype, is_joseph=False)) for group in groups]

    def _filtered(self, sinogram: np.ndarray, views: np.ndarray, ramp: Ramp) -> np.ndarray:
        panel = self._orbit.vectors[views]
        pictures = sinogram[views]
        if self._orbit.vectors is not self._measured:
            pictures = resampled(pictures, self._measured[views], panel)
        pictures *= cosines(panel, self._orbit.frame[2], pictures.dtype)
        pictures *= self._weights[views, :, None]
        return ramp(pictures)

    def _with_extra_rows(self, sinogram: np.ndarray, views: np.ndarray, ramp: Ramp) -> np.ndarray:
        """Return some filtered views. On an upright panel, their last rows are repeated."""
        extra = 0 if self._layout is None else self._extra_rows
        columns, rows = self._wide.detector_shape
        pictures = np.empty((len(views), columns, rows + 2 * extra), sinogram.dtype)
        count = max(_FILTERED_AT_ONCE // (columns * rows), 1)

        def fill(first: int) -> None:
            some = pictures[first : first + count]
            some[..., extra : extra + rows] = self._filtered(sinogram, views[first : first + count], ramp)
            some[..., :extra] = some[..., extra, None]
            some[..., extra + rows :] = some[..., extra + rows - 1, None]

        map_in_threads(fill, range(0, len(views), count), count * columns * rows)
        return pictures

    def invert(self, sinogram: np.ndarray, ramp: Ramp, out: np.ndarray) -> None:
        out.fill(0)
        for group, kernel in self._groups:
            target = out.transpose(group.axes)
            volume = target if target.flags.c_contiguous else np.zeros(target.shape, target.dtype)
            for first in range(0, len(group.indices), _VIEWS_AT_ONCE):
                chosen = slice(first, first + _VIEWS_AT_ONCE)
                views = group.indices[chosen]
                pictures = self._with_extra_rows(sinogram, views, ramp)
                if self._layout is None:
                    pictures = resampled(pictures, self._wide[views], group.vectors[chosen], depth_power=-2)
                else:
                    pictures = self._layout.panels(pictures)
                kernel.add_feldkamp(pictures, first, volume)
            if volume is not target:
                target += volume
