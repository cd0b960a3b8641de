"""A guard against dark holes beside the metal, which a reader would take for a loose implant."""

import numpy as np
import scipy.ndimage

from .scanner import dilate

_FAT = 0.13
"""In water: how much darker than its surroundings, or than water, tissue may turn out to be."""
_EDGE_SHIFT = 3
"""In pixels: how far the edge of a lung or a pocket of gas may turn out to lie from where it was seen."""


class Floor:
    """The least plausible value of each pixel, from an image that owes nothing to the rays through metal."""

    def __init__(self, safe: np.ndarray, metal: np.ndarray, water: float) -> None:
        darkest = scipy.ndimage.minimum_filter(safe, 2 * _EDGE_SHIFT + 1) / water
        # In multiples of water, half precision is within 0.5 HU.
        self._floor = (np.minimum(darkest, 1) - _FAT).astype(np.float16)
        self._water = water
        self._floor[dilate(metal, 1)] = -np.inf

    def depth(self, image: np.ndarray) -> np.ndarray:
        """Return how far each pixel outside the metal lies below its floor."""
        return np.maximum(self._water * self._floor.astype(image.dtype) - image, 0)
