from dataclasses import replace

import numpy as np
import pytest

from odl_tvmar import FilteredBackProjection
from odl_tvmar.scan import extract_slices, interleave_focal_spots, rebin_assr
from odl_tvmar.scan.gaps import fill_gaps
from tests.helices import BODY, Helix, cross_section, integrals
from tests.helpers import error

SIZE, PIXEL = 84, 4.0


def images(scan):
    fbp = FilteredBackProjection(scan.operator(SIZE, PIXEL))
    return np.array([fbp(fill_gaps(scan[n].data, scan[n].unusable)).data for n in range(len(scan))])


@pytest.mark.parametrize("feed", [19.15, -19.15, 8.0])
def test_simple_extraction_at_a_narrow_cone(feed):
    helical = Helix(feed=feed, channels=160).scan(BODY)
    assert helical.feed == pytest.approx(feed, rel=1e-3)
    for z, image in zip([-3, 4], images(extract_slices(helical, [-3, 4])), strict=True):
        assert error(image, cross_section(BODY, SIZE, PIXEL, z)) < 0.08


@pytest.mark.parametrize("feed", [90, -90])
def test_assr_matches_exact_rays_in_its_planes(feed):
    scan = rebin_assr(Helix(rows=64, row_width=1.2, feed=feed, channels=160).scan(BODY), [0])
    index, rays = len(scan) // 2, scan.geometry
    angle, offset = rays.angles[:, None, None], ((np.arange(rays.bins) - rays.axis_bin) * rays.bin_width)[:, None]
    nearest, along = offset * np.dstack([np.cos(angle), np.sin(angle)]), np.dstack([-np.sin(angle), np.cos(angle)])
    start, end = (
        np.dstack([p, scan.planes.heights[index] + p @ scan.planes.gradients[index]])
        for p in (nearest, nearest + along)
    )
    assert not scan[index].unusable.any()
    assert error(scan[index].data, integrals(BODY, start, end) / np.linalg.norm(end - start, axis=2)) < 0.01


@pytest.mark.parametrize("feed", [76, -76])
def test_assr_beats_simple_extraction_at_a_wide_cone(feed):
    helical, heights = Helix(rows=64, row_width=1.2, feed=feed, channels=160).scan(BODY), [-9.0, 0.0, 9.0]
    truth, tilted = [cross_section(BODY, SIZE, PIXEL, z) for z in heights], rebin_assr(helical, heights)
    axial = tilted.planes.to_axial(images(tilted), PIXEL)
    assert error([axial[n] for n in range(3)], truth) < 0.7 * error(images(extract_slices(helical, heights)), truth)


@pytest.mark.parametrize("method", [extract_slices, rebin_assr])
def test_a_table_that_changes_its_speed_gets_a_warning_and_a_jerky_record_none(method, recwarn):
    helical = Helix(channels=8).scan(BODY)
    method(replace(helical, heights=3 * np.round(helical.heights / 3)))
    assert not recwarn
    with pytest.warns(UserWarning, match="the table's speed changes"):
        method(replace(helical, heights=helical.heights + 0.01 * helical.heights**2))


def test_long_rays_are_scaled_to_their_length_in_plan():
    cylinder = [(1.0, (0, 0, 0), (100, 100, 1e7))]
    scan = extract_slices(Helix(rows=32, row_width=8, feed=250, channels=97).scan(cylinder), [0])
    np.testing.assert_allclose(scan[0].data[:, 48], 200, rtol=1e-3)


def test_interleaved_rows_are_those_of_a_finer_detector():
    settings = {"frames": 6, "per_turn": 1152, "channels": 736, "fan_degrees": 50}
    woven = interleave_focal_spots(Helix(flying=True, **settings).scan(BODY))
    expected = Helix(rows=64, row_width=0.3, **settings).measure(BODY)
    swapped = interleave_focal_spots(Helix(flying=True, **settings).scan(BODY), first_is_high=False, radial_step=-5.4)
    assert (woven.rows, woven.row_width) == (64, 0.3)
    assert error(woven.read(2, 4), expected[2:4]) < 0.3 * error(swapped.read(2, 4), expected[2:4])


def test_radial_correction_reduces_the_jumps_between_rows():
    rods = [(0.02, (x, 0, 0), (30, 30, 1e6)) for x in (-190, 190)]
    scan = Helix(flying=True, frames=6, per_turn=1152, channels=736, fan_degrees=50).scan(rods)
    jumps = {
        step: np.abs(np.diff(interleave_focal_spots(scan, radial_step=step).read(2, 4), axis=1)).mean()
        for step in (None, 0, -5.4)
    }
    assert jumps[None] < 0.4 * jumps[0] < 0.4 * jumps[-5.4]


def test_heights_outside_the_scan_are_refused():
    with pytest.raises(ValueError, match="from z = "):
        extract_slices(Helix(frames=160).scan(BODY), [50])
