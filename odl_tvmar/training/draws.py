"""Random numbers in the forms that the simulation draws them."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ..operators.kernels.filters import smoothed

Option = TypeVar("Option")


class Draws(np.random.Generator):
    """A seeded generator. Places in the plane are complex numbers."""

    def __init__(self, *seeds: int) -> None:
        super().__init__(np.random.PCG64(seeds))

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def one_of(self, options: Sequence[Option] | np.ndarray, odds: Sequence[float] | None = None) -> Option:
        probabilities = None if odds is None else np.divide(odds, sum(odds))
        return options[self.choice(len(options), p=probabilities)]

    def direction(self) -> complex:
        return complex(np.exp(2j * np.pi * self.random()))

    def offset(self, deviation: float) -> complex:
        return complex(*self.normal(0, deviation, 2))

    def texture(self, shape: tuple[int, ...], width: float) -> np.ndarray:
        """Return noise of unit variance that is correlated over ``width`` pixels."""
        noise = smoothed(self.standard_normal(shape, np.float32), width)
        return noise / noise.std()
