"""Fitting the streaks that are left in a slice.

Whatever the scanner did, a streak is the FBP of an error on the metal's trace, so it runs through the whole body.
Anatomy does not. The error ``z`` is therefore found as the one that makes the soft tissue flattest::

    minimise  roughness(u − streaks(z))

by iteratively reweighted least squares. Stopping after a few steps keeps ``z`` small.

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
_WORST_GUESS = 0.3
"""A clipped band and its bright edges may be left so much too bright, and must not pass for bone."""
_BAND_WITH_EDGES = 5
"""In blocks: a clipped one, and those beside it."""
_ROUNDS = 4
"""Of reweighting. Further ones begin to draw fat to the level of muscle."""
_ITERATIONS = 5
"""Of conjugate gradients, in each round."""
_LEAST_SOFT = 50
"""In blocks."""
_BY_CHANCE = 0.025
"""The share of the loss that the fit usually gains in soft tissue without streaks."""
_NEAR, _FAR = 8.0, 16.0
"""In blocks from the metal: only the broad part of the fit is used up to the first, and all of it from the second."""
_BROAD = 1.8
"""In blocks: the blur that leaves the broad part."""


def _binned(image: np.ndarray, block: int) -> np.ndarray:
    padded = np.pad(image.astype(np.float32), [(0, -side % block) for side in image.shape], mode="edge")
    return block_means(padded, (block, block))


def _unbinned(coarse: np.ndarray, block: int, shape: tuple[int, ...]) -> np.ndarray:
    repeated = coarse.repeat(block, axis=0).repeat(block, axis=1)
    return smoothed(repeated, (block - 1) / 3)[: shape[0], : shape[1]]


def _gain(image: np.ndarray, streaks: np.ndarray, soft: np.ndarray) -> float:
    """Return the share of the loss that goes with these streaks."""
    before = log_loss(image, soft)
    return 1 - log_loss(image - streaks, soft) / before if before else 0.0


def _broad_near_metal(streaks: np.ndarray, is_tissue: np.ndarray, filled_in: np.ndarray) -> np.ndarray:
    """So many of the rays through a gap or a spot near the metal lie in the trace that fine streaks could erase it.

    What was filled in holds no such thing.
    """
    fine_share = np.interp(scipy.ndimage.distance_transform_edt(is_tissue), (_NEAR, _FAR), (0, 1)).astype(np.float32)
    broad = smoothed_within(streaks, is_tissue, _BROAD)
    return broad + np.maximum(fine_share, filled_in) * (streaks - broad)


def _flattening(streaks: Streaks, image: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """Return the streaks after a few steps towards the least squares."""
    roughness = Roughness(image, soft)

    def normal(step: np.ndarray) -> np.ndarray:
        return streaks.transpose(roughness.hessian_times(streaks.apply(step)))

    shape = streaks.size, streaks.size
    operator = scipy.sparse.linalg.LinearOperator(shape, normal, dtype=np.float32)
    covariance = scipy.sparse.linalg.LinearOperator(shape, streaks.covariance_times, dtype=np.float32)
    slope = streaks.transpose(roughness.gradient())
    errors, _ = scipy.sparse.linalg.cg(operator, slope, maxiter=_ITERATIONS, M=covariance)
    return streaks.apply(errors)


def remaining_streaks(image: np.ndarray, metal: np.ndarray, clipped: np.ndarray | None = None) -> np.ndarray:
    """Return what must be taken from a slice to rid it of the streaks that are left. It is zero in the metal.

    ``clipped`` marks the pixels that were no brighter than air before the correction. Tissue there is a guess.
    """
    block = max(round(math.sqrt(image.size) / _SIDE), 1)
    coarse = _binned(image, block)
    coarse_metal = _binned(metal, block)
    is_tissue = coarse_metal == 0
    is_clear = ~dilate(~is_tissue, 1)
    filled_in = np.zeros_like(coarse) if clipped is None else _binned(clipped & (image > _DARKEST), block)
    streaks = Streaks(coarse_metal, filled_in)

    brightest = _BRIGHTEST + _WORST_GUESS * scipy.ndimage.maximum_filter(filled_in, _BAND_WITH_EDGES)

    def soft_in(flattened: np.ndarray) -> np.ndarray:
        is_soft = (flattened > _DARKEST) & (flattened < brightest)
        return scipy.ndimage.binary_erosion(is_soft) & is_clear

    found = np.zeros_like(coarse)
    for done in range(1, _ROUNDS + 1):
        soft = soft_in(coarse - found)
        if soft.sum() < _LEAST_SOFT:
            return np.zeros(image.shape, np.float32)
        found += _flattening(streaks, coarse - found, soft)
        gain = _gain(coarse, found, soft)
        # Later rounds gain less, so a fit that is behind now would end within chance.
        if gain < _BY_CHANCE * done / _ROUNDS:
            return np.zeros(image.shape, np.float32)
    credible_share = 1 - (_BY_CHANCE / gain) ** 2
    found = credible_share * _broad_near_metal(found, is_tissue, filled_in)
    return np.where(metal, np.float32(0), _unbinned(found, block, image.shape))
