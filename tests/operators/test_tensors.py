"""On PyTorch spaces, arrays stay tensors outside the projector. Transforms take batches and pass gradients on."""

from contextlib import contextmanager

import numpy as np
import odl
import pytest

from odl_tvmar import FilteredBackProjection, RadonTransform, arrays, build_model, solvers
from odl_tvmar.functionals import DataFit, DriftingFit, IsotropicTV, NonNegativity
from tests.cones import GEOMETRIES_3D, TRAJECTORIES
from tests.helpers import blob, error, fan, noise, parallel, square

torch = pytest.importorskip("torch")


def on_tensors(space):
    return odl.uniform_discr(space.min_pt, space.max_pt, space.shape, space.dtype_identifier, impl="pytorch")


@contextmanager
def without_numpy():
    """Forbid turning a tensor into an array, except while the projector's kernels run."""
    projecting = []

    def guarded(function):
        def call(*arguments, **options):
            assert projecting, "a tensor was converted to NumPy"
            return function(*arguments, **options)

        return call

    def reading(x):
        with projector():
            return arrays.readable(x)

    @contextmanager
    def writing(out):
        with projector(), arrays.writing(out) as array:
            yield array

    @contextmanager
    def projector():
        projecting.append(True)
        yield
        projecting.pop()

    with pytest.MonkeyPatch.context() as patch:
        for name in "numpy", "__array__", "tolist", "__dlpack__":
            patch.setattr(torch.Tensor, name, guarded(getattr(torch.Tensor, name)))
        patch.setattr("odl_tvmar.operators.radon.readable", reading)
        patch.setattr("odl_tvmar.operators.radon.writing", writing)
        yield


SPACE = square(20, dtype="float64")
GEOMETRY = parallel(16, 30)
DATA = RadonTransform(SPACE, GEOMETRY)(blob(SPACE)).data + 0.01 * noise(odl.rn((16, 30))).data


def test_the_guard_notices_a_conversion():
    with without_numpy(), pytest.raises(AssertionError, match="converted"):
        np.asarray(torch.ones(2))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        *((name, {}) for name in ("pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock")),
        *(("pdrq1", {"preconditioner": name}) for name in ("inverse_norm", "circulant", "richardson")),
    ],
)
def test_solvers_stay_on_the_device_and_agree_with_numpy(solver, options):
    results = []
    for space in SPACE, on_tensors(SPACE):
        radon = RadonTransform(space, GEOMETRY)
        bounds = {} if solver == "pdrq2" else {"trace": DATA > 0.35, "bound": 0.3}
        tv = IsotropicTV(space, 1e-3, weights=1 + blob(SPACE).data, huber=0.1)
        terms = [DataFit(radon.range, DATA, weights=1 + DATA, **bounds), tv]
        constraint = NonNegativity(space)
        x = space.zero()
        with without_numpy():
            run = getattr(solvers, solver)(x, constraint, terms, [radon, tv.operator], 8, sigma=[0.1, 0.01], **options)
        results.append((np.asarray(x.data), run.history.objective))
    assert error(results[1][0], results[0][0]) < 1e-6 and results[1][1] == pytest.approx(results[0][1], rel=1e-6)


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_a_model_on_tensors(regularizer):
    spaces = SPACE, on_tensors(SPACE)
    expected, found = (
        build_model(RadonTransform(space, GEOMETRY), DATA, regularizer=regularizer).solve(niter=12) for space in spaces
    )
    assert found.image in spaces[1] and error(found.image.data.numpy(), expected.image) < 0.02


def test_the_drifting_fit_stays_on_the_device():
    weights = np.where(DATA > 0.35, 0, 1 + DATA)
    results = []
    for space in (odl.rn(DATA.shape, impl=impl) for impl in ("numpy", "pytorch")):
        term = DriftingFit(space, DATA, weights, 2.0, bound=np.where(weights == 0, 0.3, -np.inf))
        x = space.element(DATA[::-1] + 0.1)
        with without_numpy():
            found = term.proximal(0.7)(x), term.convex_conj.proximal(0.7)(x), term.value_and_violation(x)
        results.append(np.concatenate([np.ravel(found[0].data), np.ravel(found[1].data), found[2]]))
    np.testing.assert_allclose(*results, atol=1e-10)


@pytest.mark.parametrize(
    "geometry",
    [parallel(40, 50), fan(60, 50), fan(60, 50, curved=True), GEOMETRIES_3D["rows first"](40, (30, 34))],
    ids=["parallel", "flat", "curved", "cone"],
)
def test_fbp_stays_on_the_device(geometry):
    space = odl.uniform_discr([-1] * geometry.ndim, [1] * geometry.ndim, [24] * geometry.ndim, "float32")
    radon = RadonTransform(space, geometry)
    data = radon(np.exp(-8 * sum((x - 0.1) ** 2 for x in space.meshgrid))).data
    invert = FilteredBackProjection(RadonTransform(on_tensors(space), geometry), "hann")
    with without_numpy():
        image = invert(torch.from_numpy(data))
    assert error(image.data.numpy(), FilteredBackProjection(radon, "hann")(data)) < 0.01


@pytest.mark.parametrize("make", [lambda space: space, on_tensors], ids=["numpy", "pytorch"])
def test_batches_and_gradients(make):
    radon = RadonTransform(make(square(5, dtype="float64")), fan(4, 6))
    batch = torch.randn(2, 1, 5, 5, dtype=torch.float64, generator=torch.manual_seed(0), requires_grad=True)
    projected = radon(batch)
    assert projected.shape == (2, 1, 4, 6)
    np.testing.assert_array_equal(radon(batch.detach().numpy()), projected.detach())
    np.testing.assert_array_equal(radon(batch[1, 0].detach().numpy()).data, projected[1, 0].detach())
    invert = FilteredBackProjection(radon)
    for function in radon, lambda x: radon.adjoint(radon(x) ** 2), lambda x: invert(radon(x)):
        assert torch.autograd.gradcheck(function, batch)
    with pytest.raises(ValueError, match="does not end in"):
        radon(torch.ones(2, 5, 4))


def test_gradients_through_a_curved_helix():
    space = odl.uniform_discr([-1] * 3, [1] * 3, (3, 3, 3))
    radon = RadonTransform(space, TRAJECTORIES["clinical"](3, (5, 3)))
    assert torch.autograd.gradcheck(radon, torch.ones(3, 3, 3, dtype=torch.float64, requires_grad=True))
