import numpy as np
import odl
import pytest
import scipy.sparse

from odl_tvmar.operators import Gradient, MatrixTransform
from odl_tvmar.operators.gradient import GradientGap, OnImage, SymmetrizedGradient
from tests.helpers import error, mismatch, noise


@pytest.mark.parametrize("shape", [(9,), (7, 5), (4, 6, 5)])
def test_gradient_equals_odls(shape):
    space = odl.uniform_discr([0] * len(shape), [1.3] * len(shape), shape)
    ours, theirs = Gradient(space), odl.Gradient(space, pad_mode="symmetric")
    assert error(ours(noise(space)), theirs(noise(space))) < 1e-14
    assert error(ours.adjoint(noise(ours.range)), theirs.adjoint(noise(ours.range))) < 1e-14


@pytest.mark.parametrize("nodes_on_bdry", [False, True])
def test_adjoints(nodes_on_bdry):
    space = odl.uniform_discr([0, 0], [1, 3], (7, 5), nodes_on_bdry=nodes_on_bdry)
    matrix = MatrixTransform(scipy.sparse.random(12, 35, 0.4, rng=0), space, odl.rn((3, 4), weighting=0.3), "F")
    gap = GradientGap(space)
    for operator in Gradient(space), gap, SymmetrizedGradient(space), matrix, OnImage(matrix, gap.domain):
        assert mismatch(operator) < 1e-14


def test_symmetrized_gradient_vanishes_on_rotations():
    space = odl.uniform_discr([0, 0], [1, 3], (7, 5))
    x, y = np.broadcast_arrays(*space.meshgrid)
    operator = SymmetrizedGradient(space)
    for field, expected in ([-y, x], [0, 0, 0]), ([2 * x + y, x], [2, 0, 2**0.5]):
        result = operator(operator.domain.element([x * 0, [part / 7 for part in field]]))
        np.testing.assert_allclose([part.data[2, 2] for part in result], expected, atol=1e-12)
