"""A scan gives the same images whatever the order of its views and its panel's axes, and wherever its axis points."""

import pickle
from dataclasses import replace

import numpy as np
import odl
import pytest
from scipy.spatial.transform import Rotation

from odl_tvmar import RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.cli import main
from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.metal.from_sinograms import tv
from odl_tvmar.scan import Scan, VectorScan, correct_hardening, downsample, find_centre, remove_rings
from odl_tvmar.volume import reconstruct_volume
from odl_tvmar.volume.cone_job import ConeJob
from odl_tvmar.volume.jobs import Recipe
from tests.cones import ball_integrals, draw_balls
from tests.helpers import error, missed
from tests.scan.test_coverage import BALLS, HELIX
from tests.test_alignment import TURN, circle

PATHS = {"circle": circle(TURN, 16), "short scan": circle(TURN[:60] - 2, 16), "helix": HELIX}
FLAGS = [
    "--rings",
    "--centre auto",
    "--centre 24",
    "--hardening auto",
    "--mend all",
    "--subtract-air",
    "--view-step 2 --bin-step 1.5",
    "--binning 2",
    "--slices 4:9",
]


def flawed(vectors):
    values = ball_integrals(replace(vectors, centres=vectors.centres + vectors.column_steps), BALLS)
    values[:, 20] += 0.05
    values[::7, 30, 4] -= 1
    return values + 0.03 * np.sin(np.arange(len(values)) / 5)[:, None, None]


def disordered(values, vectors):
    views = np.random.default_rng(0).permutation(len(vectors))
    return values[views].swapaxes(1, 2), vectors[views].swapped()


def volume_by(command, scan, folder):
    write_scan(folder / "a.h5", scan)
    name, *flags = command.split()
    assert main([name, str(folder / "a.h5"), "-o", str(folder / "a.npy"), "--no-figure", *flags]) == 0
    return np.load(folder / "a.npy")


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(
    "command",
    [
        *(f"reconstruct --method fbp --size 24 {flags}" for flags in FLAGS),
        pytest.param("reconstruct --niter 8", marks=pytest.mark.slow),
        pytest.param("mar --method nmar --threshold 0.035", marks=pytest.mark.slow),
    ],
)
def test_shuffled_views_on_a_turned_panel_change_nothing(tmp_path, path, command):
    values = flawed(PATHS[path])
    usual = volume_by(command, VectorScan(values, PATHS[path]), tmp_path)
    assert error(volume_by(command, VectorScan(*disordered(values, PATHS[path])), tmp_path), usual) < 1e-3


def test_a_repair_keeps_the_users_order():
    values = flawed(HELIX)
    repaired = pickle.loads(pickle.dumps(remove_rings(VectorScan(*disordered(values, HELIX)))))
    expected, vectors = disordered(remove_rings(VectorScan(values, HELIX)).projections(), HELIX)
    np.testing.assert_array_equal(repaired.projections(), expected)
    np.testing.assert_array_equal(repaired.geometry.sources, vectors.sources)


def test_a_trace_is_given_in_the_users_order(tmp_path):
    vectors = PATHS["circle"]
    values = ball_integrals(vectors, BALLS)
    trace = ball_integrals(vectors, BALLS[1:2]) > 0
    forms = [(values, vectors, trace), (*disordered(values, vectors), disordered(trace, vectors)[0])]
    for number, (data, geometry, mask) in enumerate(forms):
        reconstruct_volume(VectorScan(data + mask, geometry), tmp_path / f"{number}.npy", size=24, trace=mask, niter=4)
    assert error(np.load(tmp_path / "1.npy"), np.load(tmp_path / "0.npy")) < 1e-3


def test_the_bare_inverse_takes_a_shuffled_helix():
    values = ball_integrals(HELIX, BALLS)
    scans = VectorScan(values, HELIX), VectorScan(*disordered(values, HELIX))
    usual, shuffled = (scan.operator(24).inverse()(scan.projections()).data for scan in scans)
    assert error(shuffled, usual) < 1e-4


def test_a_shuffled_fan_is_down_sampled_along_its_path():
    vectors = PATHS["circle"].in_frame(np.eye(3)[:2])
    values = ball_integrals(PATHS["circle"], BALLS)[..., 8]
    views = np.random.default_rng(0).permutation(len(vectors))
    fewer = downsample(Scan(values[views], vectors[views]), 2)
    usual = downsample(Scan(values, vectors), 2)
    assert error(*(scan.operator(48, 1.0).inverse("hann")(scan.data).data for scan in (fewer, usual))) < 0.03


@pytest.mark.parametrize("path", ["circle", "helix"])
@pytest.mark.parametrize("degrees", [5, 30, 90])
def test_the_centre_and_the_hardening_are_found_about_any_axis(tmp_path, path, degrees):
    vectors = PATHS[path]
    straight = ball_integrals(replace(vectors, centres=vectors.centres + 1.5 * vectors.column_steps), BALLS)
    values = (np.sqrt(1 + 4 * 0.3 * straight) - 1) / (2 * 0.3)
    turned = vectors.in_frame(Rotation.from_euler("xz", (degrees, 40), degrees=True).as_matrix())
    assert find_centre(VectorScan(values, turned)) == pytest.approx(23.5 - 1.5, abs=0.1)
    write_scan(tmp_path / "a.h5", VectorScan(values, turned))
    corrected = correct_hardening(read_scan(tmp_path / "a.h5", centre="auto"))
    assert error(corrected.projections(), straight) < 0.3 * error(values, straight)


