"""MATLAB files, v5 and v7.3: plain arrays, the Helsinki challenge's structs, and a matrix with its measurement."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from ...geometry.circle import MatrixGeometry
from ...read_options import ReadOptions
from ...scan import Scan
from ..contents import Contents, choose_variable, with_named_values
from ..errors import check_bytes


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    """Return a v7.3 variable as ``loadmat`` would. HDF5 sees MATLAB's arrays transposed."""
    if isinstance(node, h5py.Dataset):
        check_bytes(node.nbytes)
        return np.squeeze(node[()].T) if node.dtype.kind in "biuf" else None
    if not isinstance(node, h5py.Group) or depth > 4:
        return None
    members = {name: _from_hdf5(node.get(name), depth + 1) for name in node if not name.startswith("#")}
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(members["jc"]) - 1
        return scipy.sparse.csc_array((members["data"], members["ir"], members["jc"]), shape=shape)
    return members


def _variables(path: Path) -> dict[str, Any]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _from_hdf5(file)
    with path.open("rb") as handle:
        if handle.read(128)[126:] not in (b"IM", b"MI"):
            raise ValueError("this is not a MATLAB file of version 5 or later")
    for _, shape, kind in scipy.io.whosmat(path):
        check_bytes(0 if kind == "sparse" else 4 * math.prod(shape))
    return scipy.io.loadmat(path, simplify_cells=True)


def _helsinki(struct: dict[str, Any]) -> Contents:
    parameters = struct["parameters"]
    keys = {
        "source_origin": "distanceSourceOrigin",
        "source_detector": "distanceSourceDetector",
        "bin_width": "pixelSizePost",
    }
    for key in "angles", *keys.values():
        if key not in parameters:
            raise ValueError(f"the scan's parameters lack {key!r}")
    # Their geometryType says "Cone", but the sinogram is the central fan.
    geometry = {"beam": "flat", **{option: float(parameters[key]) for option, key in keys.items()}}
    angles = np.ravel(parameters["angles"])
    return Contents(
        "MATLAB, Helsinki CT struct", struct["sinogram"], angles=angles, angle_unit="deg", geometry=geometry
    )


def read_matlab(path: Path, options: ReadOptions) -> Contents | Scan:
    variables = _variables(path)
    structs = {k: v for k, v in variables.items() if isinstance(v, dict) and {"sinogram", "parameters"} <= v.keys()}
    if options.variable in structs or (options.variable is None and len(structs) == 1):
        return _helsinki(structs[options.variable or next(iter(structs))])
    if options.variable is None and scipy.sparse.issparse(variables.get("A")) and "m" in variables:
        matrix = variables["A"]
        sinogram = np.atleast_2d(variables["m"].T)
        matrix.check_format()
        return Scan(sinogram, MatrixGeometry(matrix, sinogram.shape), notes=["MATLAB, matrix A and measurement m"])
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray | int | float)}
    shapes = {name: np.shape(value) for name, value in arrays.items()} | dict.fromkeys(structs, (2, 2))
    name = choose_variable(shapes, options.variable)
    return with_named_values(Contents("MATLAB array", np.asarray(arrays[name])), arrays, arrays.__getitem__)
