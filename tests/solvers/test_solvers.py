import cvxpy as cp
import numpy as np
import odl
import pytest
import scipy.linalg

from odl_tvmar import RadonTransform, reconstruct, solvers
from odl_tvmar.functionals import DataFit, IsotropicTV, NonNegativity
from odl_tvmar.operators import MatrixTransform
from odl_tvmar.preconditioners import CosineTransform
from tests.helpers import error, noise, parallel, square

NAMES = ["chambolle_pock", "pdr", "pdrq", "pdrq1", "pdrq2", "pdrq3", "admm"]
SPACE = square(12, 6.0, "float64")
RADON = RadonTransform(SPACE, parallel(12, 18, 9.0))
DATA = RADON(odl.phantom.cuboid(SPACE)) + 0.1 * noise(RADON.range)


def solve(name, niter, x=None, radon=RADON, f=None, **options):
    x, tv = SPACE.zero() if x is None else x, IsotropicTV(SPACE, 0.5)
    return x, getattr(solvers, name)(x, f, [DataFit(RADON.range, DATA), tv], [radon, tv.operator], niter, **options)


@pytest.mark.parametrize("name", NAMES)
def test_deblurs_with_odls_own_functionals(name):
    space = odl.uniform_discr(0, 12, 24)
    matrix = scipy.linalg.toeplitz([0.4, 0.2, 0.1] + [0] * 21)
    blurred = matrix @ np.repeat([0.0, 2, -0.3, 1], 6) + 0.05 * noise(space).data
    u = cp.Variable(24)
    objective = 0.5 * 0.5 * cp.sum_squares(matrix @ u - blurred) + 0.05 * cp.tv(u)
    best = cp.Problem(cp.Minimize(objective), [u >= 0]).solve(solver="CLARABEL")

    gradient = odl.Gradient(space, pad_mode="symmetric")
    fit = 0.5 * odl.functionals.L2NormSquared(space).translated(space.element(blurred))
    g = odl.functionals.SeparableSum(fit, 0.05 * odl.functionals.GroupL1Norm(gradient.range))
    x, L = space.zero(), odl.BroadcastOperator(MatrixTransform(matrix, space, space), gradient)
    run = getattr(solvers, name)(x, odl.functionals.IndicatorNonnegativity(space), g, L, 1000, tol=1e-5)
    assert run.stop_reason == "converged"
    assert g(L(x)) == pytest.approx(best, rel=1e-4)
    assert x.data.min() > -1e-4


@pytest.mark.parametrize("S", [0.5, np.array([0.5, 1.0, 0.2, 2.0])], ids=["scalar", "pointwise"])
@pytest.mark.parametrize("mu", [1.0, 2.5])
def test_general_pdrq_with_every_term(mu, S):
    rng, primal, dual = np.random.default_rng(1), odl.rn(5), odl.rn(4)
    root, K, f, g = rng.normal(size=(5, 5)), rng.normal(size=(4, 5)), 3 * rng.normal(size=5), rng.normal(size=4)
    u, z = cp.Variable(5), cp.Variable(4)
    # Adding to a conjugate is an infimal convolution with the function itself.
    G = cp.norm1(z) + 0.5 * cp.sum(cp.multiply(1 / S, (K @ u - g - z) ** 2))
    cp.Problem(cp.Minimize(0.5 * cp.sum_squares(root @ u) + f @ u + G), [u >= 0]).solve(solver="CLARABEL")
    x, factor = primal.zero(), S if np.isscalar(S) else dual.element(S)
    terms = {"Q": odl.MatrixOperator(root.T @ root), "f_linear": f, "S": factor, "g_linear": g, "mu": mu}
    solvers.pdrq(x, NonNegativity(primal), odl.functionals.L1Norm(dual), odl.MatrixOperator(K), 2000, tol=1e-7, **terms)
    assert error(x, u.value) < 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_resuming_equals_running_through(name):
    whole, through = solve(name, 12, f=NonNegativity(SPACE))
    x, run = solve(name, np.int64(5), f=NonNegativity(SPACE))
    assert solve(name, 7, x, resume=run)[1] is run
    np.testing.assert_array_equal(x.data, whole.data)
    assert run.history.objective == through.history.objective
    assert all(len(column) == 12 for column in vars(run.history).values())


