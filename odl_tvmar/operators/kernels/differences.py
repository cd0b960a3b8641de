"""Forward differences with a reflecting boundary, and their transpose, along one axis of a C-contiguous array."""

import math
from typing import Any

import numpy as np

from ...arrays import Tensor, is_tensor
from .compiler import inlined, kernel

RUN = 2048
"""Fused kernels take a flat array in runs of so many entries, which stay in the nearest cache."""


def run_count(size: int) -> int:
    return -(-size // RUN)


@inlined
def run_slopes(x: Any, first: int, count: int, stride: int, length: int, scale: float, out: Any) -> None:
    """Write the differences of ``count`` flat entries, along an axis with this stride and length."""
    here = x[first:]
    ahead = x[first + stride :]
    for n in range(min(count, len(ahead))):
        out[n] = (ahead[n] - here[n]) * scale
    period = stride * length
    end = period - first % period
    while end - stride < count:
        for n in range(max(end - stride, 0), min(end, count)):
            out[np.uint64(n)] = 0
        end += period


@kernel
def _difference(values: Any, stride: int, scale: float, out: Any) -> None:
    inner = values.shape[1] - stride
    for block in range(len(values)):
        here, ahead, target, last = values[block], values[block, stride:], out[block], out[block, inner:]
        for n in range(inner):
            target[n] = (ahead[n] - here[n]) * scale
        for n in range(stride):
            last[n] = 0


@kernel
def _add_transpose(values: Any, stride: int, scale: float, out: Any) -> None:
    inner = values.shape[1] - stride
    for block in range(len(values)):
        source, here, ahead = values[block], out[block], out[block, stride:]
        for n in range(inner):
            here[n] -= source[n] * scale
        for n in range(inner):
            ahead[n] += source[n] * scale


def _along(axis: int, function: Any, values: np.ndarray, scale: float, out: np.ndarray) -> None:
    blocks = math.prod(values.shape[:axis])
    stride = math.prod(values.shape[axis + 1 :])
    function(values.reshape(blocks, -1), stride, values.dtype.type(scale), out.reshape(blocks, -1))


def difference(values: Tensor, axis: int, scale: float, out: Tensor) -> None:
    """Both are arrays, or both tensors."""
    if not is_tensor(values):
        _along(axis, _difference, values, scale, out)
        return
    out.movedim(axis, 0)[:-1] = scale * values.movedim(axis, 0).diff(dim=0)
    out.movedim(axis, 0)[-1] = 0


def add_transposed_difference(values: Tensor, axis: int, scale: float, out: Tensor) -> None:
    if not is_tensor(values):
        _along(axis, _add_transpose, values, scale, out)
        return
    inner = scale * values.movedim(axis, 0)[:-1]
    out.movedim(axis, 0)[:-1] -= inner
    out.movedim(axis, 0)[1:] += inner
