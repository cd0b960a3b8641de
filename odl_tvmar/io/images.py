"""Reconstructed images with what should be saved beside them."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.vectors import Hand
from ..scan.stack import Stack, choose_slices
from .readers.dicom_files import Source
from .readers.volumes import Volume

FORMAT = "odl-tvmar images"
VERSION = 1
MASK = "1 for metal"
UNCERTAINTY = "standard deviation in HU"
_EVEN = 0.02
"""Steps between slices may differ by this share."""
_MOST_RESAMPLING = 16
"""A resampled volume has at most so many times the slices."""
_WIDEST_BRIDGE = 4
"""In usual steps between slices. Interpolating across more would invent anatomy."""


def _are_in_a_gap(heights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Say which wanted heights lie well inside a step that is far wider than its neighbours and than most others."""
    steps = np.diff(heights)
    beside = np.pad(steps, 1)
    usual = np.maximum(np.maximum(beside[:-2], beside[2:]), np.percentile(steps, 75, method="lower"))
    step = np.clip(np.searchsorted(heights, wanted) - 1, 0, len(steps) - 1)
    depths = np.minimum(wanted - heights[step], heights[step + 1] - wanted)
    return (steps > _WIDEST_BRIDGE * usual)[step] & (depths > usual[step] / 2)


def _slice_at(stack: Stack | np.ndarray, places: np.ndarray, filler: float, index: int) -> np.ndarray:
    if np.isnan(places[index]):
        return np.full(stack.shape[1:], filler, np.float32)
    below, share = divmod(float(places[index]), 1)
    return (1 - share) * stack[int(below)] + share * stack[int(below) + 1] if share else stack[int(below)]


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
    """Slices that failed or were never scanned, and hold NaN."""
    thickness: float | None = None
    """The spacing of slices where their positions do not give it. By default, a pixel's width."""
    affine: np.ndarray | None = None
    """From ``[x, y, slice]`` to a patient's RAS coordinates, if the input had those."""
    hand: Hand = "left"
    """Of x, y and ascending positions, if there is no ``affine``."""
    source_volume: Volume | None = None
    """The file that the slices derive from, whose order of axes they get back."""
    middle: tuple[float, float] = 0.0, 0.0
    """The x and y of the images' middle, if there is no ``affine``."""
    doubted: Sequence[int] = ()
    """Slices that a warning said not to trust."""
    structure_sets: Sequence[Path] = ()
    """DICOM files of contours, which may have been drawn on the sources."""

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

    def evenly_spaced(self) -> "Images":
        """Return the slices resampled to their finest spacing: a mask from the nearest slice, and else linearly.

        Those in a gap are `missing`.
        """
        assert self.positions is not None
        heights = np.abs(np.subtract(self.positions, self.positions[0]))
        steps = np.diff(heights)
        count = min(math.ceil(heights[-1] / steps[steps > 0].min() - _EVEN), _MOST_RESAMPLING * len(steps)) + 1
        wanted = np.linspace(0, heights[-1], count)
        places = np.interp(wanted, heights, np.arange(len(heights)))
        places = np.round(places, 0 if self.values == MASK else 3)
        is_missing = _are_in_a_gap(heights, wanted)
        places[is_missing] = np.nan
        for lost in self.missing:
            is_missing |= np.abs(places - lost) < 1
        filler = 0 if self.values == MASK else np.nan
        affine = None if self.affine is None else self.affine * (1, 1, len(steps) / (count - 1), 1)
        return replace(
            self,
            stack=Stack((count, *self.stack.shape[1:]), partial(_slice_at, self.stack, places, filler)),
            positions=np.linspace(self.positions[0], self.positions[-1], count).tolist(),
            affine=affine,
            missing=np.flatnonzero(is_missing).tolist(),
            doubted=[n for n, place in enumerate(places) if any(abs(place - other) < 1 for other in self.doubted)],
        )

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
        affine[:2, 3] += np.sign(sides[:2]) * self.middle
        return affine

    def as_pictures(self) -> "Images":
        """Return the slices in the order in which upright pictures, whose rows run down, are no mirror image."""
        count = len(self.stack)
        if np.linalg.det(self.to_patient()) < 0:
            return self
        positions = [n * self.slice_spacing for n in range(count)] if self.positions is None else self.positions
        reversal = np.eye(4)
        reversal[2, 2:] = -1, count - 1
        return replace(
            self,
            affine=None if self.affine is None else self.affine @ reversal,
            doubted=[count - 1 - index for index in reversed(self.doubted)],
            stack=choose_slices(self.stack, range(count)[::-1]),
            positions=positions[::-1],
            missing=[count - 1 - index for index in reversed(self.missing)],
        )

    def doubted_heights(self) -> list[float]:
        """Return the patient's z of the doubted slices' middles, which holds in any order of axes."""
        count, width, height = self.stack.shape
        numbers = np.arange(count, dtype=float)
        if self.positions is not None and not self.is_evenly_spaced:
            numbers = np.abs(np.subtract(self.positions, self.positions[0])) / self.slice_spacing
        return [float(self.to_patient()[2] @ ((width - 1) / 2, (height - 1) / 2, numbers[n], 1)) for n in self.doubted]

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
            **({"hand": self.hand} if self.affine is None else {"affine": self.affine.ravel().tolist()}),
            **({"doubted_heights": self.doubted_heights()} if self.doubted else {}),
            **({"middle": list(self.middle)} if any(self.middle) else {}),
            "missing_slices": list(self.missing),
            **({} if self.positions is None else {"positions": [float(z) for z in self.positions]}),
        }
