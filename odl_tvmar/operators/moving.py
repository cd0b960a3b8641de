"""Projections along vectors that are PyTorch tensors. Importing this needs PyTorch."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import to_numpy
from .derivative import vector_gradients
from .radon import RadonTransform


def _values(tensor: Tensor) -> np.ndarray:
    return to_numpy(tensor.double())


class AlongVectors(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, radon: RadonTransform, names: tuple[str, ...], images: Tensor, *vectors: Tensor) -> Tensor:
        moved: dict[str, Any] = {name: _values(tensor) for name, tensor in zip(names, vectors, strict=True)}
        ctx.radon = radon._with_vectors(replace(radon.vectors, pivot=None, **moved))
        ctx.names = names
        ctx.save_for_backward(images, *vectors)
        return ctx.radon(images)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        radon = ctx.radon
        images, *vectors = ctx.saved_tensors
        of_images = torch.ops.odl_tvmar.linear(slopes, radon._key, True) if ctx.needs_input_grad[2] else None
        if not any(ctx.needs_input_grad[3:]):
            return None, None, of_images, *[None] * len(vectors)
        host = radon.on_host() if radon.domain.impl != "numpy" else radon
        totals = [np.zeros((len(radon.vectors), radon.vectors.ndim)) for _ in vectors]
        pairs = _values(images).reshape(-1, *host.domain.shape), _values(slopes).reshape(-1, *host.range.shape)
        for image, weights in zip(*pairs, strict=True):
            found = vector_gradients(host.domain, host.vectors, lambda x: to_numpy(host(x)), image, weights)
            for total, name in zip(totals, ctx.names, strict=True):
                total += found[name]
        of_vectors = (
            given.new_tensor(total).sum_to_size(given.shape) for given, total in zip(vectors, totals, strict=True)
        )
        return None, None, of_images, *of_vectors
