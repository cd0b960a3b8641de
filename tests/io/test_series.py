"""A patient's series in the forms in which users hold it, and its masks. SimpleITK stands for their viewers."""

import json
import shutil
import zipfile
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from pydicom.encaps import encapsulate
from pydicom.fileset import FileSet

from odl_tvmar.cli import main
from odl_tvmar.io import archives, find_series, read_dicom
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.volume import reconstruct_volume
from tests.io.test_dicom import case, streaky, write  # noqa: F401

WITH_METAL = [1, 2, 4]


def save_series(folder, images, patient="P1", series="1.2.3", **tags):
    Path(folder).mkdir(parents=True)
    tags = {"StudyID": "1", "StudyDate": "20200101", "StudyTime": "120000", "SeriesDescription": "Hip B30f", **tags}
    for index, image in enumerate(images):
        write(f"{folder}/{index}.dcm", image, series, 3 * index, PatientID=patient, InstanceNumber=index + 1, **tags)


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch, streaky):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    images = [np.roll(streaky if n in WITH_METAL else streaky.clip(None, 1200), n, axis=1) for n in range(5)]
    save_series("series", images)
    return images


def tvmar(line):
    return main([*line.split(), "--no-figure"])


def itk(path):
    is_series = Path(path).is_dir()
    return SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(path) if is_series else path)


def on_the_series(path):
    """Return a volume's values at the places of the series' pixels."""
    moved = SimpleITK.Resample(itk(path), itk("series"), interpolator=SimpleITK.sitkNearestNeighbor)
    return SimpleITK.GetArrayFromImage(moved)


def as_zip():
    return shutil.make_archive("export", "zip", ".", "series")


def as_disc():
    disc = FileSet()
    for path in sorted(Path("series").iterdir()):
        disc.add(path)
    disc.write("disc")
    return "disc/DICOMDIR"


def as_volume(name, axes, is_compressed=False):
    SimpleITK.WriteImage(SimpleITK.DICOMOrient(itk("series"), axes), name, is_compressed)
    return name


@pytest.mark.parametrize(
    ("source", "output"),
    [
        (as_zip, "out"),
        (as_disc, "p01_2.5mm/"),
        (lambda: as_volume("in.nrrd", "RAI", True), "out.nrrd"),
        (lambda: as_volume("in.nhdr", "SLP"), "out.mha"),
        (lambda: as_volume("in.mha", "PIR", True), "out.mha"),
        (lambda: as_volume("in.mhd", "LPS"), "out.nii.gz"),
    ],
    ids=["zip", "DICOMDIR", "nrrd", "nhdr", "mha", "mhd"],
)
def test_every_form_gives_the_folders_result_in_the_same_place(source, output):
    assert tvmar(f"mar {source()} -o {output}") == 0 and tvmar("mar series -o plain") == 0
    expected = on_the_series("plain")
    assert np.abs(expected - on_the_series("series")).max() > 100
    np.testing.assert_allclose(on_the_series(output), expected, atol=1)


def test_the_summary_the_figure_and_the_description(capsys, monkeypatch):
    drawn = []
    monkeypatch.setattr("odl_tvmar.cli.before_after.save_rows", lambda path, *rest: drawn.append(rest))
    assert main(["mar", "series", "-o", "out"]) == 0
    assert "metal in 3 of 5 slices (1 to 2, 4)" in capsys.readouterr().out
    [(rows, title, *_)] = drawn
    assert int(title[-1]) in WITH_METAL and [row.name for row in rows] == ["", "coronal"]
    header = pydicom.dcmread(next(Path("out").iterdir()))
    assert (header.SeriesDescription, header.SeriesNumber) == ("MAR of Hip B30f, not for diagnosis", 1003)


def test_patients_and_series_get_folders_and_replacing_another_result_is_said(images, capsys):
    save_series("export/a", images[:1], "../P1")
    save_series("export/b", images[:1], "P2", "1.2.4")
    save_series("export/c", images[:1], "P2", "1.2.5", SeriesDescription="a/b")
    assert tvmar("mar export -o out") == 0
    folders = sorted(str(path.parent) for path in Path("out").rglob("*.dcm"))
    assert folders == [
        "out/patient_.._P1/series_3_Hip_B30f",
        "out/patient_P2/series_4_Hip_B30f",
        "out/patient_P2/series_5_a_b",
    ]
    assert tvmar("mar export -o out") == 0 and "another input" not in capsys.readouterr().err
    assert tvmar("mar series --slices 0 -o out") == 0 and "another input" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["metal.nii.gz", "metal.nrrd", "metal.mha"])
def test_a_mask_goes_out_over_the_metal_and_comes_back_in(name):
    assert tvmar(f"mar series -o first --save-masks {name}") == 0
    mask, values = on_the_series(name) > 0, on_the_series("series")
    assert np.flatnonzero(mask.any(axis=(1, 2))).tolist() == WITH_METAL
    assert mask[values == 3071].mean() > 0.9 and values[mask].min() > 1000
    SimpleITK.WriteImage(SimpleITK.DICOMOrient(itk(name), "SAR"), "turned.nrrd")
    assert tvmar("mar series -o second --metal turned.nrrd") == 0
    np.testing.assert_array_equal(on_the_series("second"), on_the_series("first"))


