"""Writing this package's own HDF5 layout for scans."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ...geometry.circle import MatrixGeometry
from ...geometry.vectors import VectorGeometry
from ...scan import Scan
from ..atomic import replacing
from ..scan_layout import CONE, CONE_VERSION, FORMAT, MATRIX, NUMBERS, PLACES, PLANES, VECTOR_VERSION, VECTORS, VERSION


def _write_geometry(file: h5py.File, scan: Scan) -> int:
    """Return the oldest version of the layout that holds it, so that earlier releases can open the file."""
    group = file.create_group("geometry")
    geometry = scan.geometry
    if isinstance(geometry, VectorGeometry):
        group.attrs.update(beam="vectors", radius=geometry.radius or 0.0)
        group.update({key: value for key in VECTORS if (value := getattr(geometry, key)) is not None})
        return VECTOR_VERSION
    if isinstance(geometry, MatrixGeometry):
        matrix = scipy.sparse.csc_array(geometry.matrix)
        group.attrs["beam"] = "matrix"
        group.update({key: getattr(matrix, key) for key in MATRIX})
        return VERSION
    group["angles"] = geometry.angles
    group.attrs.update({key: getattr(geometry, key) or 0.0 for key in NUMBERS}, beam=geometry.beam)
    group.attrs["centre"] = geometry.axis_bin
    if scan.cone is None:
        return VERSION
    file.create_group("cone").attrs.update({key: float(getattr(scan.cone, key)) for key in CONE})
    if scan.cone.span is not None:
        file["cone"].attrs["span"] = scan.cone.span
    return CONE_VERSION


def write_scan(path: str | Path, scan: Scan, truth: Mapping[str, ArrayLike] | None = None) -> None:
    """Save a scan, a slice at a time, in the layout that `read_scan` reads back exactly.

    ``truth`` holds named arrays to keep with it, such as a simulation's reference image.
    """
    with replacing(Path(path)) as draft, h5py.File(draft, "w") as file:
        version = _write_geometry(file, scan)
        file.attrs.update(format=FORMAT, version=version, unit=scan.unit, hand=scan.hand)
        file.attrs.update({key: float(getattr(scan, key)) for key in PLACES})
        for key in "size", "pixel_size", "water", "span":
            if (value := getattr(scan, key, None)) is not None:
                file.attrs[key] = value
        if any(scan.middle):
            file.attrs["middle"] = scan.middle
        file["notes"] = np.array(
            [n.encode(errors="replace").replace(b"\0", b"") for n in scan.notes], h5py.string_dtype()
        )
        shape = scan.data.shape
        data = file.create_dataset(
            "line_integrals", shape, "float32", chunks=(1, *shape[-2:])[-len(shape) :], fletcher32=True
        )
        if scan.is_stack:
            for index in range(shape[0]):
                data[index] = scan.data[index]
        else:
            data[()] = scan.data
        if scan.positions is not None:
            file["positions"] = scan.positions
        if scan.planes is not None:
            file.create_group("planes").update({key: getattr(scan.planes, key) for key in PLANES})
        if truth:
            file.create_group("truth").update(truth)