def test_golden_angles_are_averaged_with_their_neighbours_on_the_circle():
    vectors = circle(np.arange(233) * np.pi * (3 - np.sqrt(5)), 16)
    fewer = downsample(VectorScan(ball_integrals(vectors, BALLS), vectors), 2)
    assert error(fewer.projections(), ball_integrals(fewer.geometry, BALLS)) < 0.02


@pytest.mark.parametrize(("turn", "rise"), [(0, 12), (np.pi / 2, 0.1)], ids=["two heights", "two sources"])
def test_views_that_take_turns_are_not_averaged(turn, rise):
    second = np.arange(300) % 2
    vectors = circle(np.arange(300) * np.pi / 60 + turn * second, 16, np.linspace(-20, 20, 300) + rise * second)
    with pytest.raises(ValueError, match="too far from the next"):
        downsample(VectorScan(np.zeros(vectors.shape), vectors), 2)


@pytest.mark.slow
def test_streaks_are_sought_in_the_slices_across_the_axis(monkeypatch):
    shapes = set()
    monkeypatch.setattr(tv, "remaining_streaks", lambda image, metal: shapes.add(image.shape) or 0 * image)
    vectors = circle(TURN[::2], 8).in_frame(np.eye(3)[[2, 0, 1]])
    radon = RadonTransform(odl.uniform_discr([-6, -24, -24], [6, 24, 24], (6, 24, 24), dtype="float32"), vectors)
    data = ball_integrals(vectors, [(0.02, (0, 0, 0), 19), (0.4, (0, 5, 5), 3)])
    reduce_metal_artifacts(radon, data, niter=4, extend=False)
    assert shapes == {(24, 24)}

    # The ball is longer than the volume, so by default the slices are those of a wider grid.
    shapes.clear()
    reduce_metal_artifacts(radon, data, niter=4)
    [(width, height)] = shapes
    assert width == height >= 24


@pytest.fixture
def about_two_axes():
    space = odl.uniform_discr([-22] * 3, [22] * 3, (20, 22, 24), dtype="float32")
    scans = circle(TURN[::3], 48), circle(TURN[::3], 48).in_frame(np.eye(3)[[2, 0, 1]])
    return odl.BroadcastOperator(*(RadonTransform(space, vectors) for vectors in scans)), draw_balls(space, BALLS)


def test_scans_about_different_axes_can_be_stacked(about_two_axes):
    radon, truth = about_two_axes
    assert error(reconstruct(radon, radon(truth)).image, truth) < 0.05


@missed("an error of 0.18, as from one of the scans alone")
@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_stacked_scans_of_exact_integrals_give_the_balls(about_two_axes):
    radon, truth = about_two_axes
    data = [ball_integrals(part.vectors, BALLS) for part in radon.operators]
    assert error(reconstruct(radon, data, niter=30).image, truth) < 0.15


def test_views_in_bursts_are_not_averaged_across_their_gaps():
    degrees = (np.arange(0, 360, 45)[:, None] + np.arange(8)).ravel()
    vectors = circle(np.radians(degrees), 16)
    fewer = downsample(VectorScan(ball_integrals(vectors, BALLS), vectors), 2)
    assert len(fewer.vectors) == 32
    assert error(fewer.projections(), ball_integrals(fewer.vectors, BALLS)) < 0.01


def test_the_views_of_a_shaking_detector_are_not_averaged():
    vectors = circle(TURN, 16)
    shifts = np.random.default_rng(0).uniform(-3, 3, (len(vectors), 1))
    vectors = replace(vectors, centres=vectors.centres + shifts * vectors.column_steps)
    with pytest.raises(ValueError, match="too far from the next"):
        downsample(VectorScan(np.zeros(vectors.shape), vectors), 2)


@pytest.mark.parametrize("path", PATHS)
def test_strong_rings_are_announced_in_any_order(tmp_path, path):
    values = ball_integrals(PATHS[path], BALLS)
    values[:, 20] += 0.15
    write_scan(tmp_path / "a.h5", VectorScan(*disordered(values, PATHS[path])))
    with pytest.warns(UserWarning, match="strong rings.*: 20;"):
        read_scan(tmp_path / "a.h5", mend="all")


@pytest.mark.slow
def test_slabs_weigh_shuffled_rays_by_their_own_noise(tmp_path):
    vectors = circle(TURN, 32)
    counts = np.random.default_rng(0).poisson(500 * np.exp(-3 * ball_integrals(vectors, BALLS)))
    values = -np.log(np.maximum(counts, 1) / 500)
    volumes = []
    for scan in VectorScan(values, vectors), VectorScan(*disordered(values, vectors)):
        job = ConeJob(scan, Recipe(options={"niter": 4}))
        job._cut_into(2)
        job.prepare()
        assert job.read(0).shape == vectors.shape and "noise" in job.shared
        volumes.append(job.compute(0, job.read(0), None).image)
    assert error(volumes[1], volumes[0]) < 1e-3