def test_a_mask_that_does_not_fit_or_is_none_is_refused(capsys):
    mask = SimpleITK.Cast(itk("series") > 2500, SimpleITK.sitkUInt8)
    mask.SetOrigin(np.add(mask.GetOrigin(), (40, 0, 0)).tolist())
    SimpleITK.WriteImage(mask, "shifted.nii")
    assert tvmar("mar series -o out --metal shifted.nii") == 1 and "does not fit" in capsys.readouterr().err
    assert tvmar(f"mar series -o out --metal {as_volume('hu.nii', 'LPS')}") == 1
    assert "no mask" in capsys.readouterr().err and not Path("out").exists()


def test_an_archive_is_refused_for_its_paths_or_its_size(capsys, monkeypatch):
    with zipfile.ZipFile("outside.zip", "w") as archive:
        archive.writestr("../a.dcm", Path("series/0.dcm").read_bytes())
    assert tvmar("mar outside.zip -o out") == 1 and "leads out of it" in capsys.readouterr().err
    monkeypatch.setattr(archives, "MOST_FILES", 4)
    assert tvmar(f"mar {as_zip()} -o out") == 1 and "beyond the limits" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["in.nrrd", "in.mha"])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_truncated_volume_is_refused(name, is_compressed, capsys):
    path = Path(as_volume(name, "LPS", is_compressed))
    path.write_bytes(path.read_bytes()[:-500])
    assert tvmar(f"mar {name} -o out.nii") == 1 and name in capsys.readouterr().err


@pytest.mark.parametrize("syntax", [pydicom.uid.JPEGLosslessSV1, pydicom.uid.JPEGLSLossless])
def test_lossless_jpeg_with_signed_pixels_needs_no_extra(images, syntax):
    dataset = write("packed.dcm", images[1], padded=True)
    expected = read_dicom("packed.dcm").hounsfield
    bits = np.ascontiguousarray(dataset.pixel_array).view("uint16")
    if syntax == pydicom.uid.JPEGLSLossless:
        frame = imagecodecs.jpegls_encode(bits)
    else:
        frame = imagecodecs.jpeg8_encode(bits, lossless=True, predictor=1, bitspersample=16)
    dataset.PixelData = encapsulate([frame])
    dataset["PixelData"].VR = "OB"
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as("packed.dcm", enforce_file_format=True)
    np.testing.assert_array_equal(read_dicom("packed.dcm").hounsfield, expected)


def test_an_axial_series_that_is_called_a_reformat_is_read_but_no_coronal_one(images):
    kind = ["DERIVED", "PRIMARY", "AXIAL", "CT_SOM5 MPR"]
    save_series("study/axial", images[:2], ImageType=kind)
    save_series(
        "study/coronal", images[:1], series="1.2.4", ImageType=kind, ImageOrientationPatient=[1, 0, 0, 0, 0, -1]
    )
    with pytest.warns(UserWarning, match="a reformat"):
        assert [each.uid for each in find_series("study")] == ["1.2.3"]


def test_a_tilted_gantry_gets_no_false_qform(images, capsys):
    save_series("tilted", images[::3], ImageOrientationPatient=[1, 0, 0, 0, 0.939693, -0.34202])
    assert tvmar("mar tilted -o out.nii") == 0 and "warning" in capsys.readouterr().err
    image = nibabel.load("out.nii")
    assert image.header["qform_code"] == 0
    np.testing.assert_allclose(image.affine[:3, 2], (0, 0, 3), atol=1e-4)


@pytest.mark.parametrize("codes", [(0, 0), (2, 1), (1, 0), (0, 1)])
def test_nifti_keeps_both_of_its_forms(images, codes):
    scanner = np.diag([3.0, 3, 2, 1])
    image = nibabel.Nifti1Image(np.stack(images[::3], axis=-1).astype("int16"), None)
    image.set_sform(scanner + np.outer((30, -40, 0, 0), (0, 0, 0, 1)), codes[0])
    image.set_qform(scanner, codes[1])
    nibabel.save(image, "in.nii")
    assert tvmar("mar in.nii -o out.nii") == 0
    np.testing.assert_allclose(nibabel.load("out.nii").affine, nibabel.load("in.nii").affine)
    for name in "GetOrigin", "GetSpacing", "GetDirection":
        assert getattr(itk("out.nii"), name)() == pytest.approx(getattr(itk("in.nii"), name)())


def test_a_series_that_a_release_began_with_tv_is_finished_with_tv(images):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    series = [find_series("series")[0].part(slice(0, 5, 4))]
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(series, "out.npy", method="tv", progress=interrupt)
    description = Path("out.npy.partial/run.json")
    run = json.loads(description.read_text())
    del run["settings"]["method"]
    description.write_text(json.dumps(run))
    Path("out.npy.partial/slice_000001.npz").unlink(missing_ok=True)
    assert reconstruct_volume(series, "out.npy").resumed == 1
    np.testing.assert_allclose(np.load("out.npy")[1], reduce_image_artifacts(images[4], 3, method="tv").image.data)
