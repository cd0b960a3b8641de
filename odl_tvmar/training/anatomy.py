"""Slices without metal, and random windows of them. Values are in HU / 1000."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.ndimage

from ..io import find_series, read_dicom
from ..io.errors import blaming
from ..operators.kernels.filters import smoothed
from .draws import Draws

AIR = -1.0
SOFT_TISSUE = 0.1
BONE = 0.2
_SKIN = -0.4
_MOST_HU = 2500
"""A slice with brighter pixels may hold metal, and so has no ground truth."""
_COARSER = 4
_GAIN_AT_40_KEV = 2.5
"""How many times as bright bone is in a monochromatic image of 40 keV as at 120 kV."""
_ZOOMED_PIXELS = 0.2, 0.5
"""In mm."""


@dataclass(frozen=True)
class Slice:
    image: np.ndarray
    pixel_size: float


def _read_npz(path: Path) -> list[tuple[np.ndarray, float]]:
    with blaming(path), np.load(path) as file:
        if not {"hounsfield", "spacing"} <= set(file) or file["hounsfield"].ndim != 3:
            raise ValueError("it must hold `hounsfield`, as [slice, row, column], and `spacing` in mm")
        sizes = np.broadcast_to(file["spacing"][..., -1], len(file["hounsfield"]))
        return list(zip(file["hounsfield"], sizes.tolist(), strict=True))


def _read_series(folder: Path) -> list[tuple[np.ndarray, float]]:
    images = (read_dicom(*source) for series in find_series(folder) for source in series.sources)
    return [(image.hounsfield, image.pixel_size[0]) for image in images]


def read_people(folders: Path | Sequence[Path], leave_out: Collection[str] = ()) -> list[list[Slice]]:
    """Return the slices of each ``.npz`` file, and of each subfolder of DICOM files, that show bone and no metal.

    The same name in several folders is one person.
    """
    folders = [folders] if isinstance(folders, Path) else folders
    where = " and ".join(map(str, folders))
    sources = defaultdict(list)
    for path in (path for folder in folders for path in sorted(folder.iterdir())):
        if path.is_dir() or path.suffix == ".npz":
            sources[path.name if path.is_dir() else path.stem].append(path)
    if unknown := sorted(set(leave_out) - set(sources)):
        raise ValueError(f"there is nobody called {unknown[0]!r} to leave out in {where}")
    people = []
    for name, paths in sources.items():
        if name in leave_out:
            continue
        images = [image for path in paths for image in (_read_series(path) if path.is_dir() else _read_npz(path))]
        usable = [(image, size) for image, size in images if 1000 * BONE < image.max() < _MOST_HU]
        if usable:
            people.append([Slice(np.maximum(image, -1024).astype(np.float32) / 1000, size) for image, size in usable])
    if not people:
        raise ValueError(f"no .npz file or folder of DICOM files in {where} has slices in HU without metal")
    return people


@dataclass
class Window:
    """A square part of a slice. Places in it are complex numbers, in mm from its middle."""

    image: np.ndarray
    pixel_size: float
    surroundings: np.ndarray
    """The density outside the window, on a coarser grid that is twice as wide."""

    def places(self) -> np.ndarray:
        axis = (np.arange(len(self.image), dtype=np.float32) - (len(self.image) - 1) / 2) * self.pixel_size
        return axis[:, None] + 1j * axis

    def place_in(self, draws: Draws, *regions: np.ndarray) -> complex:
        """Return a place away from the window's edge, in the first of the regions that has one."""
        size = len(self.image)
        margin = size // 8
        for region in regions:
            indices = np.argwhere(region[margin:-margin, margin:-margin])
            if len(indices):
                index = indices[draws.integers(len(indices))] + margin + draws.random(2)
                return complex(*(index - size / 2)) * self.pixel_size
        return 0j

    def place_in_tissue(self, draws: Draws) -> complex:
        return self.place_in(draws, self.image > _SKIN)

    def place_in_bone(self, draws: Draws) -> complex:
        thick = smoothed(self.image > BONE, 4 / self.pixel_size) > 0.5
        return self.place_in(draws, thick, self.image > BONE, self.image > _SKIN)

    def place_on_skin(self, draws: Draws) -> complex:
        return self.place_in(draws, np.abs(smoothed(self.image > _SKIN, 2) - 0.3) < 0.2)


def _cut(image: np.ndarray, middle: np.ndarray, step: complex, size: int, order: int) -> np.ndarray:
    matrix = np.array([[step.real, -step.imag], [step.imag, step.real]])
    corner = middle - matrix @ np.full(2, (size - 1) / 2)
    return scipy.ndimage.affine_transform(image, matrix, corner, (size, size), order=order, cval=AIR)


def with_brighter_bone(image: np.ndarray, gain: float) -> np.ndarray:
    return image + (gain - 1) * np.maximum(image - SOFT_TISSUE, 0)


def _with_other_contrast(draws: Draws, image: np.ndarray) -> np.ndarray:
    """Change the values as another voltage, kernel, dose or patient would."""
    gain = draws.uniform(1.3, _GAIN_AT_40_KEV) if draws.chance(0.16) else draws.uniform(0.75, 1.3)
    image = with_brighter_bone(image, gain)
    image += np.float32(draws.normal(0, 0.015)) * np.clip(image + 1, 0, 1)
    if draws.chance(0.35):
        in_bone = smoothed(image > BONE, 0.8)
        image += draws.log_uniform(0.02, 0.12) * in_bone * draws.texture(image.shape, draws.uniform(0.6, 1.6))
    if draws.chance(0.35):
        image += draws.uniform(0, 1.3) * (image - smoothed(image, 1.1))
    elif draws.chance(0.2):
        image = smoothed(image, draws.uniform(0.4, 1.0))
    return image


def random_window(draws: Draws, people: list[list[Slice]], size: int, is_zoomed: bool = False) -> Window:
    person = draws.one_of(people, [len(slices) ** 0.6 for slices in people])
    source = draws.one_of(person)
    whole = source.image[::-1] if draws.chance(0.5) else source.image
    bone = np.argwhere(whole > BONE)
    towards_bone = draws.uniform(0, 0.9)
    middle = towards_bone * bone[draws.integers(len(bone))] + (1 - towards_bone) * bone.mean(axis=0)
    if is_zoomed:
        step = draws.log_uniform(*_ZOOMED_PIXELS) / source.pixel_size * draws.direction()
        image = _cut(whole, middle, step, size, order=3)
    elif draws.chance(0.3):
        # Without interpolation, the scanner's own noise stays as it is.
        step = 1j ** int(draws.integers(4))
        image = _cut(whole, middle.round() + (size - 1) % 2 / 2, step, size, order=0)
    else:
        zoom = draws.log_uniform(0.4, 0.7) if draws.chance(0.1) else draws.log_uniform(0.7, 1.9)
        step = zoom * draws.direction()
        image = _cut(whole, middle, step, size, order=3 if zoom < 1.2 else 1)
    surroundings = _cut(whole, middle, step * _COARSER, 2 * size // _COARSER, order=1) - AIR
    inner = slice(size // (2 * _COARSER), -size // (2 * _COARSER))
    surroundings[inner, inner] = 0
    return Window(_with_other_contrast(draws, image), abs(step) * source.pixel_size, np.maximum(surroundings, 0))
