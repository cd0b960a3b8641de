"""Memory layout for the CPU kernels: tiles, alignment and zero margins."""

from typing import Any

import numpy as np

from .simd import lane_count

VIEWS_PER_PASS = 48
"""So many views stay in the second-level cache while the image streams past them."""


def tile_shape(dtype: Any) -> tuple[int, int]:
    """Return the rows and lanes of a tile: one vector wide and half as many rows high."""
    return lane_count(dtype) // 2, lane_count(dtype)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """Return zeros with at least ``columns`` columns, each row starting on a cache line."""
    size = np.dtype(dtype).itemsize
    line = 64 // size
    # An odd number of lines per row spreads a column over all cache sets.
    pitch = (round_up(columns, line) // line | 1) * line
    memory = np.zeros(rows * pitch + line, dtype)
    skip = -memory.ctypes.data % 64 // size
    return memory[skip : skip + rows * pitch].reshape(rows, pitch)


def pad_rows(image: np.ndarray, margin: int, multiple: int = 1) -> np.ndarray:
    """Return the image with ``margin`` zeros or more on both sides, and zero rows up to a ``multiple``."""
    rows, columns = image.shape
    padded = aligned_zeros(round_up(rows, multiple), columns + 2 * margin, image.dtype)
    padded[:rows, margin : margin + columns] = image
    return padded
