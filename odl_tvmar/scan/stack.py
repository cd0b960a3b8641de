"""Slices that are read only when they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import block_means


@dataclass(frozen=True)
class Stack:
    """A stand-in for a 3-D array, of which one 2-D slice at a time is in memory.

    ``read`` must be picklable and hold no open file, so that any worker can read any slice.
    """

    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> np.ndarray:
        return self.read(range(len(self))[index])


def _read_mapped(source: Stack | np.ndarray, function: Callable[[np.ndarray], np.ndarray], index: int) -> np.ndarray:
    return function(source[index])


def map_slices(
    data: Stack | np.ndarray, function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...] | None = None
) -> Any:
    """Apply a function to a 2-D array now, or to each slice of a stack when it is read."""
    if not isinstance(data, Stack) and data.ndim == 2:
        return function(data)
    return Stack((len(data), *(shape or data.shape[1:])), partial(_read_mapped, data, function))


def _read_chosen(source: Stack | np.ndarray, indices: range, index: int) -> np.ndarray:
    return source[indices[index]]


def choose_slices(data: Stack | np.ndarray, indices: range) -> Stack:
    return Stack((len(indices), *data.shape[1:]), partial(_read_chosen, data, indices))


def _read_binned(source: Stack | np.ndarray, sides: tuple[int, int, int], index: int) -> np.ndarray:
    mean = np.mean([source[index * sides[0] + n] for n in range(sides[0])], axis=0)
    return block_means(mean, sides[1:])


def binned_slices(data: Stack | np.ndarray, sides: tuple[int, int, int]) -> Stack:
    """Average blocks with these sides. Entries that do not fill a block are dropped."""
    shape = tuple(count // side for count, side in zip(data.shape, sides, strict=True))
    return Stack(shape, partial(_read_binned, data, sides))
