"""Whole studies as an archive exports them, and enhanced multi-frame files."""

import shutil

import numpy as np
import pydicom
import pytest
from pydicom.uid import EnhancedCTImageStorage, SecondaryCaptureImageStorage

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, find_series, read_dicom
from odl_tvmar.io.readers.dicom import PADDING
from odl_tvmar.simulation import pelvis
from tests.io.test_dicom import write

IMAGE = np.rint(pelvis(64))
OTHERS = {
    "reformat": {"ImageType": ["DERIVED", "SECONDARY"], "ImageOrientationPatient": [1, 0, 0, 0, 0, -1]},
    "MIP": {"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "CT_SOM5 MIP"]},
    "iodine": {"RescaleType": "100ug/cm3"},
    "dose report": {"SOPClassUID": SecondaryCaptureImageStorage},
}


@pytest.mark.parametrize("kind", OTHERS)
def test_what_is_no_plain_slice_is_passed_over_with_a_note(tmp_path, kind):
    write(tmp_path / "a.dcm", IMAGE)
    write(tmp_path / "b.dcm", IMAGE, series="1.2.4", **OTHERS[kind])
    with pytest.warns(UserWarning, match=f"passed over 1 .*{kind}"):
        assert [series.number for series in find_series(tmp_path)] == ["3"]
    with pytest.warns(UserWarning, match="is not made"):
        assert [series.number for series in find_series(tmp_path, "4")] == ["4"]


def test_a_series_in_two_folders_counts_once(tmp_path):
    (tmp_path / "one").mkdir()
    for z in range(3):
        write(tmp_path / f"one/{z}.dcm", IMAGE, z=z)
    shutil.copytree(tmp_path / "one", tmp_path / "copy")
    with pytest.warns(UserWarning, match="3 .* copy"):
        assert [len(series.files) for series in find_series(tmp_path)] == [3]


@pytest.mark.parametrize("is_framed", [False, True])
def test_padding_of_zero_takes_no_real_pixel(tmp_path, is_framed):
    image, outside = IMAGE.copy(), np.hypot(*np.ix_(*[np.arange(64) - 31.5] * 2)) > 32
    image[:, 30:33], image[20:23, 38:41], image[0, 0] = -1024, 3071, -1024
    image[outside & is_framed] = -1024
    dataset = write(tmp_path / "a.dcm", image, PixelRepresentation=0)
    dataset.add_new("PixelPaddingValue", "US", 0)
    dataset.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(read_dicom(tmp_path / "a.dcm").hounsfield == PADDING, outside & is_framed)
    assert main(["mar", str(tmp_path / "a.dcm"), "-o", str(tmp_path / "b.dcm"), "--niter", "4", "--no-figure"]) == 0
    before, after = (pydicom.dcmread(tmp_path / name).pixel_array for name in ("a.dcm", "b.dcm"))
    assert np.any(before != after) and not np.any((after == 0) & (before != 0))


def group(**sequences):
    item = pydicom.Dataset()
    for name, values in sequences.items():
        setattr(item, name, [pydicom.Dataset()])
        item[name][0].update(values)
    return item


def test_enhanced_multi_frame(tmp_path):
    images, heights, slopes = [IMAGE, IMAGE[::-1] + 10, IMAGE + 20], [5, 0, 2.5], [1, 1, 0.5]
    dataset = write(tmp_path / "a.dcm", IMAGE, SOPClassUID=EnhancedCTImageStorage)
    for name in "PixelSpacing", "RescaleSlope", "RescaleIntercept", "ImagePositionPatient", "ImageOrientationPatient":
        del dataset[name]
    stored = [(image.T[::-1] + 1000) / slope for image, slope in zip(images, slopes, strict=True)]
    dataset.set_pixel_data(np.array(stored).astype("int16"), "MONOCHROME2", 16)
    dataset.SharedFunctionalGroupsSequence = [
        group(
            PixelMeasuresSequence={"PixelSpacing": [2, 3]},
            PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
        )
    ]
    dataset.PerFrameFunctionalGroupsSequence = [
        group(
            PlanePositionSequence={"ImagePositionPatient": [0, 0, z]},
            PixelValueTransformationSequence={"RescaleSlope": slope, "RescaleIntercept": -1000},
        )
        for z, slope in zip(heights, slopes, strict=True)
    ]
    dataset.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    assert read_dicom(tmp_path / "a.dcm", 2).pixel_size == (3, 2)
    with pytest.raises(FileError, match="3 slices"):
        read_dicom(tmp_path / "a.dcm")
    assert main(["mar", str(tmp_path / "a.dcm"), "-o", str(tmp_path / "out"), "--no-figure"]) == 0
    written = sorted((tmp_path / "out").iterdir())
    for path, frame in zip(written, [1, 2, 0], strict=True):
        np.testing.assert_array_equal(read_dicom(path).hounsfield, images[frame])
        header = pydicom.dcmread(path)
        assert header.ImagePositionPatient[2] == heights[frame]
        assert header.SourceImageSequence[0].ReferencedFrameNumber == frame + 1
