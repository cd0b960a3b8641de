"""Metal artifact reduction on slices that are already reconstructed."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..io.errors import FileError
from ..io.images import Images
from ..io.readers.dicom import PADDING, Source, placement, read_dicom
from ..io.readers.nifti import NiftiVolume, read_nifti
from ..metal import reduce_image_artifacts
from ..reconstruction import Result
from ..scan.stack import Stack, map_slices
from ..solvers.loop import Callback
from .jobs import Job, storable

_WINDOW = -1000.0, 1000.0
_DENSEST_AIR = -500
"""In HU."""


def _air_for_padding(image: np.ndarray) -> np.ndarray:
    return np.where(image == PADDING, np.float32(-1000), image)


class ImageJob(Job):
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options, self.shared = dict(options), {}

    def settings(self) -> dict[str, Any]:
        return storable({"command": "mar", "slices": self.shape[0], **self._options})

    def prepare(self) -> list[int]:
        without_mask = {name: value for name, value in self._options.items() if name != "metal"}
        reduce_image_artifacts(np.zeros((2, 2)), **without_mask)  # Checks the options.
        return []

    def before(self, index: int) -> np.ndarray:
        return _air_for_padding(self.read(index))


class DicomJob(ImageJob):
    def __init__(self, files: Sequence[Source], keep_padding: bool, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self.files, self._keep_padding = list(files), keep_padding
        for file in self.files:
            try:
                first = read_dicom(*file)
                break
            except FileError:
                if file == self.files[-1]:
                    raise
        self._pixel_size = first.pixel_size
        self.shape = (len(self.files), *first.hounsfield.shape)

    def read(self, index: int) -> np.ndarray:
        return read_dicom(*self.files[index]).hounsfield

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        if not self._keep_padding and values.shape != self.shape[1:]:
            raise FileError(f"{self.files[index].path}: its shape {values.shape} is not the series' {self.shape[1:]}")
        pixel_size = read_dicom(*self.files[index]).pixel_size
        return reduce_image_artifacts(values, pixel_size, callback=callback, **self._options)

    @cached_property
    def _placement(self) -> tuple[list[float], np.ndarray]:
        """Each slice's place along the normal, and the volume's matrix. Unreadable slices continue the others."""
        known = {}
        for index, file in enumerate(self.files):
            with suppress(FileError):
                known[index] = placement(*file)
        (first, affine), last = next(iter(known.items())), max(known)
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        if (known[last][:3, 3] - affine[:3, 3]) @ normal:
            affine[:3, 2] = (known[last][:3, 3] - affine[:3, 3]) / (last - first)
        affine = affine @ np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, -first], [0, 0, 0, 1]])
        corners = [known[n][:3, 3] if n in known else affine[:3] @ (0, 0, n, 1) for n in range(len(self.files))]
        positions = [float(corner @ normal) for corner in corners]
        if len(positions) > 1 and not np.ptp(positions):
            positions = [n * float(np.linalg.norm(affine[:3, 2])) for n in range(len(positions))]
        return positions, affine

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        if self._keep_padding:
            return Images(stack, self._pixel_size, "mm", "HU", parameters, sources=self.files)
        positions, affine = self._placement
        stack = map_slices(stack, _air_for_padding)
        return Images(stack, self._pixel_size, "mm", "HU", parameters, positions, window=_WINDOW, affine=affine)


class NiftiJob(ImageJob):
    """Each worker reads the volume once, since a compressed file cannot be read by slices."""

    def __init__(self, path: Path, chosen: slice, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._path = path.absolute()
        width, height, count = self._volume.hounsfield.shape
        if not (slices := range(count)[chosen]):
            raise ValueError(f"no slice lies in that range; the volume has slices 0 to {count - 1}")
        self._slices, self.shape = slices, (len(slices), width, height)
        if np.nanmin(self._volume.hounsfield) > _DENSEST_AIR:
            warnings.warn(f"no voxel is below {_DENSEST_AIR}, so the values may not be in HU", stacklevel=2)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_volume"}

    @cached_property
    def _volume(self) -> NiftiVolume:
        return read_nifti(self._path)

    @property
    def _pixel_size(self) -> tuple[float, float]:
        across, down = np.linalg.norm(self._volume.affine[:3, :2], axis=0).tolist()
        return across, down

    def read(self, index: int) -> np.ndarray:
        return np.ascontiguousarray(self._volume.hounsfield[..., self._slices[index]])

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        return reduce_image_artifacts(values, self._pixel_size, callback=callback, **self._options)

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        choice = np.eye(4)
        choice[2, 2:] = self._slices.step, self._slices.start
        affine = self._volume.affine @ choice
        normal = np.cross(affine[:3, 1], affine[:3, 0]) / np.prod(self._pixel_size)
        normal *= np.sign(normal[2]) or 1
        positions = [float(affine[:3] @ (0, 0, n, 1) @ normal) for n in range(len(self._slices))]
        images = Images(stack, self._pixel_size, "mm", "HU", parameters, positions, window=_WINDOW, affine=affine)
        images.nifti_source = self._path
        return images
