"""Series that hold more than one volume, or one that a file cannot hold as it is."""

import zipfile

import numpy as np
import pydicom
import pytest
import SimpleITK

from odl_tvmar.cli import main
from odl_tvmar.io import find_series
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.simulation import pelvis


def save(folder, name, z, value=0, **tags):
    """Each slice's body holds its value."""
    dataset = pydicom.Dataset()
    dataset.update({"SOPClassUID": pydicom.uid.CTImageStorage, "Modality": "CT", "SeriesInstanceUID": "2.25.2"})
    dataset.update({"SeriesNumber": 3, "PixelSpacing": [2, 2], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    dataset.update({"ImagePositionPatient": [0, 0, z], "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], **tags})
    dataset.set_pixel_data(np.pad(np.full((8, 8), value, "i2"), 4, constant_values=-1000), "MONOCHROME2", 16)
    folder.mkdir(exist_ok=True)
    dataset.save_as(folder / f"{name}.dcm", enforce_file_format=True)


def run(source, output, *flags):
    return main(["mar", str(source), "-o", str(output), "--no-figure", *flags])


def bodies(path):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))[:, 8, 8].tolist()


@pytest.mark.parametrize("offset", [0, 1])
def test_phases_are_kept_apart_and_can_be_chosen(tmp_path, capsys, offset):
    for phase, number in np.ndindex(2, 4):
        save(
            tmp_path / "in",
            f"{number}{phase}",
            2 * number + offset * phase,
            100 * phase + number,
            AcquisitionNumber=phase,
        )
    assert run(tmp_path / "in", tmp_path / "a.nrrd") == 1 and "series 3/2 (acquisition 1" in capsys.readouterr().err
    assert run(tmp_path / "in", tmp_path / "a.nrrd", "--series", "3/2") == 0
    assert bodies(tmp_path / "a.nrrd") == [100, 101, 102, 103]
    assert run(tmp_path / "in", tmp_path / "out") == 0 and len(list((tmp_path / "out").rglob("*.dcm"))) == 8


@pytest.mark.parametrize(
    "tags",
    [
        lambda phase, number: {"InstanceNumber": 4 * phase + number},
        lambda phase, number: {"KVP": 80 + 60 * phase},
        lambda phase, number: {"ConvolutionKernel": f"B{3 + phase}0f"},
        lambda phase, number: {"NominalPercentageOfCardiacPhase": 40 + 35 * phase},
        lambda phase, number: {"SliceThickness": 1 + 2 * phase},
        lambda phase, number: {"ContrastBolusAgent": "iodine" * phase},
        lambda phase, number: {"InstanceNumber": number, "AcquisitionTime": f"101{phase}0{number // 2}"},
    ],
)
def test_phases_with_one_acquisition_number_are_kept_apart(tmp_path, tags):
    for phase, number in np.ndindex(2, 4):
        save(tmp_path / "in", f"{number}{phase}", 2 * number + phase, 100 * phase + number, **tags(phase, number))
    assert run(tmp_path / "in", tmp_path / "a.nrrd", "--series", "3/2") == 0
    assert bodies(tmp_path / "a.nrrd") == [100, 101, 102, 103]


EVEN, ROUNDED, UNEVEN = 2.0 * np.arange(8), np.round(0.625 * np.arange(8), 1), np.array([0, 1, 2, 3, 4, 7, 10, 13])


@pytest.mark.parametrize("heights", [EVEN, ROUNDED, UNEVEN], ids=["even", "rounded", "uneven"])
@pytest.mark.parametrize("offset", [0, 0.3])
@pytest.mark.parametrize(
    "tags",
    [
        lambda phase, n: {"InstanceNumber": 8 * phase + n},
        lambda phase, n: {"InstanceNumber": 15 - n if phase else n},
        lambda phase, n: {"AcquisitionNumber": 8 * phase + n},
        lambda phase, n: {"InstanceNumber": 2 * n + phase, "AcquisitionTime": f"101{phase}0{n}"},
    ],
    ids=["twice up", "up and down", "an acquisition for each slice", "numbered by place"],
)
def test_sweeps_are_told_by_their_order(tmp_path, heights, offset, tags):
    for phase, n in np.ndindex(2, 8):
        save(tmp_path, 8 * phase + n, float(heights[n] + offset * phase), 8 * phase + n, **tags(phase, n))
    assert [[int(file.stem) for file in series.files] for series in find_series(tmp_path)] == [
        list(range(8)),
        list(range(8, 16)),
    ]


def test_a_table_that_waits_for_each_phase_does_not_mix_them(tmp_path):
    for instance, (stop, phase, n) in enumerate(np.ndindex(3, 2, 4)):
        save(tmp_path / "in", instance, 4 * stop + n, 100 * phase + 4 * stop + n, InstanceNumber=instance)
    assert run(tmp_path / "in", tmp_path / "a.nrrd", "--series", "3/2") == 0
    assert bodies(tmp_path / "a.nrrd") == list(range(100, 112))


@pytest.mark.parametrize("order", [sorted(range(30), key=str), [5, 6, 7, 8, 9, 0, 1, 2, 3, 4], [3, 0, 4, 1, 5, 2]])
def test_instance_numbers_out_of_order_do_not_split_a_volume(tmp_path, order):
    for instance, z in enumerate(order):
        save(tmp_path, z, z, z, InstanceNumber=instance)
    assert [len(series.files) for series in find_series(tmp_path)] == [len(order)]


def test_acquisitions_that_follow_each_other_are_one_volume(tmp_path):
    for number in range(6):
        save(tmp_path, number, number, number, AcquisitionNumber=number // 2)
    assert [(series.number, len(series.files)) for series in find_series(tmp_path)] == [("3", 6)]


@pytest.mark.parametrize("start", [5, 5.5])
def test_acquisitions_that_overlap_a_little_do_not_alternate(tmp_path, start):
    for part, number in np.ndindex(2, 8):
        save(tmp_path / "in", f"{number}{part}", number + start * part, 100 * part, AcquisitionNumber=part)
    assert run(tmp_path / "in", tmp_path / "a.nrrd", "--series", "3/1") == 0
    values = bodies(tmp_path / "a.nrrd")
    assert values == sorted(values) and values[:7] == [0] * 7 and values[-5:] == [100] * 5


def test_phases_at_one_place_follow_their_numbers_and_not_their_rounding(tmp_path):
    for phase, number in np.ndindex(2, 4):
        z = 2 * number + 0.001 * phase * (-1) ** number
        save(tmp_path / "in", f"{number}{phase}", z, 100 * phase + number, InstanceNumber=2 * number + phase)
    assert run(tmp_path / "in", tmp_path / "a.nrrd", "--series", "3/2") == 0
    assert bodies(tmp_path / "a.nrrd") == [100, 101, 102, 103]


def test_a_slice_that_one_phase_lost_is_not_taken_from_the_other(tmp_path):
    for instance in np.delete(np.arange(10), 2).tolist():
        save(tmp_path, instance, instance % 5, instance, InstanceNumber=instance)
    assert [[int(file.stem) for file in series.files] for series in find_series(tmp_path)] == [
        [0, 1, 3, 4],
        [5, 6, 7, 8, 9],
    ]


def test_copies_strays_and_other_pixel_sizes(tmp_path):
    for number in range(6):
        save(tmp_path, number, number, number, PixelSpacing=[2 if number < 4 else 1] * 2)
    save(tmp_path, "copy", 1, 1)
    save(tmp_path, "coronal", 9, ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    with pytest.warns(UserWarning) as said:
        assert [len(series.files) for series in find_series(tmp_path)] == [4, 2]
    assert ["another plane" in str(said[0].message), "copy" in str(said[1].message)] == [True, True]


def test_uneven_slices_are_resampled_and_a_field_that_moves_is_refused(tmp_path, capsys):
    for z in 0, 4, 5, 6, 9:
        save(tmp_path / "in", z, z, 10 * z)
    assert run(tmp_path / "in", tmp_path / "a.nrrd") == 0 and "resampled to 10 slices" in capsys.readouterr().err
    assert bodies(tmp_path / "a.nrrd") == pytest.approx(10 * np.arange(10), abs=0.05)
    assert SimpleITK.ReadImage(tmp_path / "a.nrrd").GetSpacing() == pytest.approx((2, 2, 1))
    save(tmp_path / "in", 5, 5, ImagePositionPatient=[20, 0, 5])
    assert run(tmp_path / "in", tmp_path / "a.nrrd") == 1 and "slice 2 lies 10 pixels" in capsys.readouterr().err


def test_nothing_is_invented_between_two_parts_of_the_body(tmp_path, capsys):
    for z in 0, 1, 2, 12, 13, 14:
        save(tmp_path / "in", z, z, 10 * z)
    assert run(tmp_path / "in", tmp_path / "a.nrrd", "--save-masks", str(tmp_path / "mask.nrrd")) == 0
    assert "9 have no slice near them" in capsys.readouterr().err
    np.testing.assert_array_equal(bodies(tmp_path / "a.nrrd"), [0, 10, 20, *[np.nan] * 9, 120, 130, 140])
    assert bodies(tmp_path / "mask.nrrd") == [0] * 15


def test_thick_slices_beside_thin_ones_are_no_gap(tmp_path):
    for z in *range(16), 20, 25, 30:
        save(tmp_path / "in", z, z, z)
    assert run(tmp_path / "in", tmp_path / "a.nrrd") == 0
    assert bodies(tmp_path / "a.nrrd") == pytest.approx(range(31), abs=0.01)


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_zip_with_one_name_for_all_its_slices(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for number in range(3):
            save(tmp_path, "one", number, number)
            archive.write(tmp_path / "one.dcm", "IM1.dcm")
    assert run(tmp_path / "a.zip", tmp_path / "a.nrrd") == 0 and bodies(tmp_path / "a.nrrd") == [0, 1, 2]


@pytest.mark.filterwarnings("ignore:the values are not in HU", "ignore:the image may be wrong")
@pytest.mark.parametrize("method", ["learned", "li"])
@pytest.mark.parametrize(("padding", "offset"), [(np.nan, 0), (-1500, 0), (0, 0), (32767, 0), (-1024, 1024)])
def test_padding_of_any_value_stays_and_changes_nothing(method, padding, offset):
    x, y = np.indices((96, 96)) - 47.5
    image = pelvis(96) + np.random.default_rng(0).normal(0, 10, x.shape) - 200 * (np.abs(y) < 2) * (np.abs(x) < 30)
    image[np.hypot(np.abs(x) - 22, y) < 3] = 3071
    beyond = np.hypot(x, y) > 48
    found = reduce_image_artifacts(np.where(beyond, padding, image + offset), 4.0, method=method).image.data
    expected = reduce_image_artifacts(np.where(beyond, -3024, image), 4.0, method=method).image.data
    np.testing.assert_array_equal(found[beyond], padding)
    np.testing.assert_allclose(found[~beyond] - offset, expected[~beyond], atol=1)
