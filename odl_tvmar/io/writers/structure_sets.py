"""For planning systems: contours that refer to the new slices, and the metal as a DICOM segmentation."""

import copy
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pydicom
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

from ...extras import require
from ...scan.stack import Stack
from ..atomic import replacing
from ..readers.dicom import upright_axes
from ..readers.dicom_files import Source, lenient, read_header
from ..readers.dicom_series import SOFTWARE

Renaming = Mapping[tuple[str, int | None], str]
"""From a source's instance UID and frame number to the UID of the slice that derives from it."""
_OFTEN_REMOVED = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex"),
    *("AccessionNumber", "StudyID", "StudyDate", "StudyTime"),
)
"""De-identification may remove these, but highdicom wants them present."""
_APPROVAL = "ReviewDate", "ReviewTime", "ReviewerName"


def reference_key(reference: pydicom.Dataset) -> tuple[str, int | None]:
    frame = reference.get("ReferencedFrameNumber")
    return str(reference.get("ReferencedSOPInstanceUID")), frame if isinstance(frame, int) else None


def _reference_to(class_uid: str, instance_uid: str) -> pydicom.Dataset:
    reference = pydicom.Dataset()
    reference.ReferencedSOPClassUID = class_uid
    reference.ReferencedSOPInstanceUID = instance_uid
    return reference


def _renew_images(holder: pydicom.Dataset, renaming: Renaming) -> None:
    """Point a list of images at the new slices. Those that have no new slice are dropped."""
    uids = []
    references = holder.get("ContourImageSequence") or ()
    holder.pop("ContourImageSequence", None)
    for uid, frame in map(reference_key, references):
        if frame is None:  # That stands for every frame.
            uids += [new for (old, _), new in renaming.items() if old == uid]
        elif new := renaming.get((uid, frame), renaming.get((uid, None))):
            uids.append(new)
    if uids:
        holder.ContourImageSequence = [_reference_to(CTImageStorage, uid) for uid in uids]


def renewed_structure_set(path: Path, old_series: str, new_series: str, renaming: Renaming) -> pydicom.Dataset | None:
    """Return a copy of a structure set for a new series, or None if it was not drawn on the old one."""
    with lenient(path):
        original = read_header(path)
        dataset = copy.deepcopy(original)
        is_drawn_on_it = False
        for frame in dataset.get("ReferencedFrameOfReferenceSequence") or ():
            for study in frame.get("RTReferencedStudySequence") or ():
                for series in study.get("RTReferencedSeriesSequence") or ():
                    if series.get("SeriesInstanceUID") == old_series:
                        is_drawn_on_it = True
                        series.SeriesInstanceUID = new_series
                        series.ContourImageSequence = [_reference_to(CTImageStorage, uid) for uid in renaming.values()]
        if not is_drawn_on_it:
            return None
        for region in dataset.get("ROIContourSequence") or ():
            for contour in region.get("ContourSequence") or ():
                _renew_images(contour, renaming)
        dataset.PredecessorStructureSetSequence = [_reference_to(original.SOPClassUID, original.SOPInstanceUID)]
        dataset.SOPInstanceUID = generate_uid()
        dataset.SeriesInstanceUID = generate_uid()
        dataset.SeriesDescription = "Contours copied to MAR, not for diagnosis"
        dataset.SoftwareVersions = SOFTWARE
        # Whoever approved the contours did so on other images.
        dataset.ApprovalStatus = "UNAPPROVED"
        for keyword in (*_APPROVAL, "ReferencedSeriesSequence"):
            dataset.pop(keyword, None)
        dataset.file_meta = pydicom.dataset.FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        return dataset


def write_segmentation(path: Path, metal: Stack, sources: Sequence[Source]) -> None:
    """Write upright ``[x, y]`` masks as a segmentation of these slices."""
    highdicom = require("highdicom", "planning", "a DICOM segmentation")
    from pydicom.sr.codedict import codes

    release = version(SOFTWARE)
    headers = [copy.deepcopy(read_header(*source)) for source in sources]
    for header in headers:
        for keyword in _OFTEN_REMOVED:
            header.setdefault(keyword, "")
    masks = np.stack([np.flip(metal[n] > 0.5, upright_axes(header)).T for n, header in enumerate(headers)])
    algorithm = highdicom.AlgorithmIdentificationSequence(SOFTWARE, codes.DCM.ArtificialIntelligence, release)
    segment = highdicom.seg.SegmentDescription(
        segment_number=1,
        segment_label="Metal",
        segmented_property_category=codes.SCT.PhysicalObject,
        segmented_property_type=codes.SCT.ForeignBody,
        algorithm_type="AUTOMATIC",
        algorithm_identification=algorithm,
    )
    with lenient(path), replacing(path) as draft:
        segmentation = highdicom.seg.Segmentation(
            source_images=headers,
            pixel_array=masks,
            segmentation_type="BINARY",
            segment_descriptions=[segment],
            series_instance_uid=generate_uid(),
            series_number=int(headers[0].get("SeriesNumber") or 0) + 1,
            sop_instance_uid=generate_uid(),
            instance_number=1,
            manufacturer=SOFTWARE,
            manufacturer_model_name=SOFTWARE,
            software_versions=release,
            device_serial_number="none",
            series_description="Metal, not for diagnosis",
        )
        segmentation.save_as(draft)
