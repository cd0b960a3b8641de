"""Writing NIfTI volumes."""

import json
from pathlib import Path

import nibabel
import numpy as np
from nibabel import orientations

from ..images import Images
from ..readers.nifti import open_nifti


def write_nifti(path: Path, images: Images) -> None:
    """A volume that came from a NIfTI file gets that file's order of axes back."""
    # The slices wait on disk, so that no second copy of the volume is in memory.
    count, *shape = images.stack.shape
    values = np.memmap(path.with_name("slices"), "<f4", "w+", shape=(*shape, count), order="F")
    for index, image in enumerate(images.slices()):
        values[..., index] = image
    volume = nibabel.Nifti1Image(values, images.to_patient())
    if images.nifti_source is not None:
        axes = (orientations.io_orientation(own.affine) for own in (volume, open_nifti(images.nifti_source)))
        volume = volume.as_reoriented(orientations.ornt_transform(*axes))
    volume.set_qform(volume.affine, "scanner")
    volume.set_sform(volume.affine, "scanner")
    volume.header.set_xyzt_units("mm" if images.unit == "mm" else "unknown")
    volume.header["descrip"] = f"odl-tvmar: {images.values}; not for diagnosis".encode("ascii", "replace")[:79]
    volume.header["cal_min"], volume.header["cal_max"] = images.window or (0, 0)
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(images.attributes()).encode()))
    nibabel.save(volume, path)
