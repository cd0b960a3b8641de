"""With its defaults, a solver ends near the minimiser, or says that it did not."""

from dataclasses import replace

import numpy as np
import odl
import pytest
import scipy.linalg
import scipy.ndimage

from odl_tvmar import Model, RadonTransform, build_model, reconstruct
from odl_tvmar.functionals import DataFit, Denoiser, IsotropicTV
from odl_tvmar.preconditioners import CosineTransform, NormalOperator
from tests.cones import BALLS, ball_scan
from tests.helpers import blob, dense, error, fan, noise, parallel, square
from tests.reconstruction.problems import minimiser, random_model
from tests.test_alignment import circle

LONG = [pytest.param(seed, marks=pytest.mark.slow) for seed in (100, 101, *range(104, 120))]


@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize("seed", [103, *LONG])
def test_converged_means_within_two_per_cent(seed):
    name, build = random_model(seed)
    is_volume = build().space.ndim == 3
    by_pdrq = minimiser(build, "pdrq1", 500 if is_volume else 4000)
    for solver in ["auto", "pdrq2", "pdrq3", "admm", "chambolle_pock"][: 2 if is_volume else None]:
        result = build().solve(solver=solver)
        best = by_pdrq
        if result.parameters["solver"] == "pdrq1":
            best = minimiser(build, "admm", 2000) if result.stop_reason == "converged" else best
        assert result.stop_reason == "iteration limit" or error(result.image, best) < 0.02, (name, solver)


@pytest.mark.parametrize("geometry", [parallel(12, 6, half=1), parallel(12, 7, half=1), fan(9, 6), parallel(3, 30)])
def test_the_default_preconditioner_dominates_where_rays_miss_pixels(geometry):
    radon = RadonTransform(square(24, dtype="float64"), geometry)
    normal = NormalOperator([(1.0, radon), (1e-4, odl.Gradient(radon.domain, pad_mode="symmetric"))])
    assert scipy.linalg.eigvals(dense(CosineTransform(normal)) @ dense(normal)).real.max() <= 1


def test_subsets_follow_the_norm_of_the_regularisers_operator():
    model = build_model(ball_scan(30, 16, BALLS, noise=0.02))
    expected = model.solve(solver="pdrq1", niter=200, tol=0).image
    variation = IsotropicTV(model.space, model.lam / 30)
    model.regularizer, model.lam = (variation, 30 * variation.operator), 1.0
    assert error(model.solve(solver="spdhg", niter=80, tol=0).image, expected) < 0.02


RADON = RadonTransform(square(24), parallel(30, 36))
DATA = RADON(blob(RADON.domain)) + 0.005 * noise(RADON.range)


def test_a_denoiser_that_amplifies_is_named():
    sharpen = Denoiser(RADON.domain, lambda image, sigma: 3 * image - 2 * scipy.ndimage.gaussian_filter(image, 1))
    with pytest.raises(FloatingPointError, match="the denoiser made pdrq1 diverge"):
        reconstruct(RADON, DATA, regularizer=sharpen, niter=60)


def test_a_separable_sum_keeps_its_lam():
    identity = odl.IdentityOperator(RADON.domain)
    squares = odl.functionals.L2NormSquared(RADON.domain)
    both = odl.functionals.SeparableSum(squares, squares), odl.BroadcastOperator(identity, identity)
    split, joined = (
        reconstruct(RADON, DATA, regularizer=pair, lam=lam, tol=1e-4).image
        for pair, lam in [(both, 0.05), ((squares, identity), 0.1)]
    )
    assert error(split, joined) < 1e-3


@pytest.mark.parametrize("factor", [0.5, 20])
def test_any_functional_is_a_data_term(factor):
    theirs = factor * odl.functionals.L2NormSquared(RADON.range).translated(DATA)
    expected = Model([RADON], [DataFit(RADON.range, DATA, weights=2 * factor)], lam=1e-3 * factor).solve().image
    assert error(Model([RADON], [theirs], lam=1e-3 * factor).solve().image, expected) < 0.02


def test_the_operator_may_be_replaced_by_one_with_fewer_views():
    model = build_model(RADON, DATA)
    model.operators = [fewer := RADON.for_views(slice(None, None, 2))]
    with pytest.raises(ValueError, match="functional on its operator's range"):
        model.solve()
    model.data_terms = [DataFit(fewer.range, DATA.data[::2])]
    assert error(model.solve().image, reconstruct(fewer, DATA.data[::2], lam=model.lam).image) < 0.02


def test_an_extension_of_several_scans_is_refused():
    with pytest.raises(TypeError, match="`extend` needs one"):
        reconstruct(odl.BroadcastOperator(RADON, RADON), [DATA, DATA], extend=1)


@pytest.mark.slow
def test_what_no_usable_ray_meets_is_named_and_does_not_keep_the_solver_going():
    """A rod runs out of a round field."""
    rod = [(0.05, (0, 0, z), 4) for z in range(0, 24, 2)]
    scan = ball_scan(60, 64, rod, noise=0.001)
    values = scan.projections()
    values[:, np.hypot(*(np.indices((64, 64)) - 31.5)) > 26] = np.nan
    result = reconstruct(scan.changed(np.moveaxis(values, 2, 0)), niter=150)
    assert result.stop_reason == "converged"
    assert any("no usable ray meets" in note for note in result.notes)


@pytest.mark.slow
def test_a_flat_end_does_not_keep_the_solver_going_on_a_small_grid():
    """Only TV places that face, and on the fine grid alone it takes many passes."""
    space = odl.uniform_discr([-32, -32, -16], [32, 32, 16], (64, 64, 32), "float32")
    x, y, z = space.meshgrid
    vectors = circle(np.radians(np.arange(0, 360, 2)), 40).with_detector((72, 40), (-12, 0))
    radon = RadonTransform(space, replace(vectors, sources=3 * vectors.sources, centres=3 * vectors.centres))
    puck = space.element(0.02 * ((np.hypot(x, y) < 26) & (np.abs(z) < 12)))
    result = reconstruct(radon, radon(puck) + 0.005 * noise(radon.range))
    assert result.stop_reason == "converged" and result.niter < 20 and error(result.image, puck) < 0.05
