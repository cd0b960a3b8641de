"""All of ``RayTransform``'s call."""

import numpy as np
import odl
import pytest
from odl.applications import tomo

from odl_tvmar import RadonTransform
from tests.helpers import error, fan, mismatch, needs_astra, noise, parallel, square


@pytest.mark.parametrize("impl", [None, "astra_cpu", "ASTRA_CUDA", "skimage"])
def test_odls_keywords_and_back_ends(impl):
    space, geometry = square(12), parallel(7, 20)
    radon = RadonTransform(vol_space=space, geometry=geometry, impl=impl, use_cache=False)
    assert error(radon(noise(space)), RadonTransform(space, geometry)(noise(space))) < 1e-5


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_spaces(dtype):
    space = square(12, dtype=dtype)
    radon, real = (RadonTransform(own, fan(7, 20)) for own in (space, space.real_space))
    a, b, generator = noise(real.domain, 1), noise(real.domain, 2), np.random.default_rng(0)
    u, v = space.element(a.data + 1j * b.data), radon.range.element(generator.normal(size=(7, 20, 2)) @ (1, 1j))
    np.testing.assert_array_equal(radon(u).data, real(a).data + 1j * real(b).data)
    assert radon(u).inner(v) == pytest.approx(u.inner(radon.adjoint(v)), rel=1e-4)


@needs_astra
@pytest.mark.filterwarnings("ignore:The 'astra_cpu' backend")
def test_a_fan_under_astras_name_is_astras_line_projector():
    space, geometry = square(40), fan(90, 200)
    ours, theirs = (kind(space, geometry, impl="astra_cpu") for kind in (RadonTransform, tomo.RayTransform))
    assert (
        ours.interpolation == "line"
        and error(ours(noise(space)), theirs(noise(space))) < 2e-3
        and mismatch(ours) < 1e-6
    )
    phantom = odl.phantom.shepp_logan(space, modified=True)
    own, peer = (error(tomo.fbp_op(radon)(radon(phantom)), phantom) for radon in (ours, theirs))
    assert own < 1.05 * peer
