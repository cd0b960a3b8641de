"""Every valid pair of solver and model against CVXPY, in weighted spaces."""

import functools

import cvxpy as cp
import numpy as np
import odl
import pytest

from odl_tvmar import RadonTransform, reconstruct
from odl_tvmar.functionals import DataFit, IsotropicTV, NonNegativity, SecondOrderTGV
from tests.helpers import dense, parallel, square

N = 10
SPACE = square(N, 2.5, "float64")
RADON = RadonTransform(SPACE, parallel(14, 14, 3.5))
MATRIX = dense(RADON)
PIXEL, RAY, SIDE = SPACE.cell_volume, RADON.range.weighting.const, SPACE.cell_sides[0]
LAM = 0.1

rng = np.random.default_rng(0)
TRUTH = np.zeros((N, N))
TRUTH[1:9, 2:8] = np.linspace(0.6, 1.4, 6)
TRUTH[4:6, 4:6] = 4
CLEAN = RADON(TRUTH).data
NOISY = CLEAN + 0.15 * rng.normal(size=CLEAN.shape)
TRACE = CLEAN > 5.5
# Few views leave TV something to decide.
FEW = (np.arange(14) % 7 == 2)[:, None] * (RADON(SPACE.one()).data > 2)
MODELS = {
    "plain": {},
    "weighted": {"weights": rng.uniform(0.2, 3, CLEAN.shape)},
    "ignored": {"trace": TRACE},
    "scalar bound": {"trace": TRACE, "bound": 6.0},
    "bound per ray": {"trace": TRACE, "bound": 1.05 * CLEAN, "weights": rng.uniform(0.5, 2, CLEAN.shape)},
    "everywhere": {"trace": TRACE, "bound": 1.05 * CLEAN, "fit": "everywhere"},
    "exact": {"trace": TRACE, "bound": 5.5, "fit": "exact", "weights": FEW},
    "weighted tv": {"tv_weights": rng.uniform(0, 2, (N, N)) * (TRUTH < 2)},
    "nonnegative": {"nonnegative": True},
    "nonnegative bound": {"nonnegative": True, "trace": TRACE, "bound": 6.0},
    "tgv": {"regularizer": "tgv"},
    "tgv with all": {"regularizer": "tgv", "trace": TRACE, "bound": CLEAN, "nonnegative": True},
}
STEP = (np.eye(N, k=1) - np.diag([1] * (N - 1) + [0])) / SIDE
DX, DY = np.kron(STEP, np.eye(N)), np.kron(np.eye(N), STEP)


def data_of(model):
    return CLEAN if model.get("fit") == "exact" else NOISY


def objective_and_constraints(u, model):
    data, trace = data_of(model).ravel(), model.get("trace", np.zeros_like(TRACE)).ravel()
    weights = np.ravel(model.get("weights", np.ones_like(data))) * (1 if model.get("fit") == "everywhere" else ~trace)
    z, constraints = MATRIX @ u, []
    if "bound" in model:
        constraints.append(z[trace] >= np.broadcast_to(model["bound"], CLEAN.shape).ravel()[trace])
    if model.get("nonnegative"):
        constraints.append(u >= 0)
    fit = RAY / 2 * weights @ cp.square(z - data)
    if model.get("fit") == "exact":
        fit, constraints = 0, [*constraints, z[weights > 0] == data[weights > 0]]

    def lengths(*parts):
        return np.ravel(model.get("tv_weights", np.ones(N * N))) @ cp.norm(cp.vstack(parts), axis=0)

    penalty = lengths(DX @ u, DY @ u)
    if model.get("regularizer") == "tgv":
        a, b = cp.Variable(N * N), cp.Variable(N * N)
        shear = (DY @ a + DX @ b) / 2
        penalty = lengths(DX @ u - a, DY @ u - b) + 2 * SIDE * lengths(DX @ a, shear, shear, DY @ b)
    return fit + LAM * PIXEL * penalty, constraints


def least_value(model):
    objective, constraints = objective_and_constraints(cp.Variable(N * N), model)
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


