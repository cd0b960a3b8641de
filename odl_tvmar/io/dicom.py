"""Reading CT images from DICOM files and folders."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
import scipy.ndimage

from .errors import FileError, blaming, check_readable, check_shape

DESCRIPTION = "MAR, for research, not for diagnosis"
PADDING = -32768.0
"""Stands for padding in an image in HU."""


@contextmanager
def lenient(path: Path) -> Iterator[None]:
    """As `blaming`, and without pydicom's warnings about the small breaches of the standard that scanners commit."""
    with blaming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _has_marker(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(132)
    # Old files have no preamble, and start with a tag of group 8.
    return start[128:] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\0" and start[2] < 0x20)


def _candidates(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and not name.endswith(".partial"))
        for path in (Path(root, name) for name in sorted(names) if not name.startswith(".")):
            if path.is_file() and (path.suffix.lower() == ".dcm" or _has_marker(path)):
                yield path


def is_dicom(path: Path) -> bool:
    """Say whether this is a DICOM file, or a folder with one in it."""
    if path.is_dir():
        return next(_candidates(path), None) is not None
    return path.suffix.lower() in (".dcm", ".ima") or (
        path.is_file() and path.suffix.lower() != ".raw" and _has_marker(path)
    )


def read_dataset(path: Path, pixels: bool = True) -> pydicom.Dataset:
    check_readable(path)
    if not _has_marker(path):
        raise ValueError("this is not a DICOM file")
    dataset = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
    if "TransferSyntaxUID" not in dataset.file_meta:
        syntaxes = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntaxes[bool(dataset.original_encoding[0])]
    return dataset


def _why_not_a_slice(dataset: pydicom.Dataset) -> str | None:
    if dataset.get("Modality", "CT") != "CT" or "DirectoryRecordSequence" in dataset:
        return f"its modality is {dataset.get('Modality')}, not CT"
    if "LOCALIZER" in (dataset.get("ImageType") or ()) or dataset.get("SamplesPerPixel", 1) != 1:
        return "it is a scout view or a colour picture, not a CT slice"
    if int(dataset.get("NumberOfFrames") or 1) > 1 or "SharedFunctionalGroupsSequence" in dataset:
        return "enhanced and multi-frame DICOM are not supported; split it into single slices"
    return None


@dataclass(frozen=True)
class DicomSlice:
    """A slice in HU, upright and as ``[x, y]``, with `PADDING` outside the scanner's field."""

    hounsfield: np.ndarray
    pixel_size: tuple[float, float]


def upright_axes(dataset: pydicom.Dataset) -> tuple[int, ...]:
    """Return the axes to flip in the transposed pixels, so that x runs to the patient's left and y to the front."""
    orientation = dataset.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0)
    return (0,) * (float(orientation[0]) < 0) + (1,) * (float(orientation[4]) >= 0)


def rescale(dataset: pydicom.Dataset) -> tuple[float, float]:
    slope, intercept = float(dataset.get("RescaleSlope") or 1), float(dataset.get("RescaleIntercept") or 0)
    if not np.isfinite([slope, intercept]).all():
        raise ValueError("RescaleSlope and RescaleIntercept must be finite")
    return slope, intercept


def hounsfield_of(dataset: pydicom.Dataset) -> np.ndarray:
    if "PixelData" not in dataset:
        raise ValueError("the file has no pixels; it may be truncated")
    check_shape((dataset.Rows, dataset.Columns))
    try:
        stored = dataset.pixel_array
    except RuntimeError as error:
        if "plugins" not in str(error):
            raise
        name = dataset.file_meta.TransferSyntaxUID.name
        raise ValueError(
            f'its {name} pixels cannot be decoded; if they are intact, run: pip install ".[dicom]"'
        ) from error
    slope, intercept = rescale(dataset)
    image = (stored * slope + intercept).astype(np.float32)
    if (padding := dataset.get("PixelPaddingValue")) is not None:
        limit = dataset.get("PixelPaddingRangeLimit")
        # The tag's signedness is often wrong, so its bits are read as the pixels' type.
        ends = np.array([padding, padding if limit is None else limit]).astype(np.int64).astype(stored.dtype)
        is_padding = (stored >= ends.min()) & (stored <= ends.max())
        # Some scanners pad with the value of air. Only what reaches the border is padding then.
        labels = scipy.ndimage.label(is_padding)[0]
        border = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
        image[is_padding & np.isin(labels, border)] = PADDING
    return np.ascontiguousarray(np.flip(image.T, upright_axes(dataset)))


def read_dicom(path: str | Path) -> DicomSlice:
    """Read one CT slice, with its rescale tags applied."""
    with lenient(Path(path)):
        dataset = read_dataset(Path(path))
        if reason := _why_not_a_slice(dataset):
            raise ValueError(reason)
        between_rows, between_columns = (float(side) for side in dataset.get("PixelSpacing") or (1, 1))
        return DicomSlice(hounsfield_of(dataset), (between_columns, between_rows))


@dataclass(frozen=True)
class Series:
    """The files of one series, in order along the patient."""

    uid: str
    number: str
    description: str
    files: tuple[Path, ...]

    def __str__(self) -> str:
        count = f"{len(self.files)} slice{'s' * (len(self.files) != 1)}"
        return f"series {self.number} ({self.description or 'no description'}, {count})"


def _place(dataset: pydicom.Dataset) -> tuple[float, int]:
    orientation = np.array(dataset.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0), dtype=float)
    position = np.array(dataset.get("ImagePositionPatient") or (0, 0, 0), dtype=float)
    return float(position @ np.cross(orientation[:3], orientation[3:])), int(dataset.get("InstanceNumber") or 0)


def find_series(path: str | Path, wanted: str | None = None) -> list[Series]:
    """Return the CT series of a file or of a folder and its subfolders, or only the one with this number or UID.

    Other files, scout views and this package's own results are passed over. A file whose header is damaged is put
    into the first series, so that it is reported when that series is read.
    """
    path = Path(path).absolute()
    found: dict[tuple[bool, str, str, str], list[tuple[tuple[float, int], Path]]] = {}
    damaged, problem = [], None
    for file in _candidates(path) if path.is_dir() else [path]:
        try:
            with lenient(file):
                dataset = read_dataset(file, pixels=False)
                if reason := _why_not_a_slice(dataset):
                    problem = FileError(f"{file}: {reason}")
                    continue
                if "Rows" not in dataset:
                    raise ValueError("the file has no image; it may be truncated")
                names = [
                    str(dataset.get(key) or "") for key in ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription")
                ]
                found.setdefault((names[2] == DESCRIPTION, names[0], names[1], names[2]), []).append(
                    (_place(dataset), file)
                )
        except FileError as error:
            damaged.append(file)
            problem = error
    if not found:
        raise problem or FileError(f"{path}: the folder holds no DICOM files")
    keys = [key for key in sorted(found) if (wanted in key[1:3] if wanted else key[0] == min(found)[0])]
    if not keys:
        raise FileError(
            f"{path}: there is no series {wanted!r}, only {', '.join(repr(key[2] or key[1]) for key in found)}"
        )
    extra = [damaged] + [[]] * (len(keys) - 1)
    return [
        Series(*key[1:], (*(file for _, file in sorted(found[key])), *more))
        for key, more in zip(keys, extra, strict=True)
    ]
