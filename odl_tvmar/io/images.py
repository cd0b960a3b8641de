"""Reconstructed images with what should be saved beside them."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..operators.geometry import Hand
from ..scan.stack import Stack, choose_slices
from .readers.dicom_files import Source
from .readers.volumes import Volume

FORMAT, VERSION = "odl-tvmar images", 1
MASK = "1 for metal"
_EVEN = 0.02
"""Steps between slices may differ by this share."""


@dataclass
class Images:
    """One image or many, each as ``[x, y]``."""

    stack: Stack | np.ndarray
    pixel_size: tuple[float, float] = (1.0, 1.0)
    unit: str = "pixel"
    values: str = "attenuation per unit"
    parameters: dict[str, Any] = field(default_factory=dict)
    positions: Sequence[float] | None = None
    water: float | None = None
    window: tuple[float, float] | None = None
    """The values shown as black and as white in a PNG."""
    sources: Sequence[Source] | None = None
    """The DICOM file that each slice derives from."""
    missing: Sequence[int] = ()
    """Slices that failed, and hold NaN."""
    thickness: float | None = None
    """The spacing of slices where their positions do not give it. By default, a pixel's width."""
    affine: np.ndarray | None = None
    """From ``[x, y, slice]`` to a patient's RAS coordinates, if the input had those."""
    hand: Hand = "left"
    """Of x, y and ascending positions, if there is no ``affine``."""
    source_volume: Volume | None = None
    """The file that the slices derive from, whose order of axes they get back."""

    @property
    def dtype(self) -> np.dtype:
        """The type that volume files store."""
        return np.dtype("u1" if self.values == MASK else "<f4")

    def slices(self) -> Iterator[np.ndarray]:
        return (np.asarray(self.stack[index], dtype="<f4") for index in range(len(self.stack)))

    @property
    def slice_spacing(self) -> float:
        if self.positions is not None and len(self.positions) > 1 and self.positions[-1] != self.positions[0]:
            return float(abs(self.positions[-1] - self.positions[0]) / (len(self.positions) - 1))
        if self.affine is not None:
            return float(np.linalg.norm(self.affine[:3, 2]))
        return float(self.thickness or self.pixel_size[0])

    @property
    def is_evenly_spaced(self) -> bool:
        steps = np.diff([] if self.positions is None else self.positions)
        return not steps.size or np.ptp(steps) <= _EVEN * self.slice_spacing

    def to_patient(self) -> np.ndarray:
        """Return `affine`. A scan's slices count as axial, with y to the front, and x as its hand demands.

        A lone slice has no hand, and shows the patient's left on the right.
        """
        if self.affine is not None:
            return self.affine
        first, last = (0.0, 0.0) if self.positions is None else (self.positions[0], self.positions[-1])
        across = self.pixel_size[0] if self.hand == "right" and len(self.stack) > 1 else -self.pixel_size[0]
        sides = np.array([across, self.pixel_size[1], math.copysign(self.slice_spacing, last - first)])
        affine = np.diag([*sides, 1.0])
        affine[:3, 3] = *(-sides[:2] * (np.array(self.stack.shape[1:]) - 1) / 2), first
        return affine

    def as_pictures(self) -> "Images":
        """Return the slices in the order in which upright pictures, whose rows run down, are no mirror image."""
        count = len(self.stack)
        if np.linalg.det(self.to_patient()) < 0:
            return self
        return replace(
            self,
            stack=choose_slices(self.stack, range(count)[::-1]),
            positions=None if self.positions is None else self.positions[::-1],
            missing=[count - 1 - index for index in reversed(self.missing)],
        )

    def description(self) -> str:
        return json.dumps(self.parameters, default=str)

    def attributes(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "pixel_size": [float(side) for side in self.pixel_size],
            "slice_spacing": self.slice_spacing,
            "unit": self.unit,
            "values": self.values,
            "parameters": json.loads(self.description()),
            **({"hand": self.hand} if self.affine is None else {}),
            "missing_slices": list(self.missing),
            **({} if self.positions is None else {"positions": [float(z) for z in self.positions]}),
        }
