"""How far soft tissue is from flat patches of fat and muscle. Images are in HU / 1000, and lengths in pixels."""

import numpy as np

from ...operators.kernels.filters import smoothed_within

_EDGE = 0.015
"""A larger difference is more likely an edge than a streak."""
_PATCH = 1.5
"""The squared differences are averaged over this, before they are compared with an edge."""
_STEPS = 1, 3
"""Between the pixels that are compared."""
_FAT, _MUSCLE = -0.1, 0.04
"""First guesses of the two levels, which are then measured."""
_SPREAD = 0.025
"""Of a tissue around its level."""
_FREEDOM = 3
"""The degrees of freedom of Student's distribution around each level."""
_LEVEL_ROUNDS = 5
_LEVEL_WEIGHT = 0.6
"""Of a pixel's distance from its level, against its difference from a neighbour."""

Pair = tuple[tuple[slice, ...], tuple[slice, ...]]
_PAIRS: list[Pair] = [
    ((*before, slice(step, None)), (*before, slice(None, -step))) for before in ((), (slice(None),)) for step in _STEPS
]
"""The indices of each pixel and of its partner, for every axis and step."""


def _tissue_levels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit a mixture of two Student's distributions. Return the level that each value is drawn to, and how strongly."""
    levels = np.array([[_FAT], [_MUSCLE]], np.float32)
    shares = np.ones_like(levels)
    for _ in range(_LEVEL_ROUNDS):
        nearness = 1 / (1 + ((values - levels) / _SPREAD) ** 2 / _FREEDOM)
        memberships = shares * nearness ** ((_FREEDOM + 1) // 2)
        memberships /= memberships.sum(axis=0)
        pulls = memberships * nearness
        levels = np.sum(pulls * values, axis=1, keepdims=True) / pulls.sum(axis=1, keepdims=True)
        shares = memberships.mean(axis=1, keepdims=True)
    return np.average(np.broadcast_to(levels, pulls.shape), axis=0, weights=pulls), pulls.sum(axis=0)


def log_loss(image: np.ndarray, soft: np.ndarray) -> float:
    """Return ``Σ log(1 + (Δu / EDGE)²)`` over the differences between soft pixels."""
    differences = [(image[ahead] - image[behind])[soft[ahead] & soft[behind]] for ahead, behind in _PAIRS]
    return float(np.log1p((np.concatenate(differences) / _EDGE) ** 2).sum())


class Roughness:
    """``½ Σ w (Δu)² + ½ Σ v (u − level)²`` around an image. ``w`` is small at its edges, and ``v`` far from a level."""

    def __init__(self, image: np.ndarray, soft: np.ndarray) -> None:
        self._image = image
        self._weights = []
        for ahead, behind in _PAIRS:
            is_pair = soft[ahead] & soft[behind]
            squares = smoothed_within((image[ahead] - image[behind]) ** 2, is_pair, _PATCH)
            self._weights.append(is_pair / (1 + squares / _EDGE**2))
        levels, pulls = _tissue_levels(image[soft])
        self._pulls = np.zeros_like(image)
        self._pulls[soft] = _LEVEL_WEIGHT * pulls
        self._levels = np.zeros_like(image)
        self._levels[soft] = levels

    def hessian_times(self, image: np.ndarray) -> np.ndarray:
        product = self._pulls * image
        for (ahead, behind), weights in zip(_PAIRS, self._weights, strict=True):
            differences = weights * (image[ahead] - image[behind])
            product[ahead] += differences
            product[behind] -= differences
        return product

    def gradient(self) -> np.ndarray:
        return self.hessian_times(self._image) - self._pulls * self._levels
