"""The stochastic solver, against CVXPY and against PDRQ."""

import cvxpy
import numpy as np
import odl
import pytest
import scipy.fft

from odl_tvmar import RadonTransform, reconstruct, solvers
from odl_tvmar.functionals import DataFit, DriftingFit, IsotropicTV, NonNegativity
from odl_tvmar.functionals.on_views import OnViews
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
