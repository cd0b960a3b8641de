"""Writing DICOM: a series derived from the input's, or a new study for images reconstructed from a scan."""

import datetime
import warnings
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from ..images import Images
from ..readers.dicom import (
    DESCRIPTION,
    Source,
    hounsfield_of,
    lenient,
    padding_range,
    read_header,
    read_slice,
    rescale,
    upright_axes,
)

SOFTWARE = "odl-tvmar"
_OUTDATED = (
    "PixelData",
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "IconImageSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
)


def _derived(source: Source, image: np.ndarray) -> tuple[pydicom.Dataset, np.ndarray]:
    """Return a copy of the source's header, and the image in the source's orientation and stored values."""
    with lenient(source.path):
        original, stored = read_slice(*source)
        axes, (slope, intercept) = upright_axes(original), rescale(original)
        is_changed = np.flip(image != hounsfield_of(original, stored), axes).T
        bits, is_signed = original.BitsStored, original.PixelRepresentation == 1
        limits = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if is_signed else (0, 2**bits - 1)
        values = np.clip(np.rint((np.flip(image, axes).T - intercept) / slope), *limits)
        if (padding := padding_range(original, stored.dtype)) is not None:
            beside = padding[1] + 1 if padding[1] < limits[1] else padding[0] - 1
            values[(values >= padding[0]) & (values <= padding[1])] = beside
        dataset = pydicom.Dataset()
        for element in original:
            if element.keyword not in _OUTDATED and element.tag.element != 0:
                dataset.add(element)
        reference = pydicom.Dataset()
        reference.ReferencedSOPClassUID = dataset.setdefault("SOPClassUID", CTImageStorage).value
        reference.ReferencedSOPInstanceUID = original.get("SOPInstanceUID", "")
        if source.frame is not None:
            reference.ReferencedSOPClassUID = read_header(source.path).get("SOPClassUID", CTImageStorage)
            reference.ReferencedFrameNumber = source.frame + 1
        dataset.SourceImageSequence, dataset.SeriesDescription = [reference], DESCRIPTION
        dataset.SeriesNumber = (int(original.get("SeriesNumber") or 0) + 1000) % 2**31
        return dataset, np.where(is_changed, values, stored).astype(stored.dtype.newbyteorder("<"))


def _new(images: Images, index: int, study: tuple[str, str]) -> tuple[pydicom.Dataset, np.ndarray]:
    """Return the header and pixels of a reconstructed slice: in HU if the value of water is known."""
    image, dataset = np.nan_to_num(images.stack[index]), pydicom.Dataset()
    if images.water:
        values, slope, dataset.RescaleType = 1000 * (image / images.water - 1), 1.0, "HU"
    else:
        values, slope, dataset.RescaleType = image, float(f"{np.abs(image).max() / 32000 or 1:.6g}"), "US"
    dataset.RescaleSlope, dataset.RescaleIntercept = format_number_as_ds(slope), 0
    dataset.SOPClassUID, dataset.Modality, dataset.SeriesNumber, dataset.InstanceNumber = (
        CTImageStorage,
        "CT",
        1,
        index + 1,
    )
    dataset.StudyInstanceUID, dataset.FrameOfReferenceUID = study
    dataset.PatientName = dataset.PatientID = dataset.StudyDate = dataset.StudyTime = dataset.StudyID = ""
    dataset.SeriesDescription = "CT, for research, not for diagnosis"
    height = index * images.pixel_size[0] if images.positions is None else images.positions[index]
    corner = [-(n - 1) / 2 * side for n, side in zip(image.shape, images.pixel_size, strict=True)]
    dataset.ImagePositionPatient = [format_number_as_ds(float(value)) for value in (*corner, height)]
    dataset.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    dataset.PixelSpacing = [format_number_as_ds(float(side)) for side in images.pixel_size[::-1]]
    dataset.Columns, dataset.Rows = image.shape
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PixelRepresentation = 1, "MONOCHROME2", 1
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    return dataset, np.clip(np.rint(values.T[::-1] / slope), -32768, 32767).astype("<i2")


def write_dicom(path: Path, images: Images) -> None:
    """Write one file if ``path`` ends in .dcm, and a folder otherwise. Each source series gets a new series."""
    study, now = (generate_uid(), generate_uid()), datetime.datetime.now()
    series: dict[str, tuple[int, str]] = {}
    if path.suffix.lower() != ".dcm":
        path.mkdir()
    for index in range(len(images.stack)):
        if index in images.missing:
            continue
        dataset, pixels = (
            _new(images, index, study)
            if images.sources is None
            else _derived(images.sources[index], images.stack[index])
        )
        number, uid = series.setdefault(str(dataset.get("SeriesInstanceUID")), (len(series) + 1, generate_uid()))
        dataset.SeriesInstanceUID, dataset.SOPInstanceUID = uid, generate_uid()
        kinds = dataset.get("ImageType")
        dataset.ImageType = [
            "DERIVED",
            "SECONDARY",
            *(list(kinds)[2:] if kinds and not isinstance(kinds, str) else ["AXIAL"]),
        ]
        dataset.DerivationDescription = f"{SOFTWARE}, for research, not for diagnosis: {images.description()}"[:1024]
        dataset.InstanceCreationDate, dataset.InstanceCreationTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
        dataset.add_new("PixelData", "OW" if pixels.itemsize > 1 else "OB", pixels.tobytes())
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset.save_as(
                path / f"series{number}_{index:05}.dcm" if path.is_dir() else path, enforce_file_format=True
            )


def is_our_series(folder: Path) -> bool:
    """Say whether a folder holds nothing but files written by `write_dicom`."""
    try:
        return all(str(read_header(file).DerivationDescription).startswith(SOFTWARE) for file in folder.iterdir())
    except Exception:  # Whatever cannot be read is somebody else's.
        return False
