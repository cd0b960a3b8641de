"""The stochastic solver, against CVXPY and against PDRQ."""

import cvxpy
import numpy as np
import odl
import pytest
import scipy.fft
from odl.applications import tomo

from odl_tvmar import RadonTransform, build_model, reconstruct, solvers
from odl_tvmar.functionals import DataFit, DriftingFit, IsotropicTV, NonNegativity
from odl_tvmar.functionals.compact_dual import CompactDual
from odl_tvmar.functionals.on_views import OnViews
from odl_tvmar.operators.kernels.products import times
from odl_tvmar.preconditioners import LowCut
from tests.cones import TRAJECTORIES, ball_scan, box
from tests.helpers import dense, error, noise, parallel, square

SPACE = square(8, dtype="float64")
RADON = RadonTransform(SPACE, parallel(12, 12))
DATA = (RADON(odl.phantom.cuboid(SPACE)) + 0.05 * noise(RADON.range)).data
TRACE = DATA > 1.1
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, DATA.shape)
RADII = np.random.default_rng(1).uniform(0.5, 2, SPACE.shape)
LAM, BOUND = 0.01, 1.2


def in_subsets(term, count=3):
    groups = [np.arange(first, len(DATA), count) for first in range(count)]
    parts = [RADON.for_views(views) for views in groups]
    return [OnViews(term, views, part.range) for views, part in zip(groups, parts, strict=True)], parts


def optimum(nonnegative):
    u = cvxpy.Variable(SPACE.size, nonneg=nonnegative)
    rays = dense(RADON) @ u
    slopes = cvxpy.reshape(dense(IsotropicTV(SPACE).operator) @ u, (2, SPACE.size), order="C")
    squares = RADON.range.cell_volume / 2 * (WEIGHTS * ~TRACE).ravel() @ cvxpy.square(rays - DATA.ravel())
    variation = LAM * SPACE.cell_volume * RADII.ravel() @ cvxpy.norm(slopes, axis=0)
    value = cvxpy.Problem(cvxpy.Minimize(squares + variation), [rays[TRACE.ravel()] >= BOUND]).solve()
    return u.value, value


@pytest.mark.parametrize("kind", ["plain", "low cut", "nonnegative", "unfused"])
def test_the_minimiser_is_cvxpys(kind):
    g, L = in_subsets(DataFit(RADON.range, DATA, weights=WEIGHTS, trace=TRACE, bound=BOUND))
    tv = IsotropicTV(SPACE, LAM, RADII)
    f = NonNegativity(SPACE) if kind == "nonnegative" else None
    inside = 1.0 * tv.operator if kind == "unfused" else tv.operator
    options = {
        "subsets": 3,
        "sigma": [0.5] * 3 + [0.01],
        "preconditioner": LowCut(SPACE, 3) if kind == "low cut" else None,
    }
    x = SPACE.zero()
    run = solvers.spdhg(x, f, [*g, tv], [*L, inside], 1500, tol=2e-4, **options)
    best, value = optimum(f is not None)
    assert run.stop_reason == "converged" and error(x, best) < 3e-3
    assert run.history.objective[-1] == pytest.approx(value, rel=5e-3)


def test_hubers_form_and_a_drifting_fit_agree_with_pdrq():
    fit = DriftingFit(RADON.range, DATA, WEIGHTS * ~TRACE, 3, np.where(TRACE, BOUND, -np.inf), leak=0.1)
    tv = IsotropicTV(SPACE, LAM, RADII, huber=0.3)
    g, L = in_subsets(fit)
    x, expected = SPACE.zero(), SPACE.zero()
    solvers.spdhg(x, None, [*g, tv], [*L, tv.operator], 400, subsets=3, sigma=[0.3] * 3 + [0.01])
    solvers.pdrq1(expected, None, [fit, tv], [RADON, tv.operator], 400, sigma=[0.3, 0.01])
    assert error(x, expected) < 3e-3


def test_a_resumed_run_is_an_unbroken_one_and_too_large_a_step_is_cut():
    g, L = in_subsets(DataFit(RADON.range, DATA))
    whole, parts, wild = SPACE.zero(), SPACE.zero(), SPACE.zero()
    tau = solvers.spdhg(whole, None, g, L, 6).parameters["tau"]
    solvers.spdhg(parts, None, g, L, 4, resume=solvers.spdhg(parts, None, g, L, 2))
    np.testing.assert_array_equal(whole.data, parts.data)
    run = solvers.spdhg(wild, None, g, L, 400, tau=3 * tau)
    assert run.parameters["tau"] < 3 * tau and error(RADON(wild), DATA) < 0.1