@pytest.mark.parametrize("name", ["pdrq1", "admm", "chambolle_pock"])
def test_resuming_notices_a_changed_x(name):
    expected = solve(name, 2000, tol=1e-4)[0]
    x, run = solve(name, 5)
    x.data[:] = 3
    solve(name, 2000, x, resume=run, tol=1e-4)
    assert error(x, expected) < 3e-3


class Counted(odl.Operator):
    def __init__(self, operator, calls, key="forward"):
        super().__init__(operator.domain, operator.range, linear=True)
        self.operator, self.calls, self.key = operator, calls, key

    def _call(self, x):
        self.calls.append(self.key)
        return self.operator(x)

    @property
    def adjoint(self):
        return Counted(self.operator.adjoint, self.calls, "adjoint")


@pytest.mark.parametrize(("name", "each"), [(name, 2 if name == "admm" else 1) for name in NAMES])
def test_operator_applications_per_iteration(name, each):
    calls = []
    x, run = solve(name, 0, radon=Counted(RADON, calls))
    calls.clear()
    solve(name, 10, x, resume=run)
    assert calls.count("forward") == calls.count("adjoint") == 10 * each


@pytest.mark.parametrize("name", ["pdrq1", "pdrq3", "admm"])
@pytest.mark.parametrize("sigma", [1e-9, 1e9, [0.3, 1e-9], [1e-9, 3.0]], ids=str)
def test_extreme_steps_are_not_reported_as_converged(name, sigma):
    x, run = solve(name, 150, sigma=sigma, tol=3e-3)
    assert run.stop_reason == "iteration limit"


def test_tiny_primal_steps_are_not_reported_as_converged():
    assert solve("chambolle_pock", 100, tau=1e-12, sigma=1e-3, tol=3e-3)[1].stop_reason == "iteration limit"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("chambolle_pock", {"tau": 1.0, "sigma": 1.0}, "convergence condition"),
        ("pdrq1", {"preconditioner": odl.IdentityOperator(SPACE)}, "convergence condition"),
        ("pdrq1", {"relaxation": 2.0}, "below 2"),
        ("pdrq1", {"sigma": [1.0]}, "2 blocks"),
        ("pdrq1", {"sigma": -1.0}, "sigma"),
        ("pdrq1", {"preconditioner": "dtc"}, "did you mean 'dct'"),
        ("pdrq", {"mu": 0.5}, "at least 1"),
        ("admm", {"cg_steps": 0}, "cg_steps"),
    ],
)
def test_bad_parameters_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        solve(name, 1, **options)


def test_a_callback_sees_x_and_can_stop_the_run():
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 3:
            raise StopIteration

    x, run = solve("pdrq1", 10, callback=callback)
    assert (run.stop_reason, len(run.history), seen[0] is x) == ("callback", 3, True)


def test_nan_is_an_error():
    with pytest.raises(FloatingPointError, match="iteration 1"):
        solve("pdrq1", 3, x=SPACE.element(np.full(SPACE.shape, np.nan)))


def test_a_preconditioner_that_is_too_bold_is_reined_in():
    radon = RadonTransform(square(32, 16), parallel(40, 48, 24))
    data = radon(odl.phantom.shepp_logan(radon.domain, modified=True))
    bold, sound = (
        reconstruct(radon, data, lam=1, niter=400, tol=0, preconditioner=lambda T, k=k: k * CosineTransform(T))
        for k in (5.0, 1.0)
    )
    assert error(bold.image, sound.image) < 0.01
