"""Reading NIfTI volumes."""

import gzip
import math
from pathlib import Path

import nibabel

from .voxels import Voxels, mapped, unpacked

SUFFIXES = ".nii", ".nii.gz"
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def open_nifti(path: Path) -> nibabel.Nifti1Image:
    """Read the header, and check that the file holds one volume."""
    image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError("this is not a NIfTI volume")
    if len(image.shape) < 2 or math.prod(image.shape[3:]) != 1:
        raise ValueError(f"it has shape {image.shape}, but one slice or one volume is needed")
    return image


def read_nifti(path: Path) -> Voxels:
    image = open_nifti(path)
    proxy = image.dataobj
    assert isinstance(proxy, nibabel.arrayproxy.ArrayProxy)
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as stream:
            stream.seek(proxy.offset)
            stored = unpacked(stream, image.shape[:3], proxy.dtype)
    else:
        stored = mapped(path, proxy.offset, image.shape[:3], proxy.dtype)
    affine = image.affine.copy()
    affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    return Voxels(stored, affine, float(proxy.slope), float(proxy.inter))
