"""Any linear operator as a `Projector`. It is the one that is called for all of its own pixels and rays."""

from collections.abc import Callable

import numpy as np
import odl

from ..arrays import Element, Geometry, Space, Values, inner_weights, to_numpy, writing
from ..geometry.order import Order
from ..geometry.vectors import VectorGeometry, Views
from .grid import data_space, padded_space
from .linear import as_native
from .projector import Projector
from .radon import RadonTransform

Function = Callable[[np.ndarray], np.ndarray]
_ALIKE = 0.1
"""The relative difference up to which an operator counts as a multiple of its geometry's ray transform."""
_BLOB_CENTRE, _BLOB_WIDTH = (0.42, 0.55, 0.47), 0.18
"""Of the image on which they are compared, as shares of the grid."""


def _forward(operator: odl.Operator, x: np.ndarray) -> np.ndarray:
    return to_numpy(operator(as_native(x, operator.domain)))


def _transpose(operator: odl.Operator, y: np.ndarray) -> np.ndarray:
    """Apply the matrix's transpose, which is the adjoint without the weights of the two inner products."""
    return _forward(operator.adjoint, y / inner_weights(operator.range)) * inner_weights(operator.domain)


def _resized(array: np.ndarray, pads: np.ndarray) -> np.ndarray:
    """Add zeros at ``[axis, end]``, or cut entries off where the number is negative."""
    kept = tuple(
        slice(max(-before, 0), n - max(-after, 0)) for n, (before, after) in zip(array.shape, pads, strict=True)
    )
    return np.pad(array[kept], np.maximum(pads, 0))


class _Wrapped(Projector):
    """A matrix that is given by two functions. Our kernels supply only the pixels and rays that it lacks."""

    def __init__(
        self, spaces: tuple[Space, Space], functions: tuple[Function, Function], like: "Projector | None" = None
    ) -> None:
        super().__init__(*spaces)
        self._forward, self._transpose = functions
        self.vectors = None if like is None else like.vectors
        self.gain = 1.0 if like is None else like.gain

    def _call(self, x: Element, out: Element) -> None:
        with writing(out) as array:
            array[...] = self._forward(to_numpy(x))

    def _call_adjoint(self, y: Element, out: Element) -> None:
        with writing(out) as array:
            array[...] = self._transpose(to_numpy(y) * inner_weights(self.range)) / inner_weights(self.domain)

    def _ours(self, space: Space, geometry: VectorGeometry | None) -> RadonTransform:
        if geometry is None:
            raise ValueError("the operator cannot be widened, since it has no geometry")
        return RadonTransform(space, geometry, "cpu", proj_space=data_space(geometry.shape, space.tspace))

    def on_grid(self, pads: np.ndarray) -> Projector:
        space = padded_space(self.domain, pads)
        ours = self._ours(space, self.vectors) if pads.max() > 0 else None
        outside = self.gain * (1 - _resized(np.ones(self.domain.shape, np.float32), pads))

        def forward(x: np.ndarray) -> np.ndarray:
            own = self._forward(_resized(x, -pads))
            return own if ours is None else own + _forward(ours, outside * x)

        def transpose(y: np.ndarray) -> np.ndarray:
            own = _resized(self._transpose(y), pads)
            return own if ours is None else own + outside * _transpose(ours, y)

        return _Wrapped((space, self.range), (forward, transpose), self)

    def with_columns(self, before: int, after: int) -> Projector:
        if not before and not after:
            return self
        ours = self._ours(self.domain, self.vectors and self.vectors.padded((before, after)))
        own = slice(before, before + self.range.shape[1])

        def forward(x: np.ndarray) -> np.ndarray:
            y = self.gain * _forward(ours, x)
            y[:, own] = self._forward(x)
            return y

        def transpose(y: np.ndarray) -> np.ndarray:
            beyond = self.gain * y
            beyond[:, own] = 0
            return self._transpose(y[:, own]) + _transpose(ours, beyond)

        wider = _Wrapped((self.domain, data_space(ours.range.shape, self.range)), (forward, transpose), self)
        wider.vectors = ours.vectors
        return wider

    def for_views(self, views: Views) -> Projector:
        chosen = np.arange(self.range.shape[0])[views]

        def transpose(y: np.ndarray) -> np.ndarray:
            whole = np.zeros(self.range.shape, y.dtype)
            np.add.at(whole, chosen, y)
            return self._transpose(whole)

        data = data_space((len(chosen), *self.range.shape[1:]), self.range)
        part = _Wrapped((self.domain, data), (lambda x: self._forward(x)[chosen], transpose), self)
        part.vectors = self.vectors and self.vectors[chosen]
        return part

    def with_range(self, space: Space) -> Projector:
        return _Wrapped((self.domain, space), (self._forward, self._transpose), self)


