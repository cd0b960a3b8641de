"""A scan gives the same images under each reading option, whether its geometry is numbers or vectors."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from odl_tvmar.cli import main
from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.scan import Scan, VectorScan, downsample, find_centre
from tests.cones import BALLS, TRAJECTORIES, ball_integrals, ball_scan
from tests.helpers import error

SMALL_BALLS = [(20 * value, np.divide(centre, 20), radius / 20) for value, centre, radius in BALLS]
"""The trajectories see a cube of side 2."""
OPTIONS = [
    {"slices": "12:30"},
    {"z": "-4:3"},
    {"view_step": 2},
    {"view_step": 1.5, "bin_step": 1.5},
    {"bin_step": 2},
    {"centre": 25.0},
    {"centre": "auto"},
    {"hardening": "auto"},
    {"mend": "zingers"},
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    cone = ball_scan(90, 48)
    views = cone.projections()
    views[::7, 22, 24] -= 1
    rows = np.moveaxis(views, 2, 0)
    fan = cone.geometry
    write_scan(folder / "volume-numbers.h5", cone.changed(rows))
    write_scan(folder / "volume-vectors.h5", VectorScan(views, cone.vectors, cone.unit))
    write_scan(folder / "stack-numbers.h5", Scan(rows, fan, "mm", first_position=-20, slice_spacing=1))
    write_scan(folder / "stack-vectors.h5", Scan(rows, fan.to_vectors(), "mm", first_position=-20, slice_spacing=1))
    return folder


def inverted(scan):
    if scan.is_volume:
        return scan.operator(40, 1.0).inverse("hann")(scan.projections()).data
    return np.array([scan.operator(40, 1.0).inverse("hann")(scan[n].data).data for n in range(0, len(scan), 6)])


@pytest.mark.parametrize("kind", ["volume", "stack"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_numbers_and_vectors_agree(folder, kind, options):
    numbers, vectors = (read_scan(folder / f"{kind}-{form}.h5", **options) for form in ("numbers", "vectors"))
    assert np.allclose(numbers.heights(1.0), vectors.heights(1.0), atol=1e-3)
    assert error(inverted(vectors), inverted(numbers)) < 0.02


def test_a_stacks_range_of_z_chooses_its_slices(folder):
    assert read_scan(folder / "stack-numbers.h5", z="-4:3").heights().tolist() == list(range(-4, 4))
    with pytest.raises(ValueError, match="no slice lies at z from 90 to 99"):
        read_scan(folder / "stack-numbers.h5", z="90:99")


@pytest.mark.parametrize("name", ["clinical", "laminography", "wobbling"])
def test_fewer_views_and_bins_are_still_integrals_along_their_rays(name):
    vectors = TRAJECTORIES[name](360, (96, 16))
    fewer = pickle.loads(pickle.dumps(downsample(VectorScan(ball_integrals(vectors, SMALL_BALLS), vectors), 1.5, 2)))
    assert fewer.geometry.shape == (240, 48, 16)
    assert error(fewer.projections(), ball_integrals(fewer.geometry, SMALL_BALLS)) < 0.03


def test_views_of_two_circles_are_not_mixed():
    circle = ball_scan(90, 48).vectors[np.tile(np.arange(90), 2)]
    rises = np.outer(np.repeat([-6, 6], 90), (0, 0, 1))
    vectors = replace(circle, centres=circle.centres + rises, sources=circle.sources + rises)
    fewer = downsample(VectorScan(ball_integrals(vectors), vectors), 2)
    assert np.allclose(np.abs(fewer.geometry.sources[:, 2]), 6)
    assert max(map(error, fewer.projections(), ball_integrals(fewer.geometry))) < 0.02


def test_a_lost_view_leaves_no_trace_among_fewer():
    vectors = TRAJECTORIES["laminography"](180, (48, 16))
    values = ball_integrals(vectors, SMALL_BALLS)
    whole = downsample(VectorScan(values, vectors), 3).projections()
    values[41] = np.nan
    assert error(downsample(VectorScan(values, vectors), 3).projections(), whole) < 0.003


def test_the_centre_of_a_fan_with_vectors_is_found():
    cone = ball_scan(90, 48)
    shifted = cone.geometry.to_vectors().with_detector([48], 3.0)
    assert find_centre(Scan(cone[24].data, shifted)) == pytest.approx(cone.geometry.axis_bin, abs=0.1)


def test_water_is_saved_with_any_scan(tmp_path):
    scan = ball_scan(30, 16)
    scan.water = 0.02
    write_scan(tmp_path / "scan.h5", scan)
    assert read_scan(tmp_path / "scan.h5").water == 0.02


@pytest.mark.parametrize("name", ["laminography", "anywhere"])
def test_any_trajectory_has_a_preview(tmp_path, name):
    vectors = TRAJECTORIES[name](60, (40, 40))
    write_scan(tmp_path / "scan.h5", VectorScan(ball_integrals(vectors, SMALL_BALLS), vectors))
    assert main(["preview", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "preview.png"), "--size", "32"]) == 0
    assert (tmp_path / "preview.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", TRAJECTORIES)
@pytest.mark.parametrize("z", [(0.2, 0.201), (-0.5, -0.1)], ids=["thin", "thick"])
def test_a_slab_keeps_every_ray_that_meets_it(name, z):
    vectors = TRAJECTORIES[name](120, (40, 64))
    radius = (z[1] - z[0]) / 2 + 0.02
    balls = [(1.0, (x, y, np.mean(z)), radius) for x, y in [(0.6, 0), (0, -0.6), (-0.4, 0.4)]]
    scan = VectorScan(ball_integrals(vectors, balls), vectors)
    part = pickle.loads(pickle.dumps(scan.between(*z)))
    assert part.projections().sum() == pytest.approx(scan.projections().sum(), rel=1e-5)
    assert error(part.projections(), ball_integrals(part.geometry, balls)) < 1e-3


def test_both_forms_read_the_same_rows_and_are_described_alike(folder, capsys):
    paths = [folder / f"volume-{form}.h5" for form in ("numbers", "vectors")]
    numbers, vectors = (read_scan(path, z="-4:3") for path in paths)
    assert len(numbers) < 24 and np.array_equal(numbers.projections(), vectors.projections())
    fan = numbers.geometry
    for path in paths:
        assert main(["info", str(path)]) == 0
        printed = capsys.readouterr().out
        assert "48 rows of 90 views × 48 bins" in printed
        assert f"source to axis {fan.source_origin:g}, to detector {fan.source_detector:g} mm" in printed


def test_a_repair_that_vectors_leave_no_room_for_is_named(folder):
    assert "leaves the tilt" in read_scan(folder / "volume-vectors.h5", mend="tilt").notes[-1]