@functools.cache
def optimum(name):
    return least_value(MODELS[name])


def assert_optimal(image, name):
    objective, constraints = objective_and_constraints(cp.Constant(image.data.ravel()), MODELS[name])
    value = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert value == pytest.approx(optimum(name), rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-4 * CLEAN.max() for constraint in constraints)
    return value


def solve(model, **options):
    """The default solver runs with its automatic steps. A larger data step saves the others time on a bound."""
    options |= {"lam": LAM, **model}
    is_bounded_tv = "bound" in model and model.get("fit") != "exact" and "regularizer" not in model
    if is_bounded_tv and options["solver"] != "pdrq1":
        data_step, gradient_step = reconstruct(RADON, NOISY, niter=0, **options).parameters["steps"]
        options["steps"] = 6 * data_step, gradient_step / 2
    tol = (3e-4 if model.get("fit") == "exact" else 7e-5) if "bound" in model else 2e-4
    result = reconstruct(RADON, data_of(model), niter=5000, tol=tol, **options)
    assert result.stop_reason == "converged"
    return result


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if "bound" in model])
def test_each_bound_is_active(name):
    unbounded = {key: value for key, value in MODELS[name].items() if key != "bound"}
    assert least_value(unbounded) < 0.999 * optimum(name)


@pytest.mark.parametrize("solver", ["pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock"])
@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.slow) if "tgv" in n else n for n in MODELS])
def test_reaches_the_optimum(name, solver):
    model = MODELS[name]
    if solver == "pdrq2" and "bound" in model:
        with pytest.raises(ValueError, match="use pdrq1"):
            reconstruct(RADON, data_of(model), lam=LAM, solver=solver, **model)
        return
    result = solve(model, solver=solver)
    assert result.history.objective[-1] == pytest.approx(assert_optimal(result.image, name), rel=1e-4)


@pytest.mark.parametrize("solver", ["pdrq1", "pdrq2", "pdrq3", "admm"])
@pytest.mark.parametrize("preconditioner", ["richardson", "inverse_norm", "impulse_response", "circulant"])
def test_every_preconditioner_in_every_solver(preconditioner, solver):
    assert_optimal(solve({}, solver=solver, preconditioner=preconditioner).image, "plain")


@pytest.mark.parametrize("cg_steps", [1, 3])
def test_admm_with_other_numbers_of_steps(cg_steps):
    assert_optimal(solve(MODELS["scalar bound"], solver="admm", cg_steps=cg_steps).image, "scalar bound")


@pytest.mark.parametrize("solver", ["pdhg", "douglas_rachford_pd", "admm_linearized"])
@pytest.mark.parametrize("name", ["nonnegative bound", "tgv"])
@pytest.mark.slow
def test_our_functionals_in_odls_solvers(name, solver):
    if name == "tgv":
        penalty = SecondOrderTGV(SPACE, LAM)
        pairs = penalty.operator.domain
        f, fit, radon = (
            odl.functionals.ZeroFunctional(pairs),
            DataFit(RADON.range, NOISY),
            RADON @ odl.ComponentProjection(pairs, 0),
        )
    else:
        penalty = IsotropicTV(SPACE, LAM)
        f, fit, radon = NonNegativity(SPACE), DataFit(RADON.range, NOISY, trace=TRACE, bound=6.0), RADON
    x, g, L = (
        f.domain.zero(),
        odl.functionals.SeparableSum(fit, penalty),
        odl.BroadcastOperator(radon, penalty.operator),
    )
    tau, sigma = (0.07, 0.1) if name == "tgv" else (0.04, 0.7)
    if solver == "pdhg":
        odl.solvers.pdhg(x, f, g, L, 450, tau=tau, sigma=sigma)
    elif solver == "admm_linearized":
        odl.solvers.admm_linearized(x, f, g, L, tau=tau, sigma=1 / sigma, niter=450)
    else:
        odl.solvers.douglas_rachford_pd(x, f, g.functionals, L.operators, 350, tau=2 * tau, sigma=[1.5 * sigma] * 2)
    assert_optimal(x[0] if name == "tgv" else x, name)
