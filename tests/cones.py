"""3-D geometries, and balls whose line integrals are known exactly."""

from dataclasses import replace

import numpy as np
import odl
from odl.applications import tomo
from scipy.spatial.transform import Rotation

from odl_tvmar.operators import VectorGeometry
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
    "cylindrical": lambda views, panel: tomo.ConeBeamGeometry(
        _partitions(views, panel)[0], odl.uniform_partition([-0.22, -1.2], [0.27, 1.5], panel), 4, 2, (6, None)
    ),
    "euler": lambda views, panel: tomo.Parallel3dEulerGeometry(
        odl.uniform_partition([0, -1.4], [np.pi, 1.6], (views, 3)), _partitions(views, panel)[1]
    ),
    "parallel": lambda views, panel: tomo.Parallel3dAxisGeometry(*_partitions(views, panel, np.pi)),
    "oblique parallel": lambda views, panel: tomo.Parallel3dAxisGeometry(*_partitions(views, panel), axis=(0, 1, 1)),
}


def _elements(vectors):
    """Return the detector's elements as ``[view, column, row, axis]``, from the definition of the vectors."""
    columns, rows = (np.arange(count) - (count - 1) / 2 for count in vectors.detector_shape)
    middle, across, up = (each[:, None, None] for each in (vectors.centres, vectors.column_steps, vectors.row_steps))
    if vectors.radius is None:
        return middle + columns[:, None, None] * across + rows[:, None] * up
    inward = np.cross(across, up)
    inward *= np.sign(np.sum(inward * (vectors.sources[:, None, None] - middle), axis=-1, keepdims=True))
    inward *= vectors.radius / np.linalg.norm(inward, axis=-1, keepdims=True)
    pitch = np.linalg.norm(across[0])
    angles = columns[:, None, None] * pitch / vectors.radius
    return (
        middle + inward * (1 - np.cos(angles)) + across * vectors.radius / pitch * np.sin(angles) + rows[:, None] * up
    )


def _lines(geometry):
    """Return a point and a direction for each ray. Those of ODL's geometries come from ODL's own description."""
    if isinstance(geometry, VectorGeometry):
        points = _elements(geometry)
        rays = geometry.directions[:, None, None] if geometry.is_parallel else points - geometry.sources[:, None, None]
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    else:
        *angles, across, up = (axis + np.zeros(geometry.partition.shape) for axis in geometry.partition.meshgrid)
        angles = angles[0] if len(angles) == 1 else angles
        points = geometry.det_point_position(angles, (across, up))
        rays = geometry.det_to_src(angles, (across, up))
    return points, rays


def _squared_distances(points, rays, centre):
    offsets = points - centre
    return np.vecdot(offsets, offsets) - np.vecdot(offsets, rays) ** 2


def squared_distances(geometry, centre):
    return _squared_distances(*_lines(geometry), centre)


BALLS = [(0.02, (0, 0, 0), 14), (0.03, (6, 3, 4), 4), (-0.015, (-5, -4, -6), 4), (0.03, (-2, 8, -2), 2.5)]
"""Values, centres and radii in mm."""


def ball_integrals(geometry, balls=BALLS):
    lines = _lines(geometry)
    return sum(2 * value * np.sqrt(np.maximum(r**2 - _squared_distances(*lines, c), 0)) for value, c, r in balls)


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


def _cone_vectors(sources, centres, across, up, panel, half_sides=(1.5, 1.35), **options):
    steps = [2 * half / count * axis for half, count, axis in zip(half_sides, panel, (across, up), strict=True)]
    return VectorGeometry(panel, centres, *steps, sources, **options)


def _on_a_circle(views, turns=1.0):
    """Return the unit vectors across the rays, outward to the source, and up."""
    angles = 2 * np.pi * turns * np.arange(views) / views + 0.1
    across = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return across, np.cross(across, (0, 0, 1)), np.tile((0.0, 0, 1), (views, 1))


def _turned(vectors, degrees, axes):
    return Rotation.from_rotvec(np.reshape(degrees, (-1, 1)) * axes, degrees=True).apply(vectors)


def measured(views, panel):
    """A circle whose panel lies a little elsewhere in each view."""
    across, outward, up = _on_a_circle(views)
    shifts = np.random.default_rng(0).normal(0, 0.03, (views, 3))
    return _cone_vectors(4 * outward, shifts - 2 * outward, across, up, panel)


def wobbling(views, panel):
    across, outward, up = _on_a_circle(views)
    random = np.random.default_rng(0)
    tilts = Rotation.from_rotvec(random.normal(0, 0.05, (views, 3)))
    sources, centres = (side * outward + random.normal(0, 0.02, (views, 3)) for side in (4, -2))
    return _cone_vectors(sources, centres, tilts.apply(across), tilts.apply(up), panel)


def curved(views, panel):
    across, outward, up = _on_a_circle(views)
    return _cone_vectors(4 * outward, 0.1 * across - 2 * outward, -across, -up, panel, radius=6.0)


def clinical(views, panel, turns=4.0):
    """A helix with a curved detector, and a focal spot that flies."""
    across, outward, up = _on_a_circle(views, turns)
    heights = np.linspace(-1.1, 1.1, views)[:, None] * up
    spots = (np.arange(views) % 2)[:, None] * (0.04 * outward - 0.01 * up)
    return _cone_vectors(
        4 * outward + heights + spots, heights - 2 * outward, across, up, panel, (1.6, 0.45), radius=6.0
    )


def laminography(views, panel, degrees=40.0):
    across, outward, up = _on_a_circle(views)
    outward, up = (_turned(axis, degrees, across) for axis in (outward, up))
    return _cone_vectors(5 * outward, -2.5 * outward, across, up, panel)


def parallel_laminography(views, panel):
    cone = laminography(views, panel, 30)
    return replace(cone, sources=None, directions=cone.headings, centres=0 * cone.centres)


def anywhere(views, panel):
    across, outward, up = Rotation.random(views, rng=0).as_matrix().transpose(1, 0, 2)
    return _cone_vectors(5 * outward, -2.5 * outward, across, up, panel)


TRAJECTORIES = {
    make.__name__: make
    for make in (measured, wobbling, curved, clinical, laminography, parallel_laminography, anywhere)
}
