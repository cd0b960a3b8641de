"""DICOM-CT-PD folders, from reading to a DICOM series."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import SimpleITK

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan
from odl_tvmar.volume import reconstruct_volume
from odl_tvmar.volume.cone_job import ConeJob
from odl_tvmar.volume.jobs import Recipe
from tests.clinical import FIRST_Z, WATER, scanner, through_balls, write_views
from tests.handed import BALLS, ball_centres, read_with_itk
from tests.helpers import error
from tests.io.test_assembly import save

DETECTOR, VIEWS = scanner()


def balls(spot, elements):
    return through_balls(spot, elements, BALLS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_views(tmp_path_factory.mktemp("scan") / "views", DETECTOR, VIEWS, balls)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_every_ball_lies_at_its_place_in_the_patient_and_in_hu(folder, capsys):
    assert main(["reconstruct", str(folder), "-o", "series", "--method", "fbp"]) == 0
    assert "helix with a feed of 13.33 mm" in capsys.readouterr().out
    expected = [np.add(centre, (0, 0, -FIRST_Z)) for _, centre, _ in BALLS]
    np.testing.assert_allclose(ball_centres("series"), expected, atol=0.4)
    image = read_with_itk("series")
    assert image[image.TransformPhysicalPointToIndex(expected[0])] == pytest.approx(1000 * (0.05 / WATER - 1), abs=60)
    assert image.GetDirection() == pytest.approx(np.eye(3).ravel())


def test_the_scan_file_keeps_the_vectors_under_version_3(folder):
    assert main(["convert", str(folder), "-o", "scan.h5", "--z", "115:125"]) == 0 and main(["info", "scan.h5"]) == 0
    original, again = read_scan(folder, z="115:125"), read_scan("scan.h5")
    assert len(again.geometry) < 0.6 * len(VIEWS) and (again.span, again.water, again.hand) == (
        (115, 125),
        WATER,
        "left",
    )
    np.testing.assert_array_equal(again.projections(), original.projections())
    np.testing.assert_array_equal(again.geometry.rays([0, 70], [0, 11]), original.geometry.rays([0, 70], [0, 11]))
    with h5py.File("scan.h5") as file:
        assert file.attrs["version"] == 3


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"method": "fbp"}, 0.01), pytest.param({"lam": 0.02, "niter": 30}, 0.03, marks=pytest.mark.slow)],
)
def test_slabs_read_their_own_views_and_give_the_whole(folder, options, tolerance):
    scan = read_scan(folder)
    memory = 0.93 * ConeJob(scan, Recipe(options=options)).bytes_needed / 1e9
    job = ConeJob(scan, Recipe(memory=memory, options=options))
    assert job.count > 1 and len(job.read(0)) < len(VIEWS)
    for name, limit in ("whole.npy", None), ("slabs.npy", memory):
        reconstruct_volume(scan, name, memory=limit, **options)
    assert error(np.load("slabs.npy"), np.load("whole.npy")) < tolerance


@pytest.mark.slow
def test_binning_keeps_the_places():
    write_views("views", *scanner(72, 12, 200, 3.5, 1.0), balls)
    assert (
        main(
            [
                "reconstruct",
                "views",
                "-o",
                "a.nii",
                "--method",
                "fbp",
                "--view-step",
                "2",
                "--binning",
                "2",
                "--pixel-size",
                "1.4",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(ball_centres("a.nii")[0], (-6, -6, -6 - FIRST_Z), atol=0.4)


def test_explicit_types_transposed_pictures_and_swapped_tags_read_alike():
    def other_dictionary(number, file):
        file[0x7033100B].value, file[0x7033100C].value = file[0x7033100C].value, file[0x7033100B].value
        file.set_pixel_data(np.ascontiguousarray(file.pixel_array.T), "MONOCHROME2", 16)

    views = VIEWS[170:180]
    plain = read_scan(write_views("plain", DETECTOR, views, balls))
    other = read_scan(write_views("other", DETECTOR, views, balls, True, other_dictionary))
    assert plain.projections().max() > 0.3
    np.testing.assert_array_equal(other.projections(), plain.projections())
    np.testing.assert_array_equal(other.geometry.sources, plain.geometry.sources)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.pop(0x70311031), "7031,1031"),
        (lambda file: file.add_new(0x70311002, "FL", np.nan), "7031,1002"),
        (lambda file: file.add_new(0x70291002, "FL", 9.0), "another detector"),
        (lambda file: file.add_new(0x70391009, "CS", "NO"), "logarithm"),
        (lambda file: file.update({"SeriesInstanceUID": "1.2.4"}), "2 series"),
        (lambda file: file.update({"InstanceNumber": 99}), "out of order"),
        (lambda file: file.update({"PixelData": file.PixelData[:100]}), "truncated"),
    ],
)
def test_a_malformed_view_is_refused_by_its_cause(change, message):
    write_views("views", DETECTOR, VIEWS[:8], balls, True, lambda number, file: number == 3 and change(file))
    with pytest.raises(FileError, match=message):
        read_scan("views").projections()


def test_missing_views_get_a_warning():
    write_views("views", DETECTOR, np.delete(VIEWS[:20], [7, 8], axis=0), balls)
    with pytest.warns(UserWarning, match="about 2 views are missing"):
        read_scan("views")


BODY = [(WATER, (0, 0, 0), 44), (0.012, (0, 14, 0), 11), (-0.016, (22, -14, 3), 8), (0.006, (-20, -16, -4), 7)]
SCREWS = [(0.12, (side * (14 - 0.3 * n), 26 - 1.5 * n, 0.3 * n - 3), 2.6) for side in (-1, 1) for n in range(14)]


@pytest.mark.slow
def test_screws_lose_their_streaks_better_than_by_nmar():
    random = np.random.default_rng(0)

    def measure(spot, elements):
        hardened = through_balls(spot, elements, BODY) + 2 * np.log1p(through_balls(spot, elements, SCREWS) / 2)
        return np.log(3e4 / np.maximum(random.poisson(3e4 * np.exp(-hardened)), 1))

    write_views("views", *scanner(80, 12, 100, 3.5), measure)
    errors = {}
    for method in "tv", "nmar":
        assert main(["mar", "views", "-o", method, "--method", method]) == 0
        image = read_with_itk(method)
        grid = image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()
        points = SimpleITK.GetArrayFromImage(SimpleITK.PhysicalPointSource(SimpleITK.sitkVectorFloat64, *grid))
        depths = {ball: ball[2] - np.linalg.norm(points - ball[1] + (0, 0, FIRST_Z), axis=-1) for ball in BODY + SCREWS}
        truth = 1000 * (sum(ball[0] * np.clip(depths[ball] / 1.25 + 0.5, 0, 1) for ball in BODY) / WATER - 1)
        tissue = (depths[BODY[0]] > 2) & np.all([depths[ball] < -2 for ball in SCREWS], axis=0)
        errors[method] = np.sqrt(np.mean((SimpleITK.GetArrayFromImage(image) - truth)[tissue] ** 2))
    assert errors["tv"] < 0.8 * errors["nmar"] and Path("tv-before-after.png").exists()


def test_ges_z_runs_the_other_way_and_images_beside_the_views_are_passed_over(folder):
    Path("study").mkdir()
    write_views("study/views", DETECTOR, VIEWS[:40], balls, change=lambda _, file: file.update({"Manufacturer": "GE"}))
    save(Path("study/images"), "slice", 0)
    ge, other = read_scan("study").vectors, read_scan(folder).vectors[:40]
    np.testing.assert_allclose(ge.sources, other.sources * (1, 1, -1), atol=1e-3)
    np.testing.assert_allclose(ge.row_steps, other.row_steps * (1, 1, -1), atol=1e-3)
    assert main(["mar", "study", "-o", "out", "--no-figure"]) == 0 and len(list(Path("out").rglob("*.dcm"))) == 1
