"""The default method for images, on one slice in HU."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from ..scanner import box_around
from .inputs import HIGHEST, LOWEST
from .networks import FAINTEST_PEAK, Networks

_AIR, _LOWEST_STORED = -1000.0, -1024.0
_BELOW_ANY_AIR = -1500.0
_CLIPPED_BLACK, _TISSUE = -990.0, -300.0
_CLIPPED_WHITE, _DENSEST_BONE = 2800.0, 2000.0
_NEAR = 25.0
"""In mm from the metal."""


def find_padding(hounsfield: np.ndarray) -> np.ndarray:
    """Return the pixels outside the scanner's field. Unlike a dark streak, they are even and reach the edge."""
    padding = np.zeros(hounsfield.shape, bool)
    is_low = hounsfield < _BELOW_ANY_AIR
    if not is_low.any():
        return padding
    pieces = scipy.ndimage.label(is_low)[0]
    at_edge = np.unique(np.concatenate([pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]]))
    for label in at_edge[at_edge > 0]:
        piece = pieces == label
        values = hounsfield[piece]
        if np.mean(values == np.median(values)) > 0.5:
            padding |= piece
    return padding


def _scaled(hounsfield: np.ndarray, padding: np.ndarray) -> np.ndarray:
    return np.clip(np.where(padding, np.float32(_AIR), hounsfield) / 1000, LOWEST, HIGHEST)


def find_metal(hounsfield: np.ndarray, networks: Networks) -> np.ndarray:
    if hounsfield.max() < 1000 * FAINTEST_PEAK:
        return np.zeros(hounsfield.shape, bool)
    return networks.find_metal(_scaled(hounsfield, find_padding(hounsfield)))


def clipped_share(before: np.ndarray, after: np.ndarray, metal: np.ndarray, pixel_size: float) -> float:
    """Return the share of the tissue near the metal whose values the input had lost to clipping."""
    box = box_around(metal, round(_NEAR / pixel_size))
    distance = pixel_size * scipy.ndimage.distance_transform_edt(~metal[box])
    tissue = (distance > 0) & (distance < _NEAR) & (after[box] > _TISSUE) & (after[box] < _DENSEST_BONE)
    values = before[box][tissue]
    is_lost = (values < _CLIPPED_BLACK) & (values <= before.min(initial=0, where=before > _BELOW_ANY_AIR) + 1)
    is_lost |= values >= max(_CLIPPED_WHITE, before.max() - 1)
    return float(is_lost.mean()) if values.size else 0.0


def correct(
    hounsfield: np.ndarray,
    metal: np.ndarray,
    networks: Networks,
    after_pass: Callable[[np.ndarray], object] | None = None,
) -> np.ndarray:
    """Take the streaks out of everything but the metal and the padding."""
    padding = find_padding(hounsfield)
    for scaled in networks.passes(_scaled(hounsfield, padding), metal):
        cleaned = np.clip(1000 * scaled, _LOWEST_STORED, max(hounsfield.max(), 0))
        image = np.where(metal | padding, hounsfield, cleaned)
        if after_pass is not None:
            after_pass(image)
    return image
