"""Volumes as other programs open them."""

import shutil
import subprocess

import h5py
import ngff_zarr
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import zarr

from odl_tvmar.cli import main
from odl_tvmar.io.images import Images
from odl_tvmar.io.writers import write_images
from odl_tvmar.simulation import pelvis
from tests.io.test_dicom import case, streaky, write  # noqa: F401
from tests.volume.test_volume import STACK

FBP = "reconstruct in.npy --method fbp --no-figure --bin-width 0.5 "


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", STACK[:6] * np.arange(1, 7)[:, None, None])


def tvmar(line):
    assert main(line.split()) == 0


def itk_series(folder):
    return SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(folder), SimpleITK.sitkFloat64)


def spacings():
    """Return x, y and z as each output gives them."""
    with tifffile.TiffFile("a.tif") as tiff, h5py.File("a.h5") as file:
        assert tiff.imagej_metadata["unit"] == "mm"
        yield *(1 / side for side in tiff.pages[0].resolution), tiff.imagej_metadata["spacing"]
        yield *file.attrs["pixel_size"], file.attrs["slice_spacing"]
    attributes = zarr.open_array("a.zarr").attrs
    yield *attributes["pixel_size"], attributes["slice_spacing"]
    image = ngff_zarr.from_ngff_zarr("a.ome.zarr").images[0]
    assert image.axes_units["z"] == "millimeter"
    yield tuple(image.scale[axis] for axis in "xyz")
    yield SimpleITK.ReadImage("a.nii.gz").GetSpacing()


OUTPUTS = "a.tif", "a.h5", "a.zarr", "a.ome.zarr", "a.nii.gz"


@pytest.mark.parametrize(
    ("flags", "spacing"),
    [
        ("", (0.5, 0.5, 0.5)),
        ("--pixel-size 2", (2, 2, 0.5)),
        ("--slices 0:6:2", (0.5, 0.5, 1)),
        ("--bin-step 2 --row-height 0.7", (1, 1, 0.7)),
    ],
)
def test_true_spacing_in_every_format(flags, spacing):
    for name in *OUTPUTS, "series":
        tvmar(f"{FBP}{flags} -o {name}")
    for found in *spacings(), itk_series("series").GetSpacing():
        assert found == pytest.approx(spacing)


@pytest.mark.parametrize(("hand", "page_step"), [("left", 1), ("right", -1)])
def test_every_reader_sees_the_same_voxels_in_the_same_places(hand, page_step):
    for name in "a.npy", "a.nii", "a.ome.zarr", "a.ome.zarr", "a.tif", "series":
        tvmar(f"{FBP}--hand {hand} -o {name}")
    upright = np.load("a.npy").transpose(0, 2, 1)[:, ::-1]
    pages = upright[::page_step]
    np.testing.assert_array_equal(ngff_zarr.from_ngff_zarr("a.ome.zarr").images[0].data, pages)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("a.tif")), pages)
    series = itk_series("series")
    for image in series, SimpleITK.Resample(SimpleITK.ReadImage("a.nii"), series):
        np.testing.assert_allclose(SimpleITK.GetArrayFromImage(image), pages, atol=1e-4)


@pytest.mark.parametrize("command", [FBP, "mar in.npy --method li --no-figure --bin-width 0.5 "])
def test_a_new_dicom_series_is_valid_with_one_rescale_and_window(tmp_path, command):
    tvmar(f"{command}-o series")
    files, names = sorted((tmp_path / "series").iterdir()), ("RescaleSlope", "WindowCenter", "WindowWidth")
    assert len({tuple(pydicom.dcmread(file).get(name) for name in names) for file in files}) == 1
    if shutil.which("dciodvfy") is None:
        pytest.skip("dciodvfy, from dicom3tools, is not installed")
    report = subprocess.run(["dciodvfy", files[1]], capture_output=True, text=True).stderr
    assert "CTImage" in report and "Error" not in report, report


@pytest.mark.parametrize("flipped", [False, True])
def test_a_dicom_series_keeps_its_spacing_and_place(tmp_path, flipped):
    (tmp_path / "in").mkdir()
    for n in range(3):
        write(
            tmp_path / f"in/{n}.dcm",
            np.rint(np.roll(pelvis(32), 3 + n, 0)),
            z=10 + 2.5 * n,
            flipped=flipped,
            PixelSpacing=[3, 2],
        )
    for name in OUTPUTS:
        tvmar(f"mar in --no-figure -o {name}")
    assert all(found == pytest.approx((2, 3, 2.5)) for found in spacings())
    series = itk_series("in")
    moved = SimpleITK.Resample(SimpleITK.ReadImage("a.nii.gz"), series)
    np.testing.assert_allclose(SimpleITK.GetArrayFromImage(moved), SimpleITK.GetArrayFromImage(series), atol=0.01)


def test_uneven_slices_are_pointed_out(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for z in 0, 1, 5:
        write(tmp_path / f"in/{z}.dcm", pelvis(32), z=z)
    tvmar("mar in --no-figure -o a.nii")
    assert "unevenly spaced" in capsys.readouterr().err


def test_nifti_comes_out_cleaner_and_oriented_as_it_went_in(case, streaky):  # noqa: F811
    clean = np.rint(1000 * (case.reference / case.water - 1))
    # Its axes run upwards, to the back and to the right.
    affine = np.array([[0, 0, 3, -5], [0, -3, 0, 7], [2, 0, 0, 9], [0, 0, 0, 1.0]])
    nibabel.save(
        nibabel.Nifti1Image(stored := np.int16([x.T[::-1, ::-1] for x in (streaky, clean)]), affine), "in.nii.gz"
    )
    tvmar("mar in.nii.gz -o out.nii")
    before, after = SimpleITK.ReadImage("in.nii.gz"), SimpleITK.ReadImage("out.nii")
    for name in "GetOrigin", "GetSpacing", "GetDirection":
        assert getattr(after, name)() == pytest.approx(getattr(before, name)())
    values, tissue = SimpleITK.GetArrayFromImage(after).T, stored[0] < 1500
    np.testing.assert_array_equal(values[1], stored[1])
    assert np.std((values[0] - stored[1])[tissue]) < 0.8 * np.std((stored[0] - stored[1])[tissue])


@pytest.mark.parametrize("command", ["mar", "reconstruct", "info"])
def test_a_truncated_nifti_file_is_refused(tmp_path, capsys, command):
    nibabel.save(nibabel.Nifti1Image(pelvis(64)[..., None], np.eye(4)), "in.nii.gz")
    (tmp_path / "in.nii.gz").write_bytes((tmp_path / "in.nii.gz").read_bytes()[:-30])
    assert main([command, "in.nii.gz", *(["-o", "a.nii"] if command != "info" else [])]) == 1
    assert "in.nii.gz" in capsys.readouterr().err


def test_a_place_just_below_a_power_of_ten_fits_into_a_dicom_header(tmp_path):
    images = Images(np.zeros((2, 4, 4), "f4"), (1.0, 1.0), "mm", positions=[np.nextafter(-10, 0), -8.0])
    write_images(tmp_path / "series", images)
    headers = map(pydicom.dcmread, (tmp_path / "series").iterdir())
    assert max(len(str(header.SliceLocation)) for header in headers) <= 16
