"""Volumes on one grid, as packed 16-bit slices that fit into a page."""

import base64
import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..io.masks import values_on_slice
from ..io.readers.volumes import Volume
from .opening import Opened

MOST_BYTES = 57e6
MOST_VOXELS = 300 * 512**2
_SAMPLES = 12
_AIR, _METAL = -500, 2800
"""In HU."""
_LEVELS = 4000
"""Values that are not HU get about as many steps as those have."""
_MARGIN = 4
"""In pixels, around a cropped body."""
_MISSING = -32768
"""Stands for NaN."""

Slices = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class Reduction:
    """The part of each slice that is shown, and how many pixels along a side become one."""

    box: tuple[slice, slice]
    binning: int = 1

    def __call__(self, image: np.ndarray, pool: Callable[..., np.ndarray] = np.mean) -> np.ndarray:
        part = image[self.box]
        if self.binning == 1:
            return part
        width, height = (side // self.binning for side in part.shape)
        blocks = part[: width * self.binning, : height * self.binning].reshape(width, self.binning, height, -1)
        return pool(blocks, axis=(1, 3))


def _packed(levels: np.ndarray) -> str:
    """Differences along x, with their signs in the lowest bit and their two bytes apart, deflate best."""
    if not levels.any():
        return ""
    steps = np.diff(levels.ravel(order="F"), prepend=np.int16(0))
    folded = ((steps << 1) ^ (steps >> 15)).astype("<i2")
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = packer.compress(folded.view("u1").reshape(-1, 2).T.tobytes()) + packer.flush()
    return base64.b64encode(packed).decode()


def _levels(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.clip(np.rint(values), _MISSING + 1, -_MISSING - 1), nan=_MISSING).astype(np.int16)


def _laid_over(other: Opened, base: Opened) -> Slices:
    """Return the slices of one volume on another's grid, with NaN where it does not reach."""
    volume, grid = other.volume, base.volume
    *shape, count = grid.stored.shape
    is_placed = other.has_sides and base.has_sides
    if not is_placed and volume.stored.shape != grid.stored.shape:
        raise ValueError(f"{volume.path}: it has shape {volume.stored.shape}, but the images have {grid.stored.shape}")
    if not is_placed or (volume.stored.shape == grid.stored.shape and np.allclose(volume.affine, grid.affine)):
        return volume.image

    def image(index: int) -> np.ndarray:
        affine = grid.affine.copy()
        affine[:, 3] += index * affine[:, 2]
        return values_on_slice(volume, affine, tuple(shape))

    if not any(np.isfinite(image(index)).any() for index in range(count)):
        raise ValueError(f"{volume.path}: it lies elsewhere in the patient than the images")
    return image


def _box_of_body(volume: Volume) -> tuple[slice, slice]:
    is_body = np.zeros(volume.stored.shape[:2], bool)
    for index in range(volume.stored.shape[2]):
        is_body |= volume.image(index) > _AIR
    spans = [np.flatnonzero(is_body.any(axis=axis) | ~is_body.any()) for axis in (1, 0)]
    across, down = (slice(max(int(span[0]) - _MARGIN, 0), int(span[-1]) + _MARGIN + 1) for span in spans)
    return across, down


class Layers:
    """The images, their change from before, the metal and the uncertainty."""

    def __init__(self, after: Opened, before: Opened | None, metal: Opened | None, uncertainty: Opened | None) -> None:
        self._after = after
        self._others = {
            name: _laid_over(other, after)
            for name, other in {"change": before, "metal": metal, "uncertainty": uncertainty}.items()
            if other is not None
        }
        if metal is None and after.is_hounsfield:
            self._others["metal"] = lambda index: after.volume.image(index) >= _METAL
        self.metal_name = "Metal" if metal else f"From {_METAL} HU"
        self.count = after.volume.stored.shape[2]
        self._samples = range(self.count)[self.count // (2 * _SAMPLES) :: -(-self.count // _SAMPLES)]
        values = np.nan_to_num([after.volume.image(index)[::2, ::2] for index in self._samples], posinf=0, neginf=0)
        self.window = np.percentile(values, [0.5, 99.9]).tolist()
        self.step = 1.0
        if not after.is_hounsfield:
            largest = float(max(np.abs(np.nan_to_num(after.volume.image(n))).max() for n in range(self.count)))
            self.step = max(float(np.abs(self.window).max()) / _LEVELS, largest / (-_MISSING - 1)) or 1.0

    def _packed_slice(self, index: int, reduction: Reduction) -> dict[str, str]:
        after = _levels(reduction(self._after.volume.image(index)) / self.step)
        layers = {"after": after}
        for name, slices in self._others.items():
            if name == "change":
                # This may wrap around, and the page's subtraction wraps back.
                layers[name] = after - _levels(reduction(slices(index)) / self.step)
            elif name == "metal":
                layers[name] = reduction(slices(index) >= 0.5, np.any).astype(np.int16)
            else:
                layers[name] = _levels(np.nan_to_num(reduction(slices(index))))
        return {name: _packed(levels) for name, levels in layers.items()}

    def _bytes(self, indices: range, reduction: Reduction) -> float:
        sizes = [sum(map(len, self._packed_slice(index, reduction).values())) for index in indices]
        return float(np.mean(sizes)) * self.count

    def packed(self) -> tuple[Reduction, list[dict[str, str]]]:
        """Return the mildest reduction that fits, and each slice's layers."""
        whole = Reduction((slice(0, None), slice(0, None)))
        cropped = Reduction(_box_of_body(self._after.volume)) if self._after.is_hounsfield else whole
        binned = (replace(cropped, binning=binning) for binning in itertools.count(2))
        for reduction in itertools.chain([whole, cropped], binned):
            voxels = reduction(self._after.volume.image(0)).size * self.count
            if voxels > MOST_VOXELS or self._bytes(self._samples, reduction) > MOST_BYTES:
                continue
            slices = [self._packed_slice(index, reduction) for index in range(self.count)]
            if sum(len(text) for layers in slices for text in layers.values()) <= MOST_BYTES:
                break
        return reduction, slices
