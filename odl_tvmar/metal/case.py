"""A scan with its metal located: what every method starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .interpolation import nmar
from .segmentation import METAL_EDGE
from .tools import Scanner


@dataclass
class Case:
    """All arrays belong to the scanner's grid and detector."""

    scanner: Scanner
    sinogram: np.ndarray
    """With unusable rays filled in."""
    weights: np.ndarray
    """Zero for unusable rays, and small for those that only continue the detector."""
    first: np.ndarray
    """The plain FBP."""
    water: float
    metal: np.ndarray
    trace: np.ndarray
    is_detected: bool
    """Whether the metal was found by its density, rather than given."""
    is_measured: bool = True
    """Not so for a reprojected image, whose trace holds the streaks rather than what the metal did to the rays."""

    @cached_property
    def nmar(self) -> np.ndarray:
        return nmar(self.scanner, self.sinogram, self.trace, self.metal, self.water)

    def with_metal(self, tissue: np.ndarray) -> np.ndarray:
        """Put the metal back, as FBP shows it. Where hardening has hollowed it out, it is still shown as metal."""
        least = 1.1 * METAL_EDGE * self.water if self.is_detected else -np.inf
        return np.where(self.metal, np.maximum(self.first, least), tissue)
