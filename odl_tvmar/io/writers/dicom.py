"""Writing DICOM: a series derived from the input's, or a new study for images reconstructed from a scan."""

import copy
import datetime
import itertools
import warnings
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

from ..images import Images
from ..readers.dicom import hounsfield_of, padding_range, rescale, upright_axes
from ..readers.dicom_files import Source, lenient, read_header, read_slice
from ..readers.dicom_frames import decimals
from ..readers.dicom_series import SOFTWARE
from .dicom_folders import SeriesKey, folders_for, series_key
from .structure_sets import reference_key, renewed_structure_set

DOUBTED = f"{SOFTWARE}: do not trust this slice."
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


_UNKNOWN = (
    *("PatientName", "PatientBirthDate", "PatientSex", "PatientPosition", "ReferringPhysicianName", "AccessionNumber"),
    *("Laterality", "PositionReferenceIndicator", "Manufacturer", "KVP", "AcquisitionNumber"),
)
"""The standard wants these present, if empty."""
_MOST_STORED = 32000
_LONGEST_DESCRIPTION = 64
_ADDED_TO_NUMBER = 1000


def _description(source: pydicom.Dataset) -> str:
    """Return a description by which a viewer's list shows what the series came from."""
    form = "MAR of {}, not for diagnosis"
    name = str(source.get("SeriesDescription") or f"series {source.get('SeriesNumber') or 0}")
    return form.format(name[: _LONGEST_DESCRIPTION - len(form.format(""))].strip())


def _derived(source: Source, image: np.ndarray) -> tuple[pydicom.Dataset, np.ndarray]:
    """Return a copy of the source's header, and the image in the source's orientation and stored values."""
    with lenient(source.path):
        original, stored = read_slice(*source)
        axes = upright_axes(original)
        slope, intercept = rescale(original)
        is_changed = np.flip(image != hounsfield_of(original, stored), axes).T
        bits = original.BitsStored
        is_signed = original.PixelRepresentation == 1
        limits = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if is_signed else (0, 2**bits - 1)
        values = np.clip(np.rint((np.flip(image, axes).T - intercept) / slope), *limits)
        if (padding := padding_range(original, stored.dtype)) is not None:
            beside = padding[1] + 1 if padding[1] < limits[1] else padding[0] - 1
            values[(values >= padding[0]) & (values <= padding[1])] = beside
        dataset = pydicom.Dataset()
        for element in original:
            if element.keyword not in _OUTDATED and element.tag.element != 0:
                dataset.add(copy.copy(element))
        reference = pydicom.Dataset()
        reference.ReferencedSOPClassUID = dataset.setdefault("SOPClassUID", CTImageStorage).value
        reference.ReferencedSOPInstanceUID = original.get("SOPInstanceUID", "")
        if source.frame is not None:
            reference.ReferencedSOPClassUID = read_header(source.path).get("SOPClassUID", CTImageStorage)
            reference.ReferencedFrameNumber = source.frame + 1
        dataset.SourceImageSequence = [reference]
        dataset.SeriesDescription = _description(original)
        dataset.SeriesNumber = (int(original.get("SeriesNumber") or 0) + _ADDED_TO_NUMBER) % 2**31
        return dataset, np.where(is_changed, values, stored).astype(stored.dtype.newbyteorder("<"))