def test_bad_options_are_refused():
    g, L = in_subsets(DataFit(RADON.range, DATA))
    with pytest.raises(ValueError, match="only 3 blocks"):
        solvers.spdhg(SPACE.zero(), None, g, L, 1, subsets=4)
    with pytest.raises(ValueError, match="cannot be used with a `preconditioner`"):
        solvers.spdhg(SPACE.zero(), NonNegativity(SPACE), g, L, 1, preconditioner=LowCut(SPACE, 3))
    with pytest.raises(ValueError, match="spdhg needs TV"):
        reconstruct(RADON, DATA, solver="spdhg", regularizer="tgv", lam=LAM)
    with pytest.raises(ValueError, match="24 views or more"):
        reconstruct(RADON, DATA, solver="spdhg", lam=LAM)


@pytest.mark.parametrize("shape", [(9, 300), (13, 10, 31), (2, 3, 5)])
def test_the_low_cut_is_a_ramp_under_the_dct(shape):
    space = odl.uniform_discr([0] * len(shape), shape, shape)
    x = noise(space)
    ramp = np.minimum(np.hypot(np.hypot(*np.indices(shape[:2])), 1.2) / 6.5, 1)
    expected = scipy.fft.idctn((scipy.fft.dctn(x.data, axes=(0, 1)).T * ramp.T).T, axes=(0, 1))
    np.testing.assert_allclose(LowCut(space, 6.5)(x).data, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["circle", "clinical"])
@pytest.mark.slow
def test_volumes_take_it_by_default_and_reach_pdrqs_image(name):
    if name == "circle":
        scan = ball_scan(48, 24, noise=0.01)
        radon, data = scan.operator(), scan.projections()
    else:
        radon = RadonTransform(box((24, 24, 16)), TRAJECTORIES[name](120, (40, 12)))
        data = (radon(odl.phantom.cuboid(radon.domain)) + 0.02 * noise(radon.range)).data
    kept = data.copy()
    quick = reconstruct(radon, data)
    exact, expected = (reconstruct(radon, data, solver=own, niter=80, tol=1e-5).image for own in ("spdhg", "pdrq1"))
    assert quick.parameters["solver"] == "spdhg" and quick.stop_reason == "converged" and quick.niter <= 15
    assert error(exact, expected) < 0.01 and error(quick.image, expected) < 0.06
    assert np.array_equal(data, kept) and data.flags.writeable


@pytest.mark.parametrize("shape", [(5, 7, 3), (4, 1, 6), (1, 5, 4), (9, 6), (11,)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_compact_dual_follows_the_plain_one(shape, is_weighted):
    space = odl.uniform_discr([0] * len(shape), np.multiply(shape, [1, 2, 0.5][: len(shape)]), shape)
    radii = np.random.default_rng(2).uniform(0, 2, shape) if is_weighted else None
    term = IsotropicTV(space, 0.7, radii)
    dual = CompactDual(term, space, 0.4)
    plain = term.operator.range.zero()
    for x in noise(space), 2 * noise(space) + 1:
        dual.update(x, is_measured=True)
        plain = term.convex_conj.proximal(0.4)(plain + 0.4 * term.operator(x))
    force = space.zero()
    dual.add_force(force)
    assert error(force, term.operator.adjoint(plain)) < 1e-6
    assert dual.value == pytest.approx(term(term.operator(x)))


@pytest.mark.parametrize("shape", [(3, 21, 37), (20, 9, 5)])
@pytest.mark.parametrize("axis", [0, 1])
def test_products_along_an_axis_are_numpys(shape, axis):
    generator = np.random.default_rng(3)
    source = generator.standard_normal(shape, "float32")
    matrix = generator.standard_normal((11, shape[axis]))
    expected = np.moveaxis(np.tensordot(matrix, source, (1, axis)), 0, axis)
    assert np.allclose(times(matrix, source, axis, np.ones(expected.shape, "float32")), 1 + expected, atol=1e-4)


def test_the_coarse_start_fills_in_what_the_cone_misses():
    """FDK blurs the faces of discs that lie across the axis."""
    space = odl.uniform_discr([-32, -32, -16], [32, 32, 16], (64, 64, 32), "float32")
    x, y, z = space.meshgrid
    discs = ((np.hypot(x, y) < 26) & (np.abs(np.abs(z) - 9) < 3)).astype("float32")
    panel = odl.uniform_partition([-72, -48], [72, 48], (72, 48))
    radon = RadonTransform(space, tomo.ConeBeamGeometry(odl.uniform_partition(0, 2 * np.pi, 90), panel, 120, 120))
    data = radon(discs) + 0.2 * noise(radon.range)
    model = build_model(radon, data, extend=False)
    assert error(model.start, discs) < 0.8 * error(radon.inverse("shepp-logan")(data), discs)
