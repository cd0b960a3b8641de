"""Every route to an image gives the same one: a slice, a stack, a part, each method, and the command."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from odl_tvmar import reconstruct, reduce_metal_artifacts
from odl_tvmar.io import read_scan
from odl_tvmar.reconstruction.direct import back_project_filtered
from odl_tvmar.scan import Cone, HelicalScan, Scan, ScanGeometry, rebin_assr
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from odl_tvmar.volume import reconstruct_volume
from tests.discs import discs, image_of, integrals, noisy
from tests.helpers import error

FAN = {"beam": "flat", "source_origin": 400, "source_detector": 800, "bin_width": 2}
SEEDED = settings(max_examples=5, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@st.composite
def scans(draw):
    """A slice whose object may be wider than the detector, with rays that may be dead."""
    beam = draw(st.sampled_from([{}, FAN]))
    degrees = np.arange(0, draw(st.sampled_from([210, 360])), 3.0)
    things = discs(draw(st.sampled_from([17, 30])), draw(st.sampled_from([0.02, 0.07])))
    data = noisy(integrals(things, degrees, 48, **beam))
    data[:, draw(st.lists(st.integers(8, 40), max_size=2))] = np.nan
    return Scan(data, ScanGeometry(np.radians(degrees), 48, **beam))


def volume(scan, **options):
    reconstruct_volume(scan, "volume.npy", **options)
    return np.load("volume.npy")


@SEEDED
@given(scans())
@pytest.mark.slow
def test_a_slice_a_stack_and_a_part_agree_for_every_method(scan):
    stack = Scan(np.stack([scan.data] * 3), scan.geometry)
    direct = back_project_filtered(scan).image.data
    solved = reconstruct(scan, extend=True).image.data
    for options, expected in ({"method": "fbp"}, direct), ({}, solved), ({"mar": True}, solved):
        assert error(volume(stack[1:], **options)[1], expected) < 0.02, options
    assert error(reduce_metal_artifacts(scan).image, solved) < 0.02
    x, y = np.indices(direct.shape) - (len(direct) - 1) / 2
    inside = np.hypot(x, y) < 22
    assert abs(direct[inside].mean() / solved[inside].mean() - 1) < 0.1


@SEEDED
@given(scans().filter(lambda scan: scan.rays.beam == "flat"))
def test_fdk_of_equal_rows_is_fbp_of_one(scan):
    cone = Scan(np.stack([scan.data] * 5), scan.geometry, size=48, pixel_size=1.0, cone=Cone(2.0, 2.0))
    expected = back_project_filtered(scan.operator(48, 1.0), scan).image.data
    x, y = np.indices(expected.shape) - 23.5
    inside = np.hypot(x, y) < 22
    assert error(volume(cone, method="fbp")[2][inside], expected[inside]) < 0.03


def test_the_command_gives_what_python_gives():
    np.save("scan.npy", noisy(integrals(discs(60))))
    scan = read_scan("scan.npy")
    np.testing.assert_array_equal(image_of("reconstruct scan.npy"), reconstruct(scan, extend=True).image.data)
    np.testing.assert_array_equal(image_of("reconstruct scan.npy --method fbp"), back_project_filtered(scan).image.data)


def test_metal_is_reduced_in_a_stack_as_in_a_slice():
    cases = [simulate_scan(pelvis(96), 4.0, each, views=140) for each in ([], [Implant("steel", 92, 4, 13)])]
    stack = Scan(np.stack([case.scan.data for case in cases]), cases[0].scan.geometry, size=96, pixel_size=4.0)
    report = reconstruct_volume(stack, "volume.npy", mar=True)
    assert list(report.metal_pixels) == [1]
    for case, image in zip(cases, np.load("volume.npy"), strict=True):
        assert error(image, reduce_metal_artifacts(case.scan).image) < 0.015
    assert case.error(image) < 0.5 * case.error(back_project_filtered(case.scan).image)


def test_a_part_of_tilted_planes_gives_the_wholes_axial_slices():
    angles = np.radians(np.arange(0, 720, 4.0))
    fan = ScanGeometry(angles[:2], 32, 4, beam="curved", source_origin=150, source_detector=300)
    heights = 24 * angles / (2 * np.pi)
    frames = (heights[:, None, None] + np.arange(24)[:, None]) * np.sin(np.linspace(0, np.pi, 32))
    scan = rebin_assr(
        HelicalScan(lambda a, b: frames[a:b], fan.over_many_turns(angles), heights, 24, 1.0), [22, 24, 26]
    )
    whole, part = (volume(each, method="fbp") for each in (scan, scan[1:]))
    assert len(part) < len(whole)
    np.testing.assert_allclose(part, whole[-len(part) :], atol=1e-5)
