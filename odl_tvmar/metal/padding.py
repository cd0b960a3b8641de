"""The pixels outside a scanner's field, whatever value they were given."""

import numpy as np
import scipy.ndimage

BELOW_ANY_AIR = -1500.0
"""In HU. Values a little below air are the dark side of streaks."""
_FULL_FIELD = 0.9
"""A field spans at least this share of the image's width and height. A body in even air does not."""


def _between_ends(mask: np.ndarray, axis: int) -> np.ndarray:
    from_start = np.logical_or.accumulate(mask, axis)
    return from_start & np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)


def _around_the_field(image: np.ndarray) -> np.ndarray:
    """Return the corners of one value. A clipped streak of that value differs: it has tissue on both sides."""
    corners = image[[0, 0, -1, -1], [0, -1, 0, -1]]
    if np.all(corners == corners[0]):
        is_field = image != corners[0]
        if min(is_field.any(axis).mean() for axis in (0, 1)) >= _FULL_FIELD:
            return ~(_between_ends(is_field, 0) | _between_ends(is_field, 1))
    return np.zeros(image.shape, bool)


def find_padding(image: np.ndarray) -> np.ndarray:
    """Return what lies around the field, and the even pieces at the edge whose value no scanner measures."""
    padding = _around_the_field(image)
    is_impossible = ~(image > BELOW_ANY_AIR) & ~padding
    if not is_impossible.any():
        return padding
    pieces = scipy.ndimage.label(is_impossible)[0]
    at_edge = np.unique(np.concatenate([pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]]))
    for label in at_edge[at_edge > 0]:
        piece = pieces == label
        values = image[piece]
        if np.isnan(values).all() or np.mean(values == np.median(values)) > 0.5:
            padding |= piece
    return padding
