"""What the parallel-beam kernels without permutes share.

Rays cross image rows (or columns, whichever they cross more steeply) at even spacing, and from one row to the next
the whole comb of rays moves by the same amount. So give each ray a lane in the middle row, and split each row's move
into a whole ``shift`` and a ``fraction``. The ray of a lane then lies at the distance ``fraction - gap`` from column
``lane + shift`` in every row, where ``gap`` belongs to the lane. Both directions need only unaligned loads.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .compiler import inlined
from .simd import at_most, lane_count, load, multiply_add, no_unrolling, store
from .tiles import round_up
from .views import ParallelViews

COMBS_PER_PASS = 16


def block_shape(dtype: Any) -> tuple[int, int]:
    """Return the vectors and lanes of a block: as many as leave three registers for each vector."""
    return 7 if lane_count(np.float32) == 16 else 4, lane_count(dtype)


class Crossing(NamedTuple):
    """The views whose rays cross the rows of an image, or of its transpose, in the order of their slopes."""

    views: np.ndarray
    rows: int
    columns: int
    per_column: np.ndarray
    """Per view, in bins."""
    slopes: np.ndarray
    """Per view, in columns per row."""
    origins: np.ndarray
    """Per view: the bin under the first pixel of the middle row."""

    @classmethod
    def of(cls, views: ParallelViews, transposed: bool, among: np.ndarray | bool = True) -> "Crossing":
        chosen = np.flatnonzero((views.crosses_columns() == transposed) & among)
        rows, columns = views.shape[::-1] if transposed else views.shape
        per_row, per_column = (views.steps[chosen, ::-1] if transposed else views.steps[chosen]).T
        slopes = -per_row / per_column
        origins = views.origin[chosen] + per_row * (rows // 2)
        order = np.argsort(slopes, kind="stable")
        return cls(chosen[order], rows, columns, per_column[order], slopes[order], origins[order])

    @property
    def first_lane(self) -> int:
        """That of the first pixel of the middle row."""
        return round_up(self.rows // 2 + 4, 16)

    def lane_count(self, dtype: Any) -> int:
        return self.columns + 2 * self.first_lane + math.prod(block_shape(dtype)) + 16

    def moves(self, slopes: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts and fractions of combs with these slopes, as ``[pass, row, comb in the pass]``."""
        moves = np.zeros((round_up(len(slopes), COMBS_PER_PASS), self.rows))
        moves[: len(slopes)] = np.outer(slopes, np.arange(self.rows) - self.rows // 2)
        moves = np.ascontiguousarray(moves.reshape(-1, COMBS_PER_PASS, self.rows).transpose(0, 2, 1))
        shifts = np.floor(moves)
        return (shifts - self.first_lane).astype(np.int32), (moves - shifts).astype(dtype)


@inlined
def add_moments(sums: Any, v: int, value: Any, distance: Any) -> None:
    """Add to three sums: of the values, of the values times their distances, and of those with negative distances."""
    total, moment, negative_moment = sums
    total[v] = total[v] + value
    moment[v] = multiply_add(distance, value, moment[v])
    no_unrolling()
    negative_moment[v] = multiply_add(at_most(distance, 0), value, negative_moment[v])


@inlined
def load_moments(sums: Any, v: int, table: Any, at: int, pitch: int) -> None:
    total, moment, negative_moment = sums
    total[v] = load(table, at)
    moment[v] = load(table, at + pitch)
    negative_moment[v] = load(table, at + 2 * pitch)


@inlined
def store_moments(sums: Any, v: int, table: Any, at: int, pitch: int) -> None:
    total, moment, negative_moment = sums
    store(table, at, total[v])
    store(table, at + pitch, moment[v])
    store(table, at + 2 * pitch, negative_moment[v])
