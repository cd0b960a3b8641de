"""Reading ITK's MetaImage volumes."""

import io
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .voxels import LPS_TO_RAS, Voxels, affine_of, data_file, mapped, unpacked

SUFFIXES = ".mha", ".mhd"
TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}
_SYNONYMS = {
    "Position": "Offset",
    "Origin": "Offset",
    "Rotation": "TransformMatrix",
    "Orientation": "TransformMatrix",
    "ElementByteOrderMSB": "BinaryDataByteOrderMSB",
}
_MOST_LINES = 10_000
_LONGEST_LINE = 2**16
_ZLIB_OR_GZIP = zlib.MAX_WBITS + 32


class _Inflated(io.BufferedIOBase):
    """A zlib stream, for which the standard library has no file object."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._inflater = zlib.decompressobj(_ZLIB_OR_GZIP)

    def read(self, size: int | None = -1) -> bytes:
        while size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(io.DEFAULT_BUFFER_SIZE)
            if chunk := self._inflater.decompress(packed, size):
                return chunk
            if not packed:
                raise ValueError("its compressed voxels end early; it may be truncated")
        return b""


def _read_header(file: BinaryIO) -> dict[str, str]:
    header = {}
    for _ in range(_MOST_LINES):
        line = file.readline(_LONGEST_LINE).decode("utf-8-sig", "replace")
        key, _, value = (part.strip() for part in line.partition("="))
        header[_SYNONYMS.get(key, key)] = value
        if key == "ElementDataFile":
            break
    for key in "DimSize", "ElementType", "ElementDataFile":
        if key not in header:
            raise ValueError(f"this is not a MetaImage file: its header lacks {key}")
    return header


def _is_set(header: dict[str, str], key: str, default: str = "False") -> bool:
    return header.get(key, default).lower() in ("true", "1")


def _numbers(header: dict[str, str], key: str, default: np.ndarray) -> np.ndarray:
    try:
        return np.array(header[key].split(), float).reshape(default.shape) if key in header else default
    except ValueError:
        raise ValueError(f"its {key} must be {default.size} numbers, got {header[key]!r}") from None


def read_metaimage(path: Path) -> Voxels:
    with path.open("rb") as file:
        header = _read_header(file)
        offset = file.tell()
    shape = tuple(int(side) for side in header["DimSize"].split())
    if len(shape) not in (2, 3) or header.get("ElementNumberOfChannels", "1") != "1":
        raise ValueError("it has colours or more than three axes, but one slice or one volume is needed")
    if header["ElementType"] not in TYPES or not _is_set(header, "BinaryData", "True"):
        raise ValueError(f"its values are text, or of the unknown type {header['ElementType']}")
    dtype = np.dtype((">" if _is_set(header, "BinaryDataByteOrderMSB") else "<") + TYPES[header["ElementType"]])
    if header["ElementDataFile"].upper() != "LOCAL":
        path = data_file(path, header["ElementDataFile"])
        offset = int(header.get("HeaderSize", 0))
    if _is_set(header, "CompressedData"):
        with path.open("rb") as file:
            file.seek(max(offset, 0))
            stored = unpacked(_Inflated(file), shape, dtype)
    else:
        stored = mapped(path, None if offset < 0 else offset, shape, dtype)

    spacing = _numbers(header, "ElementSpacing", _numbers(header, "ElementSize", np.ones(len(shape))))
    directions = _numbers(header, "TransformMatrix", np.eye(len(shape)))
    origin = _numbers(header, "Offset", np.zeros(len(shape)))
    return Voxels(stored, LPS_TO_RAS @ affine_of(spacing[:, None] * directions, origin))
