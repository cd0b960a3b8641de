import cvxpy
import numpy as np
import odl
import pytest

from odl_tvmar.functionals import DriftingFit
from tests.helpers import error, noise

SPACE = odl.uniform_discr([0, 0], [1, 3], (19, 12))
DATA, POINT = noise(SPACE, 1).data, noise(SPACE, 2)
RANDOM = np.random.default_rng(0)
WEIGHTS, REACH = (
    RANDOM.uniform(0.2, 2, SPACE.shape) * (RANDOM.random(SPACE.shape) > 0.3),
    RANDOM.uniform(1, 4, SPACE.shape),
)
IS_BOUNDED = (WEIGHTS == 0) & (RANDOM.random(SPACE.shape) > 0.5)
TERM = DriftingFit(SPACE, DATA, WEIGHTS, REACH, np.where(IS_BOUNDED, 0.2, -np.inf), leak=0.05)


@pytest.mark.parametrize("sigma", [0.3, 4.0])
def test_value_and_proximal_against_cvxpy(sigma):
    z, e = cvxpy.Variable(SPACE.shape), cvxpy.Variable(SPACE.shape)
    squares = [
        cvxpy.multiply(WEIGHTS**0.5, z + e - DATA),
        cvxpy.multiply(REACH[:, :-1], cvxpy.diff(e, axis=1)),
        0.05**0.5 * e,
    ]
    value = sum(map(cvxpy.sum_squares, squares)) / 2
    cvxpy.Problem(cvxpy.Minimize(sigma * value + cvxpy.sum_squares(z - POINT.data) / 2), [z[IS_BOUNDED] >= 0.2]).solve()
    found = TERM.proximal(sigma)(POINT)
    assert error(found, z.value) < 1e-4 and error(TERM.drift(found), e.value) < 1e-4
    assert TERM(found) == pytest.approx(SPACE.cell_volume * value.value, rel=1e-4)


def test_each_row_of_a_panel_drifts_on_its_own():
    def stacked(array):
        return np.stack([array[::-1], array, 2 * array], axis=2)

    term = DriftingFit(odl.rn((*SPACE.shape, 3)), stacked(DATA), stacked(WEIGHTS), stacked(REACH), leak=0.05)
    drift = term.drift(stacked(POINT.data))
    assert error(drift[..., 1], TERM.drift(POINT)) < 1e-12 and error(drift[::-1, :, 0], drift[..., 1]) < 1e-12


def test_conjugate_by_moreau_and_fenchel():
    z, y = TERM.proximal(0.5)(POINT), POINT / 0.5
    TERM.convex_conj.proximal(2.0)(y, out=y)
    assert error(z + 0.5 * y, POINT) < 1e-12
    assert TERM(z) + TERM.convex_conj(y) == pytest.approx(z.inner(y), rel=1e-9)
    assert TERM.convex_conj(SPACE.one()) == TERM(0 * POINT) == np.inf
