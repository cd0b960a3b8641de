"""Fitting the streaks that are left in a slice.

Whatever the scanner did, a streak is the FBP of an error on the metal's trace, so it runs through the whole body.
Anatomy does not. The error ``z`` is therefore found as the one that makes the soft tissue flattest::

    minimise  roughness(u − streaks(z)) + ½ RIDGE ‖z‖²

by iteratively reweighted least squares. The fit does not see the slice's spots, so it has no reason to dim them.

Images are in HU / 1000.
"""

import math

import numpy as np
import scipy.ndimage
import scipy.sparse.linalg

from ...arrays import block_means
from ...operators.kernels.filters import smoothed, smoothed_within
from ..scanner import dilate
from .roughness import Roughness, log_loss
from .streaks import Streaks

_SIDE = 170
"""The fit runs on blocks of pixels, about so many along a side."""
_DARKEST, _BRIGHTEST = -0.5, 0.25
"""Of soft tissue with its streaks."""
_RIDGE = 1e-7
_ROUNDS = 3
"""Of reweighting."""
_ITERATIONS = 6
"""Of conjugate gradients, in each round."""
_LEAST_SOFT = 50
"""In blocks."""
_GAINS = 0.03, 0.07
"""Shares of the loss. The fit gains the first by chance, on anatomy alone, and counts fully from the second."""
_NEAR, _FAR = 8.0, 16.0
"""In blocks from the metal: only the broad part of the fit is used up to the first, and all of it from the second."""
_BROAD = 2.0
"""In blocks: the blur that leaves the broad part."""


def _binned(image: np.ndarray, block: int) -> np.ndarray:
    padded = np.pad(image.astype(np.float32), [(0, -side % block) for side in image.shape], mode="edge")
    return block_means(padded, (block, block))


def _unbinned(coarse: np.ndarray, block: int, shape: tuple[int, ...]) -> np.ndarray:
    repeated = coarse.repeat(block, axis=0).repeat(block, axis=1)
    return smoothed(repeated, (block - 1) / 2)[: shape[0], : shape[1]]


def _credible_share(before: float, after: float) -> float:
    """Return how much of a fit is more than chance, from the loss before and after it."""
    gain = 1 - after / before if before else 0.0
    return float(np.interp(gain, _GAINS, (0, 1)))


def _broad_near_metal(streaks: np.ndarray, is_tissue: np.ndarray, filled_in: np.ndarray) -> np.ndarray:
    """So many of the rays through a gap or a spot near the metal lie in the trace that fine streaks could erase it.

    What was filled in holds no such thing.
    """
    fine_share = np.interp(scipy.ndimage.distance_transform_edt(is_tissue), (_NEAR, _FAR), (0, 1)).astype(np.float32)
    broad = smoothed_within(streaks, is_tissue, _BROAD)
    return broad + np.maximum(fine_share, filled_in) * (streaks - broad)


def _improved(unknown: np.ndarray, streaks: Streaks, image: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """Take a few steps towards the least squares. ``image`` has the streaks of ``unknown`` taken out already."""
    roughness = Roughness(image, soft)

    def normal(step: np.ndarray) -> np.ndarray:
        return streaks.transpose(roughness.hessian_times(streaks.apply(step))) + _RIDGE * step

    operator = scipy.sparse.linalg.LinearOperator((streaks.size,) * 2, normal, dtype=np.float32)
    slope = streaks.transpose(roughness.gradient()) - _RIDGE * unknown
    return unknown + scipy.sparse.linalg.cg(operator, slope, maxiter=_ITERATIONS)[0]


def remaining_streaks(image: np.ndarray, metal: np.ndarray, clipped: np.ndarray | None = None) -> np.ndarray:
    """Return what must be taken from a slice to rid it of the streaks that are left. It is zero in the metal.

    ``clipped`` marks the pixels that were cut off at black before the slice was corrected.
    """
    block = max(round(math.sqrt(image.size) / _SIDE), 1)
    coarse = _binned(image, block)
    coarse_metal = _binned(metal, block)
    is_clear = ~dilate(coarse_metal > 0, 1)
    filled_in = np.zeros_like(coarse) if clipped is None else _binned(clipped & (image > _DARKEST), block)
    streaks = Streaks(coarse_metal, filled_in)
    unknown = np.zeros(streaks.size, np.float32)
    found = np.zeros_like(coarse)
    for _ in range(_ROUNDS):
        flattened = coarse - found
        soft = scipy.ndimage.binary_erosion((flattened > _DARKEST) & (flattened < _BRIGHTEST)) & is_clear
        if soft.sum() < _LEAST_SOFT:
            return np.zeros(image.shape, np.float32)
        unknown = _improved(unknown, streaks, flattened, soft)
        found = streaks.apply(unknown)
        share = _credible_share(log_loss(coarse, soft), log_loss(coarse - found, soft))
        if not share:
            return np.zeros(image.shape, np.float32)
    found = share * _broad_near_metal(found, coarse_metal == 0, filled_in)
    return np.where(metal, np.float32(0), _unbinned(found, block, image.shape))
