"""This package's own HDF5 layout for scans."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from ..scan import Scan, ScanGeometry
from ..scan.geometry import MatrixGeometry
from ..scan.planes import TiltedPlanes
from ..scan.stack import Stack
from .atomic import replacing
from .contents import StoredArray
from .errors import check_bytes
from .hdf5 import small_values, stored, text_attribute

FORMAT, VERSION = "odl-tvmar scan", 1
_NUMBERS = "bin_width", "centre", "source_origin", "source_detector"
_PLANES = "heights", "gradients", "targets"
_MATRIX = "data", "indices", "indptr"


def write_scan(path: str | Path, scan: Scan, truth: Mapping[str, Any] | None = None) -> None:
    """Save a scan, a slice at a time, in the layout that `read_scan` reads back exactly.

    ``truth`` holds named arrays to keep with it, such as a simulation's reference image.
    """
    with replacing(Path(path)) as draft, h5py.File(draft, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, unit=scan.unit)
        file.attrs.update({key: value for key in ("size", "pixel_size") if (value := getattr(scan, key)) is not None})
        file["notes"] = np.array(
            [n.encode(errors="replace").replace(b"\0", b"") for n in scan.notes], h5py.string_dtype()
        )
        chunks = (1,) * scan.is_stack + scan.geometry.shape
        data = file.create_dataset("line_integrals", scan.data.shape, "float32", chunks=chunks, fletcher32=True)
        for index in range(len(scan)):
            data[index if scan.is_stack else ()] = scan[index].data
        geometry = file.create_group("geometry")
        if isinstance(scan.geometry, ScanGeometry):
            geometry["angles"] = scan.geometry.angles
            geometry.attrs.update(
                {key: getattr(scan.geometry, key) or 0.0 for key in _NUMBERS}, beam=scan.geometry.beam
            )
            geometry.attrs["centre"] = scan.geometry.axis_bin
        else:
            matrix = scipy.sparse.csc_array(scan.geometry.matrix)
            geometry.attrs["beam"] = "matrix"
            geometry.update({key: getattr(matrix, key) for key in _MATRIX})
        if scan.positions is not None:
            file["positions"] = scan.positions
        if scan.planes is not None:
            file.create_group("planes").update({key: getattr(scan.planes, key) for key in _PLANES})
        if truth:
            file.create_group("truth").update(truth)


def _geometry(group: h5py.Group, shape: tuple[int, int]) -> ScanGeometry | MatrixGeometry:
    if (beam := text_attribute(group, "beam")) != "matrix":
        numbers = {key: float(group.attrs[key]) for key in _NUMBERS}
        return ScanGeometry(small_values(group["angles"]), shape[1], beam=beam, **numbers)
    check_bytes(sum(group[key].nbytes for key in _MATRIX))
    parts = tuple(group[key][()] for key in _MATRIX)
    matrix = scipy.sparse.csc_array(parts, shape=(shape[0] * shape[1], len(parts[2]) - 1))
    matrix.check_format()
    return MatrixGeometry(matrix, shape)


def read_native(path: Path) -> Scan | None:
    """Return the scan, or ``None`` if this HDF5 file is not of our layout."""
    with h5py.File(path, "r") as file:
        if (kind := text_attribute(file, "format")) != FORMAT:
            if kind.startswith("odl-tvmar"):
                raise ValueError("this file holds reconstructed images, not a scan")
            return None
        if (version := file.attrs.get("version")) != VERSION:
            raise ValueError(f"version {version} of the scan layout needs a newer odl-tvmar")
        data = stored(path, file, "line_integrals")
        return Scan(
            Stack(data.shape, partial(data.take, 0)) if isinstance(data, StoredArray) else data,
            _geometry(file["geometry"], (data.shape[-2], data.shape[-1])),
            str(file.attrs["unit"]),
            size=int(file.attrs["size"]) if "size" in file.attrs else None,
            pixel_size=float(file.attrs["pixel_size"]) if "pixel_size" in file.attrs else None,
            positions=small_values(file["positions"]) if "positions" in file else None,
            planes=TiltedPlanes(*(small_values(file["planes"][key]) for key in _PLANES)) if "planes" in file else None,
            notes=list(file["notes"].asstr()[:1000]),
        )
