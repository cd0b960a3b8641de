import numpy as np
import pydicom
import pytest
import scipy.ndimage
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, RLELossless, generate_uid

from odl_tvmar import FilteredBackProjection
from odl_tvmar.cli import main
from odl_tvmar.io import FileError, find_series, read_dicom
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from tests.helpers import SHARED, correlation, needs_shared

STUDY = generate_uid()


@pytest.fixture(scope="module")
def case():
    return simulate_scan(pelvis(128), 3.0, [Implant("steel", 92, 20, 9)], views=200)


@pytest.fixture(scope="module")
def streaky(case):
    image = FilteredBackProjection(case.scan.operator())(case.scan.data).data
    return np.clip(np.rint(1000 * (image / case.water - 1)), -1024, 3071)


def write(path, image, series="1.2.3", z=0, slope=1.0, flipped=False, compressed=False, padded=False, **tags):
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    stored = np.rint(((image.T if flipped else image.T[::-1]) + 1024) / slope).astype("int16")
    if padded:
        stored[:9, :9] = -2000
        dataset.add_new("PixelPaddingValue", "SS", -2000)
    dataset.set_pixel_data(stored, "MONOCHROME2", 16)
    dataset.update(
        {"SOPClassUID": CTImageStorage, "Modality": "CT", "PatientID": "phantom", "StudyInstanceUID": STUDY}
        | {"SeriesInstanceUID": series, "SeriesNumber": series[-1], "PixelSpacing": [3, 3], "RescaleSlope": slope}
        | {"RescaleIntercept": -1024, "ImagePositionPatient": [0, 0, z], "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]}
        | {"ImageOrientationPatient": [1, 0, 0, 0, -1 if flipped else 1, 0], **tags}
    )
    if compressed:
        dataset.compress(RLELossless)
    dataset.save_as(path, enforce_file_format=True)
    return dataset


@pytest.mark.parametrize("options", [{}, {"slope": 0.5, "flipped": True, "compressed": True, "padded": True}])
def test_a_slice_with_metal_becomes_a_cleaner_derived_one(tmp_path, case, streaky, options):
    before = write(tmp_path / "in.dcm", streaky, **options)
    assert main(["mar", str(tmp_path / "in.dcm"), "-o", str(tmp_path / "out.dcm")]) == 0
    after, image = pydicom.dcmread(tmp_path / "out.dcm"), read_dicom(tmp_path / "out.dcm").hounsfield
    assert case.error(case.water * (1 + image / 1000)) < 0.7 * case.error(case.water * (1 + streaky / 1000))
    assert (image[case.metal == 1] == 3071).all()
    assert (after.pixel_array[:9, :9] == -2000).all() == ("padded" in options)
    for key in "PatientID", "StudyInstanceUID", "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing":
        assert after[key] == before[key]
    assert after.SOPInstanceUID != before.SOPInstanceUID == after.SourceImageSequence[0].ReferencedSOPInstanceUID
    assert after.SeriesInstanceUID != before.SeriesInstanceUID and after.ImageType[0] == "DERIVED"
    assert "not for diagnosis" in after.SeriesDescription


def test_texture_is_kept_away_from_the_streaks():
    image = pelvis(128) + 15 * np.random.default_rng(0).normal(size=(128, 128))
    image[100:102, 70:72] = 3071
    cleaned, far = reduce_image_artifacts(image, 3.0).image.data, (slice(15, 55), slice(45, 85))
    fine_before, fine_after = ((x - scipy.ndimage.gaussian_filter(x, 1))[far] for x in (image, cleaned))
    assert correlation(fine_after, fine_before) > 0.97 and fine_after.std() == pytest.approx(fine_before.std(), rel=0.1)


def test_a_folder_with_two_series_and_other_files(tmp_path, streaky, capsys):
    (folder := tmp_path / "in" / "deeper").mkdir(parents=True)
    plain = write(folder / "IM2", pelvis(128), z=-5)
    write(folder / "IM1", streaky, z=5)
    write(folder / "other.dcm", pelvis(64), series="1.2.4")
    write(folder / "scout.dcm", pelvis(64), series="1.2.5", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    (folder / "notes.txt").write_text("not DICOM")
    command = ["mar", str(folder.parent), "--niter", "6", "--no-figure", "-o"]
    assert main([*command, str(tmp_path / "out")]) == 0
    first, second = sorted(find_series(tmp_path / "out"), key=lambda series: series.number)
    assert (first.number, len(first.files), second.number, len(second.files)) == ("1003", 2, "1004", 1)
    np.testing.assert_array_equal(pydicom.dcmread(first.files[0]).pixel_array, plain.pixel_array)
    assert main([*command, str(tmp_path / "a.npy")]) == 1 and "--series" in capsys.readouterr().err
    assert main([*command, str(folder)]) == 1 and "overwrite the input" in capsys.readouterr().err
    (folder / "IM1").write_bytes((folder / "IM1").read_bytes()[:3000])
    assert main([*command, str(tmp_path / "a.npy"), "--series", "3"]) == 1 and "IM1" in capsys.readouterr().err
    np.testing.assert_allclose(np.load(tmp_path / "a.incomplete.npy")[0], pelvis(128), atol=0.5)


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"Modality": "MR"}, "not CT"),
        ({"NumberOfFrames": 2}, "multi-frame"),
        ({"Rows": 60000, "Columns": 60000}, "limits"),
    ],
)
def test_what_is_not_a_ct_slice_is_refused(tmp_path, tags, message):
    write(tmp_path / "a.dcm", pelvis(64), **tags)
    with pytest.raises(FileError, match=message):
        read_dicom(tmp_path / "a.dcm")


@needs_shared
@pytest.mark.parametrize(
    ("name", "has_metal"), [("pelvis_hip", False), ("abdomen_jpeg2000", False), ("abdomen_leads", True)]
)
def test_clinical_slices(tmp_path, name, has_metal):
    source = SHARED / f"data/dicom/{name}.dcm"
    assert main(["mar", str(source), "-o", str(tmp_path / "out.dcm"), "--niter", "9", "--no-figure"]) == 0
    before, after = (pydicom.dcmread(path).pixel_array.astype(int) for path in (source, tmp_path / "out.dcm"))
    assert np.any(before != after) == has_metal
    assert np.median(np.abs(after - before)) < 5 and np.all(after[before == before.min()] <= before.min() + 200)


@needs_shared
def test_leads_on_the_skin_leave_no_bright_band():
    image = read_dicom(SHARED / "data/dicom/abdomen_leads.dcm")
    after = reduce_image_artifacts(image.hounsfield, image.pixel_size, method="nmar").image.data
    assert np.sum((after > 400) & (image.hounsfield < 100)) < 20
