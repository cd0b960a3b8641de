"""Ellipse phantoms, whose line integrals are known exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Geometry, Space


class Ellipse(NamedTuple):
    """An ellipse of constant ``value``, turned counter-clockwise by ``angle`` radians."""

    value: float
    centre: tuple[float, float]
    half_axes: tuple[float, float]
    angle: float = 0.0

    def to_unit_disc(self, vectors: np.ndarray) -> np.ndarray:
        cos = np.cos(self.angle)
        sin = np.sin(self.angle)
        return vectors @ np.array([[cos, -sin], [sin, cos]]) / self.half_axes


Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Says which points of the square from −1 to 1 are inside."""


def in_disc(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return u**2 + v**2 <= 1


def coverage(ellipse: Ellipse, space: Space, samples: int = 4, shape: Shape = in_disc) -> np.ndarray:
    """Return the share of each pixel inside the ellipse, or a shape stretched like it, from ``samples²`` points."""
    shares = np.zeros(space.shape)
    radius = np.hypot(*ellipse.half_axes) + max(space.cell_sides)
    offsets = (np.arange(samples) + 0.5) / samples - 0.5
    near = [
        np.flatnonzero(np.abs(x - c) <= radius) for x, c in zip(space.grid.coord_vectors, ellipse.centre, strict=True)
    ]
    axes = [
        (x[index, None] + side * offsets - centre).ravel()
        for x, index, side, centre in zip(space.grid.coord_vectors, near, space.cell_sides, ellipse.centre, strict=True)
    ]
    (a, b), (c, d) = ellipse.to_unit_disc(np.eye(2))
    x, y = axes[0][:, None], axes[1]
    inside = shape(a * x + c * y, b * x + d * y)
    shares[np.ix_(*near)] = inside.reshape(len(near[0]), samples, len(near[1]), samples).mean(axis=(1, 3))
    return shares


def draw_ellipses(ellipses: list[Ellipse], space: Space) -> np.ndarray:
    """Return the sum of the ellipses on a grid, with partly covered pixels in between."""
    return np.sum([ellipse.value * coverage(ellipse, space) for ellipse in ellipses], axis=0)


def project_ellipses(ellipses: list[Ellipse], geometry: Geometry) -> np.ndarray:
    """Return the exact line integrals through the centre of each bin of a 2-D geometry."""
    angles, positions = geometry.angles[:, None], geometry.det_partition.coord_vectors[0][None, :]
    points = geometry.det_point_position(angles, positions)
    directions = np.broadcast_to(geometry.det_to_src(angles, positions), points.shape)
    sinogram = np.zeros(points.shape[:2])
    for ellipse in ellipses:
        p = ellipse.to_unit_disc(points - ellipse.centre)
        d = ellipse.to_unit_disc(directions)
        speed = np.sum(d * d, axis=-1)
        miss = (p[..., 0] * d[..., 1] - p[..., 1] * d[..., 0]) ** 2 / speed
        sinogram += 2 * ellipse.value * np.sqrt(np.maximum(1 - miss, 0) / speed)
    return sinogram
