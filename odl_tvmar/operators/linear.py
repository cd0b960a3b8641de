"""The base of this package's linear operators."""

from typing import Any

import numpy as np
import odl

from ..arrays import Element, Geometry, Space, Tensor, Values, is_tensor, to_numpy


def as_native(x: Values, space: Space) -> Values:
    """Convert the arrays that ODL would refuse: big-endian ones, and read-only ones of another type."""
    if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" and not isinstance(space, odl.ProductSpace):
        return np.require(x, space.dtype_identifier, ["C", "W"])
    return x


def _is_batch(x: Any, space: Space) -> bool:
    if not (isinstance(x, np.ndarray) or is_tensor(x)) or x.ndim <= space.ndim:
        return False
    return is_tensor(x) or x.shape[-space.ndim :] == space.shape


class LinearOperator(odl.Operator):
    """A linear operator that works in place. Subclasses define `_call` and `_call_adjoint`."""

    def __init__(self, domain: Space, range: Space) -> None:
        super().__init__(domain, range, linear=True)

    def __call__(self, x: Values, out: Element | None = None) -> Element:
        if (
            out is None
            and not isinstance(self.domain, odl.ProductSpace)
            and not isinstance(self.range, odl.ProductSpace)
        ):
            if hasattr(x, "space") and getattr(getattr(x, "data", None), "requires_grad", False):
                return self.range.element(self.on_tensor(x.data))  # type: ignore[union-attr]
            if _is_batch(x, self.domain) or getattr(x, "requires_grad", False):
                return self._on_batch(x)
        return super().__call__(as_native(x, self.domain), out=out)

    def _on_batch(self, batch: np.ndarray | Tensor) -> np.ndarray | Tensor:
        """Return an array or a tensor with the same leading axes."""
        count = batch.ndim - self.domain.ndim
        if tuple(batch.shape[count:]) != self.domain.shape:
            raise ValueError(f"the input has shape {tuple(batch.shape)}, which does not end in {self.domain.shape}")
        samples = batch.reshape(-1, *self.domain.shape)
        if is_tensor(batch):
            import torch

            results = torch.stack([self.on_tensor(sample) for sample in samples])
        else:
            results = np.stack([to_numpy(self(sample)) for sample in samples])  # type: ignore[assignment]
        return results.reshape(*batch.shape[:count], *self.range.shape)

    def on_tensor(self, x: Tensor) -> Tensor:
        """Apply the operator to one PyTorch tensor, so that gradients flow back through it."""
        from .autograd import Linear

        return Linear.apply(self, x, False)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        raise NotImplementedError

    @property
    def adjoint(self) -> odl.Operator:
        """The adjoint, exact in the weighted inner products of ``domain`` and ``range``."""
        if "_adjoint" not in vars(self):
            self._adjoint = _Adjoint(self)
        return self._adjoint


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.range, operator.domain)
        self._adjoint = operator

    def _call(self, x: Element, out: Element) -> None:
        self._adjoint._call_adjoint(x, out)

    @property
    def geometry(self) -> Geometry:
        return self._adjoint.geometry

    def __reduce__(self) -> tuple[Any, ...]:
        return _Adjoint, (self._adjoint,)

    def __repr__(self) -> str:
        return f"{self._adjoint!r}.adjoint"


class SelfAdjointOperator(LinearOperator):
    def __init__(self, space: Space) -> None:
        super().__init__(space, space)

    @property
    def adjoint(self) -> odl.Operator:
        return self
