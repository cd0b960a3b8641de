"""Tilted reconstruction planes, and the way from their images to axial slices."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .stack import Stack


@dataclass(frozen=True, eq=False)
class TiltedPlanes:
    """Plane ``n`` is ``z = heights[n] + gradients[n] @ (x, y)``. Axial slices are wanted at ``targets``."""

    heights: np.ndarray
    gradients: np.ndarray
    targets: np.ndarray

    def part(self, chosen: range, radius: float) -> "TiltedPlanes":
        """Return some planes, with the targets that need no other within ``radius`` of the axis."""
        others = np.delete(self.heights, chosen)
        reach = radius * np.linalg.norm(self.gradients, axis=1).max() + np.abs(np.diff(self.heights)).min(
            initial=np.inf
        )
        distances = np.abs(self.targets[:, None] - others).min(axis=1, initial=np.inf)
        is_whole = (distances >= reach) | (len(others) == 0)
        return TiltedPlanes(self.heights[chosen], self.gradients[chosen], self.targets[is_whole])

    def to_axial(self, images: Stack | np.ndarray, pixel_size: float, middle: tuple[float, float] = (0, 0)) -> Stack:
        """Interpolate, pixel by pixel, between the images of the nearest planes below and above each target."""
        return Stack((len(self.targets), *images.shape[1:]), partial(self._axial_slice, images, pixel_size, middle))

    def _axial_slice(
        self, images: Stack | np.ndarray, pixel_size: float, middle: tuple[float, float], index: int
    ) -> np.ndarray:
        x, y = np.ix_(
            *((np.arange(n) - (n - 1) / 2) * pixel_size + m for n, m in zip(images.shape[1:], middle, strict=True))
        )
        offsets = self.heights - self.targets[index]
        reach = np.abs(self.gradients).max(axis=0) @ (abs(x).max(), abs(y).max()) + 1.01 * np.abs(
            np.diff(self.heights)
        ).max(initial=0)
        # For the nearest plane on each side: its distance and its value.
        distances = np.full((2, *images.shape[1:]), 1e30)
        values = np.zeros((2, *images.shape[1:]))
        for plane in np.flatnonzero(np.abs(offsets) <= reach + 1e-9).tolist():
            above = offsets[plane] + self.gradients[plane, 0] * x + self.gradients[plane, 1] * y
            image = images[plane]
            for side, on_side in enumerate((above < 0, above >= 0)):
                nearer = on_side & (np.abs(above) < distances[side])
                distances[side][nearer] = np.abs(above)[nearer]
                values[side][nearer] = image[nearer]
        return (np.sum(values * distances[::-1], axis=0) / distances.sum(axis=0)).astype(np.float32)
