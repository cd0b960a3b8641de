"""The CUDA kernels against the CPU's.

With a GPU these tests run on it. Without one, the first test (a slow one) runs the others in numba's simulator.
"""

import contextlib
import importlib.util
import re
import warnings
from types import SimpleNamespace

import numba
import numpy as np
import odl
import pytest

from odl_tvmar import RadonTransform
from odl_tvmar.operators import Gradient, backends
from odl_tvmar.operators.kernels.views import ConeViews, FanViews, ParallelViews
from tests.cones import GEOMETRIES_3D, box
from tests.helpers import error, fan, mismatch, noise, parallel, run_python, square

on_device = pytest.mark.skipif(bool(backends.why_no_gpu()), reason="no GPU; test_in_the_simulator runs this")
without_device = pytest.mark.skipif(not backends.why_no_gpu(), reason="the tests run on the device itself")
SIZE = 1 if numba.config.ENABLE_CUDASIM else 23
GEOMETRIES = {
    "parallel": parallel(np.array([0, 0.6, np.pi / 4, 2.0, 4.0]), 11 * SIZE, shift=0.1),
    "two launches": parallel(70, 5 * SIZE),
    "flat": fan(5, 11 * SIZE, shift=0.1),
    "curved": fan(5, 17 * SIZE, curved=True),
}


def grid(dtype):
    return odl.uniform_discr([-1, -0.8], [1, 0.9], (7 * SIZE, 5 * SIZE), dtype=dtype)


@without_device
@pytest.mark.slow
def test_in_the_simulator():
    report = run_python(
        "-m", "pytest", __file__, "-q", "-k", "on_device", "-p", "no:cacheprovider", NUMBA_ENABLE_CUDASIM="1"
    )
    assert "passed" in report and "skipped" not in report


@on_device
@pytest.mark.parametrize(("dtype", "oversample", "tolerance"), [("float32", 1, 1e-4), ("float64", 2, 1e-11)])
@pytest.mark.parametrize("interpolation", ["joseph", "pixel"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_on_device_equals_cpu_and_is_adjoint(name, interpolation, dtype, oversample, tolerance):
    gpu, cpu = (
        RadonTransform(grid(dtype), GEOMETRIES[name], impl, interpolation, oversample) for impl in ("cuda", "cpu")
    )
    u, v = noise(cpu.domain), noise(cpu.range)
    assert error(gpu(u), cpu(u)) < tolerance
    assert error(gpu.adjoint(v), cpu.adjoint(v)) < tolerance
    assert mismatch(gpu) < tolerance / 100


@on_device
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-11)])
@pytest.mark.parametrize(("name", "interpolation"), [("helix", "joseph"), ("parallel", "joseph"), ("turned", "pixel")])
def test_on_device_in_3d(name, interpolation, dtype, tolerance):
    space, geometry = box((5 * SIZE, 4 * SIZE, 3 * SIZE), dtype), GEOMETRIES_3D[name](3, (7 * SIZE, 6 * SIZE))
    gpu, cpu = (RadonTransform(space, geometry, impl, interpolation) for impl in ("cuda", "cpu"))
    u, v = noise(cpu.domain), noise(cpu.range)
    assert error(gpu(u), cpu(u)) < tolerance and error(gpu.adjoint(v), cpu.adjoint(v)) < tolerance
    assert mismatch(gpu) < tolerance / 100


@on_device
def test_on_device_differences():
    from odl_tvmar.operators.kernels.cuda_launch import CudaDifferences

    cpu = Gradient(grid("float64"))
    gpu, u, v = CudaDifferences(1 / cpu.domain.cell_sides, "float64"), noise(cpu.domain), noise(cpu.range)
    forward, back = cpu.range.zero(), cpu.domain.zero()
    gpu.forward(u.data, forward[0].data, forward[1].data)
    gpu.back(v[0].data, v[1].data, back.data)
    assert error(forward, cpu(u)) < 1e-14 and error(back, cpu.adjoint(v)) < 1e-14


@on_device
def test_on_device_arrays_and_tables_are_not_copied(monkeypatch):
    from numba import cuda

    radon = RadonTransform(grid("float32"), GEOMETRIES["flat"], "cuda")
    u = noise(radon.domain)
    expected, image, out = radon(u), cuda.to_device(u.data), cuda.device_array(radon.range.shape, "float32")
    with monkeypatch.context() as patch:
        for name in "to_device", "device_array":
            patch.setattr(cuda, name, lambda *_, **__: pytest.fail("device memory was allocated"))
        np.testing.assert_array_equal(radon(u).data, expected.data)
        patch.setattr(type(out), "copy_to_host", lambda *_, **__: pytest.fail("a device array was copied"))
        radon._projector.forward(image, out)
    np.testing.assert_array_equal(out.copy_to_host(), expected.data)


