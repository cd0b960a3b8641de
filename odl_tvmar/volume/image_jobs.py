"""Metal artifact reduction on slices that are already reconstructed."""

import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.errors import FileError
from ..io.images import Images
from ..io.masks import check_mask, mask_on_slice
from ..io.readers.dicom import PADDING, placement, read_dicom
from ..io.readers.dicom_files import Source
from ..io.readers.dicom_series import Series
from ..io.readers.volumes import Volume, read_volume
from ..metal.from_images.hounsfield import Scale, scale_of
from ..metal.from_images.reduce import ImageReduction, SeriesReduction, choose_method, name_slices
from ..metal.learned.series import Slice
from ..reconstruction import Result
from ..scan.stack import Stack, map_slices
from ..solvers.loop import Callback
from .jobs import Job, digest, storable

_WINDOW = -1000.0, 1000.0
_ASIDE = 1.0
"""In pixels."""
_SAMPLES = 7
"""So many slices of a series tell whether its values are in HU."""


def _air_for_padding(image: np.ndarray) -> np.ndarray:
    return np.where(image == PADDING, np.float32(-1000), image)


class Part(NamedTuple):
    """One series among a job's slices."""

    name: str
    indices: range
    numbers: range
    """Of the same slices within the whole series."""

    def numbers_of(self, indices: Collection[int]) -> list[int]:
        return [number for index, number in zip(self.indices, self.numbers, strict=True) if index in indices]


class _Reductions(dict[Part, SeriesReduction]):
    """They hold the slices in progress, and stay behind when a job goes to another worker."""


