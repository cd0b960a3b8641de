"""The hand-over to a planning system: contours on the new slices, and the metal as a segmentation."""

import shutil
import subprocess
from pathlib import Path

import highdicom
import numpy as np
import pydicom
import pytest
import SimpleITK
from pydicom.uid import RTStructureSetStorage, generate_uid

from tests.io.test_dicom import case, streaky, write  # noqa: F401
from tests.io.test_series import images, itk, save_series, tvmar  # noqa: F401

EMPTY = ["PatientName", "PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber", "Manufacturer"]
TAGS = dict.fromkeys([*EMPTY, "PositionReferenceIndicator"], "") | {"FrameOfReferenceUID": "1.2.9", "SliceThickness": 3}


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return dataset


def draw_contours(folder, series="1.2.3"):
    """A triangle on each slice."""
    slices = [pydicom.dcmread(f"{folder}/{n}.dcm") for n in range(5)]
    links = [item(ReferencedSOPClassUID=s.SOPClassUID, ReferencedSOPInstanceUID=s.SOPInstanceUID) for s in slices]
    shape = {"ContourGeometricType": "CLOSED_PLANAR", "NumberOfContourPoints": 3}
    contours = [
        item(ContourImageSequence=[link], ContourData=[9, 9, 3 * n, 50, 9, 3 * n, 9, 50, 3 * n], **shape)
        for n, link in enumerate(links)
    ]
    study = item(ReferencedSOPClassUID="1.2.840.10008.3.1.2.3.1", ReferencedSOPInstanceUID=slices[0].StudyInstanceUID)
    study.RTReferencedSeriesSequence = [item(SeriesInstanceUID=series, ContourImageSequence=links)]
    region = item(ROINumber=1, ReferencedFrameOfReferenceUID="1.2.9", ROIName="Target", ROIGenerationAlgorithm="")
    shared = [*EMPTY, "FrameOfReferenceUID", "PositionReferenceIndicator", "PatientID"]
    dataset = item(
        **{key: slices[0].get(key) for key in [*shared, "StudyInstanceUID", "StudyID", "StudyDate", "StudyTime"]},
        SOPClassUID=RTStructureSetStorage,
        SOPInstanceUID=generate_uid(),
        SeriesInstanceUID=generate_uid(),
        Modality="RTSTRUCT",
        SeriesNumber=9,
        OperatorsName="",
        StructureSetLabel="Plan",
        StructureSetDate="",
        StructureSetTime="",
        ApprovalStatus="APPROVED",
        ReviewerName="A^B",
        ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID="1.2.9", RTReferencedStudySequence=[study])],
        StructureSetROISequence=[region],
        ROIContourSequence=[item(ReferencedROINumber=1, ContourSequence=contours)],
        RTROIObservationsSequence=[
            item(ObservationNumber=1, ReferencedROINumber=1, RTROIInterpretedType="", ROIInterpreter="")
        ],
    )
    dataset.save_as(f"{folder}/contours-{series}.dcm", implicit_vr=True, enforce_file_format=True)


def check_validity(path, kind):
    if shutil.which("dciodvfy") is None:
        pytest.skip("dciodvfy, from dicom3tools, is not installed")
    report = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
    assert kind in report and "Error" not in report, report


@pytest.mark.parametrize(("flags", "count"), [("", 5), ("--slices 1:3", 2)])
def test_contours_follow_the_new_slices(images, flags, count):  # noqa: F811
    save_series("plan", images, **TAGS)
    draw_contours("plan")
    draw_contours("plan", series="1.2.77")
    for _ in range(2):  # The second run replaces the first's folder.
        assert tvmar(f"mar plan -o out --method li {flags}") == 0
    (path,) = Path("out").glob("*contours*")
    copy = pydicom.dcmread(path)
    slices = {s.SOPInstanceUID: s for s in map(pydicom.dcmread, set(Path("out").iterdir()) - {path})}
    (series,) = copy.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0].RTReferencedSeriesSequence
    assert {link.ReferencedSOPInstanceUID for link in series.ContourImageSequence} == set(slices)
    assert {s.SeriesInstanceUID for s in slices.values()} == {series.SeriesInstanceUID}
    contours = copy.ROIContourSequence[0].ContourSequence
    linked = [contour for contour in contours if "ContourImageSequence" in contour]
    assert (len(contours), len(linked), copy.ApprovalStatus) == (5, count, "UNAPPROVED")
    for contour in linked:
        under = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        assert under.ImagePositionPatient[2] == contour.ContourData[2]
    check_validity(path, "RTStructureSet")


@pytest.mark.parametrize("flipped", [False, True])
def test_the_metal_as_a_segmentation(images, flipped):  # noqa: F811
    save_series("plan", images, flipped=flipped, **TAGS)
    assert tvmar("mar plan -o out --method li --threshold 3000 --save-masks metal.dcm") == 0
    slices = [pydicom.dcmread(file) for file in sorted(Path("out").iterdir())]
    found = highdicom.seg.segread("metal.dcm").get_pixels_by_source_instance([s.SOPInstanceUID for s in slices])
    np.testing.assert_array_equal(found[..., 0], [s.pixel_array - 1024 >= 3000 for s in slices])
    assert SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("metal.dcm")).astype(bool).sum() == found.sum() > 0
    check_validity("metal.dcm", "Segmentation")


def test_a_segmentation_of_slices_without_the_patients_tags(images):  # noqa: F811
    save_series("plan", images, FrameOfReferenceUID="1.2.9", SliceThickness=3)
    assert tvmar("mar plan -o out --method li --save-masks metal.dcm") == 0
    assert pydicom.dcmread("metal.dcm").NumberOfFrames == 3


@pytest.mark.parametrize("name", ["metal.nii.gz", "metal.nrrd", "metal.mha"])
def test_a_mask_has_the_array_order_of_the_series(name):
    assert tvmar(f"mar series -o out --method li --threshold 3000 --save-masks {name}") == 0
    mask, series = (SimpleITK.GetArrayFromImage(itk(path)) for path in (name, "series"))
    np.testing.assert_array_equal(mask, series >= 3000)
