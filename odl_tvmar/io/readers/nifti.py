"""Reading CT volumes in HU from NIfTI files."""

import gzip
import math
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from nibabel import orientations

from ..contents import check_numeric
from ..errors import blaming, check_bytes, check_readable

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_OUR_AXES = orientations.axcodes2ornt("LAS")
"""x runs to the patient's left and y to the front, as in an upright DICOM slice."""


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def open_nifti(path: Path) -> nibabel.Nifti1Image:
    """Read the header, and check that the file can hold one volume of real numbers."""
    check_readable(path)
    image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError("this is not a NIfTI volume")
    if len(image.shape) < 2 or min(image.shape[:2]) < 1 or math.prod(image.shape[3:]) != 1:
        raise ValueError(f"it has shape {image.shape}, but one slice or one volume is needed")
    check_numeric(image.get_data_dtype())
    check_bytes(4 * math.prod(image.shape))
    if not np.isfinite(image.affine).all() or np.linalg.matrix_rank(image.affine) < 4:
        raise ValueError("its header gives the voxels no size")
    return image


@dataclass(frozen=True, eq=False)
class NiftiVolume:
    """Axial slices as ``[x, y, slice]``, and the matrix from those indices to RAS coordinates in mm."""

    hounsfield: np.ndarray
    affine: np.ndarray


def read_nifti(path: Path) -> NiftiVolume:
    with blaming(path):
        image = open_nifti(path)
        shape, turn = (
            (*image.shape, 1)[:3],
            orientations.ornt_transform(orientations.io_orientation(image.affine), _OUR_AXES),
        )
        if path.suffix.lower() == ".gz":
            # Only reading to the end makes gzip check its sum.
            with gzip.open(path) as file:
                file.seek(0, 2)
        values = orientations.apply_orientation(image.get_fdata(dtype=np.float32).reshape(shape), turn)
        affine = image.affine @ orientations.inv_ornt_aff(turn, shape)
        affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
        return NiftiVolume(values, affine)
