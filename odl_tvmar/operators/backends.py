"""Choosing the fastest kernel that fits a geometry, on the CPU or a GPU."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Literal

import numba
import numpy as np
import odl
from numpy.typing import DTypeLike

from ..arrays import Element
from ..geometry.vectors import VectorGeometry
from .grid import Grid
from .kernels.cone import ConeProjector
from .kernels.fan import FanProjector
from .kernels.fourier import FourierProjector
from .kernels.joseph import JosephProjector
from .kernels.pixel import PixelProjector
from .kernels.rebinned import RebinnedProjector
from .kernels.resampled import ResampledProjector
from .kernels.sheared import ShearedProjector
from .kernels.views import ConeViews, FanViews, Kernel, ParallelViews
from .panels import Layout, as_cone, upright_views, virtual_panels
from .planar import parallel_pitches, planar_views

Views = ParallelViews | FanViews | ConeViews

_CPU: dict[type, dict[str, Callable[..., Kernel]]] = {
    ParallelViews: {"joseph": JosephProjector, "pixel": PixelProjector, "fourier": FourierProjector},
    FanViews: {
        "joseph": ShearedProjector,
        "line": functools.partial(ShearedProjector, is_line=True),
        "pixel": FanProjector,
        "fourier": RebinnedProjector,
    },
    ConeViews: {"joseph": ConeProjector, "pixel": functools.partial(ConeProjector, is_joseph=False)},
}
_NAMES = {ParallelViews: "parallel beams", FanViews: "fans", ConeViews: "3-D"}


class _Oversampled:
    """A kernel that splits each pixel into ``factor`` equal parts along each axis first."""

    def __init__(self, fine: Kernel, factor: int) -> None:
        self._fine = fine
        self._factor = factor

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        for axis in range(image.ndim):
            image = image.repeat(self._factor, axis)
        self._fine.forward(image, out)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        fine = np.empty(np.multiply(out.shape, self._factor), out.dtype)
        self._fine.back(sinogram, fine)
        blocks = fine.reshape([size for n in out.shape for size in (n, self._factor)])
        blocks.sum(axis=tuple(range(1, blocks.ndim, 2)), out=out)


class _Turned:
    """A kernel for upright panels, on arrays with their axes in another order."""

    def __init__(self, upright: Kernel, layout: Layout) -> None:
        self._upright = upright
        self._layout = layout

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        _call_on_copies(self._upright.forward, self._layout.volume(image), self._layout.panels(out))

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        _call_on_copies(self._upright.back, self._layout.panels(sinogram), self._layout.volume(out))


def _call_on_copies(function: Callable[[np.ndarray, np.ndarray], None], source: np.ndarray, out: np.ndarray) -> None:
    result = np.empty(out.shape, out.dtype)
    function(np.ascontiguousarray(source), result)
    out[...] = result


class _Scaled:
    """A kernel with a factor for each view."""

    def __init__(self, plain: Kernel, factors: np.ndarray) -> None:
        self._plain = plain
        self._factors = factors[:, None]

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        self._plain.forward(image, out)
        out *= self._factors

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        self._plain.back(sinogram * self._factors, out)


class _AnyDetector:
    """A kernel for any 3-D vectors. Each view is projected onto a virtual panel along the axis that suits it."""

    def __init__(self, grid: Grid, vectors: VectorGeometry, dtype: DTypeLike, is_joseph: bool) -> None:
        cone = as_cone(grid, vectors)
        columns, rows = cone.detector_shape
        to_first_row = cone.headings - (rows - 1) / 2 * cone.steps[1]
        moves = np.stack([to_first_row, cone.column_steps, cone.normals, cone.steps[1]], axis=1)
        bend = np.array(cone.bend(np.arange(columns)))
        self._groups = []
        for indices, axes, panel, views in virtual_panels(grid, cone):
            on_panel = moves[indices] @ panel.matrices()[..., :3].swapaxes(1, 2)
            self._groups.append((axes, ResampledProjector(views, dtype, is_joseph, indices, on_panel, bend)))

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        for axes, kernel in self._groups:
            kernel.forward(np.ascontiguousarray(image.transpose(axes)), out)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        *others, (axes, kernel) = self._groups
        if axes == Layout().volume_axes:
            kernel.back(sinogram, out)
        else:
            _call_on_copies(kernel.back, sinogram, out.transpose(axes))
        for axes, kernel in others:
            target = out.transpose(axes)
            part = np.empty(target.shape, out.dtype)
            kernel.back(sinogram, part)
            target += part


def make_projector(impl: str, views: Views, interpolation: str, dtype: DTypeLike, oversample: int = 1) -> Kernel:
    """Return the ``"cpu"`` or ``"cuda"`` kernel for views that are described over the oversampled grid."""
    if impl == "cuda" and isinstance(views, ParallelViews | FanViews):
        from .kernels.cuda_launch import CudaProjector

        return CudaProjector(views, interpolation, dtype, oversample)
    if impl == "cuda" and isinstance(views, ConeViews):
        from .kernels.cuda_cone import CudaConeProjector

        kernel: Kernel = CudaConeProjector(views, dtype, interpolation == "joseph")
    else:
        kernel = _CPU[type(views)][interpolation](views, dtype)
    return kernel if oversample == 1 else _Oversampled(kernel, oversample)


def fastest_kernel(
    grid: Grid, vectors: VectorGeometry, requested: str, interpolation: str, dtype: str, oversample: int
) -> tuple[Kernel, Literal["cpu", "cuda"]]:
    """Return the kernel that fits the vectors, and where it runs. ``grid`` is the oversampled one."""
    found = (planar_views(grid, vectors), Layout()) if vectors.ndim == 2 else upright_views(grid, vectors)
    if found is None:
        if requested == "cuda":
            raise ValueError("curved and tilted panels are projected on the CPU only")
        choose_impl("cpu", ConeViews, interpolation, dtype)
        kernel: Kernel = _AnyDetector(grid, vectors, dtype, interpolation == "joseph")
        return kernel if oversample == 1 else _Oversampled(kernel, oversample), "cpu"
    views, layout = found
    impl = choose_impl(requested, type(views), interpolation, dtype)
    kernel = make_projector(impl, views, interpolation, dtype, oversample)
    if layout != Layout():
        kernel = _Turned(kernel, layout)
    if isinstance(views, ParallelViews) and np.ptp(pitches := parallel_pitches(vectors)) > 1e-9 * pitches[0]:
        kernel = _Scaled(kernel, (pitches[0] / pitches).astype(dtype))
    return kernel, impl


def takes_device_arrays(kernel: Kernel) -> bool:
    return type(kernel).__name__.startswith("Cuda")


@functools.cache
def why_no_gpu() -> str | None:
    """Return what stands in the way of ``impl="cuda"``, or ``None`` if nothing does."""
    if not numba.config.ENABLE_CUDASIM and importlib.util.find_spec("numba_cuda") is None:
        return 'numba-cuda is not installed; in the odl-tvmar source folder, run: pip install ".[cuda]"'
    try:
        from numba import cuda

        return None if cuda.is_available() else "no CUDA GPU or driver was found"
    except Exception as error:  # A broken CUDA installation fails in many ways.
        return f"CUDA could not be started: {error}"


def _sample_views(kind: type) -> Views:
    angles = np.array([0.3, 0.8, 2.0, 4.1])
    axes = np.column_stack([np.cos(angles), np.sin(angles)])
    if kind is ConeViews:
        space = odl.uniform_discr([-3] * 3, [3] * 3, (5, 4, 3))
        geometry = odl.applications.tomo.cone_beam_geometry(space, 12, 10, 3, det_shape=(7, 5))
        found = upright_views(Grid.of(space), VectorGeometry.from_odl(geometry))
        assert found is not None
        return found[0]
    if kind is ParallelViews:
        return ParallelViews((7, 6), 9, 4.2 - axes @ (3, 2.5), axes, 1.0)
    inward = axes[:, ::-1] * (-1, 1)
    rays = 25 * inward[:, None] + np.arange(-9, 10)[:, None] * axes[:, None]
    return FanViews((7, 6), np.ones(2), (3, 2.5) - 12 * inward, rays[:, 1::2], rays[:, ::2])


@functools.cache
def passes_self_check(kind: type, interpolation: str, dtype: str) -> bool:
    """Run both directions of a small scan on the GPU and on the CPU, and warn if they differ."""
    views = _sample_views(kind)
    generator = np.random.default_rng(0)
    image, sinogram = (generator.random(shape).astype(dtype) for shape in (views.shape, views.sinogram_shape))
    results = []
    try:
        for impl in "cuda", "cpu":
            projector = make_projector(impl, views, interpolation, dtype)
            forward = 0 * sinogram
            back = 0 * image
            projector.forward(image, forward)
            projector.back(sinogram, back)
            results.append(np.append(forward, back))
        problem = None if np.allclose(results[0], results[1], 1e-4, 1e-4) else "its results differ from the CPU's"
    except Exception as error:
        problem = str(error)
    if problem is not None:
        warnings.warn(f"the GPU failed its self-check, so the CPU is used: {problem}", stacklevel=2)
    return problem is None


def choose_impl(requested: str, kind: type, interpolation: str, dtype: str) -> Literal["cpu", "cuda"]:
    if interpolation not in (known := _CPU[kind]):
        raise ValueError(f"for {_NAMES[kind]}, `interpolation` must be one of {list(known)}, got {interpolation!r}")
    if interpolation in ("fourier", "line"):
        if requested == "cuda":
            raise ValueError(f'interpolation="{interpolation}" for {_NAMES[kind]} runs on the CPU only')
        return "cpu"
    if requested == "cuda" and (reason := why_no_gpu()):
        raise RuntimeError(f'impl="cuda" cannot be used: {reason}')
    if requested != "auto":
        return "cuda" if requested == "cuda" else "cpu"
    is_usable = not numba.config.ENABLE_CUDASIM and why_no_gpu() is None
    return "cuda" if is_usable and passes_self_check(kind, interpolation, dtype) else "cpu"


def is_on_gpu(x: Element) -> bool:
    """Say whether an element's values are in device memory that CUDA kernels can use as it is."""
    return not isinstance(x.data, np.ndarray) and hasattr(x.data, "__cuda_array_interface__")
