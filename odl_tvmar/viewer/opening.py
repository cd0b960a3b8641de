"""Any volume that we read or write, as upright slices with their place in the patient."""

import json
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..io.errors import blaming
from ..io.images import Images
from ..io.readers.dicom_files import read_header
from ..io.readers.dicom_series import Series, find_series
from ..io.readers.nifti import open_nifti
from ..io.readers.outputs import READERS, read_output
from ..io.readers.volumes import Volume, read_volume, upright_volume, volume_format
from ..io.readers.voxels import Voxels
from ..io.writers.dicom import DOUBTED
from ..scan.stack import Stack
from ..volume.image_jobs import DicomJob

_OUR_LINE = re.compile(rb"^odl-tvmar(?::=| = )(.*)$", re.MULTILINE)
_HEADER_BYTES = 2**20


@dataclass(frozen=True)
class Opened:
    volume: Volume
    is_hounsfield: bool
    has_sides: bool
    """Whether the file says where the patient's left and head are."""
    doubted_heights: list[float]
    sources: frozenset[str] = frozenset()
    """The UIDs of the DICOM slices that it derives from."""


def _as_volume(path: Path, images: Images) -> Volume:
    if not images.is_evenly_spaced:
        images = images.evenly_spaced()
    count, *shape = images.stack.shape
    with tempfile.TemporaryFile() as file:
        values = np.memmap(file, np.float32, "w+", shape=(*shape, count), order="F")
    for index, image in enumerate(images.slices()):
        values[..., index] = image
    return upright_volume(path, Voxels(values, images.to_patient()))


def _our_attributes(path: Path) -> dict[str, Any]:
    if volume_format(path) == "NIfTI":
        texts = [extension.content for extension in open_nifti(path).header.extensions]
    else:
        with path.open("rb") as file:
            texts = _OUR_LINE.findall(file.read(_HEADER_BYTES))
    return next((json.loads(text.rstrip(b"\0")) for text in texts if text.startswith(b'{"format": "odl-tvmar')), {})


def _only_series(path: Path, wanted: str | None, sources: frozenset[str]) -> Series:
    found = find_series(path, wanted)
    if len(found) > 1:
        related = [each for each in found if any(read_header(f).get("SOPInstanceUID") in sources for f in each.files)]
        found = related or found
    if len(found) > 1:
        raise ValueError(f"a page shows one series; choose with `series` among: {'; '.join(map(str, found))}")
    return found[0]


def _open_dicom(path: Path, series: Series) -> Opened:
    headers = [read_header(*source) for source in series.sources]
    job = DicomJob([series], slice(None), False, {"method": "li"})
    images = job.placed(Stack(job.shape, job.read), {})
    images.doubted = [index for index, header in enumerate(headers) if DOUBTED in str(header.get("ImageComments"))]
    references = [item for header in headers for item in header.get("SourceImageSequence") or ()]
    sources = frozenset(str(item.get("ReferencedSOPInstanceUID")) for item in references)
    is_hounsfield = headers[0].get("RescaleType") != "US" or "ORIGINAL" in headers[0].get("ImageType", ())
    return Opened(_as_volume(path, images), is_hounsfield, True, images.doubted_heights(), sources)


def open_volume(path: Path, series: str | None = None, sources: frozenset[str] = frozenset()) -> Opened:
    """Of several DICOM series, ``series`` names one, or else it is the one that holds any of ``sources``."""
    with blaming(path):
        if volume_format(path):
            volume = read_volume(path)
            attributes = {"values": "HU", "affine": volume.affine} | _our_attributes(path)
        elif path.suffix.lower() in READERS:
            images, attributes = read_output(path)
            volume = _as_volume(path, images)
        else:
            return _open_dicom(path, _only_series(path, series, sources))
        has_sides = "affine" in attributes or "hand" in attributes
        heights = [float(height) for height in attributes.get("doubted_heights", ())]
        return Opened(volume, attributes.get("values") == "HU", has_sides, heights)
