"""A linear ODL operator as a step of a network. Importing this needs PyTorch."""

from typing import Any

import odl
import torch
from torch import Tensor

from ..arrays import beside, inner_weights, is_tensor, to_numpy


def _applied(operator: odl.Operator, x: Tensor) -> Tensor:
    space = operator.domain
    values = x.detach().to(space.device, space.dtype) if space.impl == "pytorch" else to_numpy(x)
    result = operator(values).data
    return (result if is_tensor(result) else torch.from_numpy(result)).to(x.device, x.dtype)


class Linear(torch.autograd.Function):
    """Its gradient is the transpose, which is the adjoint without the weights of the two inner products."""

    @staticmethod
    def forward(context: Any, operator: odl.Operator, x: Tensor, is_transposed: bool) -> Tensor:
        context.operator = operator
        context.is_transposed = is_transposed
        if not x.is_floating_point() and not x.is_complex():
            x = x.float()
        if not is_transposed:
            return _applied(operator, x)
        image = _applied(operator.adjoint, x / beside(x, inner_weights(operator.range)))
        return image * beside(x, inner_weights(operator.domain))

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[None, Tensor, None]:
        return None, Linear.apply(context.operator, slopes[0], not context.is_transposed), None
