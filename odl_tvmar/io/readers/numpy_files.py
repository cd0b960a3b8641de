"""NumPy's files, headerless raw files and text tables."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...read_options import ReadOptions
from ..contents import Contents, StoredArray, check_numeric, choose_variable, cut, with_named_values
from ..errors import check_bytes, check_shape
from ..text_files import read_table


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read a .npy header, and check that ``size`` bytes hold what it claims."""
    if file.read(6) != b"\x93NUMPY":
        raise ValueError("this is not a NumPy file")
    read = np.lib.format.read_array_header_1_0 if file.read(2)[:1] == b"\1" else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    if not dtype.hasobject and (needed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise ValueError(f"the file is truncated: shape {shape} needs {needed} bytes, but {size - file.tell()} follow")
    return shape, is_fortran, dtype


def _fetch_mapped(path: Path, mapping: dict[str, Any], axis: int, begin: int, end: int) -> np.ndarray:
    return cut(np.memmap(path, mode="r", **mapping), axis, begin, end)


def _mapped(path: Path, shape: tuple[int, ...], **mapping: Any) -> np.ndarray | StoredArray:
    check_shape(shape)
    check_numeric(mapping["dtype"])
    fetch = partial(_fetch_mapped, path, {"shape": shape, **mapping})
    return fetch(0, 0, shape[0]) if len(shape) == 2 else StoredArray(path, shape, fetch)


def load_small_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        check_numeric(_header(file, path.stat().st_size)[2])
    check_bytes(path.stat().st_size)
    return np.load(path, allow_pickle=False)


def read_npy(path: Path, options: ReadOptions) -> Contents:
    with path.open("rb") as file:
        shape, is_fortran, dtype = _header(file, path.stat().st_size)
        offset = file.tell()
    return Contents("NumPy array", _mapped(path, shape, dtype=dtype, offset=offset, order="F" if is_fortran else "C"))


def read_npz(path: Path, options: ReadOptions) -> Contents:
    if not zipfile.is_zipfile(path):
        raise ValueError("this is not a NumPy archive, or it is truncated")
    with zipfile.ZipFile(path) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")}
        headers = {name: _header(archive.open(member), member.file_size) for name, member in members.items()}

        def load(name: str) -> np.ndarray:
            check_numeric(headers[name][2])
            check_bytes(members[name].file_size)
            return np.lib.format.read_array(archive.open(members[name]), allow_pickle=False)

        name = choose_variable({name: header[0] for name, header in headers.items()}, options.variable)
        return with_named_values(Contents("NumPy archive", load(name)), members, load)


def read_raw(path: Path, options: ReadOptions) -> Contents:
    if options.views is None or options.bins is None:
        raise ValueError("the format is not known; if it is headerless raw data, give `views`, `bins` and `dtype`")
    try:
        dtype = np.dtype(options.dtype or "<f4")
    except TypeError:
        raise ValueError(
            f"`dtype` must be a NumPy type such as float32, uint16 or '>u2', got {options.dtype!r}"
        ) from None
    check_numeric(dtype)
    size = path.stat().st_size
    per_slice = options.views * options.bins * dtype.itemsize
    if size % per_slice:
        raise ValueError(f"its {size} bytes are no whole number of {options.views} × {options.bins} arrays of {dtype}")
    shape: tuple[int, ...] = (options.bins, options.views) if options.transpose else (options.views, options.bins)
    if size > per_slice:
        slices = size // per_slice
        shape = (options.views, slices, options.bins) if options.layout == "projections" else (slices, *shape)
    return Contents("raw", _mapped(path, shape, dtype=dtype), options.layout or "sinograms", is_layout_fixed=True)


def read_csv(path: Path, options: ReadOptions) -> Contents:
    return Contents("text", read_table(path, options.decimal))
