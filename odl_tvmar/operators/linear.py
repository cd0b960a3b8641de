"""The base of this package's linear operators. They, their sums, multiples and products take batches and tensors."""

import itertools
import weakref
from typing import Any

import numpy as np
import odl

from ..arrays import Element, Geometry, Space, Tensor, Values, beside, inner_weights, is_tensor, to_numpy

BY_KEY: "weakref.WeakValueDictionary[int, LinearOperator]" = weakref.WeakValueDictionary()
"""PyTorch's operators take no Python objects, so they get a number in the place of one of ours."""
_keys = itertools.count()


def as_native(x: Values, space: Space) -> Values:
    """Convert the arrays that ODL would refuse: big-endian ones, and read-only ones of another type."""
    if isinstance(x, np.ndarray) and x.dtype.kind in "biuf" and not isinstance(space, odl.ProductSpace):
        return np.require(x, space.dtype_identifier, ["C", "W"])
    return x


class _Batching(odl.Operator):
    """A tensor in gives a tensor out, and leading axes are kept."""

    _shapes: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    """Of the domain and the range, unless one is a product."""
    _is_on_tensors = False

    def _note_shapes(self) -> None:
        if not any(isinstance(space, odl.ProductSpace) for space in (self.domain, self.range)):
            self._shapes = self.domain.shape, self.range.shape
            self._is_on_tensors = self.domain.impl == "pytorch"

    def __call__(self, x: Values, out: Element | None = None) -> Element:
        if out is None and self._shapes is not None:
            shape = self._shapes[0]
            if is_tensor(x) and not self._is_odls_own(x):
                if tuple(x.shape[-len(shape) :]) != shape:  # type: ignore[union-attr]
                    raise ValueError(f"the input has shape {tuple(x.shape)}, which does not end in {shape}")  # type: ignore[union-attr]
                return self.on_tensor(x)
            if hasattr(x, "space") and getattr(getattr(x, "data", None), "requires_grad", False):
                return self.range.element(self.on_tensor(x.data))  # type: ignore[union-attr]
            if isinstance(x, np.ndarray) and x.ndim > len(shape) and x.shape[-len(shape) :] == shape:
                results = [to_numpy(self(sample)) for sample in x.reshape(-1, *shape)]
                return np.reshape(results, x.shape[: -len(shape)] + self._shapes[1])
        return super().__call__(as_native(x, self.domain), out=out)

    def _is_odls_own(self, x: Tensor) -> bool:
        """Say whether a tensor is the bare data of an element, for which ODL's scripts expect an element."""
        if not self._is_on_tensors:
            return False
        from .autograd import is_plain

        return is_plain(x) and tuple(x.shape) == self.domain.shape and x.dtype == self.domain.dtype

    def on_tensor(self, x: Tensor) -> Tensor:
        """Apply the operator to a PyTorch tensor with any leading axes, so that gradients flow back through it."""
        raise NotImplementedError

    def __add__(self, other: Any) -> odl.Operator:
        return _batching(super().__add__(other))

    def __mul__(self, other: Any) -> odl.Operator:
        return _batching(super().__mul__(other))

    def __rmul__(self, other: Any) -> odl.Operator:
        return _batching(super().__rmul__(other))

    def __pow__(self, count: Any) -> odl.Operator:
        return _batching(super().__pow__(count))


class _Sum(_Batching, odl.OperatorSum):
    def on_tensor(self, x: Tensor) -> Tensor:
        return self.left.on_tensor(x) + self.right.on_tensor(x)

    @property
    def adjoint(self) -> odl.Operator:
        return self.left.adjoint + self.right.adjoint


class _Product(_Batching, odl.OperatorComp):
    def on_tensor(self, x: Tensor) -> Tensor:
        return self.left.on_tensor(self.right.on_tensor(x))

    @property
    def adjoint(self) -> odl.Operator:
        return self.right.adjoint @ self.left.adjoint


class _Multiple(_Batching, odl.OperatorLeftScalarMult):
    def on_tensor(self, x: Tensor) -> Tensor:
        return self.scalar * self.operator.on_tensor(x)


class _Scaling(_Batching, odl.ScalingOperator):
    def on_tensor(self, x: Tensor) -> Tensor:
        return self.scalar * x


def _batching(made: Any) -> Any:
    """Return what ODL has made of our operators and identities as its subclass that takes batches, if it has one."""
    kind = type(made)
    numbers = []
    if kind in (odl.ScalingOperator, odl.IdentityOperator):
        combined = _Scaling(made.domain, made.scalar)
        combined._note_shapes()
        return combined
    if kind is odl.OperatorLeftScalarMult:
        parts = [_batching(made.operator)]
        numbers.append(made.scalar)
    elif kind in (odl.OperatorSum, odl.OperatorComp):
        parts = [_batching(made.left), _batching(made.right)]
    else:
        return made
    if not all(isinstance(part, _Batching) and part._shapes is not None for part in parts):
        return made
    kinds = {odl.OperatorSum: _Sum, odl.OperatorComp: _Product, odl.OperatorLeftScalarMult: _Multiple}
    combined = kinds[kind](*parts, *numbers)
    combined._note_shapes()
    return combined


class LinearOperator(_Batching):
    """A linear operator that works in place. Subclasses define `_call` and `_call_adjoint`."""

    _adjoint: Any = None

    def __init__(self, domain: Space, range: Space) -> None:
        super().__init__(domain, range, linear=True)
        self._note_shapes()
        self._enrol()

    def _enrol(self) -> None:
        self._key = next(_keys)
        BY_KEY[self._key] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._enrol()

    def on_tensor(self, x: Tensor) -> Tensor:
        from .autograd import applied

        return applied(x, self._key)

    def _matrix_times(self, x: Tensor) -> Tensor:
        """Apply it to one tensor of its domain's type, without gradients."""
        is_native = self.domain.impl == "pytorch"
        return self(self.domain.element(x.to(self.domain.device) if is_native else to_numpy(x))).data

    def _transpose_times(self, y: Tensor) -> Tensor:
        """As `_matrix_times`. The transpose is the adjoint without the weights of the two inner products."""
        image = self.adjoint._matrix_times(y / beside(y, inner_weights(self.range)))
        return image * beside(image, inner_weights(self.domain))

    def _call_adjoint(self, y: Element, out: Element) -> None:
        raise NotImplementedError

    @property
    def adjoint(self) -> odl.Operator:
        """The adjoint, exact in the weighted inner products of ``domain`` and ``range``."""
        if self._adjoint is None:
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
