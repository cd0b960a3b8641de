"""Choosing between the CPU and a GPU."""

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
from .kernels.cone import ConeProjector
from .kernels.fan import FanProjector
from .kernels.fourier import FourierProjector
from .kernels.joseph import JosephProjector
from .kernels.oblique import ObliqueProjector
from .kernels.pixel import PixelProjector
from .kernels.rebinned import RebinnedProjector
from .kernels.sheared import ShearedProjector
from .kernels.views import ConeViews, FanViews, ObliqueViews, ParallelViews, Projector
from .panels import Layout, panel_views

Views = ParallelViews | FanViews | ConeViews | ObliqueViews
_CPU: dict[type, dict[str, Callable[..., Projector]]] = {
    ParallelViews: {"joseph": JosephProjector, "pixel": PixelProjector, "fourier": FourierProjector},
    FanViews: {
        "joseph": ShearedProjector,
        "line": functools.partial(ShearedProjector, is_line=True),
        "pixel": FanProjector,
        "fourier": RebinnedProjector,
    },
    ConeViews: {"joseph": ConeProjector, "pixel": functools.partial(ConeProjector, is_joseph=False)},
    ObliqueViews: {"joseph": lambda views, dtype: ObliqueProjector(views)},
}
_NAMES = {ParallelViews: "parallel beams", FanViews: "fans", ConeViews: "3-D", ObliqueViews: "oblique axes or panels"}


class _Oversampled:
    """A projector that splits each pixel into ``factor`` equal parts along each axis first."""

    def __init__(self, fine: Projector, factor: int) -> None:
        self._fine, self._factor = fine, factor

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        for axis in range(image.ndim):
            image = image.repeat(self._factor, axis)
        self._fine.forward(image, out)

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        fine = np.empty(np.multiply(out.shape, self._factor), out.dtype)
        self._fine.back(sinogram, fine)
        blocks = fine.reshape([size for n in out.shape for size in (n, self._factor)])
        blocks.sum(axis=tuple(range(1, blocks.ndim, 2)), out=out)


class Turned:
    """A projector of upright panels, for arrays with their axes in another order."""

    def __init__(self, upright: Projector, layout: Layout) -> None:
        self._upright, self._layout = upright, layout

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        _turned_call(self._upright.forward, self._layout.volume(image), self._layout.panels(out))

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        _turned_call(self._upright.back, self._layout.panels(sinogram), self._layout.volume(out))


def _turned_call(function: Callable[[np.ndarray, np.ndarray], None], source: np.ndarray, out: np.ndarray) -> None:
    result = np.empty(out.shape, out.dtype)
    function(np.ascontiguousarray(source), result)
    out[...] = result


def make_projector(impl: str, views: Views, interpolation: str, dtype: DTypeLike, oversample: int = 1) -> Projector:
    """Return the ``"cpu"`` or ``"cuda"`` projector for views that are described over the oversampled grid."""
    if impl == "cuda" and isinstance(views, ParallelViews | FanViews):
        from .kernels.cuda_launch import CudaProjector

        return CudaProjector(views, interpolation, dtype, oversample)
    if impl == "cuda" and isinstance(views, ConeViews):
        from .kernels.cuda_cone import CudaConeProjector

        projector: Projector = CudaConeProjector(views, dtype, interpolation == "joseph")
    else:
        projector = _CPU[type(views)][interpolation](views, dtype)
    return projector if oversample == 1 else _Oversampled(projector, oversample)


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
        return panel_views(space, odl.applications.tomo.cone_beam_geometry(space, 12, 10, 3, det_shape=(7, 5)))
    if kind is ParallelViews:
        return ParallelViews((7, 6), 9, 4.2 - axes @ (3, 2.5), axes, 1.0)
    inward = axes[:, ::-1] * (-1, 1)
    rays = 25 * inward[:, None] + np.arange(-9, 10)[:, None] * axes[:, None]
    return FanViews((7, 6), np.ones(2), (3, 2.5) - 12 * inward, rays[:, 1::2], rays[:, ::2])


@functools.cache
def passes_self_check(kind: type, interpolation: str, dtype: str) -> bool:
    """Run both directions of a small scan on the GPU and on the CPU, and warn if they differ."""
    views, generator = _sample_views(kind), np.random.default_rng(0)
    image, sinogram = (generator.random(shape).astype(dtype) for shape in (views.shape, views.sinogram_shape))
    results = []
    try:
        for impl in "cuda", "cpu":
            projector, forward, back = make_projector(impl, views, interpolation, dtype), 0 * sinogram, 0 * image
            projector.forward(image, forward)
            projector.back(sinogram, back)
            results.append(np.append(forward, back))
        problem = None if np.allclose(results[0], results[1], 1e-4, 1e-4) else "its results differ from the CPU's"
    except Exception as error:
        problem = str(error)
    if problem is not None:
        warnings.warn(f"the GPU failed its self-check, so the CPU is used: {problem}", stacklevel=2)
    return problem is None


def choose_impl(requested: str, views: Views, interpolation: str, dtype: str) -> Literal["cpu", "cuda"]:
    if interpolation not in (known := _CPU[type(views)]):
        raise ValueError(
            f"for {_NAMES[type(views)]}, `interpolation` must be one of {list(known)}, got {interpolation!r}"
        )
    if interpolation in ("fourier", "line") or isinstance(views, ObliqueViews):
        if requested == "cuda":
            raise ValueError(f'interpolation="{interpolation}" for {_NAMES[type(views)]} runs on the CPU only')
        return "cpu"
    if requested == "cuda" and (reason := why_no_gpu()):
        raise RuntimeError(f'impl="cuda" cannot be used: {reason}')
    if requested != "auto":
        return "cuda" if requested == "cuda" else "cpu"
    kind: type = type(views)
    is_usable = not numba.config.ENABLE_CUDASIM and why_no_gpu() is None
    return "cuda" if is_usable and passes_self_check(kind, interpolation, dtype) else "cpu"


def is_on_gpu(x: Element) -> bool:
    """Say whether an element's values are in device memory that CUDA kernels can use as it is."""
    return not isinstance(x.data, np.ndarray) and hasattr(x.data, "__cuda_array_interface__")
