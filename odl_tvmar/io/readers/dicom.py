"""Reading CT images from DICOM files."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
import pydicom.pixels

from ..errors import blaming, check_readable, check_shape
from .dicom_frames import classic_header, frame_count, is_enhanced

DESCRIPTION = "MAR, for research, not for diagnosis"
PADDING = -32768.0
"""Stands for padding in an image in HU."""
_LEAST_REAL = -1100
"""In HU. Below this, a padding value cannot be a measured one."""


@contextmanager
def lenient(path: Path) -> Iterator[None]:
    """As `blaming`, and without pydicom's warnings about the small breaches of the standard that scanners commit."""
    with blaming(path), warnings.catch_warnings():
        # Threads share the filters, so this one must not hide anybody else's warnings.
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def _has_marker(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    # Old files have no preamble, and start with a tag of group 8.
    return start[128:] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\0" and start[2] < 0x20)


def candidates(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and not name.endswith(".partial"))
        for path in (Path(root, name) for name in sorted(names) if not name.startswith(".")):
            if path.is_file() and (path.suffix.lower() == ".dcm" or _has_marker(path)):
                yield path


def is_dicom(path: Path) -> bool:
    """Say whether this is a DICOM file, or a folder with one in it."""
    if path.is_dir():
        return next(candidates(path), None) is not None
    return path.suffix.lower() in (".dcm", ".ima") or (
        path.is_file() and path.suffix.lower() != ".raw" and _has_marker(path)
    )


class Source(NamedTuple):
    """A slice: a file, and its frame if it has several."""

    path: Path
    frame: int | None = None


def _read(path: Path, pixels: bool) -> pydicom.Dataset:
    check_readable(path)
    if not _has_marker(path):
        raise ValueError("this is not a DICOM file")
    dataset = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
    if "TransferSyntaxUID" not in dataset.file_meta:
        syntaxes = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntaxes[bool(dataset.original_encoding[0])]
    return dataset


def read_header(path: Path, frame: int | None = None) -> pydicom.Dataset:
    dataset = _read(path, pixels=False)
    return dataset if frame is None else classic_header(dataset, frame)


def read_slice(path: Path, frame: int | None = None) -> tuple[pydicom.Dataset, np.ndarray]:
    """Return a classic header and the stored pixels. Of a multi-frame file, only one frame is decoded."""
    dataset = read_header(path)
    if is_enhanced(dataset) and frame is None and frame_count(dataset) > 1:
        raise ValueError(f"this multi-frame file has {frame_count(dataset)} slices; choose one")
    is_framed = is_enhanced(dataset)
    dataset = classic_header(dataset, frame or 0) if is_framed else _read(path, pixels=True)
    if reason := why_not_a_slice(dataset):
        raise ValueError(reason)
    if not is_framed and "PixelData" not in dataset:
        raise ValueError("the file has no pixels; it may be truncated")
    check_shape((dataset.Rows, dataset.Columns))
    try:
        return dataset, pydicom.pixels.pixel_array(path, index=frame or 0) if is_framed else dataset.pixel_array
    except RuntimeError as error:
        if "plugins" not in str(error):
            raise
        name = dataset.file_meta.TransferSyntaxUID.name
        advice = 'if they are intact, run: pip install ".[dicom]"'
        raise ValueError(f"its {name} pixels cannot be decoded; {advice}") from error


def why_not_a_slice(dataset: pydicom.Dataset) -> str | None:
    if dataset.get("Modality", "CT") != "CT" or "DirectoryRecordSequence" in dataset:
        return f"its modality is {dataset.get('Modality')}, not CT"
    if "LOCALIZER" in (dataset.get("ImageType") or ()) or dataset.get("SamplesPerPixel", 1) != 1:
        return "it is a scout view or a colour picture, not a CT slice"
    if int(dataset.get("NumberOfFrames") or 1) > 1:
        return "it is multi-frame, but does not say where its frames lie, as enhanced CT does"
    return None


@dataclass(frozen=True)
class DicomSlice:
    """A slice in HU, upright and as ``[x, y]``, with `PADDING` outside the scanner's field."""

    hounsfield: np.ndarray
    pixel_size: tuple[float, float]


def upright_axes(dataset: pydicom.Dataset) -> tuple[int, ...]:
    """Return the axes to flip in the transposed pixels, so that x runs to the patient's left and y to the front."""
    orientation = dataset.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0)
    is_flipped = float(orientation[0]) < 0, float(orientation[4]) >= 0
    return tuple(axis for axis in (0, 1) if is_flipped[axis])


