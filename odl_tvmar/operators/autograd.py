"""Our linear operators as one custom operator of PyTorch. Importing this needs PyTorch, and registers it."""

from typing import Any

import torch
from torch import Tensor

from .linear import BY_KEY


def _shapes(key: int, is_transposed: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    operator = BY_KEY[key]
    spaces = (operator.range, operator.domain) if is_transposed else (operator.domain, operator.range)
    return spaces[0].shape, spaces[1].shape


@torch.library.custom_op("odl_tvmar::linear", mutates_args=())
def linear(x: Tensor, key: int, is_transposed: bool) -> Tensor:
    """Apply an operator's matrix, or its transpose, along the last axes. It computes in the operator's precision."""
    operator = BY_KEY[key]
    times = operator._transpose_times if is_transposed else operator._matrix_times
    out = _empty_result(x, key, is_transposed)
    given, wanted = _shapes(key, is_transposed)
    samples = x.detach().reshape(-1, *given).to(getattr(torch, operator.domain.dtype_identifier))
    for sample, result in zip(samples, out.view(-1, *wanted), strict=True):
        result.copy_(torch.as_tensor(times(sample)))
    return out


@linear.register_fake
def _empty_result(x: Tensor, key: int, is_transposed: bool) -> Tensor:
    given, wanted = _shapes(int(key), is_transposed)
    return x.new_empty((*x.shape[: x.ndim - len(given)], *wanted))


@linear.register_vmap
def _batched(info: Any, axes: tuple[int, None, None], x: Tensor, key: int, is_transposed: bool) -> tuple[Tensor, int]:
    return linear(x.movedim(axes[0], 0), key, is_transposed), 0


class _Differentiable(torch.autograd.Function):
    """The derivatives of `linear`. A custom operator's own rule serves neither forward mode nor ``torch.func``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, key: int, is_transposed: bool) -> Tensor:
        return linear(x, key, is_transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.key, ctx.is_transposed = inputs
        ctx.operator = BY_KEY[int(ctx.key)]  # It must outlive the graph.

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None, None]:
        return _Differentiable.apply(slopes[0], ctx.key, not ctx.is_transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        return _Differentiable.apply(changes[0], ctx.key, ctx.is_transposed)


def _backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None]:
    return linear(slope, ctx.key, not ctx.is_transposed), None, None


linear.register_autograd(_backward, setup_context=_Differentiable.setup_context)


def applied(x: Tensor, key: int) -> Tensor:
    if not x.is_floating_point() and not x.is_complex():
        x = x.float()
    if torch.compiler.is_compiling():
        return linear(x, key, False)
    return _Differentiable.apply(x, key, False)


def is_plain(x: torch.Tensor) -> bool:
    """Say whether no gradient, compiler or transform such as `vmap` follows a tensor."""
    return not (torch.compiler.is_compiling() or x.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(x))
