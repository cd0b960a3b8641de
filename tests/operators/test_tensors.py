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


def small(kind):
    """Return an operator, by name."""
    radon = RadonTransform(square(8, dtype="float64"), fan(7, 10))
    cube = odl.uniform_discr([-1] * 3, [1] * 3, (4, 4, 3))
    makers = {
        "radon": lambda: radon,
        "adjoint": lambda: radon.adjoint,
        "fbp": lambda: radon.inverse().with_filter("hann"),
        "helical fbp": lambda: RadonTransform(cube, TRAJECTORIES["clinical"](24, (8, 4))).inverse(),
        "multiple": lambda: 0.5 * radon,
        "normal": lambda: (radon.adjoint @ radon + 2 * (radon.inverse() @ radon)) / 3,
        "tikhonov": lambda: ((radon.adjoint @ radon) ** 3 + 0.1 * odl.IdentityOperator(radon.domain)).adjoint,
        "adjoint of a sum": lambda: (radon - 3 * radon).adjoint,
    }
    return makers[kind]()


def random_batch(operator, *leading):
    return torch.randn(*leading, *operator.domain.shape, dtype=torch.float64, generator=torch.manual_seed(0))


@pytest.mark.parametrize(
    "kind", ["radon", "adjoint", "fbp", "helical fbp", "multiple", "normal", "tikhonov", "adjoint of a sum"]
)
def test_operators_behave_as_pytorchs_own(kind):
    operator = small(kind)
    batch = random_batch(operator, 2)
    expected = operator(batch)
    with torch.no_grad():
        torch.testing.assert_close(operator(batch[0]), expected[0])
    torch.testing.assert_close(torch.vmap(operator, in_dims=-1)(batch.movedim(0, -1)), expected)
    torch.testing.assert_close(torch.func.jvp(operator, (batch,), (2 * batch,))[1], 2 * expected)
    slopes = torch.vmap(torch.func.grad(lambda x: operator(x).square().sum() / 2))(batch)
    torch.testing.assert_close((slopes * batch).sum(), expected.square().sum())
    torch.compiler.reset()
    compiled = torch.compile(lambda x: operator(x).square().sum() / 2, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(torch.autograd.grad(compiled(batch.requires_grad_()), batch)[0], slopes)
    with torch.autocast("cpu"):
        halved = operator(batch.bfloat16())
    assert halved.dtype == torch.bfloat16 and (halved - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("kind", ["radon", "adjoint", "fbp", "helical fbp"])
def test_the_custom_operator_passes_opcheck(kind):
    from odl_tvmar.operators.autograd import linear

    operator = small(kind)
    torch.library.opcheck(linear, (random_batch(operator, 1).requires_grad_(), operator._key, False))


@pytest.mark.parametrize("name", ["clinical", "laminography", "wobbling"])
def test_every_fbp_of_tensors_is_that_of_arrays(name):
    space = odl.uniform_discr([-1] * 3, [1] * 3, [16] * 3, "float32")
    radon = RadonTransform(space, TRAJECTORIES[name](90, (30, 10 if name == "clinical" else 28)))
    data = radon(np.exp(-8 * sum((x - 0.1) ** 2 for x in space.meshgrid))).data
    assert error(radon.inverse()(torch.from_numpy(data)).numpy(), radon.inverse()(data)) < 0.03


MOVABLE = {
    "parallel": lambda: parallel(5, 90),
    "fan": lambda: fan(5, 90),
    "curved": lambda: fan(5, 90, curved=True),
    "cone": lambda: TRAJECTORIES["wobbling"](4, (70, 60)),
    "parallel in 3-D": lambda: GEOMETRIES_3D["euler"](2, (60, 56)),
}


@pytest.mark.parametrize("kind", MOVABLE)
def test_gradients_of_the_vectors_are_those_of_finite_differences(kind):
    geometry = MOVABLE[kind]()
    space = odl.uniform_discr([-1] * geometry.ndim, [1] * geometry.ndim, [48] * geometry.ndim)
    radon = RadonTransform(space, geometry)
    vectors = radon.vectors
    image, other = (
        torch.from_numpy(np.exp(-12 * sum((x - shift * (n + 1)) ** 2 for n, x in enumerate(space.meshgrid))))
        for shift in (0.08, -0.03)
    )
    weights = radon.along(other)
    random = np.random.default_rng(0)
    names = ["centres", "directions" if vectors.is_parallel else "sources"]
    for name in names + ["column_steps", "row_steps"][: (vectors.ndim - 1) * (vectors.radius is None)]:
        start = torch.tensor(getattr(vectors, name), requires_grad=True)
        [gradient] = torch.autograd.grad((weights * radon.along(image, **{name: start})).sum(), start)
        noise = torch.from_numpy(random.normal(size=start.shape))
        size = 0.03 * (start[0].detach().norm() if name.endswith(("steps", "directions")) else 1)
        change = size * (gradient / gradient.norm() + 0.5 * noise / noise.norm())
        ahead, behind = ((weights * radon.along(image, **{name: start.detach() + s * change})).sum() for s in (1, -1))
        assert float((gradient * change).sum()) == pytest.approx(float(ahead - behind) / 2, rel=0.03), name
