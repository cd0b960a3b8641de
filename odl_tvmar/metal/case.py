"""A scan with its metal located: what every method starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .interpolation import nmar
from .scanner import Scanner
from .segmentation import METAL_EDGE, without_glow

_SHOWN = 1.1 * METAL_EDGE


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

    @cached_property
    def nmar(self) -> np.ndarray:
        return nmar(self.scanner, self.sinogram, self.trace, self.metal, self.water)

    @cached_property
    def nmar_projection(self) -> np.ndarray:
        return self.scanner.project(self.nmar)

    def with_metal(self, tissue: np.ndarray) -> np.ndarray:
        """Put the metal back, as FBP shows it. Where hardening has hollowed it out, it is still shown as metal."""
        if not self.is_detected:
            return np.where(self.metal, self.first, tissue)
        return np.where(without_glow(self.metal, self.first), np.maximum(self.first, _SHOWN * self.water), tissue)
