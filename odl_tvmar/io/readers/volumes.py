"""Volumes of images in one file, as upright axial slices."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import orientations

from ..errors import blaming, check_readable
from . import metaimage, nifti, nrrd
from .voxels import Voxels

_FORMATS: dict[str, tuple[tuple[str, ...], Callable[[Path], Voxels]]] = {
    "NIfTI": (nifti.SUFFIXES, nifti.read_nifti),
    "NRRD": (nrrd.SUFFIXES, nrrd.read_nrrd),
    "MetaImage": (metaimage.SUFFIXES, metaimage.read_metaimage),
}
_UPRIGHT = orientations.axcodes2ornt("LAS")
"""x runs to the patient's left and y to the front, as in an upright DICOM slice."""


def volume_format(path: Path) -> str | None:
    """Return the name of the format that the extension stands for, if it is one of volumes."""
    for name, (suffixes, _) in _FORMATS.items():
        if path.name.lower().endswith(suffixes):
            return name
    return None


@dataclass(frozen=True, eq=False)
class Volume:
    """Slices as ``[x, y, slice]``, which are read when they are asked for."""

    path: Path
    voxels: Voxels
    """As the file has them."""
    stored: np.ndarray
    affine: np.ndarray
    """From ``[x, y, slice]`` to RAS coordinates in mm."""

    def image(self, index: int) -> np.ndarray:
        values = self.stored[..., index] * self.voxels.slope + self.voxels.intercept
        return np.ascontiguousarray(values, np.float32)


def read_volume(path: Path) -> Volume:
    with blaming(path):
        check_readable(path)
        return upright_volume(path, _FORMATS[volume_format(path) or "NIfTI"][1](path))


def upright_volume(path: Path, voxels: Voxels) -> Volume:
    if not np.isfinite(voxels.affine).all() or np.linalg.matrix_rank(voxels.affine[:3, :3]) < 3:
        raise ValueError("its header gives the voxels no size")
    stored = np.atleast_3d(voxels.stored)
    turn = orientations.ornt_transform(orientations.io_orientation(voxels.affine), _UPRIGHT)
    affine = voxels.affine @ orientations.inv_ornt_aff(turn, stored.shape)
    return Volume(path, voxels, orientations.apply_orientation(stored, turn), affine)