class _NewStudy:
    """Headers for slices that derive from no DICOM file. All share one rescale and one window."""

    def __init__(self, images: Images) -> None:
        self._images = images
        self._uids = (generate_uid(), generate_uid())
        self._now = datetime.datetime.now()
        self._is_hounsfield = bool(images.water) or images.values == "HU"
        samples = [
            np.percentile(self._values(image), [0, 0.5, 99.5, 100])
            for image in images.slices()
            if np.isfinite(image).all()
        ]
        ends = np.array(samples) if samples else np.array([(0, 0, 1, 1)])
        self._slope = 1.0 if self._is_hounsfield else float(f"{np.abs(ends).max() / _MOST_STORED or 1:.6g}")
        low, high = (
            (ends[:, 1].min(), ends[:, 2].max()) if images.window is None else self._values(np.array(images.window))
        )
        self._window = float(low + high) / 2, float(high - low) or 1.0

    def _values(self, image: np.ndarray) -> np.ndarray:
        return 1000 * (image / self._images.water - 1) if self._images.water else image

    def _placed(self, dataset: pydicom.Dataset, index: int) -> None:
        images, height = self._images, self._images.stack.shape[2]
        steps = images.to_patient()[:3] * [[-1], [-1], [1]]
        corner = steps @ (0, height - 1, index, 1)
        if images.affine is None and images.positions is not None:
            corner[2] = images.positions[index]
        dataset.ImagePositionPatient = decimals(*corner)
        dataset.ImageOrientationPatient = decimals(
            *steps[:, 0] / images.pixel_size[0], *-steps[:, 1] / images.pixel_size[1]
        )
        dataset.PixelSpacing = decimals(*images.pixel_size[::-1])
        dataset.SliceThickness, dataset.SliceLocation = decimals(images.slice_spacing, corner[2])
        dataset.Columns, dataset.Rows = images.stack.shape[1:]

    def slice(self, index: int) -> tuple[pydicom.Dataset, np.ndarray]:
        """Return a slice's header and pixels: in HU if the value of water is known."""
        dataset = pydicom.Dataset()
        for keyword in _UNKNOWN:
            setattr(dataset, keyword, None)
        dataset.SOPClassUID, dataset.Modality, dataset.PatientID = CTImageStorage, "CT", self._uids[0][-16:]
        dataset.StudyInstanceUID, dataset.FrameOfReferenceUID = self._uids
        dataset.StudyDate = self._now.strftime("%Y%m%d")
        dataset.StudyTime = self._now.strftime("%H%M%S")
        dataset.StudyID = "1"
        dataset.SeriesNumber = 1
        dataset.InstanceNumber = index + 1
        dataset.SeriesDescription, dataset.SoftwareVersions = "CT, for research, not for diagnosis", SOFTWARE
        self._placed(dataset, index)
        dataset.RescaleType = "HU" if self._is_hounsfield else "US"
        dataset.RescaleSlope, dataset.RescaleIntercept = decimals(self._slope, 0)
        dataset.WindowCenter, dataset.WindowWidth = decimals(*self._window)
        if self._window[1] < 1:
            # The usual linear function takes no window narrower than 1.
            dataset.VOILUTFunction = "LINEAR_EXACT"
        dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PixelRepresentation = 1, "MONOCHROME2", 1
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
        values = self._values(np.nan_to_num(self._images.stack[index])).T[::-1] / self._slope
        return dataset, np.clip(np.rint(values), -32768, 32767).astype("<i2")


def write_dicom(path: Path, images: Images) -> None:
    """Write one file if ``path`` ends in .dcm, and a folder otherwise. Each source series gets a new series."""
    study = _NewStudy(images) if images.sources is None else None
    now = datetime.datetime.now()
    series: dict[SeriesKey, tuple[int, str]] = {}
    renamings: dict[SeriesKey, dict[tuple[str, int | None], str]] = {}
    folders = folders_for(source for index, source in enumerate(images.sources or ()) if index not in images.missing)
    if path.suffix.lower() != ".dcm":
        path.mkdir()
    for index in range(len(images.stack)):
        if index in images.missing:
            continue
        if study is None:
            dataset, pixels = _derived((images.sources or [])[index], images.stack[index])
        else:
            dataset, pixels = study.slice(index)
        key = series_key(dataset)
        number, uid = series.setdefault(key, (len(series) + 1, generate_uid()))
        target = path
        if path.is_dir():
            target = path / folders.get(key, "") / f"series{number}_{index:05}.dcm"
            target.parent.mkdir(parents=True, exist_ok=True)
        dataset.SeriesInstanceUID = uid
        dataset.SOPInstanceUID = generate_uid()
        if study is None:
            renamings.setdefault(key, {})[reference_key(dataset.SourceImageSequence[0])] = dataset.SOPInstanceUID
        if index in images.doubted:
            dataset.ImageComments = f"{DOUBTED} {dataset.get('ImageComments') or ''}".strip()
        kinds = dataset.get("ImageType")
        dataset.ImageType = [
            "DERIVED",
            "SECONDARY",
            *(list(kinds)[2:] if kinds and not isinstance(kinds, str) else ["AXIAL"]),
        ]
        dataset.DerivationDescription = f"{SOFTWARE}, for research, not for diagnosis: {images.description()}"[:1024]
        dataset.InstanceCreationDate = now.strftime("%Y%m%d")
        dataset.InstanceCreationTime = now.strftime("%H%M%S")
        dataset.add_new("PixelData", "OW" if pixels.itemsize > 1 else "OB", pixels.tobytes())
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        _save(dataset, target)
    if not path.is_dir():
        return
    for (key, renaming), (count, file) in itertools.product(renamings.items(), enumerate(images.structure_sets, 1)):
        number, uid = series[key]
        if contours := renewed_structure_set(file, key[1], uid, renaming):
            _save(contours, path / folders.get(key, "") / f"series{number}_contours{count}.dcm")


def _save(dataset: pydicom.Dataset, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        dataset.save_as(path, enforce_file_format=True)
