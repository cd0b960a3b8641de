"""Joseph's projection of a volume along any rays, and its transpose: plain loops, for panels that are not upright.

``ray = length · Σ over planes of the bilinear interpolation of the plane where the ray crosses it``
"""

import math
from typing import Any

import numpy as np

from .compiler import kernel
from .threads import run_in_parts
from .views import ObliqueViews


@kernel
def _follow(table: Any, sides: Any, is_forward: bool, volume: Any, sinogram: Any) -> None:
    shape, values = volume.shape, volume.ravel()
    strides, point, heading = (shape[1] * shape[2], shape[2], 1), np.empty(3), np.empty(3)
    for view, bin_, row in np.ndindex(sinogram.shape):
        along, square, total = 0, 0.0, 0.0
        for axis in range(3):
            point[axis] = table[view, 0, axis] + bin_ * table[view, 1, axis] + row * table[view, 2, axis]
            heading[axis] = table[view, 3, axis] + bin_ * table[view, 4, axis] + row * table[view, 5, axis]
            square += (heading[axis] * sides[axis]) ** 2
            along = axis if abs(heading[axis]) > abs(heading[along]) else along
        a, b, length = (along + 1) % 3, (along + 2) % 3, math.sqrt(square) / abs(heading[along])
        slope_a, slope_b, given = heading[a] / heading[along], heading[b] / heading[along], sinogram[view, bin_, row]
        for plane in range(shape[along]):
            p, q = point[a] + (plane - point[along]) * slope_a, point[b] + (plane - point[along]) * slope_b
            if not (-1 < p < shape[a] and -1 < q < shape[b]):
                continue
            for i in range(max(math.floor(p), 0), min(math.floor(p) + 2, shape[a])):
                for j in range(max(math.floor(q), 0), min(math.floor(q) + 2, shape[b])):
                    at = plane * strides[along] + i * strides[a] + j * strides[b]
                    weight = length * (1 - abs(p - i)) * (1 - abs(q - j))
                    if is_forward:
                        total += weight * values[at]
                    else:
                        values[at] += weight * given
        if is_forward:
            sinogram[view, bin_, row] = total


class ObliqueProjector:
    def __init__(self, views: ObliqueViews) -> None:
        self._views = views

    def forward(self, image: np.ndarray, out: np.ndarray) -> None:
        table, sides = self._views.table, self._views.cell_sides
        run_in_parts(lambda a, b: _follow(table[a:b], sides, True, image, out[a:b]), len(out), image.size * len(out))

    def back(self, sinogram: np.ndarray, out: np.ndarray) -> None:
        out.fill(0)
        _follow(self._views.table, self._views.cell_sides, False, out, sinogram)
