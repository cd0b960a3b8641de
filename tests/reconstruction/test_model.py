"""The public model, a user's own regulariser, and a user's own operator."""

import cvxpy
import numpy as np
import odl
import pytest
import pywt
import scipy.ndimage
import scipy.sparse
from odl.applications import tomo

from odl_tvmar import FilteredBackProjection, RadonTransform, build_model, reconstruct, reduce_metal_artifacts
from odl_tvmar.functionals import Denoiser
from odl_tvmar.operators import MatrixTransform
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from tests.cones import GEOMETRIES_3D, TRAJECTORIES, ball_integrals, draw_balls
from tests.helpers import dense, error, missed, needs_astra, noise, parallel, plain_matrix, square, with_misses

SPACE = square(32, dtype="float64")
RADON = RadonTransform(SPACE, parallel(30, 48))
TRUTH = odl.phantom.cuboid(SPACE) + odl.phantom.cuboid(SPACE, (-0.2, 0), (0.3, 0.3))
DATA = RADON(TRUTH) + 0.05 * noise(RADON.range)
FBP_ERROR = error(FilteredBackProjection(RADON)(DATA), TRUTH)
GRADIENT = odl.Gradient(SPACE, pad_mode="symmetric")


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.slow
def test_odls_pdhg_finds_the_same_minimiser_of_a_changed_model(nonnegative):
    model = build_model(RADON, DATA, nonnegative=nonnegative)
    model.lam *= 2
    f, g, L = model.f, model.g, model.L
    x = model.unknown()
    odl.solvers.pdhg(x, f, g, L, 1200, tau=0.3, sigma=0.9 / 0.3 / float(L.norm(estimate=True)) ** 2 / 1.1)
    ours = reconstruct(RADON, DATA, nonnegative=nonnegative, strength=2, tol=1e-4).image
    assert error(model.image(x), ours) < 0.02 and error(model.solve(tol=1e-4).image, ours) < 1e-3
    assert error(ours, reconstruct(RADON, DATA, nonnegative=nonnegative).image) > 0.03


@pytest.mark.parametrize(
    "name, value",
    [
        ("start", TRUTH),
        ("start", TRUTH.data.tolist()),
        ("tv_weights", 1 + TRUTH.data),
        ("regularizer", odl.functionals.L1Norm),
        ("regularizer", lambda space: (odl.functionals.L1Norm(space), None)),
    ],
)
def test_an_attribute_takes_what_the_argument_of_its_name_takes(name, value):
    options = {"lam": 0.002, "extend": 4}
    model = build_model(RADON, DATA, **options)
    unchanged = model.solve(niter=3).image
    setattr(model, name, value)
    expected = build_model(RADON, DATA, **options, **{name: value}).solve(niter=3).image
    assert error(model.solve(niter=3).image, expected) < 1e-9 < 1e-3 < error(unchanged, expected)


@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_another_data_term_goes_into_the_model():
    spoilt = DATA.data + 3 * (np.random.default_rng(0).random(DATA.shape) < 0.02)
    model = build_model(RADON, spoilt, lam=0.002, weights=1)
    squares = model.solve(niter=100).image
    model.data_terms[0] = 0.05 * odl.functionals.L1Norm(RADON.range).translated(RADON.range.element(spoilt))
    assert error(model.solve(niter=200).image, TRUTH) < 0.3 * error(squares, TRUTH)


@pytest.mark.parametrize("factor", [1, 50])
def test_odls_own_tv_gets_our_lam_and_our_picture(factor):
    expected = reconstruct(RADON, DATA, tol=1e-4)
    penalty = odl.functionals.GroupL1Norm(GRADIENT.range), factor * GRADIENT
    found = reconstruct(RADON, DATA, regularizer=penalty, tol=1e-4)
    assert factor * found.parameters["lam"] == pytest.approx(expected.parameters["lam"])
    assert error(found.image, expected.image) < 2e-3


