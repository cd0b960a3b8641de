"""What the readers of volume files share: voxels that stay on disk, and their place in space."""

import io
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from ..contents import check_numeric
from ..errors import check_bytes, check_readable

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""DICOM and ITK count to the left and the back, NIfTI to the right and the front. It is its own inverse."""
_CHUNK_BYTES = 2**22
_LONGEST_HEADER = 2**28


@dataclass(frozen=True, eq=False)
class Voxels:
    """A file's values in its own order, the fastest axis first, and the matrix from indices to RAS in mm."""

    stored: np.ndarray
    affine: np.ndarray
    slope: float = 1.0
    intercept: float = 0.0


def _byte_count(shape: tuple[int, ...], dtype: np.dtype) -> int:
    if min(shape) < 1:
        raise ValueError(f"it has shape {shape}, which holds no voxels")
    check_numeric(dtype)
    check_bytes(count := math.prod(shape) * dtype.itemsize)
    return count


def _check_length(found: int, needed: int) -> None:
    if found < needed:
        raise ValueError(f"it holds {found} bytes of voxels, but its header says {needed}; it may be truncated")


def mapped(path: Path, offset: int | None, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return uncompressed voxels without reading them. Without an ``offset``, they are the file's last bytes."""
    needed = _byte_count(shape, dtype)
    size = path.stat().st_size
    _check_length(size - (offset or 0), needed)
    return np.memmap(path, dtype, "r", size - needed if offset is None else offset, shape, order="F")


def unpacked(stream: io.BufferedIOBase, shape: tuple[int, ...], dtype: np.dtype, offset: int | None = 0) -> np.ndarray:
    """As `mapped`, for a stream that decompresses them. They wait in a temporary file, not in memory."""
    needed = _byte_count(shape, dtype)
    check_bytes(offset or 0, _LONGEST_HEADER)
    most = needed + (_LONGEST_HEADER if offset is None else offset)
    with tempfile.TemporaryFile() as file:
        while chunk := stream.read(min(_CHUNK_BYTES, most - file.tell())):
            file.write(chunk)
        _check_length(file.tell() - (offset or 0), needed)
        # Only at its end does a stream check its sum.
        if stream.read(1) and offset is None:
            raise ValueError("it holds far more bytes than its voxels need")
        file.flush()
        return np.memmap(file, dtype, "r", file.tell() - needed, shape, order="F")


def data_file(header: Path, name: str) -> Path:
    """Return the file that a detached header names."""
    if name.startswith("LIST") or "%" in name:
        raise ValueError("its voxels are spread over several files; save the volume as one")
    relative = PureWindowsPath(name)
    if relative.anchor or ".." in relative.parts:
        raise ValueError(f"it names the data file {name!r}, which lies outside its folder")
    path = header.parent.joinpath(*relative.parts)
    if not path.exists():
        raise ValueError(f"its data file {name!r} is missing")
    check_readable(path)
    return path


def affine_of(steps: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return the 4 × 4 matrix for each axis's step, as rows. A lone slice gets its normal as a third step."""
    affine = np.eye(4)
    affine[: steps.shape[1], : len(steps)] = steps.T
    affine[: len(origin), 3] = origin
    if len(steps) == 2:
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    return affine
