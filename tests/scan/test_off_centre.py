"""Objects that leave the middle row empty, or only graze it."""

from dataclasses import replace

import numpy as np
import pytest

from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.scan import Scan, ScanGeometry, VectorScan, correct_hardening, find_centre
from tests.cones import ball_integrals
from tests.test_alignment import TURN, circle

HIGH_UP = [(0.03, (2, 1, 14), 8), (0.03, (5, 3, 14), 3)]
CONE = {"beam": "cone", "source_origin": 70, "source_detector": 140, "bin_width": 2, "axis": "upright"}
HALF_TURN = circle(TURN[:45])
PARALLEL = replace(HALF_TURN, sources=None, directions=HALF_TURN.headings).with_detector((48, 48), (10.25, 11.75), 0.5)
"""Its axis lies at column 26.5."""


def measured(vectors, balls=HIGH_UP):
    return ball_integrals(vectors, balls) + np.random.default_rng(0).normal(0, 0.005, vectors.shape)


def read_pictures(folder, array, **options):
    np.save(folder / "scan.npy", array.swapaxes(1, 2))
    return read_scan(folder / "scan.npy", layout="projections", **options)


@pytest.mark.parametrize("centre", [None, "auto"])
def test_the_centre_of_a_stack_is_found(tmp_path, centre):
    assert read_pictures(tmp_path, measured(PARALLEL), centre=centre).rays.axis_bin == pytest.approx(26.5, abs=0.25)


@pytest.mark.parametrize(
    "vectors",
    [circle(), circle(lean=8), circle(np.arange(300) * np.pi / 30, 12, np.linspace(-26, 26, 300))],
    ids=["circle", "leaning beam", "helix"],
)
def test_the_centre_of_any_trajectory_is_found(tmp_path, vectors):
    shifted = vectors.with_detector(vectors.detector_shape, (2, 0))
    write_scan(tmp_path / "scan.h5", VectorScan(measured(shifted), vectors))
    assert read_scan(tmp_path / "scan.h5", centre="auto")._axis_column() == pytest.approx(21.5, abs=0.3)


def test_no_centre_is_taken_from_noise():
    with pytest.raises(ValueError, match="only noise"):
        find_centre(Scan(np.random.default_rng(0).normal(0, 0.01, (90, 64)), ScanGeometry(TURN, 64)))


def test_the_hardening_of_a_helix_is_found():
    helix = circle(np.arange(300) * np.pi / 30, 12, np.linspace(-26, 26, 300))
    clean = ball_integrals(helix, [(0.05, (2, 1, 14), 12)])
    hardened = (np.sqrt(1 + 4 * 0.3 * clean) - 1) / (2 * 0.3)
    assert float(correct_hardening(VectorScan(hardened, helix)).notes[-1].split()[-1]) == pytest.approx(0.3, abs=0.1)


def test_counts_are_not_taken_for_line_integrals(tmp_path):
    with pytest.raises(ValueError, match="raw counts"):
        read_pictures(tmp_path, 2e4 * np.exp(-measured(PARALLEL)))
    integrals = measured(circle())
    found = read_pictures(tmp_path, 2e4 * np.exp(-integrals), mend="none", **CONE).projections()
    np.testing.assert_allclose(found, integrals, atol=0.02)


@pytest.mark.parametrize("height", [10, 12, 14, 16])
@pytest.mark.parametrize("sign", [1, -1])
def test_rows_that_graze_the_object_do_not_decide_the_direction(tmp_path, height, sign):
    balls = [(value, (x, y, height), radius) for value, (x, y, _), radius in HIGH_UP]
    scan = read_pictures(tmp_path, measured(circle(sign * TURN), balls), **CONE)
    assert ("the other way" in " ".join(scan.notes)) == (sign < 0)


@pytest.mark.parametrize("balls", [[(0.002, (2, 1, 0), 8)], [(0.03, (2, 1, 5), 2)]], ids=["faint", "between samples"])
def test_counts_that_show_little_are_not_taken_for_line_integrals(tmp_path, balls):
    beam = 2e4 * (1 - 0.1 * np.linspace(-1, 1, 48)[:, None] ** 2)
    with pytest.raises(ValueError, match="raw counts"):
        read_pictures(tmp_path, beam * np.exp(-measured(PARALLEL, balls)))


def test_slices_of_air_in_an_uneven_beam_do_not_stop_the_reading(tmp_path):
    beam = 2e4 * (1 - 0.1 * np.linspace(-1, 1, 48) ** 2)
    scan = read_pictures(tmp_path, beam * np.exp(-measured(PARALLEL)), values="counts")
    assert scan.rays.axis_bin == pytest.approx(26.5, abs=0.25)


def test_a_faint_wire_on_a_wide_detector_is_not_taken_for_noise():
    rays = ScanGeometry(np.radians(np.arange(0, 360, 0.5)), 2048)
    wire = 0.1 * np.exp(-(((np.arange(2048) - 1030 - 60 * np.cos(rays.angles)[:, None]) / 1.5) ** 2))
    scan = Scan(wire + np.random.default_rng(0).normal(0, 0.01, wire.shape), rays)
    assert find_centre(scan) == pytest.approx(1030, abs=0.25)