@pytest.mark.parametrize("kind", ["l1", "squares", "gradient alone"])
def test_the_minimiser_with_any_functional_is_cvxpys(kind):
    space = square(8, dtype="float64")
    radon = RadonTransform(space, parallel(6, 12))
    data = radon(odl.phantom.cuboid(space)) + 0.05 * noise(radon.range)
    inside = odl.Gradient(space) if kind == "l1" else odl.Laplacian(space)
    u = cvxpy.Variable(space.size)
    functional, value = {
        "l1": (odl.functionals.L1Norm(inside.range), cvxpy.norm1(dense(inside) @ u)),
        "squares": (odl.functionals.L2NormSquared(space), cvxpy.sum_squares(dense(inside) @ u)),
        "gradient alone": (
            odl.functionals.L2NormSquared(space) @ odl.IdentityOperator(space),
            cvxpy.sum_squares(dense(inside) @ u),
        ),
    }[kind]
    squares = radon.range.cell_volume / 2 * cvxpy.sum_squares(dense(radon) @ u - data.data.ravel())
    cvxpy.Problem(cvxpy.Minimize(squares + 1e-3 * space.cell_volume * value)).solve()
    assert (
        error(reconstruct(radon, data, lam=1e-3, regularizer=(functional, inside), niter=900, tol=1e-5).image, u.value)
        < 5e-3
    )


def test_a_denoiser_is_plugged_in():
    def shrink(image, sigma):
        coarse, *levels = pywt.swt2(image, "haar", 3, trim_approx=True)
        return pywt.iswt2(
            [coarse, *([pywt.threshold(d, 2.5 * sigma, "garrote") for d in each] for each in levels)], "haar"
        )

    result = reconstruct(RADON, DATA, regularizer=Denoiser(SPACE, shrink), niter=40)
    assert error(result.image, TRUTH) < 0.4 * FBP_ERROR and np.isnan(result.history.objective).all()


def test_a_regulariser_follows_a_wider_grid_only_as_a_function():
    def variation(space):
        gradient = odl.Gradient(space, pad_mode="symmetric")
        return odl.functionals.GroupL1Norm(gradient.range), gradient

    assert reconstruct(RADON, DATA, regularizer=variation, extend=4, niter=3).parameters["extend"] == 4
    assert "acts on that grid alone" in str(reconstruct(RADON, DATA, regularizer=variation(SPACE), extend=4, niter=3))
    with pytest.raises(TypeError, match="must be linear, and act on"):
        reconstruct(RADON, DATA, regularizer=variation(square(9)))


class Counting(odl.Operator):
    """A user's operator. It may say where its rays run."""

    def __init__(self, inner, geometry=None):
        super().__init__(inner.domain, inner.range, linear=True)
        self._inner, self.calls = inner, 0
        if geometry is not None:
            self.geometry = geometry

    def _call(self, x):
        self.calls += 1
        return self._inner(x)

    @property
    def adjoint(self):
        return self._inner.adjoint


@pytest.fixture(scope="module")
def hip():
    return simulate_scan(pelvis(64), 6.0, [Implant("steel", 92, 4, 14)], views=90)


def reversed_bins(radon):
    """The operator and the data of a detector that is wired the other way round, which its geometry does not say."""
    count = radon.range.size
    order = np.arange(count).reshape(radon.range.shape)[:, ::-1].ravel()
    return MatrixTransform(scipy.sparse.eye_array(count).tocsr()[order], radon.range, radon.range) @ radon


OWN_OPERATORS = {
    "RayTransform": lambda radon: tomo.RayTransform(radon.domain, radon.geometry, impl="astra_cpu"),
    "matrix": lambda radon: MatrixTransform(
        plain_matrix(radon.domain, radon.geometry, "joseph"), radon.domain, radon.range
    ),
    "scaled": lambda radon: 2.5 * radon,
    "composed": reversed_bins,
}


@pytest.mark.parametrize("kind", [pytest.param("RayTransform", marks=needs_astra), "matrix", "scaled", "composed"])
def test_a_users_operator_is_the_one_that_is_called(hip, kind):
    radon = hip.scan.operator()
    own = Counting(OWN_OPERATORS[kind](radon), None if kind == "matrix" else radon.geometry)
    data = {"scaled": 2.5 * hip.scan.data, "composed": hip.scan.data[:, ::-1]}.get(kind, hip.scan.data)
    expected = reconstruct(radon, hip.scan.data, weights=1, niter=20, tol=0).image
    assert error(reconstruct(own, data, weights=1, niter=20, tol=0).image, expected) < 0.01 and own.calls > 20
    own.calls = 0
    result = reduce_metal_artifacts(own, data)
    assert hip.error(result.image) < 1.25 * hip.error(reduce_metal_artifacts(hip.scan).image) and own.calls > 40
    assert ("no filtered inverse" in str(result)) == (kind in ("matrix", "composed"))


