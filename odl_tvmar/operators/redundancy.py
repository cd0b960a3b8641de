"""How much each view and ray counts in filtered back-projection, given that some lines are measured twice."""

import numpy as np
from odl.applications import tomo

from ..arrays import Geometry, Space
from .geometry import fan_rays
from .panels import in_plane, layout_of

# A gap between views this many times wider than any other is a missing arc, not coarse sampling.
_MISSING_ARC = 2.5
_OFFSET = 0.8
"""A detector is offset if it reaches less than this share as far to one side of the axis as to the other."""
_LEAST_FADE = 16
"""In bins."""


def _gaps(angles: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Return the views' order round the circle, the gap after each, and which gap is a missing arc."""
    order = np.argsort(angles % period, kind="stable")
    gaps = np.diff(angles[order] % period, append=angles[order[0]] % period + period)
    widest = int(np.argmax(gaps))
    others = np.delete(gaps, widest)
    is_missing = len(others) > 0 and 1e-9 < _MISSING_ARC * others.max() < gaps[widest]
    return order, gaps, widest if is_missing else None


def view_weights(angles: np.ndarray, period: float) -> np.ndarray:
    """Return the angle that each view covers, with angles one ``period`` apart counted as the same."""
    order, gaps, missing = _gaps(angles, period)
    if missing is not None:
        gaps[missing] = np.median(gaps[gaps > 1e-9 * period])
    weights = (gaps + np.roll(gaps, 1)) / 2
    # Views of the same angle share equally, which averages their noise best.
    same = np.cumsum(np.roll(gaps, 1) > 1e-6 * period / len(angles))
    same[same == 0] = same[-1]
    shared = np.empty_like(weights)
    shared[order] = np.bincount(same, weights)[same] / np.bincount(same)[same]
    return shared


def _fade(distance: np.ndarray, length: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(distance / length, 0, 1)) ** 2


def ray_offsets(geometry: Geometry, positions: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
    """Return the signed distance from ``centre``, or the axis, of the first view's rays through detector positions."""
    centre = geometry.translation if centre is None else centre
    if isinstance(geometry, tomo.Parallel2dGeometry):
        angle = geometry.angles[0]
        return positions + (geometry.det_refpoint(angle) - centre) @ geometry.det_axis(angle)
    sources, rays = fan_rays(geometry, positions)
    (x, y), rays = sources[0] - centre, rays[0]
    return (x * rays[:, 1] - y * rays[:, 0]) / np.linalg.norm(rays, axis=1)


def field_of_view(space: Space, geometry: Geometry) -> np.ndarray:
    """Return the pixels within the detector's furthest reach from the axis."""
    offsets = [axis - middle for axis, middle in zip(space.meshgrid, geometry.translation, strict=True)]
    if geometry.ndim == 3:
        if (layout := layout_of(geometry)) is None:
            return np.ones((1, 1, 1), bool)
        offsets, geometry = [offsets[axis] for axis in layout.volume_axes[:2]], in_plane(geometry)
    reach, (x, y) = np.abs(ray_offsets(geometry, geometry.det_partition.cell_boundary_vecs[0])).max(), offsets
    return x * x + y * y <= reach**2


def is_full_turn(angles: np.ndarray) -> bool:
    return len(angles) > 2 and _gaps(angles, 2 * np.pi)[2] is None


def short_end(geometry: Geometry) -> int | None:
    """Return 0 or 1 for the end of an offset detector beyond which a full turn's opposite views take over."""
    reaches = np.abs(ray_offsets(geometry, geometry.det_partition.cell_boundary_vecs[0][[0, -1]]))
    return int(np.argmin(reaches)) if is_offset(*reaches) and is_full_turn(geometry.angles) else None


def is_offset(*reaches: float) -> bool:
    """Say whether a detector that reaches so far to each side of the axis was moved on purpose."""
    return min(reaches) < _OFFSET * max(reaches)


def _detector_presence(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each bin, and its mirror image in the axis, is from fading out at the detector's ends."""
    detector = geometry.det_partition
    offsets = ray_offsets(geometry, detector.coord_vectors[0])
    low, high = np.sort(ray_offsets(geometry, detector.cell_boundary_vecs[0][[0, -1]]))
    step = (high - low) / detector.size
    length = max(min(2 * min(-low, high), max(abs(low + high), _LEAST_FADE * step)), step)
    own, opposite = (_fade(np.minimum(s - low, high - s), length) for s in (offsets, -offsets))
    return own, opposite


def _shared_weights(geometry: Geometry, fan_angles: np.ndarray) -> np.ndarray:
    """Return each view's angle, times each ray's share of its line.

    The detector's ends are faded out, and so are those of a short scan. A line that was measured twice is split
    between its two rays by how faded each is.
    """
    angles, (own, opposite) = geometry.angles, _detector_presence(geometry)
    covered = view_weights(angles, 2 * np.pi)
    order, _, missing = _gaps(angles, 2 * np.pi)
    if missing is not None:
        first, arc = order[(missing + 1) % len(order)], covered.sum()
        travelled = ((angles - angles[first] + covered[first] / 2) % (2 * np.pi))[:, None]
        length = min(arc / 2, max(np.ptp(fan_angles), 8 * arc / len(angles)))
        returning = (travelled + np.pi + 2 * fan_angles) % (2 * np.pi)
        own = own * _fade(np.minimum(travelled, arc - travelled), length)
        opposite = opposite * _fade(np.minimum(returning, arc - returning), length)
    return covered[:, None] * (own + 1e-12) / (own + 1e-12 + opposite)


def parallel_weights(geometry: Geometry) -> np.ndarray:
    """Return each ray's weight, or each view's where all its rays have the same."""
    angles, detector = geometry.angles, geometry.det_partition
    is_centred = abs(ray_offsets(geometry, detector.mid_pt)[0]) < detector.cell_sides[0]
    if is_centred or view_weights(angles, 2 * np.pi).sum() < 1.05 * np.pi:
        return view_weights(angles, np.pi)[:, None]
    return _shared_weights(geometry, np.zeros(1))


def fan_weights(geometry: Geometry) -> np.ndarray:
    """Return each ray's weight: its view's angle, the Jacobian to parallel rays, and its share of its line."""
    sources, rays = fan_rays(geometry, geometry.det_partition.coord_vectors[0])
    inward = (geometry.translation - sources)[:, None]
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    along, across = np.sum(inward * rays, axis=2), inward[..., 0] * rays[..., 1] - inward[..., 1] * rays[..., 0]
    return along * _shared_weights(geometry, np.arctan2(across, along))
