"""Arithmetic on elements of tensor and product spaces, in place and without ODL's temporary arrays."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import odl

from ..arrays import Element, Space, Tensor, beside, inner_weights, is_tensor, leaves, native, readable, writing
from .kernels.sums import dot, mix

Terms = Sequence[tuple[float, Element]]


def _mix_on_device(matrix: list[list[float]], inputs: list[Tensor], outputs: list[Tensor]) -> np.ndarray:
    sums: list[Tensor] = [sum(factor * x for factor, x in zip(row, inputs, strict=True)) for row in matrix]
    for output, total in zip(outputs, sums, strict=False):
        output[...] = total
    return np.array([float(total.double().square().sum()) for total in sums])


def combine_many(outs: Sequence[Element], sums: Sequence[Terms]) -> list[float]:
    """Return the unweighted norm of each ``sum(factor * element)``, and write the first sums to ``outs``.

    Memory is read once, and all sums see the values from before the call.
    """
    elements = {id(x): x for terms in sums for _, x in terms}
    columns = {key: column for column, key in enumerate(elements)}
    matrix = [[0.0] * len(columns) for _ in sums]
    for row, terms in zip(matrix, sums, strict=True):
        for factor, x in terms:
            row[columns[id(x)]] += factor
    squares: Any = 0.0
    for tensors in zip(*map(leaves, [*outs, *elements.values()]), strict=True):
        arrays = [tensor.data for tensor in tensors]
        if all(type(array) is np.ndarray and array.flags.carray for array in arrays):
            squares = squares + mix(matrix, arrays[len(outs) :], arrays[: len(outs)])
            continue
        if is_tensor(arrays[0]):
            squares = squares + _mix_on_device(matrix, arrays[len(outs) :], arrays[: len(outs)])
            continue
        with ExitStack() as stack:
            targets = [stack.enter_context(writing(out)) for out in tensors[: len(outs)]]
            squares = squares + mix(matrix, [readable(x) for x in tensors[len(outs) :]], targets)
    return np.sqrt(squares).tolist()


def combine(out: Element, *terms: tuple[float, Element]) -> float:
    """Write ``sum(factor * element)`` to ``out``, which may be among them, and return its unweighted norm."""
    return combine_many([out], [terms])[0]


def scaled(factor: float, terms: Terms) -> list[tuple[float, Element]]:
    return [(factor * own, x) for own, x in terms]


def multiply(out: Element, factor: float | Element, x: Element) -> None:
    """Write the pointwise product to ``out``."""
    if isinstance(factor, float):
        combine(out, (factor, x))
        return
    for target, a, b in zip(leaves(out), leaves(factor), leaves(x), strict=True):
        if is_tensor(target.data):
            target.data[...] = a.data * b.data
            continue
        with writing(target) as array:
            np.multiply(a.data, b.data, out=array)


def component_weights(space: Space) -> list[float]:
    """Return the weight of each factor in a product space's inner product."""
    weighting = space.weighting
    return [float(w) for w in np.broadcast_to(getattr(weighting, "array", getattr(weighting, "const", 1)), len(space))]


def inner(x: Element, y: Element) -> float:
    """Return the inner product of their space, summed in float64."""
    if isinstance(x.space, odl.ProductSpace):
        return sum(w * inner(a, b) for w, a, b in zip(component_weights(x.space), x.parts, y.parts, strict=True))
    weights = inner_weights(x.space)
    a: Tensor = native(x)
    b: Tensor = native(y)
    if is_tensor(a):
        return float((a.double() * b * beside(a, weights)).sum())
    return weights * dot(a, b) if isinstance(weights, float) else dot(a * weights, b.astype(float))


def random_element(space: Space, seed: int = 0) -> Element:
    """Return seeded white noise of unit variance."""
    x = space.element()
    generator = np.random.default_rng(seed)
    for leaf in leaves(x):
        if is_tensor(leaf.data):
            leaf.data[...] = beside(leaf.data, generator.standard_normal(leaf.shape, leaf.space.dtype_identifier))
        else:
            generator.standard_normal(dtype=leaf.data.dtype, out=leaf.data)
    return x