@pytest.mark.parametrize("function", [reconstruct, reduce_metal_artifacts])
def test_a_scaled_operator_is_widened_at_its_own_scale(function):
    geometry = parallel(60, 64)
    wide = square(48, 1.5)
    data = 2 * RadonTransform(wide, geometry)(np.hypot(*wide.meshgrid) < 1.3).data
    own = Counting(2 * RadonTransform(square(32), geometry), geometry)
    result = function(own, data, extend=True, niter=40)
    assert result.parameters["extend"] > 0 and own.calls > result.niter
    np.testing.assert_allclose(result.image.data[:, 14:18], 1, atol=0.1)


BODY = [(0.8, (0, 0, 0), 0.75), (0.5, (0.3, 0.15, 0.2), 0.2), (-0.4, (-0.1, -0.35, -0.2), 0.2)]
CUBE = odl.uniform_discr([-1] * 3, [1] * 3, (32,) * 3, dtype="float32")
SCANNERS = {
    "clinical": lambda: TRAJECTORIES["clinical"](200, (44, 12)),
    "wobbling": lambda: TRAJECTORIES["wobbling"](60, (44, 36)),
    "laminography": lambda: TRAJECTORIES["laminography"](60, (44, 40)),
    "anywhere": lambda: TRAJECTORIES["anywhere"](50, (44, 40)),
    "euler": lambda: GEOMETRIES_3D["euler"](18, (44, 40)),
    "rows first": lambda: GEOMETRIES_3D["rows first"](60, (40, 44)),
}


def scanned(name):
    geometry = SCANNERS[name]()
    radon = RadonTransform(CUBE, geometry)
    return geometry, radon, ball_integrals(geometry, BODY) + 0.01 * noise(radon.range).data


def with_metal(name, density):
    """Return the result and the metal's image, once the tissue has proved better than by plain TV."""
    geometry, radon, clean = scanned(name)
    balls = [(density, (x, 0.1, -0.05), 0.11) for x in (-0.35, 0.1)]
    hardened = clean + 1.5 * np.log1p(ball_integrals(geometry, balls) / 1.5)
    result = reduce_metal_artifacts(radon, hardened)
    truth, metal = draw_balls(CUBE, BODY), draw_balls(CUBE, balls)
    tissue = (truth > 0.3) & ~scipy.ndimage.binary_dilation(metal > 0, iterations=2)
    plain = reconstruct(radon, hardened, niter=40).image.data
    assert error(result.image.data[tissue], truth[tissue]) < error(plain[tissue], truth[tissue])
    assert result.trace.shape == radon.range.shape
    return result, metal


TV_MISSES = {"clinical": "0.142", "anywhere": "0.122", "euler": "0.139", "rows first": "0.140"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("laminography", 0.3),
        ("wobbling", 0.12),
        *((name, 0.15) for name in TV_MISSES),
        *(pytest.param(name, 0.12, marks=missed(figure)) for name, figure in TV_MISSES.items()),
    ],
)
def test_every_scanner_takes_tv(name, most):
    _, radon, clean = scanned(name)
    solved = reconstruct(radon, clean, niter=60).image.data
    assert error(solved, draw_balls(CUBE, BODY)) < most


LIGHT_METAL_MISSES = {
    "clinical": "83 % of the metal is found",
    "wobbling": "the error is 0.136, against plain TV's 0.119",
    "laminography": "70 % of the metal is found",
    "anywhere": "the error is 0.132, against plain TV's 0.125",
    "euler": "70 % of the metal is found",
    "rows first": "80 % of the metal is found",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", with_misses(SCANNERS, LIGHT_METAL_MISSES))
def test_every_scanner_takes_light_metal(name):
    result, metal = with_metal(name, 14)
    assert result.metal[metal > 10].mean() == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", SCANNERS)
def test_every_scanner_takes_dense_metal(name):
    result, metal = with_metal(name, 40)
    assert scipy.ndimage.label(result.metal)[1] == 2
    assert scipy.ndimage.binary_dilation(result.metal, np.ones((3, 3, 3)))[metal > 30].all()
