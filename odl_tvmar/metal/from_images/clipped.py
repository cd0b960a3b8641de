"""Telling metal from streaks in an image that is clipped to twelve bits."""

import numpy as np
import scipy.ndimage

from ...operators.kernels.filters import smoothed
from ..scanner import dilate
from ..segmentation import without_hollows

METAL = 2800.0
"""In HU. Twelve-bit images clip metal at 3071, and some scanners a little lower."""
_DARKEST = -990.0
_BRIGHTEST = 3071.0
_TISSUE = -300.0
_STREAK_REACH = 20
"""In pixels from solid metal."""
_SWINGING = 0.02
"""Where this share of the tissue nearby is clipped black, streaks may be clipped white too."""


def _clipped_black(hounsfield: np.ndarray) -> np.ndarray:
    """Return the pixels that are as dark as air, but lie in what is tissue on average."""
    return (hounsfield < _DARKEST) & (smoothed(hounsfield, 3) > _TISSUE)


def find_metal(hounsfield: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the metal, and the pixels as bright as metal that belong to streaks which swing over the whole range."""
    bright = hounsfield >= METAL
    smooth = smoothed(np.minimum(hounsfield, _BRIGHTEST), 1.2)
    if not bright.any():
        return bright, bright
    # Such streaks are thin, and have dark ones beside them.
    solid = bright & (smooth >= min(0.8 * METAL, 0.75 * smooth[bright].max()))
    is_calm = scipy.ndimage.minimum_filter(hounsfield, 3) > _DARKEST
    is_sure = solid | (is_calm & (dilate(solid, 1) | ~dilate(solid, _STREAK_REACH)))
    is_deep = scipy.ndimage.binary_erosion(smoothed(hounsfield, 6) > _TISSUE, iterations=4)
    black = np.float32(_clipped_black(hounsfield) & is_deep)
    streaks = bright & ~is_sure & (scipy.ndimage.uniform_filter(black, 2 * _STREAK_REACH + 1) > _SWINGING)
    metal = without_hollows(bright & ~streaks, 1 + hounsfield / 1000, 1.0)
    return metal, streaks & ~metal


def is_unclipped(hounsfield: np.ndarray) -> np.ndarray:
    return ~_clipped_black(hounsfield) & (hounsfield < METAL)


def evenly_clipped(hounsfield: np.ndarray, metal: np.ndarray) -> np.ndarray:
    """Clip bright streaks as their dark neighbours were clipped at −1024 HU, so that the two cancel again."""
    return np.where(dilate(_clipped_black(hounsfield), 3) & ~metal, np.minimum(hounsfield, 1100), hounsfield)
