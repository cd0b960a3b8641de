"""Arithmetic on elements of tensor and product spaces, in place and without ODL's temporary arrays."""

import math

import numpy as np
import odl

from ..arrays import Element, Space, inner_weights, leaves, readable, to_numpy, writing
from .kernels import vectors


def combine(out: Element, *terms: tuple[float, Element]) -> float:
    """Write ``sum(factor * element)`` to ``out``, which may be among them, and return its unweighted norm."""
    factors, square = [factor for factor, _ in terms], 0.0
    for target, *sources in zip(leaves(out), *(leaves(x) for _, x in terms), strict=True):
        with writing(target) as array:
            square += vectors.combine(factors, [readable(source) for source in sources], array)
    return math.sqrt(square)


def multiply(out: Element, factor: float | Element, x: Element) -> None:
    """Write the pointwise product to ``out``."""
    if isinstance(factor, float):
        combine(out, (factor, x))
        return
    for target, a, b in zip(leaves(out), leaves(factor), leaves(x), strict=True):
        with writing(target) as array:
            np.multiply(to_numpy(a), to_numpy(b), out=array)


def magnitude(x: Element) -> float:
    """Return the unweighted norm."""
    return math.sqrt(sum(vectors.dot(array, array) for array in map(readable, leaves(x))))


def component_weights(space: Space) -> list[float]:
    """Return the weight of each factor in a product space's inner product."""
    weighting = space.weighting
    return [float(w) for w in np.broadcast_to(getattr(weighting, "array", getattr(weighting, "const", 1)), len(space))]


def inner(x: Element, y: Element) -> float:
    """Return the inner product of their space, summed in float64."""
    if isinstance(x.space, odl.ProductSpace):
        return sum(w * inner(a, b) for w, a, b in zip(component_weights(x.space), x.parts, y.parts, strict=True))
    weights, a, b = inner_weights(x.space), readable(x), readable(y)
    return weights * vectors.dot(a, b) if isinstance(weights, float) else vectors.dot(a * weights, b.astype(float))


def random_element(space: Space, seed: int = 0) -> Element:
    """Return seeded white noise of unit variance."""
    x, generator = space.element(), np.random.default_rng(seed)
    for leaf in leaves(x):
        with writing(leaf) as array:
            generator.standard_normal(dtype=array.dtype, out=array)
    return x