def placement(path: Path, frame: int | None = None) -> np.ndarray:
    """Return the matrix from an upright slice's ``[x, y, 0]`` to RAS coordinates. Its third column is the normal."""
    with lenient(path):
        dataset = read_header(path, frame)
        orientation = np.array(dataset.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0), float).reshape(2, 3)
        steps = orientation * np.array(dataset.get("PixelSpacing") or (1, 1), float)[::-1, None]
        corner = np.array(dataset.get("ImagePositionPatient") or (0, 0, 0), float)
        for axis in upright_axes(dataset):
            corner, steps[axis] = corner + ((dataset.Columns, dataset.Rows)[axis] - 1) * steps[axis], -steps[axis]
        thickness = abs(float(dataset.get("SpacingBetweenSlices") or dataset.get("SliceThickness") or 0)) or 1.0
        columns = np.column_stack([*steps, thickness * np.cross(*orientation), corner])
        return np.vstack([columns * [[-1], [-1], [1]], (0, 0, 0, 1)])


def rescale(dataset: pydicom.Dataset) -> tuple[float, float]:
    slope, intercept = float(dataset.get("RescaleSlope") or 1), float(dataset.get("RescaleIntercept") or 0)
    if not np.isfinite([slope, intercept]).all():
        raise ValueError("RescaleSlope and RescaleIntercept must be finite")
    return slope, intercept


def padding_range(dataset: pydicom.Dataset, dtype: np.dtype) -> tuple[int, int] | None:
    """Return the lowest and highest stored value that is declared as padding."""
    if (padding := dataset.get("PixelPaddingValue")) is None:
        return None
    limit = dataset.get("PixelPaddingRangeLimit")
    # The tag's signedness is often wrong, so its bits are read as the pixels' type.
    ends = np.array([padding, padding if limit is None else limit]).astype(np.int64).astype(dtype)
    return int(ends.min()), int(ends.max())


def _padding(stored: np.ndarray, image: np.ndarray, ends: tuple[int, int]) -> np.ndarray:
    """Some scanners pad with a value that air and dark streaks take too. Then only a whole frame of it is padding."""
    has_value = (stored >= ends[0]) & (stored <= ends[1])
    if image[has_value].max(initial=-np.inf) < _LEAST_REAL:
        return has_value
    rows, columns = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in stored.shape))
    beyond = np.hypot(rows, columns) - max(stored.shape) / 2
    return has_value & (beyond > 0) & has_value[beyond > 2].all()


def hounsfield_of(dataset: pydicom.Dataset, stored: np.ndarray) -> np.ndarray:
    slope, intercept = rescale(dataset)
    image = (stored * slope + intercept).astype(np.float32)
    if (ends := padding_range(dataset, stored.dtype)) is not None:
        image[_padding(stored, image, ends)] = PADDING
    return np.ascontiguousarray(np.flip(image.T, upright_axes(dataset)))


def read_dicom(path: str | Path, frame: int | None = None) -> DicomSlice:
    """Read one CT slice, with its rescale tags applied. ``frame`` chooses one of an enhanced multi-frame file."""
    with lenient(Path(path)):
        dataset, stored = read_slice(Path(path), frame)
        between_rows, between_columns = (float(side) for side in dataset.get("PixelSpacing") or (1, 1))
        return DicomSlice(hounsfield_of(dataset, stored), (between_columns, between_rows))
