import numpy as np
import odl
import pytest
import scipy.linalg

from odl_tvmar import RadonTransform
from odl_tvmar.operators import Gradient
from odl_tvmar.operators.gradient import GradientGap, OnImage, SymmetrizedGradient
from odl_tvmar.preconditioners import CosineTransform, NormalOperator, Richardson
from odl_tvmar.preconditioners.spectral import PRECONDITIONERS
from tests.helpers import dense, fan, mismatch, parallel

SPACE = odl.uniform_discr([-1, -0.9], [1, 0.9], (16, 15))
GEOMETRIES = {
    "full": parallel(30, 25),
    "sparse": parallel(4, 25),
    "limited": parallel(15, 25, arc=1.0),
    "fan": fan(20, 25),
}


def system(geometry, smoothing, shift=0.0):
    return NormalOperator([(0.3, RadonTransform(SPACE, geometry)), (smoothing, Gradient(SPACE))], shift)


def eigenvalues(normal, preconditioner):
    """Return those of M⁻¹T, after checking that M is symmetric and positive definite."""
    inverse = dense(preconditioner)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-10 * abs(inverse).max())
    root = scipy.linalg.cholesky(inverse)
    return np.linalg.eigvalsh(root @ dense(normal) @ root.T)


@pytest.mark.parametrize(("smoothing", "shift"), [(1e-5, 0.0), (1e-2, 0.1)])
@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_is_self_adjoint_and_just_dominates(name, geometry, smoothing, shift):
    normal = system(GEOMETRIES[geometry], smoothing, shift)
    assert 0.85 < eigenvalues(normal, PRECONDITIONERS[name](normal)).max() <= 1


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_on_tgvs_product_space(name):
    space = odl.uniform_discr([-1, -1], [1, 1], (7, 6))
    gap = GradientGap(space)
    radon = OnImage(RadonTransform(space, parallel(9, 11)), gap.domain)
    normal = NormalOperator([(0.3, radon), (0.01, gap), (0.003, SymmetrizedGradient(space))])
    assert eigenvalues(normal, PRECONDITIONERS[name](normal)).max() <= 1


def test_cosine_transform_conditions_far_better_than_richardson():
    normal = system(GEOMETRIES["full"], 3e-4)
    assert eigenvalues(normal, CosineTransform(normal)).min() > 5 * eigenvalues(normal, Richardson(normal)).min()


def test_cosine_transform_is_exact_for_differences():
    normal = NormalOperator([(2.0, 3.0 * odl.Gradient(SPACE, pad_mode="symmetric"))], shift=0.5)
    assert np.ptp(eigenvalues(normal, CosineTransform(normal))) < 1e-8


def test_self_adjoint_with_nodes_on_the_boundary():
    space = odl.uniform_discr([-1, -1], [1, 1], (9, 8), nodes_on_bdry=True)
    assert mismatch(CosineTransform(NormalOperator([(1.0, RadonTransform(space, parallel(9, 13)))], 0.1))) < 1e-13
