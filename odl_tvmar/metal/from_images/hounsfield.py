"""Telling whether images' values are in HU."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..padding import BELOW_ANY_AIR, find_padding

_DARKER_THAN_FAT = -400
_FAT = -100
_SHIFTED_WATER = 850, 1150
_AROUND_SHIFTED_WATER = (300, 750), (1400, 1900)
_SHIFTED_AIR = 300
"""The most that air reads in shifted values."""
_LEAST_BODY, _MOST_DARK, _LARGE_OBJECT = 0.02, 0.02, 0.2
"""Shares of the pixels."""
_PEAK = 4
"""Soft tissue is so many times as frequent, per HU, as the values around it."""
_DENSER_THAN_BONE = 2000
_WIDEST_PICTURE = 255
_SAMPLED_SIDE = 128


class Scale(NamedTuple):
    offset: float = 0.0
    """How far the values lie above HU."""
    doubt: str = ""
    """What the user should be told."""


def _density(values: np.ndarray, band: tuple[int, int]) -> float:
    return float(np.mean((values >= band[0]) & (values < band[1]))) / (band[1] - band[0])


def _sample(image: np.ndarray) -> np.ndarray:
    planes = np.moveaxis(np.atleast_3d(image), 2, 0)
    where = tuple(slice(None, None, max(side // _SAMPLED_SIDE, 1)) for side in image.shape[:2])
    chosen = planes[:: max(len(planes) // _SAMPLED_SIDE, 1)]
    values = np.concatenate([plane[where][~find_padding(plane[where])] for plane in chosen])
    return values[values > BELOW_ANY_AIR]


def scale_of(images: Sequence[np.ndarray]) -> Scale:
    """Recognise values that lie 1000 or 1024 above HU, as stored ones often do, and those that may be anything else.

    Raises
    ------
    ValueError
        If most of the object would be metal.
    """
    values = np.concatenate([np.zeros(0), *map(_sample, images)])
    if not values.size or not np.ptp(values) or np.mean(values < _DARKER_THAN_FAT) > _MOST_DARK:
        return Scale()
    soft_tissue = _density(values, _SHIFTED_WATER)
    has_body = soft_tissue * np.ptp(_SHIFTED_WATER) > _LEAST_BODY
    if has_body and all(soft_tissue > _PEAK * _density(values, band) for band in _AROUND_SHIFTED_WATER):
        air = values[values < _SHIFTED_AIR]
        offset = 1024.0 if air.size and np.median(air) > (1024 - 1000) / 2 else 1000.0
        return Scale(
            offset, f"the values are not in HU, as air lies at 0; they are taken as HU + {offset:g}, and stay so"
        )
    if values.min() < _FAT:
        return Scale()
    solid = values[values > _SHIFTED_AIR]
    if solid.size > _LARGE_OBJECT * values.size and np.median(solid) > _DENSER_THAN_BONE:
        raise ValueError(
            f"the values are not in HU: there is no air or fat, and the object lies around {np.median(solid):g}; "
            "rescale them so that air is at −1000 and water at 0"
        )
    narrow = f" or above {values.max():g}" if values.max() <= _WIDEST_PICTURE else ""
    return Scale(doubt=f"no value is near that of air or fat{narrow}, so the values may not be in HU")
