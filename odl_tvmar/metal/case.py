"""A scan with its metal located: what every method starts from."""

from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..reconstruction.noise import NoiseModel
from ..reconstruction.scales import noise_gain
from .interpolation import nmar
from .scanner import Scanner, box_around
from .segmentation import GLOW_REACH, METAL_EDGE, without_glow

_SHOWN = 1.1 * METAL_EDGE


@dataclass
class Case:
    """All arrays belong to the scanner's grid and detector."""

    scanner: Scanner
    sinogram: np.ndarray
    """With unusable rays filled in."""
    weights: np.ndarray
    """Zero for unusable rays, and small for those that only continue the detector."""
    first: InitVar[np.ndarray]
    """The plain FBP. Only the part around the metal is kept."""
    water: float
    metal: np.ndarray
    trace: np.ndarray
    is_detected: bool
    """Whether the metal was found by its density, rather than given."""
    kept: tuple[slice, ...] = (slice(None),) * 3
    """The part of the grid that the result shows."""

    def __post_init__(self, first: np.ndarray) -> None:
        self._box = box_around(self.metal, GLOW_REACH)
        self._first = first[self._box].copy()

    @cached_property
    def nmar(self) -> np.ndarray:
        return nmar(self.scanner, self.sinogram, self.trace, self.metal, self.water)

    @cached_property
    def nmar_projection(self) -> np.ndarray:
        return self.scanner.project(self.nmar)

    def image_noise(self, noise: NoiseModel) -> float:
        """Return that of an FBP, in multiples of water."""
        return noise.level * noise_gain(self.scanner.radon) / self.water

    def free(self, *names: Literal["sinogram", "weights", "nmar", "nmar_projection"]) -> None:
        """Let go of arrays that will not be needed again. In 3-D, each is as large as the scan."""
        for name in names:
            if name in vars(self):
                delattr(self, name)

    def first_within(self, box: tuple[slice, ...]) -> np.ndarray:
        """Return the plain FBP in a box that lies close around the metal."""
        pairs = zip(box, self._box, strict=True)
        return self._first[tuple(slice(inner.start - outer.start, inner.stop - outer.start) for inner, outer in pairs)]

    def with_metal(self, tissue: np.ndarray) -> np.ndarray:
        """Put the metal back, as FBP shows it. Where hardening has hollowed it out, it is still shown as metal."""
        image = tissue.copy()
        metal = self.metal[self._box]
        shown = self._first
        if self.is_detected:
            metal = without_glow(metal, shown)
            shown = np.maximum(shown, _SHOWN * self.water)
        image[self._box][metal] = shown[metal]
        return image
