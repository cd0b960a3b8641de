"""Reconstructed images with what should be saved beside them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .readers.dicom import Source

FORMAT, VERSION = "odl-tvmar images", 1


@dataclass
class Images:
    """One image or many, each as ``[x, y]``."""

    stack: Any
    """Has ``shape`` and gives a slice by its index."""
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

    def description(self) -> str:
        return json.dumps(self.parameters, default=str)

    def attributes(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "pixel_size": [float(side) for side in self.pixel_size],
            "unit": self.unit,
            "values": self.values,
            "parameters": json.loads(self.description()),
            "missing_slices": list(self.missing),
            **({} if self.positions is None else {"positions": [float(z) for z in self.positions]}),
        }
