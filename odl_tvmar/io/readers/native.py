"""Reading this package's own HDF5 layout for scans."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import scipy.sparse

from ...geometry.circle import BEAMS, MatrixGeometry, assumed_hand
from ...geometry.vectors import HANDS, VectorGeometry
from ...options import one_of, positive
from ...scan import Cone, Scan, ScanGeometry, VectorScan
from ...scan.planes import TiltedPlanes
from ...scan.stack import Stack
from ..contents import StoredArray
from ..errors import check_bytes
from ..scan_layout import CONE, CONE_VERSION, FORMAT, MATRIX, NUMBERS, PLANES, VECTOR_VERSION, VECTORS, VERSION
from .hdf5 import small_values, stored, text_attribute


def _geometry(group: h5py.Group, shape: tuple[int, int]) -> ScanGeometry | MatrixGeometry | VectorGeometry:
    """``shape`` is that of the data's last two axes."""
    beam = text_attribute(group, "beam")
    if beam == "vectors":
        vectors: dict[str, Any] = {key: small_values(group[key]) for key in VECTORS if key in group}
        hand = one_of("hand", text_attribute(group.file, "hand"), HANDS)
        detector = shape if "row_steps" in group else shape[1:]
        return VectorGeometry(detector, radius=float(group.attrs["radius"]) or None, hand=hand, **vectors)
    if beam != "matrix":
        numbers = {key: float(group.attrs[key]) for key in NUMBERS}
        return ScanGeometry(small_values(group["angles"]), shape[1], beam=one_of("beam", beam, BEAMS), **numbers)
    check_bytes(sum(group[key].nbytes for key in MATRIX))
    parts = tuple(group[key][()] for key in MATRIX)
    matrix = scipy.sparse.csc_array(parts, shape=(shape[0] * shape[1], len(parts[2]) - 1))
    matrix.check_format()
    return MatrixGeometry(matrix, shape)


def _cone(group: h5py.Group) -> Cone:
    span = (float(group.attrs["span"][0]), float(group.attrs["span"][1])) if "span" in group.attrs else None
    row_height, centre_row, tilt = (float(group.attrs[key]) for key in CONE)
    return Cone(row_height, centre_row, tilt, span)


def read_native(path: Path) -> Scan | None:
    """Return the scan, or ``None`` if this HDF5 file is not of our layout."""
    with h5py.File(path, "r") as file:
        if (kind := text_attribute(file, "format")) != FORMAT:
            if kind.startswith("odl-tvmar"):
                raise ValueError("this file holds reconstructed images, not a scan")
            return None
        if (version := file.attrs.get("version")) not in (VERSION, CONE_VERSION, VECTOR_VERSION):
            raise ValueError(f"version {version} of the scan layout needs a newer odl-tvmar")
        scan = _scan_in(path, file, int(version))
        if "middle" in file.attrs:
            x, y = map(float, file.attrs["middle"])
            scan.middle = x, y
        if "water" in file.attrs:
            scan.water = positive("water", float(file.attrs["water"]))
        return scan


def _scan_in(path: Path, file: h5py.File, version: int) -> Scan:
    data = stored(path, file, "line_integrals")
    notes = list(file["notes"].asstr()[:1000])
    if "hand" not in file.attrs and len(data.shape) == 3 and data.shape[0] > 1:
        notes.append(assumed_hand("right"))
    values = Stack(data.shape, partial(data.take, 0)) if isinstance(data, StoredArray) else data
    geometry = _geometry(file["geometry"], (data.shape[-2], data.shape[-1]))
    unit = str(file.attrs["unit"])
    size = int(file.attrs["size"]) if "size" in file.attrs else None
    pixel_size = float(file.attrs["pixel_size"]) if "pixel_size" in file.attrs else None
    if isinstance(geometry, VectorGeometry) and geometry.ndim == 3:
        bottom, top = map(float, file.attrs["span"])
        return VectorScan(values, geometry, unit, size=size, pixel_size=pixel_size, notes=notes, span=(bottom, top))
    return Scan(
        values,
        geometry,
        unit,
        size=size,
        pixel_size=pixel_size,
        positions=small_values(file["positions"]) if "positions" in file else None,
        planes=TiltedPlanes(*(small_values(file["planes"][key]) for key in PLANES)) if "planes" in file else None,
        notes=notes,
        hand=one_of("hand", text_attribute(file, "hand") or "right", HANDS),
        cone=_cone(file["cone"]) if version == CONE_VERSION else None,
        slice_spacing=float(file.attrs["slice_spacing"]) if "slice_spacing" in file.attrs else None,
        first_position=float(file.attrs.get("first_position", 0.0)),
    )
