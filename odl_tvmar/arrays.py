"""Between ODL elements and NumPy arrays: the one place where input is converted and checked."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, Protocol, TypeAlias

import numpy as np
import odl
from numpy.typing import ArrayLike

# ODL has next to no annotations, so these names only say what is meant.
Element: TypeAlias = Any
"""An element of an ODL space."""
Space: TypeAlias = Any
Geometry: TypeAlias = Any
Tensor: TypeAlias = Any
"""One of PyTorch's, which need not be installed."""


class HasSpace(Protocol):
    @property
    def space(self) -> Space: ...


Values: TypeAlias = ArrayLike | HasSpace
"""An ODL element, or anything that NumPy takes as an array."""


def is_tensor(values: object) -> bool:
    return hasattr(values, "requires_grad")


def to_numpy(x: Values) -> np.ndarray:
    """Return the values of a tensor element or array on the host, without a copy where possible."""
    data: Any = x.data if hasattr(x, "space") else x  # type: ignore[union-attr]
    if type(data) is np.ndarray:
        return data
    return data.detach().cpu().numpy() if hasattr(data, "detach") else np.asarray(data)


def readable(x: Element) -> np.ndarray:
    """Return an element's values in the one layout that kernels are compiled for."""
    array = to_numpy(x)
    return array if array.flags.c_contiguous and array.flags.writeable else np.array(array, order="C")


@contextmanager
def writing(out: Element) -> Iterator[np.ndarray]:
    """Yield the values of ``out`` as a C-contiguous array whose changes reach ``out``."""
    data = out.data
    if isinstance(data, np.ndarray) and data.flags.c_contiguous:
        if not data.flags.writeable:
            raise ValueError("`out` wraps a read-only array")
        yield data
        return
    array = np.array(to_numpy(out), order="C")
    yield array
    data[...] = array if isinstance(data, np.ndarray) else out.space.element(array).data


def native(x: Element) -> np.ndarray | Tensor:
    """As `readable`, but a tensor stays on its device."""
    return x.data if is_tensor(x.data) else readable(x)


def writing_natively(out: Element) -> AbstractContextManager[np.ndarray | Tensor]:
    """As `writing`, but a tensor stays on its device."""
    return nullcontext(out.data) if is_tensor(out.data) else writing(out)


def beside(values: np.ndarray | Tensor, other: float | np.ndarray) -> float | np.ndarray | Tensor:
    """Return a number or an array of the host in a form that can be combined with ``values``."""
    return values.new_tensor(other) if is_tensor(values) and isinstance(other, np.ndarray) else other  # type: ignore[union-attr]


@contextmanager
def writing_all(out: Element) -> Iterator[list[np.ndarray]]:
    """As `writing`, for each tensor of an element of a product space."""
    with ExitStack() as stack:
        yield [stack.enter_context(writing(leaf)) for leaf in leaves(out)]


def leaves(x: Element) -> list[Element]:
    """Return the tensors of an element of a product space, or the element itself."""
    parts = getattr(x, "parts", None)
    return [x] if parts is None else [leaf for part in parts for leaf in leaves(part)]


def inner_weights(space: Space) -> float | np.ndarray:
    """Return ``w`` such that the inner product of a tensor space is ``sum(w * x * y)``."""
    weighting = space.weighting
    weights: float | np.ndarray
    if hasattr(weighting, "const"):
        weights = float(weighting.const)
    elif hasattr(weighting, "array"):
        weights = to_numpy(weighting.array)
    else:
        raise ValueError(f"only constant and array weightings are supported, got {weighting!r}")
    if isinstance(space, odl.DiscretizedSpace) and space.is_uniform and not space.is_uniformly_weighted:
        weights = np.array(np.broadcast_to(weights, space.shape), dtype=float)
        for axis, (first, last) in enumerate(space.partition.boundary_cell_fractions):
            np.moveaxis(weights, axis, 0)[0] *= first
            np.moveaxis(weights, axis, 0)[-1] *= last
    return weights


def checked_array(
    name: str, value: Values, space: Space, *, scalar: bool = False, finite: bool = True, private: bool = True
) -> np.ndarray:
    """Return ``value`` with the shape and precision of a tensor space, or say what is wrong.

    Unless it is to be ``private``, it is copied only if it must be.
    """
    array = to_numpy(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, got dtype {array.dtype}")
    array = _in_shape(name, np.broadcast_to(array, space.shape) if scalar and array.ndim == 0 else array, space.shape)
    with np.errstate(over="ignore"):
        array = np.array(array, dtype=space.dtype_identifier, order="C", copy=private or None)
    if finite:
        require_finite(name, array)
    return array


def checked_mask(name: str, value: Values, space: Space) -> np.ndarray:
    """Return ``value`` as a boolean array with the shape of a tensor space."""
    array = to_numpy(value)
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError(f"`{name}` must be boolean, or hold only 0 and 1")
    return np.array(_in_shape(name, array, space.shape), dtype=bool, order="C")


def as_lines(sinogram: np.ndarray) -> np.ndarray:
    """Return ``[angle, bin]`` as it is, and ``[angle, bin, row]`` with a line for each row of each view."""
    return np.ascontiguousarray(np.moveaxis(sinogram, 1, -1)).reshape(-1, sinogram.shape[1])


def from_lines(lines: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Undo `as_lines`. The number of bins may have changed."""
    return np.moveaxis(lines.reshape(len(like), *like.shape[2:], lines.shape[1]), -1, 1)


def block_means(values: np.ndarray, sides: Sequence[int]) -> np.ndarray:
    """Average blocks with these sides, one for each axis. Entries that do not fill a block are dropped."""
    for axis, side in enumerate(sides):
        if side > 1:
            # A sum of strided views is several times as fast as a mean over a short axis.
            lines = np.moveaxis(values, axis, 0)
            end = len(lines) // side * side
            total = lines[:end:side].astype(np.result_type(values, np.float32))
            for first in range(1, side):
                total += lines[first:end:side]
            values = np.moveaxis(total / side, 0, axis)
    return np.ascontiguousarray(values)


def percentile(values: np.ndarray, rank: float, axis: int | None = None) -> np.ndarray:
    """As NumPy's for finite values, and several times as fast, since its sort is vectorised."""
    ordered = np.sort(values, axis=axis)
    place = rank / 100 * (ordered.shape[axis or 0] - 1)
    below = ordered.take(math.floor(place), axis)
    return below + (ordered.take(math.ceil(place), axis) - below) * (place % 1)


def require_finite(name: str, array: np.ndarray) -> None:
    bad = ~np.isfinite(array)
    if bad.any():
        index = [int(i) for i in np.argwhere(bad)[0]]
        raise ValueError(f"`{name}{index}` is {array[tuple(index)]}; {int(bad.sum())} of its entries are not finite")


def _in_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array
    if array.shape == shape[::-1]:
        raise ValueError(f"`{name}` has shape {array.shape}, the transpose of {shape}; sinograms are [angle, bin]")
    raise ValueError(f"`{name}` has shape {array.shape}, but its space has shape {shape}")
