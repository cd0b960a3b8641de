"""One way in for every format."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..scan import Scan, downsample, find_centre, remove_rings
from .arrays import read_csv, read_npy, read_npz, read_raw
from .assembly import assemble
from .contents import Contents, StoredArray
from .dicom import is_dicom
from .errors import blaming, check_readable
from .hdf5 import read_hdf5
from .matlab import read_matlab
from .native import read_native
from .options import ReadOptions, make_options, parse_slices
from .pictures import SUFFIXES, read_pictures
from .ptr import read_ptr

Reader = Callable[[Path, ReadOptions], Contents | Scan]


def _read_any_hdf5(path: Path, options: ReadOptions) -> Contents | Scan:
    if not h5py.is_hdf5(path):
        raise ValueError("this is not an HDF5 file")
    return read_native(path) or read_hdf5(path, options)


_READERS: dict[str, Reader] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    ".ptr": read_ptr,
    **dict.fromkeys(SUFFIXES, read_pictures),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nx", ".nxs"), _read_any_hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt"), read_csv),
}
_FOR_ANY_SCAN = {"centre", "rings", "view_step", "bin_step", "slices"}
_HELICAL = {"system", "rebin", "z", "z_unit", "row_width", "flip_rows", "first_spot", "radial_step"}
_FOR_PTR = _HELICAL | {
    "first_angle",
    "clockwise",
    "bin_width",
    "source_origin",
    "source_detector",
    "flip_detector",
    "scale",
}


def _read_file(path: Path, options: ReadOptions) -> Contents | Scan:
    check_readable(path)
    if path.suffix.lower() not in _READERS and is_dicom(path):
        raise ValueError("DICOM files hold images, not projections; `tvmar mar` can reduce their metal artifacts")
    if path.is_dir():
        return read_pictures(path, options)
    return _READERS.get(path.suffix.lower(), _read_any_hdf5 if h5py.is_hdf5(path) else read_raw)(path, options)


def _mean_field(path: Path, options: ReadOptions) -> np.ndarray:
    """Return the mean of the frames in a file of flats or darks."""
    with blaming(path):
        if path.suffix.lower() == ".npy" and (field := np.load(path, mmap_mode="r")).ndim < 2:
            return np.array(field, dtype=float)
        contents = _read_file(path, ReadOptions(decimal=options.decimal))
        if isinstance(contents, Scan):
            raise ValueError("flats and darks must be plain arrays or pictures")
        if not isinstance(array := contents.array, StoredArray):
            return array
        return np.asarray(sum(array.take(0, n) / array.shape[0] for n in range(array.shape[0])))


def _refuse_unused(options: ReadOptions, usable: set[str]) -> None:
    for field in fields(options):
        value = getattr(options, field.name)
        if field.name not in usable and value is not None and (field.default is None or value != field.default):
            raise ValueError(f"`{field.name}` does not apply to this kind of file")


def read_with_options(path: Path, options: ReadOptions) -> Scan:
    with blaming(path):
        found = _read_file(path, options)
        if isinstance(found, Contents):
            _refuse_unused(options, {field.name for field in fields(options)} - _HELICAL)
            found.flat = found.flat if options.flats is None else _mean_field(options.flats, options)
            found.dark = found.dark if options.darks is None else _mean_field(options.darks, options)
            scan, needs_centre = assemble(found, options)
        else:
            _refuse_unused(options, _FOR_ANY_SCAN | (_FOR_PTR if path.suffix.lower() == ".ptr" else set()))
            scan, needs_centre = found, options.centre == "auto"
            if options.centre not in (None, "auto") and path.suffix.lower() != ".ptr":
                scan = scan.changed(scan.data, replace(scan.rays, centre=float(options.centre)))
        if needs_centre:
            centre = find_centre(scan)
            scan = scan.changed(
                scan.data, replace(scan.rays, centre=centre), f"rotation centre found at bin {centre:.2f}"
            )
        if options.slices is not None:
            if scan.planes is not None:
                raise ValueError("tilted planes are needed together; choose their range with `z`, not `slices`")
            scan = scan[parse_slices(options.slices)]
        if options.rings:
            scan = remove_rings(scan)
        if (options.view_step, options.bin_step) != (1, 1):
            scan = downsample(scan, options.view_step, options.bin_step)
        return scan[0] if len(scan) == 1 else scan


def read_scan(path: str | Path, geometry_file: str | Path | None = None, **options: Any) -> Scan:
    """Read a scan in any supported format. Slices of a stack are read only when they are used.

    Parameters
    ----------
    path : path
        A file, or a folder of pictures. The format follows the extension.
    geometry_file : path, optional
        A TOML file of options.
    **options
        What the file does not say, or says wrongly: the command line's flags, with underscores for dashes.
        Unknown names are refused.

    Raises
    ------
    FileError
        With the file and the cause, in one line.
    """
    return read_with_options(Path(path).absolute(), make_options(geometry_file, options))
