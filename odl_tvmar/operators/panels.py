"""From ODL's 3-D geometries to the tables of the cone kernels, and to the 2-D geometry of their middle plane."""

from dataclasses import dataclass

import numpy as np
import odl
from odl.applications import tomo

from ..arrays import Geometry, Space
from .kernels.views import ConeViews, ObliqueViews

_ALIGNED = 1e-6
"""In radians."""


@dataclass(frozen=True)
class Layout:
    """How arrays are turned so that the rotation axis, and the rows that ascend along it, come last."""

    volume_axes: tuple[int, int, int] = (0, 1, 2)
    panel_axes: tuple[int, int] = (0, 1)
    row_step: int = 1

    def volume(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(self.volume_axes)

    def panels(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(0, 1 + self.panel_axes[0], 1 + self.panel_axes[1])[..., :: self.row_step]


def layout_of(geometry: Geometry) -> Layout | None:
    """Return ``None`` unless the rotation axis is one of the grid's, and the panel stands upright."""
    axis, (first, second) = geometry.axis, geometry.det_axes_init
    along, rows = int(np.argmax(np.abs(axis))), int(abs(second @ axis) > abs(first @ axis))
    upright, level = (second, first) if rows else (first, second)
    if max(*np.abs(np.delete([axis, upright], along, axis=1)).ravel(), abs(level[along])) > _ALIGNED:
        return None
    return Layout(((along + 1) % 3, (along + 2) % 3, along), (1 - rows, rows), 1 if upright[along] > 0 else -1)


def is_helix(geometry: Geometry) -> bool:
    return isinstance(geometry, tomo.ConeBeamGeometry) and geometry.pitch != 0


def require_standard_layout(geometry: Geometry, purpose: str) -> None:
    if geometry.ndim == 3 and (layout_of(geometry) != Layout() or geometry.axis[2] < 0):
        raise ValueError(f"{purpose} needs ODL's usual axes in 3-D: rotation about z, and rows that ascend along z")


def _panel_vectors(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each view, the first pixel's place and the steps along the panel's two axes."""
    detector, angles = geometry.det_partition, geometry.angles
    axes = np.reshape(geometry.det_axes(angles), (-1, 2, 3))
    first = np.reshape(geometry.det_refpoint(angles), (-1, 3)) + detector.grid.min_pt @ axes
    return first, axes * detector.cell_sides[:, None]


def sources_of(geometry: Geometry) -> np.ndarray:
    return np.reshape(geometry.src_position(geometry.angles), (-1, 3))


def _oblique_views(geometry: Geometry, shape: np.ndarray, sides: np.ndarray, origin: np.ndarray) -> ObliqueViews:
    first, steps = _panel_vectors(geometry)
    points = np.concatenate([(first - origin)[:, None], steps], axis=1)
    if isinstance(geometry, tomo.ConeBeamGeometry):
        headings = np.concatenate([(first - sources_of(geometry))[:, None], steps], axis=1)
    else:
        headings = np.concatenate([np.cross(steps[:, 0], steps[:, 1])[:, None], 0 * steps], axis=1)
    return ObliqueViews(tuple(shape), geometry.det_partition.shape, sides, np.hstack([points, headings]) / sides)


def panel_views(
    space: Space, geometry: Geometry, oversample: int = 1, extra: tuple[int, int] = (0, 0)
) -> ConeViews | ObliqueViews:
    """Describe a geometry over a grid ``oversample`` times finer, with ``extra`` bins and rows at both ends."""
    sides, shape = np.asarray(space.cell_sides, float) / oversample, np.multiply(space.shape, oversample)
    origin, is_cone = space.grid.min_pt - sides * (oversample - 1) / 2, isinstance(geometry, tomo.ConeBeamGeometry)
    if is_cone and (np.abs((sources_of(geometry) - origin) / sides - (shape - 1) / 2) <= shape / 2 + 1).all(1).any():
        raise ValueError("the source passes through the image; check `src_radius` and the units of the image's extent")
    if (layout := layout_of(geometry)) is None:
        return _oblique_views(geometry, shape, sides, origin)

    order, (first, steps) = list(layout.volume_axes), _panel_vectors(geometry)
    sources = (sources_of(geometry) - origin)[:, order] if is_cone else None
    sides, shape, first = sides[order], shape[order], (first - origin)[:, order]
    per_bin, per_row = (steps[:, axis][:, order] for axis in layout.panel_axes)
    bins, rows = (geometry.det_partition.shape[axis] for axis in layout.panel_axes)
    if layout.row_step < 0:
        first, per_row = first + (rows - 1) * per_row, -per_row
    first = first - extra[0] * per_bin - extra[1] * per_row
    width, height, ones = np.linalg.norm(per_bin, axis=1), per_row[:, 2], np.ones(len(first))
    across = per_bin[:, :2] / width[:, None] ** 2
    if sources is None:
        place = np.column_stack([-np.sum(first[:, :2] * across, axis=1), across * sides[:2]])
        depth, normal_bin, source_row, source_z, per_distance = (
            np.outer(ones, (1, 0, 0)),
            0,
            -first[:, 2] / height,
            0,
            0,
        )
    else:
        normal, to_first = across[:, ::-1] * (1, -1) * width[:, None], first - sources
        distance = np.sum(to_first[:, :2] * normal, axis=1)
        normal_bin, per_distance = -np.sum(to_first[:, :2] * across, axis=1), 1 / np.abs(distance)
        depth, place = (
            np.column_stack([-np.sum(sources[:, :2] * vectors, axis=1), vectors * sides[:2]])
            for vectors in (normal / distance[:, None], across)
        )
        place += normal_bin[:, None] * depth
        source_row, source_z = -to_first[:, 2] / height, sources[:, 2] / sides[2]
    others = sides[2] / height, source_row, source_z, normal_bin, width * per_distance, height * per_distance
    table = np.column_stack([place, depth, *(ones * column for column in others), sides[0] * sides[1] / width])
    views = ConeViews((int(shape[0]), int(shape[1]), int(shape[2])), bins + 2 * extra[0], rows + 2 * extra[1], table)
    if not views.at_corners()[1].min() > 0:
        raise ValueError("the image reaches behind the source; check `src_radius` and the units of the image's extent")
    return views


def in_plane(geometry: Geometry) -> Geometry:
    """Return a 2-D geometry as it is, and of an upright 3-D one the rays as seen from along its axis."""
    if geometry.ndim == 2:
        return geometry
    if (layout := layout_of(geometry)) is None:
        raise ValueError("this needs a rotation axis along one of the image's axes, and an upright panel")
    plane, along = list(layout.volume_axes[:2]), layout.volume_axes[2]
    # About a descending axis, the scanner turns the other way. Its mirror image has the same weights and offsets.
    plane = plane if geometry.axis[along] > 0 else plane[::-1]
    angles, detector = geometry.motion_partition, geometry.det_partition.byaxis[layout.panel_axes[0]]
    shared = {"det_axis_init": geometry.det_axes_init[layout.panel_axes[0]][plane]}
    shared["translation"] = geometry.translation[plane]
    if isinstance(geometry, tomo.Parallel3dAxisGeometry):
        position = (geometry.det_pos_init - geometry.translation)[plane]
        return tomo.Parallel2dGeometry(angles, detector, position, **shared)
    shifts = [
        lambda angle, shift=shift: np.array(shift(angle), float, ndmin=2)[:, :2]
        for shift in (geometry.src_shift_func, geometry.det_shift_func)
    ]
    radii = geometry.src_radius, geometry.det_radius, None
    return tomo.FanBeamGeometry(angles, detector, *radii, geometry.src_to_det_init[plane], *shifts, **shared)


def plane_of(space: Space) -> Space:
    """Return a 2-D space as it is, and of a 3-D one a slice."""
    if space.ndim == 2:
        return space
    return odl.uniform_discr(space.min_pt[:2], space.max_pt[:2], space.shape[:2], space.dtype_identifier)
