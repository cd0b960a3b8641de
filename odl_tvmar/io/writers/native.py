"""Writing this package's own HDF5 layout for scans."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ...scan import Scan, ScanGeometry
from ..atomic import replacing
from ..scan_layout import CONE, CONE_VERSION, FORMAT, MATRIX, NUMBERS, PLACES, PLANES, VERSION


def write_scan(path: str | Path, scan: Scan, truth: Mapping[str, ArrayLike] | None = None) -> None:
    """Save a scan, a slice at a time, in the layout that `read_scan` reads back exactly.

    ``truth`` holds named arrays to keep with it, such as a simulation's reference image.
    """
    with replacing(Path(path)) as draft, h5py.File(draft, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION if scan.cone is None else CONE_VERSION, unit=scan.unit)
        file.attrs["hand"] = scan.hand
        file.attrs.update({key: float(getattr(scan, key)) for key in PLACES})
        file.attrs.update({key: value for key in ("size", "pixel_size") if (value := getattr(scan, key)) is not None})
        file["notes"] = np.array(
            [n.encode(errors="replace").replace(b"\0", b"") for n in scan.notes], h5py.string_dtype()
        )
        chunks = (1, *scan.geometry.shape) if scan.is_stack else scan.geometry.shape
        data = file.create_dataset("line_integrals", scan.data.shape, "float32", chunks=chunks, fletcher32=True)
        for index in range(len(scan)):
            data[index if scan.is_stack else ()] = scan[index].data
        geometry = file.create_group("geometry")
        if isinstance(scan.geometry, ScanGeometry):
            geometry["angles"] = scan.geometry.angles
            geometry.attrs.update({key: getattr(scan.geometry, key) or 0.0 for key in NUMBERS}, beam=scan.geometry.beam)
            geometry.attrs["centre"] = scan.geometry.axis_bin
        else:
            matrix = scipy.sparse.csc_array(scan.geometry.matrix)
            geometry.attrs["beam"] = "matrix"
            geometry.update({key: getattr(matrix, key) for key in MATRIX})
        if scan.cone is not None:
            file.create_group("cone").attrs.update({key: float(getattr(scan.cone, key)) for key in CONE})
            if scan.cone.span is not None:
                file["cone"].attrs["span"] = scan.cone.span
        if scan.positions is not None:
            file["positions"] = scan.positions
        if scan.planes is not None:
            file.create_group("planes").update({key: getattr(scan.planes, key) for key in PLANES})
        if truth:
            file.create_group("truth").update(truth)