def _geometry_in(operator: object) -> Geometry | None:
    """Return an operator's geometry, or that of one from which ODL has scaled, added or composed it."""
    if not isinstance(operator, odl.Operator):
        return None
    if hasattr(operator, "geometry"):
        return operator.geometry
    found = (_geometry_in(getattr(operator, name, None)) for name in ("operator", "left", "right"))
    return next((geometry for geometry in found if geometry is not None), None)


def _rays_and_gain(operator: odl.Operator) -> tuple[VectorGeometry | None, float]:
    """Return the rays of an operator's geometry, if on a smooth image it is a multiple of their line integrals."""
    space = operator.domain
    geometry = _geometry_in(operator)
    if geometry is None or isinstance(operator.range, odl.ProductSpace):
        return None, 1.0
    try:
        ours = RadonTransform(space, geometry, "cpu", proj_space=data_space(geometry.partition.shape, space.tspace))
    except (AttributeError, TypeError, ValueError):
        return None, 1.0
    if ours.range.size != operator.range.size:
        return None, 1.0
    axes = zip(space.meshgrid, space.min_pt, space.domain.extent, _BLOB_CENTRE, strict=False)
    image = np.exp(-sum(((x - low) / width - middle) ** 2 for x, low, width, middle in axes) / _BLOB_WIDTH**2)
    expected = _forward(ours, image).ravel().astype(float)
    found = _forward(operator, image).ravel().astype(float)
    gain = float(found @ expected / (expected @ expected or 1))
    if not gain > 0 or np.linalg.norm(found - gain * expected) > _ALIKE * np.linalg.norm(found):
        return None, 1.0
    return ours.vectors, gain


class _Foreign(_Wrapped):
    """A user's operator, with its data rearranged where the views have several axes or the rows come first."""

    def __init__(self, operator: odl.Operator) -> None:
        vectors, gain = _rays_and_gain(operator)
        self._operator = operator
        self._shape = operator.range.shape if vectors is None else vectors.shape
        self._order = Order(is_swapped=Order.of(vectors).is_swapped)
        if vectors is not None:
            vectors = self._order.geometry(vectors)
        self._is_rearranged = self._order.is_swapped or self._shape != operator.range.shape
        data = data_space(vectors.shape, operator.range) if vectors and self._is_rearranged else operator.range
        super().__init__((operator.domain, data), (self._own, self._own_transpose))
        self.vectors = vectors
        self.gain = gain

    def _own(self, x: np.ndarray) -> np.ndarray:
        return self.arranged(_forward(self._operator, x))

    def _own_transpose(self, y: np.ndarray) -> np.ndarray:
        return _transpose(self._operator, self.restored(y))

    @property
    def given(self) -> odl.Operator:
        return self if self._is_rearranged else self._operator

    def arranged(self, values: Values) -> np.ndarray:
        array = to_numpy(values)
        if array.shape != self._operator.range.shape:
            return array
        return self._order.arranged(array.reshape(self._shape))

    def restored(self, values: np.ndarray) -> np.ndarray:
        return self._order.restored(values).reshape(self._operator.range.shape)


def as_projector(operator: odl.Operator) -> Projector:
    """Return a linear operator as a `Projector`. The wrapper is kept with the operator."""
    if isinstance(operator, _Wrapped):
        return operator
    if type(operator) is RadonTransform and operator.range.shape == operator.vectors.shape:
        orbit = operator.orbit
        if orbit is None or not orbit.is_swapped:
            return operator
    if "_odl_tvmar_projector" not in vars(operator):
        vars(operator)["_odl_tvmar_projector"] = _Foreign(operator)
    return vars(operator)["_odl_tvmar_projector"]