class ImageJob(Job):
    parts: list[Part]
    run_length = 16

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.shared = {}
        self._options = dict(options)
        self._is_method_given = self._options.get("method") is not None
        self._options["method"] = choose_method(self._options.get("method"), options)
        if self._options.get("model_folder") is not None:
            self._options["model_folder"] = str(Path(self._options["model_folder"]).absolute())
        self._mask_path = None
        if isinstance(self._options.get("metal"), str | os.PathLike):
            self._mask_path = Path(self._options.pop("metal")).absolute()
        self._reduction()  # Checks the options.

    def _look_over(self) -> None:
        """Find each series' scale of values, and check the mask. The constructors end with this."""
        self._scales = [self._scale_of(part) for part in self.parts]
        for doubt in {scale.doubt for scale in self._scales} - {""}:
            warnings.warn(doubt, stacklevel=3)
        if self._mask_path is None:
            return
        if len(self.parts) > 1:
            raise ValueError("a mask belongs to one series; choose it with `series`")
        count, width, height = self.shape
        if share := check_mask(self._mask, self.affine_of(self.parts[0]), (width, height, count)):
            warnings.warn(f"{share:.0%} of the mask lies beyond the first or last slice", stacklevel=3)

    def _scale_of(self, part: Part) -> Scale:
        samples = []
        for index in part.indices[:: -(-len(part.indices) // _SAMPLES)]:
            with suppress(FileError):
                samples.append(self.read(index))
        return scale_of(samples)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, Volume | _Reductions)}

    @cached_property
    def _mask(self) -> Volume:
        assert self._mask_path is not None
        return read_volume(self._mask_path)

    def _reduction(self) -> ImageReduction:
        return ImageReduction(**{name: value for name, value in self._options.items() if name != "metal"})

    @cached_property
    def _reductions(self) -> _Reductions:
        return _Reductions(
            (part, SeriesReduction(self._reduction(), partial(self._slice, part), len(part.indices), scale.offset))
            for part, scale in zip(self.parts, self._scales, strict=True)
        )

    def _slice(self, part: Part, number: int) -> Slice:
        image = self.read(part.indices[number])
        return Slice(image, self._given_metal(part.indices[number], image.shape))

    @property
    def gives_uncertainty(self) -> bool:
        return self._options["method"] == "learned"

    def name_pieces(self, indices: list[int]) -> str:
        """Slices are counted as ``slices`` counts them."""
        names = []
        for part in self.parts:
            if numbers := part.numbers_of(indices):
                name = name_slices(numbers, part.numbers.step)
                names.append(name if len(self.parts) == 1 else f"{part.name}, {name}")
        return "; ".join(names)

    def part_of(self, index: int) -> Part:
        return next(part for part in self.parts if index in part.indices)

    def pixel_size_of(self, index: int) -> tuple[float, float]:
        raise NotImplementedError

    def affine_of(self, part: Part) -> np.ndarray:
        """Return the matrix from a series' ``[x, y, slice]`` to RAS coordinates."""
        raise NotImplementedError

    def _place_of(self, index: int) -> np.ndarray:
        """Return the matrix from a slice's ``[x, y, 0]`` to RAS coordinates."""
        affine = self.affine_of(self.parts[0]).copy()
        affine[:, 3] += index * affine[:, 2]
        return affine

    def settings(self) -> dict[str, Any]:
        settings = {"command": "mar", "slices": self.shape[0], **self._options}
        if self._mask_path is not None:
            planes = [digest(self._mask.image(index)) for index in range(self._mask.stored.shape[2])]
            settings["metal"] = np.frombuffer("".join([digest(self._mask.affine), *planes]).encode(), np.uint8)
        return storable(settings)

    def take_up(self, earlier: dict[str, Any]) -> dict[str, Any]:
        if "method" in earlier:
            return earlier
        # Releases whose default was TV did not name it. One volume must not mix two methods.
        if not self._is_method_given:
            self._options["method"] = "tv"
        return {**earlier, "method": "tv"}

    def prepare(self) -> list[int]:
        return []

    def _given_metal(self, index: int, shape: tuple[int, ...]) -> Any:
        if self._mask_path is not None:
            return mask_on_slice(self._mask, self._place_of(index), shape)
        metal = self._options.get("metal")
        if metal is None or np.ndim(metal) != 3:
            return metal
        if np.shape(metal) != (*shape, self.count):
            raise ValueError(f"`metal` has shape {np.shape(metal)}, but the images have {(*shape, self.count)}")
        return metal[..., index]

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        part = self.part_of(index)
        return self._reductions[part].of_slice(part.indices.index(index), values, self.pixel_size_of(index), callback)

    def before(self, index: int) -> np.ndarray:
        return _air_for_padding(self.read(index))


