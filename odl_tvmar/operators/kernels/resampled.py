"""Projection onto any detector: onto a virtual upright panel, and from there by cubic interpolation."""

from typing import Any

import numpy as np

from .compiler import kernel
from .cone import ConeProjector
from .cubic import PLACE_BITS, TAPS, cubic_table, gather, spread
from .views import GAIN, NORMAL_BIN, PER_BIN, PER_ROW, SOURCE_ROW, ConeViews


@kernel
def _locate(moves: Any, bend: Any, view: Any, panel_shape: Any, places: Any, lengths: Any) -> None:
    """Find each element on the virtual panel, and its ray's length, which is zero off the panel."""
    real = lengths.dtype.type
    last_bin = real(panel_shape[0] - TAPS)
    last_row = real(panel_shape[1] - TAPS)
    per_bin = real(view[PER_BIN])
    per_row = real(view[PER_ROW])
    bin_slope = real((1 - view[NORMAL_BIN]) * view[PER_BIN])
    row_slope = real((1 - view[SOURCE_ROW]) * view[PER_ROW])
    gain = real(view[GAIN])
    one = real(1)
    zero = real(0)
    fixed = real(2**PLACE_BITS)
    bin_step = real(moves[3, 0])
    row_step = real(moves[3, 1])
    depth_step = real(moves[3, 2])
    for column in range(len(lengths)):
        along, towards = bend[0, column], bend[1, column]
        first_bin = real(moves[0, 0] + along * moves[1, 0] + towards * moves[2, 0])
        first_row = real(moves[0, 1] + along * moves[1, 1] + towards * moves[2, 1])
        first_depth = real(moves[0, 2] + along * moves[1, 2] + towards * moves[2, 2])
        own_places = places[column]
        own_lengths = lengths[column]
        for n in range(len(own_lengths)):
            count = real(np.int32(n))
            depth = first_depth + count * depth_step
            near = one / depth
            # The interpolation starts one cell earlier.
            bin_ = (first_bin + count * bin_step) * near - one
            row = (first_row + count * row_step) * near - one
            is_on = (depth > zero) & (bin_ >= zero) & (bin_ <= last_bin) & (row >= zero) & (row <= last_row)
            across = bin_ * per_bin + bin_slope
            up = row * per_row + row_slope
            own_lengths[n] = gain * np.sqrt(one + across * across + up * up) if is_on else zero
            own_places[2 * n] = np.int32(bin_ * fixed if is_on else zero)
            own_places[2 * n + 1] = np.int32(row * fixed if is_on else zero)


class ResampledProjector(ConeProjector):
    """Its view ``v`` is the sinogram's ``indices[v]``, and it leaves the others as they are.

    The element ``[c, r]`` lies at ``depth · (bin, row, 1) = (1, bend[0, c], bend[1, c], r) @ moves[v]`` on the panel.
    """

    def __init__(
        self, views: ConeViews, dtype: Any, is_joseph: bool, indices: np.ndarray, moves: np.ndarray, bend: np.ndarray
    ) -> None:
        super().__init__(views, dtype, is_joseph)
        self._indices = indices
        self._moves = np.ascontiguousarray(moves)
        self._bend = np.ascontiguousarray(bend)
        self._table = cubic_table(dtype)

    def _located(self, view: int, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        places = np.empty((shape[0], 2 * shape[1]), np.int32)
        lengths = np.empty(shape, self._dtype)
        panel_shape = self._views.bins, self._views.rows
        _locate(self._moves[view], self._bend, self._views.table[view], panel_shape, places, lengths)
        return places.reshape(-1, 2), np.arange(lengths.size, dtype=np.uint32), lengths

    def _read_out(self, view: int, panel: np.ndarray, sinogram: np.ndarray) -> None:
        picture = sinogram[self._indices[view]]
        places, rays, lengths = self._located(view, picture.shape)
        gather(panel, self._table, places, rays, picture.reshape(-1))
        picture *= lengths

    def _load(self, view: int, sinogram: np.ndarray, panel: np.ndarray) -> None:
        picture = sinogram[self._indices[view]]
        places, rays, lengths = self._located(view, picture.shape)
        lengths *= picture
        panel.fill(0)
        spread(panel, self._table, places, rays, lengths.reshape(-1))
