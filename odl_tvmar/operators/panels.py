"""From 3-D vectors to the tables of the cone kernels, which take flat panels that stand along an axis of the grid.

A ray's integral depends on its source and direction alone. So any other detector is read off a virtual upright panel.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.conversion import lengths, unit
from ..geometry.orbit import outline
from ..geometry.vectors import VectorGeometry
from .grid import Grid
from .kernels.views import ConeViews
from .planar import index_matrices

_ALIGNED = 1e-6
"""In radians."""
_FAR = 1e7
"""In diagonals of the grid: a source so far away gives parallel rays."""
_STEEPEST = 0.8
"""In voxels per voxel. Up to this slope, a virtual panel stands along z, which needs no copy of the volume."""
_NEAREST = 0.2
"""A virtual panel faces the rays if no corner of the grid is nearer to the source than this share of the furthest."""
_SPARE = 6
"""Bins and rows that a virtual panel has beyond the rays, for the interpolation."""


@dataclass(frozen=True)
class Layout:
    """How arrays are turned so that the panel's upright axis, and the rows that ascend along it, come last."""

    volume_axes: tuple[int, ...] = (0, 1, 2)
    is_swapped: bool = False
    row_step: int = 1

    def volume(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(self.volume_axes)

    def panels(self, array: np.ndarray) -> np.ndarray:
        return (array.swapaxes(1, 2) if self.is_swapped else array)[..., :: self.row_step]


def _ending_with(axis: int) -> tuple[int, ...]:
    return (axis + 1) % 3, (axis + 2) % 3, axis


def _table(grid: Grid, vectors: VectorGeometry) -> ConeViews:
    """The panel is flat, and its rows ascend along the grid's last axis."""
    bins, rows = vectors.detector_shape
    place, row, depth = np.moveaxis(index_matrices(grid, vectors), 1, 0)
    width = lengths(vectors.column_steps)
    height = lengths(vectors.steps[1])
    if vectors.sources is None:
        width = width * np.abs(np.vecdot(vectors.normals, vectors.headings))
        source_row = row[:, 0]
        source_z = normal_bin = per_distance = np.zeros(len(vectors))
    else:
        source_row = (rows - 1) / 2 - vectors.headings[:, 2] / height
        source_z = (vectors.sources[:, 2] - grid.origin[2]) / grid.sides[2]
        normal_bin = (bins - 1) / 2 - np.vecdot(vectors.headings, vectors.column_steps) / width**2
        per_distance = -1 / np.vecdot(vectors.normals, vectors.headings)
    gain = grid.sides[0] * grid.sides[1] / width
    others = grid.sides[2] / height, source_row, source_z, normal_bin, width * per_distance, height * per_distance, gain
    shape = grid.shape[0], grid.shape[1], grid.shape[2]
    return ConeViews(shape, bins, rows, np.column_stack([place[:, :3], depth[:, :3], *others]))


def upright_views(grid: Grid, vectors: VectorGeometry) -> tuple[ConeViews, Layout] | None:
    """Return ``None`` unless the detector is a flat panel along an axis of the grid, with all voxels before it."""
    if vectors.radius is not None:
        return None
    for panel in vectors, vectors.swapped():
        up = unit(panel.steps[1])
        axis = int(np.argmax(np.abs(up[0])))
        row_step = int(np.sign(up[0, axis]))
        level = [panel.column_steps, panel.headings] if panel.is_parallel else [panel.column_steps]
        leans = [up - row_step * np.eye(3)[axis], *(unit(step)[:, axis] for step in level)]
        if max(np.abs(lean).max() for lean in leans) > _ALIGNED:
            continue
        layout = Layout(_ending_with(axis), panel is not vectors, row_step)
        panel = replace(panel, row_steps=row_step * panel.steps[1]).in_frame(np.eye(3)[list(layout.volume_axes)])
        views = _table(grid.permuted(layout.volume_axes), panel)
        if views.at_corners()[1].min() > 0:
            return views, layout
    return None


class VirtualPanels(NamedTuple):
    """Some views of a scan, on panels that stand along the last of ``axes``."""

    indices: np.ndarray
    axes: tuple[int, ...]
    vectors: VectorGeometry
    views: ConeViews


def as_cone(grid: Grid, vectors: VectorGeometry) -> VectorGeometry:
    if not vectors.is_parallel:
        return vectors
    corners = grid.corners(1)
    distance = _FAR * lengths(np.vstack([np.ptp(corners, axis=0), vectors.centres - corners[0]])).max()
    return replace(vectors, sources=vectors.centres - distance * vectors.headings, directions=None)


def _upright_axes(grid: Grid, cone: VectorGeometry) -> np.ndarray:
    """Return, for each view, the axis along which its rays climb least. The source must lie beside the grid."""
    speeds = np.abs(cone.headings / grid.sides)
    is_outside = grid.clearance(cone.centres - cone.headings) > 0
    slopes = np.full(speeds.shape, np.inf)
    for axis in range(3):
        level = list(_ending_with(axis)[:2])
        slope = speeds[:, axis] / np.maximum(speeds[:, level].max(axis=1), 1e-12 * speeds.max())
        slopes[:, axis] = np.where(is_outside[:, level].any(axis=1), slope, np.inf)
    return np.where(slopes[:, 2] <= _STEEPEST, 2, slopes.argmin(axis=1))


def _unit_panel(grid: Grid, cone: VectorGeometry, axis: int) -> VectorGeometry:
    """Return one element of unit size, on an upright plane through the grid's middle."""
    sources = cone.centres - cone.headings
    is_level = np.arange(3) != axis
    to_corners = grid.corners(1) - sources[:, None]
    facing = unit(cone.headings * is_level + 1e-100 * is_level)
    depths = np.vecdot(to_corners, facing[:, None])
    furthest_out = np.eye(3)[np.argmax(np.where(is_level, grid.clearance(sources), -np.inf), axis=1)]
    along_grid = furthest_out * np.sign(to_corners[:, 0])
    normals = np.where((depths.min(axis=1) > _NEAREST * np.abs(depths).max(axis=1))[:, None], facing, along_grid)
    up = np.eye(3)[axis]
    return VectorGeometry((1, 1), grid.corners().mean(axis=0), np.cross(normals, up), up, sources)


def _virtual_panel(grid: Grid, cone: VectorGeometry, axis: int, holds_all: bool) -> VectorGeometry:
    plane = _unit_panel(grid, cone, axis)
    columns, rows = cone.detector_shape
    middle = plane.locate(cone.points((columns - 1) / 2 + np.array([0, 1, 0]), (rows - 1) / 2 + np.array([0, 0, 1])))
    detector_pitches = np.nan_to_num(lengths(middle[:2, :, 1:] - middle[:2, :, :1]))
    voxel = np.array([[np.delete(grid.sides, axis).min()], [grid.sides[axis]]])
    pitches = np.clip(detector_pitches, voxel / 2, voxel)

    shadow = plane.locate(grid.corners(1))[:2]
    low = shadow.min(axis=2)
    high = shadow.max(axis=2)
    if not holds_all:
        seen = plane.locate(outline(cone))
        is_ahead = seen[2].min(axis=1) > 0
        low = np.where(is_ahead, np.clip(seen[:2].min(axis=2), low, high), low)
        high = np.where(is_ahead, np.clip(seen[:2].max(axis=2), low, high), high)
    shape = np.ceil(((high - low) / pitches).max(axis=1)).astype(int) + _SPARE
    across, up = plane.steps
    centres = plane.centres + (low + high)[0, :, None] / 2 * across + (low + high)[1, :, None] / 2 * up
    steps = pitches[0, :, None] * across, pitches[1, :, None] * up
    return VectorGeometry(tuple(shape), centres, *steps, plane.sources)


def virtual_panels(grid: Grid, vectors: VectorGeometry, holds_all: bool = False) -> list[VirtualPanels]:
    """Return upright panels that hold the detector's rays through the grid, or else all of the grid's shadow."""
    cone = as_cone(grid, vectors)
    upright_axes = _upright_axes(grid, cone)
    groups = []
    for axis in np.unique(upright_axes).tolist():
        indices = np.flatnonzero(upright_axes == axis)
        panel = _virtual_panel(grid, cone[indices], axis, holds_all)
        axes = _ending_with(axis)
        views = _table(grid.permuted(axes), panel.in_frame(np.eye(3)[list(axes)]))
        groups.append(VirtualPanels(indices, axes, panel, views))
    return groups
