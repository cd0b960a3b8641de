"""DICOM slices in HU, and their place in the patient."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom

from .dicom_files import lenient, read_header, read_slice

PADDING = -32768.0
"""Stands for padding in an image in HU."""
_LEAST_REAL = -1100
"""In HU. Below this, a padding value cannot be a measured one."""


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
            corner = corner + ((dataset.Columns, dataset.Rows)[axis] - 1) * steps[axis]
            steps[axis] = -steps[axis]
        thickness = abs(float(dataset.get("SpacingBetweenSlices") or dataset.get("SliceThickness") or 0)) or 1.0
        columns = np.column_stack([*steps, thickness * np.cross(*orientation), corner])
        return np.vstack([columns * [[-1], [-1], [1]], (0, 0, 0, 1)])


def rescale(dataset: pydicom.Dataset) -> tuple[float, float]:
    slope = float(dataset.get("RescaleSlope") or 1)
    intercept = float(dataset.get("RescaleIntercept") or 0)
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
