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
    "tgv with all": {"regularizer": "tgv", "trace": TRACE, "bound": 6.0, "nonnegative": True},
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


@functools.cache
def optimum(name):
    objective, constraints = objective_and_constraints(cp.Variable(N * N), MODELS[name])
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")


def assert_optimal(image, name):
    objective, constraints = objective_and_constraints(cp.Constant(image.data.ravel()), MODELS[name])
    value = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    assert value == pytest.approx(optimum(name), rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-4 * CLEAN.max() for constraint in constraints)
    return value


@pytest.mark.parametrize("solver", ["pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock"])
@pytest.mark.parametrize("name", MODELS)
def test_reaches_the_optimum(name, solver):
    model = MODELS[name]
    if solver == "pdrq2" and "bound" in model:
        with pytest.raises(ValueError, match="use pdrq1"):
            reconstruct(RADON, data_of(model), lam=LAM, solver=solver, **model)
        return
    result = reconstruct(
        RADON, data_of(model), lam=LAM, solver=solver, niter=20000, tol=1e-5 if "bound" in model else 1e-4, **model
    )
    print(name, solver, result.niter)
    assert result.history.objective[-1] == pytest.approx(assert_optimal(result.image, name), rel=1e-4)


@pytest.mark.parametrize("solver", ["pdrq1", "pdrq2", "pdrq3", "admm"])
@pytest.mark.parametrize("preconditioner", ["richardson", "inverse_norm", "impulse_response", "circulant"])
def test_every_preconditioner_in_every_solver(preconditioner, solver):
    result = reconstruct(RADON, NOISY, lam=LAM, solver=solver, preconditioner=preconditioner, niter=3000, tol=1e-4)
    print(preconditioner, solver, result.niter)
    assert_optimal(result.image, "plain")


@pytest.mark.parametrize("cg_steps", [1, 3])
def test_admm_with_other_numbers_of_steps(cg_steps):
    result = reconstruct(
        RADON, NOISY, lam=LAM, solver="admm", cg_steps=cg_steps, niter=5000, tol=1e-5, **MODELS["scalar bound"]
    )
    assert_optimal(result.image, "scalar bound")


@pytest.mark.parametrize("solver", ["pdhg", "douglas_rachford_pd", "admm_linearized"])
@pytest.mark.parametrize("name", ["nonnegative bound", "tgv"])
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
    if solver == "pdhg":
        odl.solvers.pdhg(x, f, g, L, 700, tau=0.2, sigma=0.1)
    elif solver == "admm_linearized":
        odl.solvers.admm_linearized(x, f, g, L, tau=0.2, sigma=10.0, niter=700)
    else:
        odl.solvers.douglas_rachford_pd(x, f, [fit, penalty], [radon, penalty.operator], 700, tau=0.3, sigma=[0.2, 0.1])
    assert_optimal(x[0] if name == "tgv" else x, name)
