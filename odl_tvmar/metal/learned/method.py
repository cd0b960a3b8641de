"""The default method for images, on one slice in HU."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ...operators.kernels.filters import smoothed_within
from ..flattening import remaining_streaks
from ..padding import BELOW_ANY_AIR, find_padding
from ..scanner import box_around, dilate
from .inputs import CHANNELS, HIGHEST, LOWEST, Reprojection
from .networks import CORRECTOR, Networks
from .uncertainty import Signs, standard_deviation

AfterPass = Callable[[np.ndarray], object]

_AIR = -1000.0
_LOWEST_STORED = -1024.0
_CLIPPED_BLACK = -990.0
_TISSUE = -300.0
_CLIPPED_WHITE = 2800.0
_SOFTEST_BONE, _DENSEST_BONE = 100.0, 2000.0
_NEAR = 25.0
"""In mm from the metal."""
_RIM = 3
"""In pixels: how far the metal blooms."""
_PEAK_OF_STREAKS = 2.0
"""Over their mean size."""


def scaled(hounsfield: np.ndarray) -> np.ndarray:
    """Return a slice as the networks take it."""
    return np.clip(np.where(find_padding(hounsfield), np.float32(_AIR), hounsfield) / 1000, LOWEST, HIGHEST)


class Correction(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    metal: np.ndarray
    is_kept: np.ndarray
    """The metal and the padding."""
    deviation: np.ndarray

    @property
    def uncertainty(self) -> np.ndarray:
        return np.where(self.after == self.before, np.float32(0), self.deviation)

    def without(self, flaw: np.ndarray) -> "Correction":
        return self._replace(after=_stored(self.after - flaw, self.before, self.is_kept))

    def tissue_near_metal(self, pixel_size: float) -> np.ndarray:
        box = box_around(self.metal, round(_NEAR / pixel_size))
        is_near = np.zeros_like(self.metal)
        is_near[box] = pixel_size * scipy.ndimage.distance_transform_edt(~self.metal[box]) < _NEAR
        return is_near & ~self.metal & (self.after > _TISSUE) & (self.after < _DENSEST_BONE)


def _stored(cleaned: np.ndarray, before: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    return np.where(is_kept, before, np.clip(cleaned, _LOWEST_STORED, max(before.max(), 0)))


def clipped_share(before: np.ndarray, region: np.ndarray) -> float:
    """Return the share of a region whose values the input had lost to clipping."""
    floor = before.min(initial=0, where=before > BELOW_ANY_AIR)
    is_black = (before < _CLIPPED_BLACK) & (np.abs(before - floor) <= 1)
    is_lost = is_black | (before >= max(_CLIPPED_WHITE, before.max() - 1))
    return float(is_lost[region].mean()) if region.any() else 0.0


def _without_dark_rim(cleaned: np.ndarray, image: np.ndarray, metal: np.ndarray) -> np.ndarray:
    """Keep the rim from getting darker than both its input and the tissue around it, which would look like loosening.

    Streaks can hide a real gap, so it may sink by as much as they are strong there.
    """
    box = box_around(metal, 4 * _RIM)
    is_beyond = ~dilate(metal[box], _RIM)
    darkest = scipy.ndimage.minimum_filter(np.where(is_beyond, cleaned[box], np.inf), 2 * _RIM + 1)
    streaks = smoothed_within(np.abs(cleaned - image)[box], is_beyond, 2 * _RIM)
    floor = np.minimum(image[box], darkest) - _PEAK_OF_STREAKS * streaks
    raised = cleaned.copy()
    np.maximum(cleaned[box], floor, out=raised[box], where=~is_beyond & np.isfinite(darkest))
    return raised


def _mirrored(images: np.ndarray) -> np.ndarray:
    """Return images reflected in their antidiagonal."""
    return np.ascontiguousarray(images[..., ::-1, ::-1].swapaxes(-1, -2))


def estimate(
    image: np.ndarray, metal: np.ndarray, networks: Networks, after_pass: AfterPass
) -> tuple[np.ndarray, Signs]:
    """Return a `scaled` slice without its streaks, and the signs of its error."""
    corrector = networks.network(CORRECTOR)
    reprojection = Reprojection(image, metal)
    first = corrector(reprojection.inputs())
    after_pass(first)
    channels = reprojection.inputs(first)
    # On the mirror image the network errs in other places, so it does not confirm its first errors.
    second = _mirrored(corrector(_mirrored(channels)))
    streaks = remaining_streaks(second, metal, 1000 * image < _CLIPPED_BLACK)
    cleaned = _without_dark_rim(second - streaks, image, metal)
    after_pass(cleaned)
    interpolated = image + channels[CHANNELS.index("nmar")]
    hidden = channels[CHANNELS.index("hidden")]
    bone = np.clip(1000 * cleaned - _SOFTEST_BONE, 0, _DENSEST_BONE) * ~metal
    changes = second - first, interpolated - second, streaks
    in_hounsfield = [1000 * change * ~metal for change in changes]
    return cleaned, Signs._make([*in_hounsfield, hidden, hidden * bone])


def correct(
    hounsfield: np.ndarray, metal: np.ndarray, networks: Networks, after_pass: AfterPass | None = None
) -> Correction:
    """Take the streaks out of everything but the metal and the padding."""
    if not metal.any():
        return Correction(hounsfield, hounsfield, metal, metal, np.zeros_like(hounsfield))
    is_kept = metal | find_padding(hounsfield)

    def report(image: np.ndarray) -> None:
        if after_pass is not None:
            after_pass(_stored(1000 * image, hounsfield, is_kept))

    cleaned, signs = estimate(scaled(hounsfield), metal, networks, report)
    after = _stored(1000 * cleaned, hounsfield, is_kept)
    return Correction(hounsfield, after, metal, is_kept, standard_deviation(signs))
