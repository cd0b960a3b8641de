"""Geometries, analytic projections and plain NumPy projectors that the tests compare against."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import odl
import pytest
from odl.applications import tomo

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the real scans in ../shared are absent")
needs_astra = pytest.mark.skipif(not tomo.ASTRA_AVAILABLE, reason="ASTRA is not installed")


def missed(figure):
    """Mark a check that the product misses, with today's figure."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=figure)


def with_misses(cases, misses):
    """Return the parameters of a test, with today's figure for each that the product misses."""
    return [pytest.param(case, marks=[missed(misses[case])] if case in misses else []) for case in cases]


def square(size, half=1.0, dtype="float32"):
    return odl.uniform_discr([-half, -half], [half, half], (size, size), dtype=dtype)


def parallel(views, bins, half=1.5, arc=np.pi, shift=0.0):
    angles = odl.uniform_partition(0, arc, views) if np.isscalar(views) else odl.nonuniform_partition(views)
    return tomo.Parallel2dGeometry(angles, odl.uniform_partition(shift - half, shift + half, bins))


def fan(views, bins, curved=False, arc=2 * np.pi, shift=0.0, source=3.0, detector=2.0, **options):
    half = 0.52 if curved else 2.8
    bins = odl.uniform_partition((shift - 1) * half, (shift + 1) * half, bins)
    radius = source + detector if curved else None
    return tomo.FanBeamGeometry(odl.uniform_partition(0, arc, views), bins, source, detector, radius, **options)


def noise(space, seed=0):
    if isinstance(space, odl.ProductSpace):
        return space.element([noise(part, 7 * seed + n + 1) for n, part in enumerate(space)])
    return space.element(np.random.default_rng(seed).normal(size=space.shape))


def values(x):
    if isinstance(getattr(x, "space", None), odl.ProductSpace):
        return np.concatenate([values(part) for part in x])
    return np.asarray(x.data if hasattr(x, "space") else x, dtype=float).ravel()


def error(actual, expected):
    return np.linalg.norm(values(actual) - values(expected)) / np.linalg.norm(values(expected))


def correlation(a, b):
    return np.corrcoef(values(a), values(b))[0, 1]


def mismatch(operator, seed=0):
    u, v = noise(operator.domain, seed), noise(operator.range, seed + 1)
    forward = operator(u)
    return abs(forward.inner(v) - u.inner(operator.adjoint(v))) / max(forward.norm() * v.norm(), 1e-300)


def from_values(space, flat):
    if not isinstance(space, odl.ProductSpace):
        return space.element(flat.reshape(space.shape))
    cuts = np.cumsum([values(part.zero()).size for part in space])[:-1]
    return space.element([from_values(part, piece) for part, piece in zip(space, np.split(flat, cuts), strict=True)])


def dense(operator):
    units = np.eye(values(operator.domain.zero()).size)
    return np.column_stack([values(operator(from_values(operator.domain, unit))) for unit in units])


def rays(geometry, positions=None):
    """Return a point on each ray and its direction, from ODL's own description of the geometry."""
    positions = geometry.det_partition.coord_vectors[0] if positions is None else positions
    points = np.array([geometry.det_point_position(angle, positions) for angle in geometry.angles])
    directions = np.array([geometry.det_to_src(angle, positions) for angle in geometry.angles])
    return points.reshape(len(points), -1, 2), directions.reshape(len(points), -1, 2)


BLOB_CENTRE, BLOB_WIDTH = np.array([0.2, -0.15]), 0.17


def blob(space):
    x, y = space.meshgrid
    return space.element(np.exp(-((x - BLOB_CENTRE[0]) ** 2 + (y - BLOB_CENTRE[1]) ** 2) / (2 * BLOB_WIDTH**2)))


def blob_integrals(geometry):
    points, directions = rays(geometry)
    offsets = points - BLOB_CENTRE
    distance = offsets[..., 0] * directions[..., 1] - offsets[..., 1] * directions[..., 0]
    return np.sqrt(2 * np.pi) * BLOB_WIDTH * np.exp(-(distance**2) / (2 * BLOB_WIDTH**2))


def plain_matrix(space, geometry, interpolation):
    """Build the projection matrix entry by entry, from the definition."""
    points, directions = rays(geometry)
    edge_points, edge_directions = rays(geometry, geometry.det_partition.cell_boundary_vecs[0])
    pixels, sides = space.points(), space.cell_sides
    matrix = np.zeros((*points.shape[:2], len(pixels)))
    for view, ray in np.ndindex(*points.shape[:2]):
        direction = directions[view, ray]
        along = int(abs(direction[1] / sides[1]) > abs(direction[0] / sides[0]))
        across = 1 - along

        def crossing(point, heading, along=along, across=across):
            return point[across] + (pixels[:, along] - point[along]) * heading[across] / heading[along]

        width = sides[across]
        if interpolation == "pixel":
            low, high = (crossing(edge_points[view, k], edge_directions[view, k]) for k in (ray, ray + 1))
            width = np.maximum(abs(high - low), 1e-9)
        hat = np.maximum(1 - abs(pixels[:, across] - crossing(points[view, ray], direction)) / width, 0) / width
        matrix[view, ray] = hat * sides.prod() / abs(direction[along])
    return matrix.reshape(-1, len(pixels))


def run_python(*arguments, timeout=500, cwd=ROOT, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, errors="replace", env=environment, timeout=timeout, cwd=cwd)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout
