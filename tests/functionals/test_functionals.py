import cvxpy as cp
import numpy as np
import odl
import pytest

from odl_tvmar.functionals import DataFit, IsotropicTV, NonNegativity, SecondOrderTGV
from tests.helpers import error, noise, values

SPACES = {
    "weighted": odl.uniform_discr([0, 0], [1, 3], (4, 5)),
    "nodes on the boundary": odl.uniform_discr([0, 0], [1, 3], (4, 5), nodes_on_bdry=True),
}
rng = np.random.default_rng(99)
DATA, BOUND = rng.normal(size=(2, 4, 5))
WEIGHTS, TRACE = rng.uniform(0.5, 2, (4, 5)) * (rng.random((4, 5)) > 0.2), rng.random((4, 5)) > 0.6
FUNCTIONALS = {
    "least squares": lambda space: DataFit(space, DATA),
    "weighted": lambda space: DataFit(space, DATA, weights=WEIGHTS),
    "ignored": lambda space: DataFit(space, DATA, trace=TRACE),
    "scalar bound": lambda space: DataFit(space, DATA, trace=TRACE, bound=0.3),
    "bound per ray": lambda space: DataFit(space, DATA, trace=TRACE, bound=BOUND, weights=WEIGHTS),
    "everywhere": lambda space: DataFit(space, DATA, trace=TRACE, bound=BOUND, fit="everywhere"),
    "exact": lambda space: DataFit(space, DATA, trace=TRACE, bound=BOUND, fit="exact"),
    "nonnegative": NonNegativity,
    "tv": lambda space: IsotropicTV(space, 0.8),
    "weighted tv": lambda space: IsotropicTV(space, 0.8, WEIGHTS),
    "huber": lambda space: IsotropicTV(space, 0.8, WEIGHTS, huber=0.5),
    "no tv": lambda space: IsotropicTV(space, 0),
    "tgv": lambda space: SecondOrderTGV(space, 0.8, WEIGHTS),
}


@pytest.fixture(params=[(f, s) for f in FUNCTIONALS for s in SPACES], ids="-".join)
def functional(request):
    return FUNCTIONALS[request.param[0]](SPACES[request.param[1]])


@pytest.mark.parametrize("sigma", [0.3, 4.0])
def test_values_and_proximals_agree_with_each_other(functional, sigma):
    """Moreau's decomposition splits x into a point and a subgradient there, for which Fenchel-Young is an equality."""
    x, conjugate = 2.0 * noise(functional.domain), functional.convex_conj
    point, slope = functional.proximal(sigma)(x), conjugate.proximal(1 / sigma)(x / sigma)
    assert error(point + sigma * slope, x) < 1e-12
    assert functional(point) + conjugate(slope) == pytest.approx(point.inner(slope), abs=1e-10)
    for seed in range(1, 6):
        other = functional.proximal(1.0)(noise(functional.domain, seed))
        assert functional(other) + conjugate(slope) >= other.inner(slope) - 1e-10


def test_out_may_be_x(functional):
    for factory in functional.proximal, functional.convex_conj.proximal:
        x = noise(functional.domain)
        expected = factory(0.7)(x)
        factory(0.7)(x, out=x)
        np.testing.assert_array_equal(values(x), values(expected))


def test_values_equal_odls():
    space = SPACES["weighted"]
    x, tv = noise(space), IsotropicTV(space, 0.8)
    assert DataFit(space, DATA)(x) == pytest.approx(odl.functionals.L2NormSquared(space)(x - space.element(DATA)) / 2)
    assert tv(tv.operator(x)) == pytest.approx(0.8 * odl.functionals.GroupL1Norm(tv.domain)(tv.operator(x)))
    assert error(DataFit(space, DATA, weights=WEIGHTS).gradient(x), WEIGHTS * (x.data - DATA)) < 1e-14


def test_proximal_equals_cvxpys():
    x, z = noise(SPACES["weighted"]).data, cp.Variable((4, 5))
    objective = 0.7 * cp.sum(cp.multiply(WEIGHTS, (z - DATA) ** 2)) + cp.sum_squares(z - x)
    cp.Problem(cp.Minimize(objective), [z[TRACE] >= BOUND[TRACE]]).solve(solver="CLARABEL")
    term = DataFit(SPACES["weighted"], DATA, weights=WEIGHTS, trace=TRACE, bound=BOUND, fit="everywhere")
    assert error(term.proximal(0.7)(x), z.value) < 1e-5


@pytest.mark.parametrize("name", ["scalar bound", "exact", "nonnegative"])
def test_infinite_outside_their_domains(name):
    space = SPACES["weighted"]
    functional = FUNCTIONALS[name](space)
    assert functional(-9.0 * space.one()) == np.inf == functional.convex_conj(space.one())
    tv = IsotropicTV(space, 0.8)
    assert tv.convex_conj(tv.domain.one()) == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -WEIGHTS}, "negative"),
        ({"bound": 1.0}, "no `trace`"),
        ({"trace": WEIGHTS}, "boolean"),
        ({"trace": TRACE.T}, "transpose"),
        ({"trace": TRACE, "bound": np.nan}, "not finite"),
        ({"fit": "exakt"}, "did you mean 'exact'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        DataFit(SPACES["weighted"], DATA, **options)
