"""Guessing what a detector that is too narrow has missed."""

import numpy as np
import odl
import scipy.ndimage
from odl.applications import tomo

from ..arrays import Geometry, as_lines, from_lines, to_numpy
from ..operators import FilteredBackProjection, RadonTransform
from ..operators.geometry import resampled
from ..operators.panels import Layout, in_plane, layout_of
from ..operators.redundancy import ray_offsets, short_end
from .ends import ATTENUATING

RIM = 6
"""The bins at each end that tell how a view goes on."""
_INTERIOR = 0.7
"""A scan is of an object's inside if both ends of the mean view are above this share of its middle."""
_WIDEST_HALF_FAN = 1.2
"""In radians."""
_WIDEST = 4
"""An object is taken to be at most so many times as wide as the detector."""


def object_level(sinogram: np.ndarray) -> float:
    """Return the value above which a ray has met something, or zero if none has."""
    sample = sinogram[:: len(sinogram) // 128 + 1]
    level = ATTENUATING * float(np.percentile(sample, 90))
    if level <= 0 or sinogram.shape[1] < 4 * RIM:
        return 0.0
    return max(level, 2 * float(np.median(np.abs(np.diff(sample, 2)))))


def covered_ends(sinogram: np.ndarray) -> list[bool]:
    """Say for each end of the detector whether the object runs off it."""
    level = object_level(sinogram)
    ends = sinogram[:, :RIM], sinogram[:, -RIM:]
    return [level > 0 and bool(np.mean(end.mean(axis=1) > level) > 0.05) for end in ends]


def continued(sinogram: np.ndarray, count: int, fades: bool = False) -> np.ndarray:
    """Continue each view past its last bin as the projection of a cylinder with the same height and slope."""
    rim = as_lines(sinogram[:, -RIM:]).astype(float)
    steps = np.arange(rim.shape[1]) - (rim.shape[1] - 1) / 2
    slope = np.minimum(rim @ steps / max(steps @ steps, 1), 0)[:, None]
    height = np.maximum(rim.mean(axis=1, keepdims=True) + slope * steps[-1], 0)
    per_bin = max(float(np.percentile(sinogram[:: len(sinogram) // 64 + 1], 99)), 1e-30) / sinogram.shape[1]
    beyond = np.arange(1, count + 1)
    squares = np.maximum(height**2 + 2 * height * slope * beyond - (2 * per_bin * beyond) ** 2, 0)
    return from_lines(np.sqrt(squares * np.minimum(np.linspace(4, 0, count), 1) ** (2 * fades)), sinogram).astype(
        sinogram.dtype
    )


def wider_geometry(geometry: Geometry, extra: tuple[int, int]) -> Geometry:
    """Return the geometry with more bins at each end."""
    old, step = geometry.det_partition, geometry.det_partition.cell_sides
    before, after = np.outer(extra, np.arange(old.ndim) == 0)
    detector = odl.uniform_partition(old.min_pt - before * step, old.max_pt + after * step, old.shape + before + after)
    return resampled(geometry, geometry.motion_partition, detector)


def _middle_and_ends(sinogram: np.ndarray) -> tuple[float, float, float]:
    view = sinogram.mean(axis=(0, *range(2, sinogram.ndim)), dtype=float)
    return float(view[len(view) // 3 : -(len(view) // 3)].mean()), float(view[:RIM].mean()), float(view[-RIM:].mean())


def is_interior(sinogram: np.ndarray) -> bool:
    """Say whether the object is far wider than the detector."""
    if sinogram.shape[1] < 4 * RIM:
        return False
    middle, *ends = _middle_and_ends(sinogram)
    return middle > 0 and min(ends) > _INTERIOR * middle


def _continued_far(sinogram: np.ndarray, count: int) -> np.ndarray:
    """Continue both ends as a cylinder around the axis, whose radius follows from the mean view's curvature."""
    middle, *ends = _middle_and_ends(sinogram)
    radius = 1 / np.sqrt(max(1 - (np.mean(ends) / middle) ** 2, _WIDEST**-2))
    places = 1 + np.arange(1, count + 1) / (sinogram.shape[1] / 2)
    fall = np.sqrt(np.maximum(radius**2 - places**2, 0) / (radius**2 - 1)).astype(sinogram.dtype)
    fall *= np.minimum(np.linspace(4, 0, count), 1)
    fall = fall.reshape(-1, *[1] * (sinogram.ndim - 2))
    left, right = (end.mean(axis=1, keepdims=True) * fall for end in (sinogram[:, :2], sinogram[:, -2:]))
    return np.hstack([left[:, ::-1], sinogram, right])


def _room_for(geometry: Geometry, count: int) -> int:
    """Return so many bins, or as many as a curved detector can gain at each end."""
    if not isinstance(geometry, tomo.FanBeamGeometry) or geometry.det_curvature_radius is None:
        return count
    detector = geometry.det_partition
    spare = _WIDEST_HALF_FAN - np.abs(detector.cell_boundary_vecs[0]).max()
    return max(min(count, int(spare / detector.cell_sides[0])), 1)


def _continued_at(sinogram: np.ndarray, ends: list[bool], count: int) -> np.ndarray:
    if all(ends) and is_interior(sinogram):
        return _continued_far(sinogram, count)
    left, right = (
        continued(side, count, fades=True) if is_covered else np.zeros((len(side), count), side.dtype)
        for side, is_covered in zip((sinogram[:, ::-1], sinogram), ends, strict=True)
    )
    return np.hstack([left[:, ::-1], sinogram, right])


def past_the_detector(geometry: Geometry, sinogram: np.ndarray) -> tuple[Geometry, np.ndarray]:
    """Return the geometry and the views, continued where the object runs off the detector, for FBP.

    Each row of a panel is judged by itself, so that a part of a scan comes out as it does within the whole.
    """
    if geometry.ndim == 3 and layout_of(geometry) != Layout() or not geometry.det_partition.is_uniform:
        return geometry, sinogram
    rows = np.moveaxis(np.atleast_3d(sinogram), 2, 0)
    is_open = [short_end(in_plane(geometry)) != end for end in (0, 1)]
    ends = [np.logical_and(covered_ends(row), is_open).tolist() for row in rows]
    if not np.any(ends):
        return geometry, sinogram
    # A panel's copy would be too large at the width that suits a slice.
    count = _room_for(geometry, (_WIDEST - 1 if sinogram.ndim == 2 else 1) * sinogram.shape[1] // 2)
    extra = count * is_open[0], count * is_open[1]
    wide = np.empty((len(sinogram), sinogram.shape[1] + sum(extra), len(rows)), sinogram.dtype)
    first = count - extra[0]
    for index, (row, own_ends) in enumerate(zip(rows, ends, strict=True)):
        wide[..., index] = _continued_at(row, own_ends, count)[:, first : first + wide.shape[1]]
    return wider_geometry(geometry, extra), wide.reshape(wide.shape[: sinogram.ndim])


def without_exterior(
    wide: odl.Operator, geometry: Geometry, sinogram: np.ndarray, extra: tuple[int, int]
) -> np.ndarray:
    """Return the sinogram on the ``wide`` operator's detector, less the smooth share of what lies beyond its grid.

    No grid that is worth solving on could hold such an object. FBP of far-continued views shows what lies inside.
    """
    space, plane = wide.domain, in_plane(geometry)
    detector = plane.det_partition
    count = _room_for(geometry, (_WIDEST - 1) * detector.size // 2)
    far = RadonTransform(space, wider_geometry(geometry, (count, count)), "cpu")
    image = to_numpy(FilteredBackProjection(far, "hann")(_continued_far(sinogram, count)))
    seen = np.abs(ray_offsets(plane, detector.cell_boundary_vecs[0], space.domain.mid_pt[:2])).max()
    held = min(space.domain.extent[:2]) / 2
    distances = np.sqrt(
        sum((axis - middle) ** 2 for axis, middle in zip(space.meshgrid[:2], space.domain.mid_pt[:2], strict=True))
    )
    taper = np.sin(np.pi / 2 * np.clip((held - distances) / max(held - seen, held / 10), 0, 1)) ** 2
    inside = to_numpy(wide(image * taper)).copy()
    measured = inside[:, extra[0] : inside.shape[1] - extra[1]]
    measured[...] = sinogram - scipy.ndimage.gaussian_filter1d(
        sinogram - measured, 0.02 * detector.size, axis=1, mode="nearest"
    )
    return inside
