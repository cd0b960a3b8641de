"""Bridging missing rays."""

from typing import Any

import numpy as np

from ..operators.kernels.compiler import kernel
from ..operators.kernels.threads import run_over_memory


@kernel
def _bridge(gaps: Any, values: Any) -> None:
    """Interpolate along axis 1 of a 3-D array, in place. Lines without any value become zero."""
    length = values.shape[1]
    last = np.empty(values.shape[2], np.int64)
    for block in range(len(values)):
        last[:] = -1
        for end in range(length + 1):
            for k in range(len(last)):
                if end < length and gaps[block, end, k]:
                    continue
                begin, last[k] = last[k], end
                if end - begin > 1:
                    high = values[block, end, k] if end < length else values[block, begin, k] if begin >= 0 else 0.0
                    low = values[block, begin, k] if begin >= 0 else high
                    for n in range(begin + 1, end):
                        values[block, n, k] = low + (high - low) * (n - begin) / (end - begin)


def fill_gaps(sinogram: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
    """Return a copy with the gaps filled linearly along the bins, and missing views and rows from their neighbours.

    By default, the gaps are the values that are not finite.
    """
    if gaps is None:
        gaps = ~np.isfinite(sinogram)
    filled = np.array(sinogram, np.result_type(sinogram, np.float32), order="C")
    if not gaps.any():
        return filled
    values, missing = (array.reshape(*sinogram.shape[:2], -1) for array in (filled, np.array(gaps, bool, order="C")))
    run_over_memory(lambda a, b: _bridge(missing[a:b], values[a:b]), len(values), values.size)
    empty = np.asarray(missing.all(axis=1))
    for row in np.flatnonzero(empty.any(axis=0)):
        views = np.ascontiguousarray(values[None, ..., row])
        _bridge(np.repeat(empty[None, :, row, None], values.shape[1], axis=2), views)
        values[..., row] = views[0]
    if (is_dead := np.asarray(empty.all(axis=0))).any() and not is_dead.all():
        rows = values.reshape(-1, values.shape[2], 1)
        _bridge(np.repeat(is_dead[None, :, None], len(rows), axis=0), rows)
    return filled
