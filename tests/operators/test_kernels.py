"""Each tuned kernel against the matrix built from its definition."""

from contextlib import nullcontext

import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odl.applications import tomo

from odl_tvmar import RadonTransform
from odl_tvmar.operators import VectorGeometry
from odl_tvmar.operators.grid import Grid
from odl_tvmar.operators.kernels import pixel
from odl_tvmar.operators.kernels.flat_fan import FlatFanBackProjector
from odl_tvmar.operators.planar import index_matrices
from tests.helpers import fan, noise, parallel, plain_matrix, square, values


def assert_matches_definition(space, geometry, interpolation):
    radon = RadonTransform(space, geometry, impl="cpu", interpolation=interpolation)
    matrix, tolerance = plain_matrix(space, geometry, interpolation), 3e-5 if space.dtype == "float32" else 1e-10
    u, v = noise(space), noise(radon.range, 1)
    scale = radon.range.weighting.const / space.weighting.const
    for actual, factor, x in (radon(u), matrix, u), (radon.adjoint(v), scale * matrix.T, v):
        size = max(np.max(abs(factor) @ abs(values(x))), np.max(abs(factor), initial=0), 1e-3)
        np.testing.assert_allclose(values(actual), factor @ values(x), rtol=0, atol=tolerance * size)


GEOMETRIES = {
    "parallel": parallel(19, 57),
    "fine bins": parallel(7, 170, shift=0.21),
    "coarse bins": parallel(7, 11),
    "axis-aligned": parallel(np.array([0, np.pi / 2, np.pi, 4.0]), 60),
    "flat fan": fan(13, 60, shift=0.1),
    "curved fan": fan(13, 140, curved=True),
    "coarse fan": fan(9, 9, source=1.7),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("interpolation", ["joseph", "pixel"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_kernel_matches_definition(name, interpolation, dtype):
    assert_matches_definition(square(40, dtype=dtype), GEOMETRIES[name], interpolation)


@pytest.mark.parametrize("geometry", [parallel(19, 200), fan(11, 200)], ids=["parallel", "fan"])
def test_image_of_several_blocks(geometry):
    assert_matches_definition(odl.uniform_discr([-1, -1], [1, 1], (141, 131), dtype="float32"), geometry, "joseph")


@pytest.mark.parametrize("has_fast_permutes", [False, True])
@pytest.mark.parametrize(("half_width", "bins"), [(1.5, 100), (0.7, 54), (1.5, 9)], ids=["even", "mixed", "coarse"])
def test_both_pixel_driven_kernels_on_any_processor(monkeypatch, has_fast_permutes, half_width, bins):
    monkeypatch.setattr(pixel, "HAS_FAST_PERMUTES", has_fast_permutes)
    space = odl.uniform_discr([-1, -1.05], [1, 1.05], (67, 70), dtype="float32")
    # Each run has angles of its own, since projectors are cached.
    angles = odl.uniform_partition(0.1 * has_fast_permutes, 6, 37)
    detector = odl.uniform_partition(-half_width, half_width, bins)
    assert_matches_definition(space, tomo.Parallel2dGeometry(angles, detector), "pixel")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("bins", "source"), [(30, 9), (110, 4), (170, 4), (500, 4)])
def test_the_flat_fans_back_projection_matches_definition(bins, source, dtype):
    space = odl.uniform_discr([-1, -0.8], [1, 0.8], (75, 61), dtype=dtype)
    detector = odl.uniform_partition(-2.2, 1.4, bins)
    vectors = VectorGeometry.from_odl(tomo.FanBeamGeometry(odl.uniform_partition(0, 6, 53), detector, source, 3))
    table = index_matrices(Grid.of(space), vectors).reshape(53, 6)
    sinogram, actual = np.random.default_rng(0).normal(size=(53, bins)).astype(dtype), np.empty(space.shape, dtype)
    projector = FlatFanBackProjector(table, space.shape, dtype)
    assert projector.is_clear
    projector.back(0, sinogram, actual)
    pixels, expected = np.stack([np.ones(space.shape), *np.indices(space.shape)], axis=-1), 0
    for view, line in zip(sinogram, table, strict=True):
        depth = pixels @ line[3:]
        expected += np.interp(pixels @ line[:3] / depth, np.arange(-1, bins + 1), np.pad(view, 1)) / depth**2
    np.testing.assert_allclose(actual, expected, 0, (3e-5 if dtype == "float32" else 1e-10) * np.abs(expected).max())


@pytest.mark.parametrize(
    ("half_angle", "bins", "is_taken"),
    [(1.55, 40, True), (1.59, 40, False), (3.3, 40, False), (1.1, 3, True), (1.2, 3, False)],
)
def test_a_fan_must_stay_under_half_a_turn_and_its_bins_under_an_eighth(half_angle, bins, is_taken):
    detector = odl.uniform_partition(-half_angle, half_angle, bins)
    geometry = tomo.FanBeamGeometry(odl.uniform_partition(0, 6, 5), detector, 3, 2, 5)
    with nullcontext() if is_taken else pytest.raises(ValueError, match="less than 180°"):
        RadonTransform(square(8), geometry)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 45), st.integers(1, 45)),
    bins=st.integers(1, 90),
    views=st.integers(1, 6),
    kind=st.sampled_from(["parallel", "flat", "curved"]),
    interpolation=st.sampled_from(["joseph", "pixel"]),
    seed=st.integers(0, 10**6),
)
def test_any_geometry_matches_definition(shape, bins, views, kind, interpolation, seed):
    rng = np.random.default_rng(seed)
    sides = rng.uniform(0.6, 1.6, 2) / max(shape)
    corner = rng.uniform(-0.3, 0.3, 2) - sides * shape / 2
    space = odl.uniform_discr(corner, corner + sides * shape, shape)
    angles = odl.nonuniform_partition(np.sort(rng.uniform(-3, 7, views)))
    half = rng.uniform(0.1, 1) * min(1, bins / 4) * (0.8 if kind == "curved" else 2)
    shift = rng.uniform(-0.5, 0.5) * half
    detector = odl.uniform_partition(shift - half, shift + half, bins)
    if kind == "parallel":
        geometry = tomo.Parallel2dGeometry(angles, detector, translation=rng.uniform(-0.2, 0.2, 2))
    else:
        source = 1.6 + 2.2 * sides.max() + rng.exponential(1)
        geometry = tomo.FanBeamGeometry(angles, detector, source, 2, rng.uniform(3, 6) if kind == "curved" else None)
    assert_matches_definition(space, geometry, interpolation)
