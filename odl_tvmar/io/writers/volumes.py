"""Writing NIfTI, NRRD and MetaImage volumes, which keep their place in the patient."""

import gzip
import json
import warnings
from pathlib import Path
from typing import IO

import nibabel
import numpy as np
from nibabel import orientations

from ..images import MASK, UNCERTAINTY, Images
from ..readers import metaimage
from ..readers.nifti import open_nifti
from ..readers.volumes import volume_format
from ..readers.voxels import LPS_TO_RAS

_AS_ITK_READS_DICOM = orientations.axcodes2ornt("LPS")
_SQUARE = 1e-4
"""The largest cosine between two axes that counts as a right angle."""
_NIFTI_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "pixdim", "xyzt_units"),
)


def _laid_out(path: Path, images: Images, axes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the voxels and their matrix, in the source file's order of axes or else in this one."""
    # The slices wait on disk, so that no second copy of the volume is in memory.
    count, *shape = images.stack.shape
    values = np.memmap(path.with_name("slices"), images.dtype, "w+", shape=(*shape, count), order="F")
    for index, image in enumerate(images.slices()):
        values[..., index] = image
    affine = images.to_patient()
    if images.source_volume is not None:
        axes = orientations.io_orientation(images.source_volume.voxels.affine)
    if axes is None:
        return values, affine
    turn = orientations.ornt_transform(orientations.io_orientation(affine), axes)
    return orientations.apply_orientation(values, turn), affine @ orientations.inv_ornt_aff(turn, values.shape)


def _is_sheared(affine: np.ndarray) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=_SQUARE, rtol=0)


def _placed_anew(values: np.ndarray, affine: np.ndarray, unit: str) -> nibabel.Nifti1Image:
    volume = nibabel.Nifti1Image(values, affine)
    volume.set_qform(affine, "unknown" if _is_sheared(affine) else "scanner")
    volume.set_sform(affine, "scanner")
    volume.header.set_xyzt_units("mm" if unit == "mm" else "unknown")
    if _is_sheared(affine):
        problem = "the gantry was tilted, which NIfTI holds in its sform alone; programs built on ITK may refuse that"
        warnings.warn(f"{problem}, but take .nrrd, .mha and DICOM", stacklevel=2)
    return volume


def _placed_like(values: np.ndarray, source: Path, to_source: np.ndarray) -> nibabel.Nifti1Image:
    """Programs differ in which of the two forms they trust, so both are copied. ``to_source`` maps the indices."""
    original = open_nifti(source).header
    volume = nibabel.Nifti1Image(values, None)
    for name in _NIFTI_GEOMETRY:
        volume.header[name] = original[name]
    if not np.allclose(to_source, np.eye(4), atol=_SQUARE):
        qform, qform_code = original.get_qform(coded=True)
        if qform_code:
            volume.set_qform(qform @ to_source, qform_code)
        else:
            volume.header.set_zooms(np.linalg.norm((original.get_best_affine() @ to_source)[:3, :3], axis=0))
        if original["sform_code"] or not qform_code:
            volume.set_sform(original.get_best_affine() @ to_source, int(original["sform_code"]) or "aligned")
    return volume


def write_nifti(path: Path, images: Images) -> None:
    is_overlay = images.values in (MASK, UNCERTAINTY) and images.affine is not None
    values, affine = _laid_out(path, images, _AS_ITK_READS_DICOM if is_overlay else None)
    source = images.source_volume
    if source is not None and volume_format(source.path) == "NIfTI":
        volume = _placed_like(values, source.path, np.linalg.solve(source.voxels.affine, affine))
    else:
        volume = _placed_anew(values, affine, images.unit)
    volume.header["descrip"] = f"odl-tvmar: {images.values}; not for diagnosis".encode("ascii", "replace")[:79]
    volume.header["cal_min"], volume.header["cal_max"] = images.window or (0, 0)
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(images.attributes()).encode()))
    nibabel.save(volume, path)


def _write_planes(file: IO[bytes] | gzip.GzipFile, values: np.ndarray) -> None:
    for index in range(values.shape[2]):
        file.write(values[..., index].tobytes(order="F"))


def _spelt(numbers: np.ndarray, separator: str = " ") -> str:
    return separator.join(repr(float(number) + 0.0) for number in numbers.ravel())


def _summary(images: Images) -> str:
    """Return the attributes on one line of ASCII, without the lists that the header's geometry repeats."""
    attributes = {name: value for name, value in images.attributes().items() if name != "positions"}
    return json.dumps(attributes)


def write_nrrd(path: Path, images: Images) -> None:
    """pynrrd would copy the whole volume in memory."""
    values, affine = _laid_out(path, images, _AS_ITK_READS_DICOM)
    *steps, origin = (f"({_spelt(column, ',')})" for column in (LPS_TO_RAS @ affine)[:3].T)
    is_mask = images.values == MASK
    fields = {
        "type": "uint8" if is_mask else "float",
        "dimension": 3,
        "space": "left-posterior-superior",
        "sizes": " ".join(map(str, values.shape)),
        "space directions": " ".join(steps),
        "kinds": "domain domain domain",
        "endian": "little",
        "encoding": "gzip" if is_mask else "raw",
        "space origin": origin,
    }
    lines = ["NRRD0004", *(f"{name}: {value}" for name, value in fields.items()), f"odl-tvmar:={_summary(images)}"]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode("ascii"))
        if is_mask:
            with gzip.GzipFile("", "wb", fileobj=file) as packed:
                _write_planes(packed, values)
        else:
            _write_planes(file, values)


def write_metaimage(path: Path, images: Images) -> None:
    values, affine = _laid_out(path, images, _AS_ITK_READS_DICOM)
    affine = LPS_TO_RAS @ affine
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    fields = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": _spelt((affine[:3, :3] / spacing).T),
        "Offset": _spelt(affine[:3, 3]),
        "ElementSpacing": _spelt(spacing),
        "DimSize": " ".join(map(str, values.shape)),
        "odl-tvmar": _summary(images),
        "ElementType": next(name for name, code in metaimage.TYPES.items() if np.dtype(code) == images.dtype),
        "ElementDataFile": "LOCAL",
    }
    with path.open("wb") as file:
        file.write("".join(f"{name} = {value}\n" for name, value in fields.items()).encode("ascii"))
        _write_planes(file, values)
