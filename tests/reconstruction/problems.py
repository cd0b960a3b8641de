"""Small random scans over geometries, grids, strengths and scales, and their minimisers."""

import numpy as np
import odl

from odl_tvmar import RadonTransform, build_model
from odl_tvmar.operators import VectorGeometry
from odl_tvmar.scan import ScanGeometry

KINDS = "parallel", "fan", "circle", "helix"


def _cone(angles, heights, columns, rows, unit):
    across = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    inward = np.cross((0, 0, 1), across)
    lift = np.outer(heights, (0, 0, 1))
    vectors = lift + 60 * inward, 2 * across, np.array([0, 0, 2.0]), lift - 60 * inward
    return VectorGeometry((columns, rows), *(unit * each for each in vectors))


def random_model(seed):
    """Return a name and a function that builds the model anew. Rays lie one unit apart, over a field of 24 or 40."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    unit, value = 10 ** random.uniform(-2, 2, 2)
    strength = float(random.choice([0.3, 1, 1, 5, 30, 100]))
    views = int(random.choice([24, 48, 90]))
    turn = np.arange(views) * 2 * np.pi / views
    if kind == "parallel":
        geometry = ScanGeometry(turn / 2, 44, unit).to_vectors()
    elif kind == "fan":
        geometry = ScanGeometry(turn, 46, 2 * unit, None, "flat", 80 * unit, 160 * unit).to_vectors()
    elif kind == "circle":
        geometry = _cone(turn, 0 * turn, 28, 20, unit)
    else:
        angles = np.arange(3 * views) * 2 * np.pi / views
        geometry = _cone(angles, np.linspace(-8, 8, len(angles)), 28, 6, unit)
    extent = np.array([40, 40] if geometry.ndim == 2 else [24, 24, 12])
    fineness = random.choice([0.7, 1, 1, 2.5] if geometry.ndim == 2 else [0.7, 1, 1.4])
    space = odl.uniform_discr(-unit * extent / 2, unit * extent / 2, np.rint(fineness * extent).astype(int), "float32")
    places = [2 * axis / (unit * side) for axis, side in zip(space.meshgrid, extent, strict=True)]
    image = 1.0 * (sum(axis**2 for axis in places) < 0.7)
    for _ in range(4):
        is_inside = sum((axis - random.uniform(-0.4, 0.4)) ** 2 for axis in places) < random.uniform(0.02, 0.1)
        image += random.uniform(-0.5, 1) * is_inside
    radon = RadonTransform(space, geometry)
    data = radon(value * image).data
    data = data + random.choice([0.005, 0.03]) * data.max() * random.standard_normal(data.shape, "float32")
    name = f"{kind}, {views} views, {fineness:g} pixels to a ray, strength {strength:g}"
    return name, lambda: build_model(radon, data, strength=strength)


def minimiser(build, solver="pdrq1", niter=1500):
    return build().solve(solver=solver, niter=niter, tol=0).image.data