class DicomJob(ImageJob):
    def __init__(self, series: Sequence[Series], chosen: slice, as_dicom: bool, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._as_dicom = as_dicom
        self._structure_sets = list(dict.fromkeys(file for each in series for file in each.structure_sets))
        self.files: list[Source] = []
        self.parts = []
        has_patients = len({each.patient for each in series}) > 1
        for each in series:
            if sources := each.part(chosen).sources:
                name = f"series {each.number}" + (f" of patient {each.patient}" if has_patients else "")
                indices = range(len(self.files), len(self.files) + len(sources))
                self.parts.append(Part(name, indices, range(len(each.files))[chosen]))
                self.files += sources
        if not self.files:
            raise ValueError("no slice lies in the range of `slices`")
        for file in self.files:
            try:
                first = read_dicom(*file)
                break
            except FileError:
                if file == self.files[-1]:
                    raise
        self._pixel_size = first.pixel_size
        self.shape = (len(self.files), *first.hounsfield.shape)
        self._look_over()

    def read(self, index: int) -> np.ndarray:
        return read_dicom(*self.files[index]).hounsfield

    def pixel_size_of(self, index: int) -> tuple[float, float]:
        across, down = np.linalg.norm(self._place_of(index)[:3, :2], axis=0).tolist()
        return across, down

    def _place_of(self, index: int) -> np.ndarray:
        return placement(*self.files[index])

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        if not self._as_dicom and values.shape != self.shape[1:]:
            raise FileError(f"{self.files[index].path}: its shape {values.shape} is not the series' {self.shape[1:]}")
        return super().compute(index, values, callback)

    def _layout(self, part: Part) -> tuple[list[float], np.ndarray]:
        """Return each slice's place along the normal, and the matrix. Unreadable slices continue the others."""
        known = {}
        for number, index in enumerate(part.indices):
            with suppress(FileError):
                known[number] = self._place_of(index)
        first = min(known)
        last = max(known)
        affine = known[first].copy()
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        span = known[last][:3, 3] - affine[:3, 3]
        if span @ normal:
            affine[:3, 2] = span / (last - first)
        affine[:, 3] -= first * affine[:, 2]
        corners = [known[n][:3, 3] if n in known else affine[:3] @ (0, 0, n, 1) for n in range(len(part.indices))]
        positions = [float(corner @ normal) for corner in corners]
        if len(positions) > 1 and not np.ptp(positions):
            positions = [n * float(np.linalg.norm(affine[:3, 2])) for n in range(len(positions))]
        return positions, affine

    def _check_in_line(self, positions: list[float], affine: np.ndarray) -> None:
        """Refuse slices whose field moved sideways, which one matrix would misplace."""
        numbers = (np.array(positions) - positions[0]) / ((positions[-1] - positions[0]) or 1) * (len(positions) - 1)
        for index, number in zip(self.parts[0].indices, numbers, strict=True):
            with suppress(FileError):
                across = np.linalg.solve(affine, self._place_of(index)[:, 3] - affine @ (0, 0, number, 1))[:2]
                if np.abs(across).max() > _ASIDE:
                    problem = f"{self.name_pieces([index])} lies {np.abs(across).max():.0f} pixels beside the others"
                    raise ValueError(f"{problem}, which a volume file cannot hold; write DICOM, or choose `slices`")

    def affine_of(self, part: Part) -> np.ndarray:
        return self._layout(part)[1]

    def placed(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        positions, affine = self._layout(self.parts[0])
        self._check_in_line(positions, affine)
        stack = map_slices(stack, _air_for_padding)
        return Images(stack, self._pixel_size, "mm", "HU", parameters, positions, window=_WINDOW, affine=affine)

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        if self._as_dicom:
            return Images(
                stack, self._pixel_size, "mm", "HU", parameters, sources=self.files, structure_sets=self._structure_sets
            )
        return self.placed(stack, parameters)


class VolumeFileJob(ImageJob):
    """A NIfTI, NRRD or MetaImage file, which each worker opens once."""

    def __init__(self, path: Path, chosen: slice, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self._path = path.absolute()
        width, height, count = self._volume.stored.shape
        if not (slices := range(count)[chosen]):
            raise ValueError(f"no slice lies in that range; the volume has slices 0 to {count - 1}")
        self._slices = slices
        self.shape = len(slices), width, height
        self.parts = [Part(path.name, range(len(slices)), slices)]
        self._look_over()

    @cached_property
    def _volume(self) -> Volume:
        return read_volume(self._path)

    def pixel_size_of(self, index: int) -> tuple[float, float]:
        across, down = np.linalg.norm(self._volume.affine[:3, :2], axis=0).tolist()
        return across, down

    def affine_of(self, part: Part) -> np.ndarray:
        choice = np.eye(4)
        choice[2, 2:] = self._slices.step, self._slices.start
        return self._volume.affine @ choice

    def read(self, index: int) -> np.ndarray:
        return self._volume.image(self._slices[index])

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        affine = self.affine_of(self.parts[0])
        pixel_size = self.pixel_size_of(0)
        normal = np.cross(affine[:3, 1], affine[:3, 0]) / np.prod(pixel_size)
        normal *= np.sign(normal[2]) or 1
        positions = [float(affine[:3] @ (0, 0, n, 1) @ normal) for n in range(len(self._slices))]
        images = Images(stack, pixel_size, "mm", "HU", parameters, positions, window=_WINDOW, affine=affine)
        images.source_volume = self._volume
        return images
