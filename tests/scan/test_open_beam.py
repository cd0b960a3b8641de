"""Counts without flats, and centres that mirror images do not show."""

import numpy as np
import pytest
from PIL import Image

from odl_tvmar.io import read_scan
from odl_tvmar.scan import Scan, ScanGeometry, find_centre
from tests.cones import ball_integrals
from tests.helpers import with_misses
from tests.scan.shapes import _boxes
from tests.test_alignment import BALLS, circle

CONE = {"beam": "cone", "source_origin": 70, "source_detector": 140, "bin_width": 2, "axis": "upright"}
SMALL = [(0.15, (2, 1, 0), 7), (0.2, (-3, 3, 5), 3)]
RADII = np.hypot(*(np.indices((48, 48)) - 23.5))


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_a_round_field_that_darkens_towards_its_edge(tmp_path, suffix):
    integrals = ball_integrals(circle(), SMALL)
    counts = np.where(RADII < 23, 240 - 0.2 * RADII**2, 12) * np.exp(-integrals)
    for view, picture in enumerate(counts):
        Image.fromarray(np.rint(picture.T).astype("u1")).save(tmp_path / f"{view}.{suffix}", quality=98)
    found = read_scan(tmp_path, mend="none", **CONE).projections()
    errors = np.abs(found - integrals)[:, RADII < 21]
    assert np.isnan(found[:, RADII > 24]).all() and np.isnan(errors).mean() < 0.01 and np.nanmean(errors) < 0.03


def test_line_integrals_of_a_ball_are_no_lit_field(tmp_path):
    stored = np.rint(1e4 * ball_integrals(circle(), [(0.02, (0, 0, 0), 21), *BALLS[1:]]))
    np.save(tmp_path / "a.npy", stored.transpose(0, 2, 1))
    np.testing.assert_array_equal(read_scan(tmp_path / "a.npy", mend="none", **CONE).projections(), stored)


def test_counts_without_any_air_get_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", 5e4 * np.exp(-ball_integrals(circle(), [(0.05, (0, 0, 0), 40)])).transpose(0, 2, 1))
    with pytest.warns(UserWarning, match="no air is seen"):
        read_scan(tmp_path / "a.npy", values="counts", mend="none", **CONE)


def test_a_wrong_centre_is_named_and_not_taken_for_a_tilt(tmp_path):
    np.save(tmp_path / "a.npy", ball_integrals(circle(), BALLS).transpose(0, 2, 1))
    with pytest.warns(UserWarning, match="axis seems to be at bin 23.[456]"):
        assert read_scan(tmp_path / "a.npy", centre=27.0, **CONE).cone.tilt == 0


@pytest.mark.parametrize("draw", with_misses(range(12), {8: "2.2 bins off", 11: "2.8 bins off"}))
def test_the_centre_of_a_faint_thin_plate(draw):
    random = np.random.default_rng(5)
    degrees = np.arange(180.0)
    for _ in range(draw + 1):
        plate = 0.01, complex(*random.normal(0, 6, 2)), (random.uniform(30, 48), 0.7), random.normal(0, 0.04)
        noise = random.normal(0, 0.02, (180, 137))
    sinogram = np.pad(_boxes([plate], degrees), [(0, 0), (9, 0)]) + noise
    assert find_centre(Scan(sinogram, ScanGeometry(np.radians(degrees), 137))) == pytest.approx(72.5, abs=2)
