"""Device memory and launches for the CUDA kernels. Importing this needs numba-cuda, or numba's simulator."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, SupportsInt

import numpy as np
from numba import cuda

from . import cuda as kernels
from .segments import cut_into_segments
from .views import FanViews, ParallelViews

# The first index of a launch runs along memory, so that neighbouring threads read neighbouring values.
_BLOCK = (32, 8, 1)
# One launch back-projects this many views, whose rows then stay in the cache.
VIEWS_PER_LAUNCH = 64


def launch(kernel: Any, shape: tuple[int, ...], *arguments: Any) -> None:
    """Run a thread for each entry of a shape."""
    block = tuple(map(min, _BLOCK, shape[::-1]))
    with warnings.catch_warnings():
        # Small scans, such as the self-check's, cannot fill a GPU, and there is nothing to do about it.
        warnings.filterwarnings("ignore", ".*Grid size")
        kernel[tuple(-(-n // side) for n, side in zip(shape[::-1], block, strict=True)), block](*arguments)


def device_number(array: Any) -> int | None:
    """Return the GPU that holds an array of PyTorch, CuPy or numba, or ``None`` for host memory."""
    if isinstance(array, np.ndarray):
        return None
    device = getattr(array, "device", None) or getattr(getattr(array, "gpu_data", None), "device", None)
    numbers = (getattr(device, name, None) for name in ("index", "id"))
    return next((int(number) for number in numbers if isinstance(number, SupportsInt)), None)


class Launcher:
    """Lets kernels work on any array, on the GPU that holds it.

    A device array is wrapped in place, and a host array goes through a kept buffer. Each GPU gets the tables once.
    """

    def __init__(self, *tables: np.ndarray) -> None:
        self._tables = [np.ascontiguousarray(table) for table in tables]
        self._kept: dict[tuple[int | None, int | str], Any] = {}
        self._lock = threading.Lock()

    def _wrap(self, slot: tuple[int | None, int], array: Any, upload: bool) -> Any:
        if not isinstance(array, np.ndarray):
            return cuda.as_cuda_array(array) if hasattr(array, "__cuda_array_interface__") else array
        if slot not in self._kept:
            self._kept[slot] = cuda.device_array(array.shape, array.dtype)
        if upload:
            self._kept[slot].copy_to_device(array)
        return self._kept[slot]

    @contextmanager
    def on_device(self, inputs: dict[int, Any], outputs: dict[int, Any]) -> Iterator[list[Any]]:
        """Yield the tables, the inputs and the outputs as device arrays. The keys name their buffers."""
        numbers = {device_number(array) for array in (*inputs.values(), *outputs.values())} - {None}
        if len(numbers) > 1:
            raise ValueError(f"the arrays are on different GPUs: {numbers}")
        number = next(iter(numbers), None)
        with self._lock, nullcontext() if number is None else cuda.gpus[number]:
            if (number, "tables") not in self._kept:
                self._kept[number, "tables"] = [cuda.to_device(table) for table in self._tables]
            results = [self._wrap((number, slot), array, upload=False) for slot, array in outputs.items()]
            # Another library may have written the inputs on a stream of its own, and will read the outputs there.
            cuda.synchronize()
            sources = [self._wrap((number, slot), array, upload=True) for slot, array in inputs.items()]
            yield [self._kept[number, "tables"], *sources, *results]
            cuda.synchronize()
            for result, array in zip(results, outputs.values(), strict=True):
                if isinstance(array, np.ndarray):
                    result.copy_to_host(array)


def _parallel_tables(views: ParallelViews, joseph: bool, dtype: Any) -> list[np.ndarray]:
    widths = np.abs(views.steps).max(axis=1) if joseph else np.ones(len(views.origin))
    return [np.column_stack([views.origin, views.steps, widths, views.area_per_bin / widths**2]).astype(dtype)]


def _fan_tables(views: FanViews, dtype: Any) -> list[np.ndarray]:
    segments = cut_into_segments(views, dtype)
    table = segments.table
    ones = np.ones(len(segments.table))
    centres = table["source_column"] - table["slope"] * table["source_row"]
    search = [table[name] for name in ("slope", "tilt", "density", "reach", "error")]
    return [
        np.column_stack(
            [table["begin"], table["count"], table["transposed"], *np.divmod(table["begin"], views.sinogram_shape[1])]
        ),
        np.column_stack([table["source_row"], centres, *search, ones, 1e-6 * ones, segments.polynomials]).astype(dtype),
        np.column_stack([segments.tilts, segments.spreads, segments.lengths]),
    ]


class CudaProjector:
    """The same matrix as the CPU projectors, for host or device arrays. Its tables stay on the device."""

    def __init__(self, views: ParallelViews | FanViews, interpolation: str, dtype: Any, oversample: int = 1) -> None:
        joseph = interpolation == "joseph"
        if isinstance(views, ParallelViews):
            tables = _parallel_tables(views, joseph, dtype)
            options = [oversample]
            self._kernels = kernels.parallel_forward, kernels.parallel_back
        else:
            tables = _fan_tables(views, dtype)
            options = [oversample, joseph]
            self._kernels = kernels.fan_forward, kernels.fan_back
        numbers = np.arange(max(*views.shape, views.sinogram_shape[1]), dtype=dtype)
        self._launcher = Launcher(np.arange(max(views.shape), dtype=np.int32) // oversample, *tables, numbers)
        self._count = len(tables[0])
        self._options = options

    def forward(self, image: Any, out: Any) -> None:
        with self._launcher.on_device({0: image}, {1: out}) as (tables, source, target):
            launch(self._kernels[0], (self._count, target.shape[1]), source, *tables, *self._options, target)

    def back(self, sinogram: Any, out: Any) -> None:
        with self._launcher.on_device({1: sinogram}, {0: out}) as (tables, source, target):
            for first in range(0, self._count, VIEWS_PER_LAUNCH):
                end = min(first + VIEWS_PER_LAUNCH, self._count)
                launch(self._kernels[1], target.shape, source, *tables[1:], *self._options, first, end, target)


class CudaDifferences:
    """The gradient of a 2-D image and its transpose."""

    def __init__(self, scales: list[float], dtype: Any) -> None:
        self._launcher = Launcher(np.array(scales, dtype))

    def forward(self, image: Any, along_x: Any, along_y: Any) -> None:
        with self._launcher.on_device({0: image}, {1: along_x, 2: along_y}) as (tables, source, *targets):
            launch(kernels.gradient, source.shape, source, *tables, *targets)

    def back(self, along_x: Any, along_y: Any, out: Any) -> None:
        with self._launcher.on_device({1: along_x, 2: along_y}, {0: out}) as (tables, *sources, target):
            launch(kernels.negative_divergence, target.shape, *sources, *tables, target)
