"""One module for each format. A new format is one more, and a line in `_READERS`."""

from collections.abc import Callable
from pathlib import Path

import h5py

from ...read_options import ReadOptions
from ...scan import Scan
from ..archives import is_archive
from ..contents import Contents
from ..errors import check_readable
from . import zeiss
from .ct_pd import has_projections, read_projection_data
from .data_exchange import read_data_exchange
from .dicom_files import is_dicom
from .hdf5 import read_dataset
from .matlab import read_matlab
from .native import read_native
from .nexus import read_nexus
from .numpy_files import read_csv, read_npy, read_npz, read_raw
from .picture_folders import read_folder
from .pictures import SUFFIXES, read_picture_file
from .ptr import read_ptr
from .scanner_folders import HEADER_SUFFIXES, find_header, read_scanner_header
from .volumes import volume_format

Reader = Callable[[Path, ReadOptions], Contents | Scan]


def _read_any_hdf5(path: Path, options: ReadOptions) -> Contents | Scan:
    if not h5py.is_hdf5(path):
        raise ValueError("this is not an HDF5 file")
    return (
        read_native(path)
        or read_data_exchange(path, options)
        or read_nexus(path, options)
        or read_dataset(path, options)
    )


_READERS: dict[str, Reader] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    ".ptr": read_ptr,
    **dict.fromkeys(zeiss.SUFFIXES, zeiss.read_txrm),
    **dict.fromkeys(HEADER_SUFFIXES, read_scanner_header),
    **dict.fromkeys(SUFFIXES, read_picture_file),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nx", ".nxs"), _read_any_hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt"), read_csv),
}


def read_file(path: Path, options: ReadOptions) -> Contents | Scan:
    check_readable(path)
    if name := volume_format(path):
        raise ValueError(
            f"{name} files hold images, whose metal artifacts `tvmar mar` can reduce; "
            "if these are projections, give RTK's XML as `geometry_file`"
        )
    if path.suffix.lower() not in _READERS and is_dicom(path):
        if has_projections(path):
            return read_projection_data(path, options)
        raise ValueError("DICOM files hold images, not projections; `tvmar mar` can reduce their metal artifacts")
    if is_archive(path):
        raise ValueError("the archive holds no DICOM files; unpack a scan first")
    if path.is_dir():
        header = find_header(path)
        return read_folder(path, options) if header is None else read_scanner_header(header, options)
    return _READERS.get(path.suffix.lower(), _read_any_hdf5 if h5py.is_hdf5(path) else read_raw)(path, options)
