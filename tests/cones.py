"""3-D geometries, and balls whose line integrals are known exactly."""

import numpy as np
import odl
from odl.applications import tomo

from odl_tvmar.scan import Cone, Scan, ScanGeometry


def box(shape, dtype="float32"):
    return odl.uniform_discr([-1, -1.1, -0.9], [1, 1, 1], shape, dtype=dtype)


def _partitions(views, panel, arc=2 * np.pi):
    return odl.uniform_partition(0, arc, views), odl.uniform_partition([-1.4, -1.2], [1.6, 1.5], panel)


def _cone(**options):
    return lambda views, panel: tomo.ConeBeamGeometry(*_partitions(views, panel), 4, 2, **options)


GEOMETRIES_3D = {
    "circle": _cone(),
    "helix": _cone(pitch=1, offset_along_axis=-0.5),
    "shifted": _cone(translation=(0.1, 0, -0.2), det_shift_func=lambda angle: [0.1, 0.2, -0.1]),
    "turned": _cone(axis=(1, 0, 0)),
    "rows first": _cone(det_axes_init=[(0, 0, -1), (1, 0, 0)]),
    "oblique": _cone(axis=(1, 1, 1)),
    "parallel": lambda views, panel: tomo.Parallel3dAxisGeometry(*_partitions(views, panel, np.pi)),
    "oblique parallel": lambda views, panel: tomo.Parallel3dAxisGeometry(*_partitions(views, panel), axis=(0, 1, 1)),
}


def squared_distances(geometry, centre):
    """Return each ray's from a point, by ODL's own description of the geometry."""
    angles, *panel = geometry.partition.meshgrid
    offsets = geometry.det_point_position(angles, panel) - centre
    return np.sum(offsets**2, axis=-1) - np.sum(offsets * geometry.det_to_src(angles, panel), axis=-1) ** 2


BALLS = [(0.02, (0, 0, 0), 14), (0.03, (6, 3, 4), 4), (-0.015, (-5, -4, -6), 4), (0.03, (-2, 8, -2), 2.5)]
"""Values, centres and radii in mm."""


def ball_integrals(geometry, balls=BALLS):
    return sum(2 * value * np.sqrt(np.maximum(r**2 - squared_distances(geometry, c), 0)) for value, c, r in balls)


def draw_balls(space, balls=BALLS):
    depths = (
        (value, r - np.sqrt(sum((x - a) ** 2 for x, a in zip(space.meshgrid, c, strict=True)))) for value, c, r in balls
    )
    return sum(value * np.clip(depth / space.cell_sides[0] + 0.5, 0, 1) for value, depth in depths)


def panel_geometry(degrees, size=48, centre=None, tilt=0.0):
    """A panel 80 mm wide at 200 mm from the source, and the axis half-way. It may be turned about the axis's middle."""
    pitch, (cos, sin) = 80 / size, (np.cos(np.radians(tilt)), np.sin(np.radians(tilt)))
    first = -pitch * ((size - 1) / 2 if centre is None else centre) - pitch / 2
    panel = odl.uniform_partition([first, -40], [first + 80, 40], (size, size))
    axes = [(cos, 0, sin), (-sin, 0, cos)]
    return tomo.ConeBeamGeometry(odl.nonuniform_partition(np.radians(degrees)), panel, 100, 100, det_axes_init=axes)


def ball_scan(views=60, size=48, balls=BALLS, noise=0.003):
    degrees = np.arange(views) * 360 / views
    data = ball_integrals(panel_geometry(degrees, size), balls)
    data += np.random.default_rng(0).normal(0, noise, data.shape)
    fan = ScanGeometry(np.radians(degrees), size, 80 / size, None, "flat", 100, 200)
    return Scan(np.moveaxis(data, 2, 0), fan, "mm", cone=Cone(80 / size, (size - 1) / 2))
