"""Device memory and launches for the CUDA kernels. Importing this needs numba-cuda, or numba's simulator."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import cuda

from . import cuda as kernels
from .segments import cut_into_segments
from .views import FanViews, ParallelViews

# The first index of a launch runs along memory, so that neighbouring threads read neighbouring values.
_BLOCK = (32, 8)
# One launch back-projects this many views, whose rows then stay in the cache.
_VIEWS_PER_LAUNCH = 64


def _launch(kernel: Any, shape: tuple[int, ...], *arguments: Any) -> None:
    block = min(_BLOCK[0], shape[1]), min(_BLOCK[1], shape[0])
    kernel[(-(-shape[1] // block[0]), -(-shape[0] // block[1])), block](*arguments)


class _Buffers:
    """Lets kernels work on any array: a device array is wrapped in place, a host array goes through a kept buffer."""

    def __init__(self) -> None:
        self._kept: dict[int, Any] = {}
        self._lock = threading.Lock()

    def _wrap(self, slot: int, array: Any, upload: bool) -> Any:
        if not isinstance(array, np.ndarray):
            return cuda.as_cuda_array(array) if hasattr(array, "__cuda_array_interface__") else array
        if slot not in self._kept:
            self._kept[slot] = cuda.device_array(array.shape, array.dtype)
        if upload:
            self._kept[slot].copy_to_device(array)
        return self._kept[slot]

    @contextmanager
    def on_device(self, inputs: dict[int, Any], outputs: dict[int, Any]) -> Iterator[list[Any]]:
        """Yield the inputs and then the outputs as device arrays. The keys name their buffers."""
        with self._lock:
            results = [self._wrap(slot, array, upload=False) for slot, array in outputs.items()]
            # Another library may have written the inputs on a stream of its own, and will read the outputs there.
            cuda.synchronize()
            yield [*(self._wrap(slot, array, upload=True) for slot, array in inputs.items()), *results]
            cuda.synchronize()
            for result, array in zip(results, outputs.values(), strict=True):
                if isinstance(array, np.ndarray):
                    result.copy_to_host(array)


def _parallel_tables(views: ParallelViews, joseph: bool, dtype: Any) -> list[np.ndarray]:
    widths = np.abs(views.steps).max(axis=1) if joseph else np.ones(len(views.origin))
    return [np.column_stack([views.origin, views.steps, widths, views.area_per_bin / widths**2]).astype(dtype)]


def _fan_tables(views: FanViews, dtype: Any) -> list[np.ndarray]:
    segments = cut_into_segments(views, dtype)
    table, ones = segments.table, np.ones(len(segments.table))
    centres = table["source_column"] - table["slope"] * table["source_row"]
    search = [table[name] for name in ("slope", "tilt", "density", "reach", "error")]
    return [
        np.column_stack([table["begin"], table["count"], table["transposed"]]),
        np.column_stack([table["source_row"], centres, *search, ones, 1e-6 * ones, segments.polynomials]).astype(dtype),
        np.column_stack([segments.tilts, segments.spreads, segments.lengths]),
    ]


class CudaProjector:
    """The same matrix as the CPU projectors, for host or device arrays. Its tables stay on the device."""

    def __init__(self, views: ParallelViews | FanViews, interpolation: str, dtype: Any, oversample: int = 1) -> None:
        joseph = interpolation == "joseph"
        if isinstance(views, ParallelViews):
            tables, options = _parallel_tables(views, joseph, dtype), [oversample]
            self._kernels = kernels.parallel_forward, kernels.parallel_back
        else:
            tables, options = _fan_tables(views, dtype), [oversample, joseph]
            self._kernels = kernels.fan_forward, kernels.fan_back
        numbers = np.arange(max(*views.shape, views.sinogram_shape[1]), dtype=dtype)
        self._arguments = [*(cuda.to_device(np.ascontiguousarray(table)) for table in (*tables, numbers)), *options]
        self._count, self._buffers = len(tables[0]), _Buffers()

    def forward(self, image: Any, out: Any) -> None:
        with self._buffers.on_device({0: image}, {1: out}) as (source, target):
            _launch(self._kernels[0], (self._count, target.shape[1]), source, *self._arguments, target)

    def back(self, sinogram: Any, out: Any) -> None:
        with self._buffers.on_device({1: sinogram}, {0: out}) as (source, target):
            for first in range(0, self._count, _VIEWS_PER_LAUNCH):
                end = min(first + _VIEWS_PER_LAUNCH, self._count)
                _launch(self._kernels[1], target.shape, source, *self._arguments, first, end, target)


class CudaDifferences:
    """The gradient of a 2-D image and its transpose."""

    def __init__(self, scales: list[float], dtype: Any) -> None:
        self._scales, self._buffers = cuda.to_device(np.array(scales, dtype)), _Buffers()

    def forward(self, image: Any, along_x: Any, along_y: Any) -> None:
        with self._buffers.on_device({0: image}, {1: along_x, 2: along_y}) as (source, *targets):
            _launch(kernels.gradient, source.shape, source, self._scales, *targets)

    def back(self, along_x: Any, along_y: Any, out: Any) -> None:
        with self._buffers.on_device({1: along_x, 2: along_y}, {0: out}) as (*sources, target):
            _launch(kernels.negative_divergence, target.shape, *sources, self._scales, target)
