import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odl.applications import tomo

import odl_tvmar
from odl_tvmar import FilteredBackProjection, RadonTransform
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation.ellipses import draw_ellipses, project_ellipses
from odl_tvmar.simulation.phantoms import shepp_logan
from tests.helpers import blob, blob_integrals, error, fan, mismatch, noise, parallel, square

GRIDS = {
    "square": ([-1, -1], [1, 1], (64, 64)),
    "odd": ([-1, -1], [1, 1], (63, 65)),
    "rectangular pixels": ([-1, -1], [1, 1], (96, 48)),
    "off-centre": ([-0.6, -1.2], [1.4, 0.8], (64, 64)),
}
GEOMETRIES = {
    "even": parallel(24, 96),
    "any angles, offset": parallel(np.array([-2, 0, 0.01, np.pi / 4, np.pi / 2, np.pi, 4.0, 9.0]), 96, shift=0.27),
    "narrow": parallel(9, 15, half=0.3, shift=0.1),
    "coarse bins": parallel(24, 32),
    "fine bins": parallel(24, 288),
    "flat fan": fan(24, 96, shift=0.1),
    "curved fan": fan(24, 96, curved=True),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-13)])
@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("grid", GRIDS)
def test_matches_analytic_integrals_and_is_adjoint(grid, geometry, dtype, tolerance):
    space, geometry = odl.uniform_discr(*GRIDS[grid], dtype=dtype), GEOMETRIES[geometry]
    radon, expected = RadonTransform(space, geometry, interpolation="fourier"), blob_integrals(geometry)
    assert abs(radon(blob(space)).data - expected).max() < 0.01 * expected.max()
    assert mismatch(radon) < tolerance


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(shape=st.tuples(st.integers(1, 70), st.integers(1, 70)), bins=st.integers(1, 90), seed=st.integers(0, 10**6))
def test_any_geometry_is_adjoint(shape, bins, seed):
    rng = np.random.default_rng(seed)
    space = odl.uniform_discr(rng.uniform(-1.5, -0.5, 2), rng.uniform(0.5, 1.5, 2), shape)
    angles, start = odl.nonuniform_partition(np.sort(rng.uniform(-3, 7, 5))), rng.uniform(-3, 1)
    geometry = tomo.Parallel2dGeometry(angles, odl.uniform_partition(start, start + rng.uniform(0.5, 5), bins))
    radon = RadonTransform(space, geometry, interpolation="fourier")
    u, v = noise(space), noise(radon.range, 1)
    assert radon(u).inner(v) == pytest.approx(u.inner(radon.adjoint(v)), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("geometry", [parallel(300, 384), fan(300, 384)], ids=["parallel", "fan"])
def test_sharp_edges_are_as_right_as_josephs_with_any_threads(geometry):
    space = square(256)
    image, exact = draw_ellipses(shepp_logan(space), space), project_ellipses(shepp_logan(space), geometry)
    fourier, joseph = (RadonTransform(space, geometry, interpolation=name) for name in ("fourier", "joseph"))
    assert error(fourier(image), exact) < 1.15 * error(joseph(image), exact)
    assert error(FilteredBackProjection(fourier)(exact), image) < 0.13
    results = []
    try:
        for count in 1, 3:
            odl_tvmar.set_num_threads(count)
            results.append(fourier.adjoint(fourier(image)).data)
    finally:
        odl_tvmar.set_num_threads(None)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    ("size", "views", "expected"), [(512, 720, "fourier"), (512, 30, "joseph"), (64, 720, "joseph")]
)
def test_a_scan_picks_the_faster_one(size, views, expected):
    scan = Scan(np.zeros((views, size)), ScanGeometry(np.arange(views) * np.pi / views, size))
    assert scan.operator(impl="cpu").interpolation == expected
    assert RadonTransform(square(size), parallel(views, size)).interpolation == "joseph"


@pytest.mark.parametrize("beam", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("centre", [9.3, 88.0])
def test_fbp_weights_an_offset_detector(beam, centre):
    distances = (0, 0) if beam == "parallel" else (6, 6)
    rays = ScanGeometry(np.arange(360) * np.pi / 180, 100, 1 / 48, centre, beam, *distances)
    radon = RadonTransform(square(96), rays.to_odl())
    assert error(FilteredBackProjection(radon)(blob_integrals(radon.geometry)), blob(radon.domain)) < 0.02