@on_device
def test_on_device_self_check_notices_wrong_results(monkeypatch):
    from odl_tvmar.operators.kernels.cuda_launch import CudaProjector

    check = backends.passes_self_check.__wrapped__
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert all(check(kind, "joseph", "float32") for kind in (ParallelViews, FanViews, ConeViews))
    monkeypatch.setattr(CudaProjector, "back", lambda self, sinogram, out: out.fill(1))
    with pytest.warns(UserWarning, match="failed its self-check"):
        assert not check(ParallelViews, "joseph", "float32")


@on_device
def test_on_device_launch_is_where_the_array_is(monkeypatch):
    from numba import cuda

    from odl_tvmar.operators.kernels import cuda_launch

    assert cuda_launch.device_number(SimpleNamespace(device=SimpleNamespace(index=3))) == 3
    assert cuda_launch.device_number(SimpleNamespace(device=SimpleNamespace(id=0))) == 0
    entered = []

    class Gpus:
        def __getitem__(self, number):
            entered.append(number)
            return contextlib.nullcontext()

    radon = RadonTransform(grid("float32"), GEOMETRIES["flat"], "cuda")
    image, out = cuda.to_device(noise(radon.domain).data), cuda.device_array(radon.range.shape, "float32")
    monkeypatch.setattr(cuda, "gpus", Gpus())
    monkeypatch.setattr(cuda_launch, "device_number", lambda array: 1)
    radon._projector.forward(image, out)
    assert entered == [1]
    monkeypatch.setattr(cuda_launch, "device_number", lambda array: int(array is out))
    with pytest.raises(ValueError, match="different GPUs"):
        radon._projector.forward(image, out)


@without_device
def test_without_a_gpu():
    assert RadonTransform(square(8), parallel(3, 12)).impl == "cpu"
    with pytest.raises(RuntimeError, match='impl="cuda" cannot be used'):
        RadonTransform(square(8), parallel(3, 12), impl="cuda")


@pytest.mark.parametrize("device", ["cpu", "cuda:0"])
def test_pytorch_spaces(device):
    torch = pytest.importorskip("torch")
    if device != "cpu" and not torch.cuda.is_available():
        pytest.skip("PyTorch has no GPU")
    space = odl.uniform_discr([-1, -1], [1, 1], (16, 16), dtype="float32", impl="pytorch", device=device)
    for operator, plain in (
        (RadonTransform(space, parallel(9, 24)), RadonTransform(square(16), parallel(9, 24))),
        (
            Gradient(space),
            Gradient(square(16)),
        ),
    ):
        u = noise(plain.domain)
        result = operator.adjoint(operator(space.element(torch.tensor(u.data, device=device))))
        assert error(result.data.cpu().numpy(), plain.adjoint(plain(u))) < 1e-5


@pytest.mark.skipif(importlib.util.find_spec("numba_cuda") is None, reason="numba-cuda is not installed")
@pytest.mark.parametrize("real", [numba.float32, numba.float64], ids=str)
def test_each_kernel_compiles_to_ptx(real, monkeypatch):
    from numba import cuda

    from odl_tvmar.operators.kernels import cuda as kernels
    from odl_tvmar.operators.kernels import cuda_cone

    # numba-cuda asks the current GPU for its architecture whenever it meets a device function.
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: SimpleNamespace(compute_capability=(8, 0)))
    plane, line, runs, whole, flag = real[:, ::1], real[::1], numba.int64[:, ::1], numba.int64, numba.boolean
    signatures = {
        "parallel_forward": (plane, numba.int32[::1], plane, line, whole, plane),
        "parallel_back": (plane, plane, line, whole, whole, whole, plane),
        "fan_forward": (plane, numba.int32[::1], runs, plane, plane, line, whole, flag, plane),
        "fan_back": (plane, runs, plane, plane, line, whole, flag, whole, whole, plane),
        "gradient": (plane, line, plane, plane),
        "negative_divergence": (plane, plane, line, plane),
        "cone_forward": (real[:, :, ::1], plane, line, flag, whole, real[:, :, ::1]),
        "cone_back": (real[:, :, ::1], plane, line, flag, whole, whole, real[:, :, ::1]),
    }
    for name, signature in signatures.items():
        ptx = cuda.compile_ptx(
            getattr(cuda_cone if "cone" in name else kernels, name).py_func, signature, device=False, cc=(8, 0)
        )[0]
        assert ".target sm_80" in ptx and ".entry" in ptx
        assert "atom." not in ptx and not re.search(r"(div|rem)\.[su](32|64)", ptx), name
        assert any(f"{operation}.f64" in ptx for operation in ("fma.rn", "mul", "add")) == (real == numba.float64), name
