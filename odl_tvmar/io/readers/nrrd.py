"""Reading NRRD volumes, and 3D Slicer's segmentations."""

import bz2
import gzip
import re
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from .voxels import Voxels, affine_of, data_file, mapped, unpacked

SUFFIXES = ".nrrd", ".nhdr"
_TYPES = {
    "i1": "signed char|int8",
    "u1": "uchar|unsigned char|uint8",
    "i2": "(signed )?short( int)?|int16",
    "u2": "ushort|unsigned short( int)?|uint16",
    "i4": "(signed )?int|int32",
    "u4": "uint|unsigned int|uint32",
    "i8": "longlong|(signed )?long long( int)?|int64",
    "u8": "ulonglong|unsigned long long( int)?|uint64",
    "f4": "float",
    "f8": "double",
}
_SIGNS_TO_RAS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1), "LPS": (-1, -1, 1)}
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "um": 0.001, "micron": 0.001, "microns": 0.001}


def _dtype(header: dict[str, Any]) -> np.dtype:
    for code, names in _TYPES.items():
        if re.fullmatch(names, header["type"].removesuffix("_t")):
            return np.dtype((">" if header.get("endian") == "big" else "<") + code)
    raise ValueError(f"its values are of type {header['type']!r}, not real numbers")


def _stored(path: Path, offset: int, header: dict[str, Any]) -> np.ndarray:
    """pynrrd would load all voxels at once, and decompress without a bound."""
    shape = tuple(header["sizes"].tolist())
    dtype = _dtype(header)
    encoding = header["encoding"].lower()
    skip = header.get("byte skip", header.get("byteskip", 0))
    with path.open("rb") as file:
        file.seek(offset)
        for _ in zip(range(header.get("line skip", header.get("lineskip", 0))), file, strict=False):
            pass
        if encoding == "raw":
            return mapped(path, None if skip < 0 else file.tell() + skip, shape, dtype)
        if encoding in ("ascii", "text", "txt"):
            return np.array(file.read().split(), float).reshape(shape, order="F")
        if encoding not in ("gzip", "gz", "bzip2", "bz2"):
            raise ValueError(f"its encoding, {encoding}, is not supported")
        with gzip.open(file) if encoding.startswith("gz") else bz2.open(file) as stream:
            return unpacked(stream, shape, dtype, None if skip < 0 else skip)


def _affine(header: dict[str, Any], count: int) -> np.ndarray:
    """Return the matrix of the last ``count`` axes. A file that names no space is in LPS, as ITK has it."""
    if "space directions" in header:
        steps = np.array(header["space directions"][-count:], float)
    else:
        steps = np.diag(np.nan_to_num(header.get("spacings", np.ones(count))[-count:], nan=1.0))
    affine = affine_of(steps, header.get("space origin", np.zeros(count)))
    space = header.get("space", "LPS").upper()
    initials = "".join(word[0] for word in space.split("-")) if "-" in space else space
    affine[:3] *= np.array(_SIGNS_TO_RAS.get(initials, _SIGNS_TO_RAS["LPS"]))[:, None]
    affine[:3] *= _MILLIMETRES.get([*header.get("space units", ()), "mm"][0], 1.0)
    return affine


def read_nrrd(path: Path) -> Voxels:
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        offset = file.tell()
    for field in "type", "sizes", "encoding":
        if field not in header:
            raise ValueError(f"its header lacks the field {field!r}")
    shape = tuple(header["sizes"].tolist())
    is_layered = len(shape) == 4 and any(key.startswith("Segment") for key in header)
    if len(shape) not in (2, 3) and not is_layered:
        raise ValueError(f"it has shape {shape}, but one slice or one volume is needed")
    if name := header.get("data file", header.get("datafile")):
        stored = _stored(data_file(path, name), 0, header)
    else:
        stored = _stored(path, offset, header)
    if is_layered:  # Slicer keeps segments that overlap in layers.
        stored = stored.max(axis=0)
    return Voxels(stored, _affine(header, stored.ndim))
