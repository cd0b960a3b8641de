"""Flaws of ordinary scans are mended or named, and sound objects of any shape are left alone."""

import itertools

import h5py
import numpy as np
import pytest

from odl_tvmar import reconstruct, reduce_metal_artifacts
from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan
from odl_tvmar.reconstruction.direct import back_project_filtered
from odl_tvmar.scan import Scan, ScanGeometry, examine, to_parallel
from tests.cones import ball_integrals, panel_geometry
from tests.discs import BEAM, HALF_TURN, TURN, counts, image_of, integrals, noisy, write_exchange, wrongness
from tests.scan.shapes import BINS, SHAPES, sinogram_of

FAN = {"beam": "flat", "source_origin": 150, "source_detector": 300, "bin_width": 2}
SHORT = np.arange(0, 220, 1.5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exposed(beam, spoil=lambda flats: None):
    """Write a scan with ten flats and darks from a detector with an offset and read noise."""
    random = np.random.default_rng(1)
    signals = beam * np.exp(-integrals()), np.tile(beam, (10, 1)), np.zeros((10, len(beam)))
    frames, flats, darks = (random.poisson(each) + random.normal(100, 3, each.shape) for each in signals)
    spoil(flats)
    with h5py.File("scan.h5", "w") as file:
        file["exchange/theta"] = HALF_TURN
        for name, values in ("data", frames), ("data_white", flats), ("data_dark", darks):
            file[f"exchange/{name}"] = np.rint(values[:, None]).astype("uint16")
    return "scan.h5"


@pytest.mark.parametrize("unlit", [[33], [44, 45], [*range(6), *range(90, 96)]], ids=["one", "two", "margins"])
def test_bins_without_a_beam_are_left_out_despite_their_noise(unlit):
    beam = np.full(96, BEAM)
    beam[unlit] = 0
    scan = read_scan(exposed(beam))
    assert np.flatnonzero(scan.unusable.all(axis=0)).tolist() == unlit
    assert wrongness(reconstruct(scan).image.data) < 0.08


def test_a_flat_with_a_zinger_or_a_closed_shutter_leaves_no_ring():
    def spoil(flats):
        flats[2, 40] *= 2
        flats[7] = 100

    sound, spoilt = (read_scan(exposed(np.full(96, BEAM), *how)).data for how in ((), (spoil,)))
    assert np.abs(spoilt - sound).max() < 0.01


def test_counts_are_known_behind_a_collimators_shadow():
    shadow = np.where((np.arange(96) < 4) | (np.arange(96) > 91), 4.6, 0)
    np.save("scan.npy", counts(integrals() + shadow))
    with pytest.raises(FileError, match="raw counts"):
        read_scan("scan.npy")
    assert wrongness(image_of("reconstruct scan.npy --values counts")) < 0.08


@pytest.mark.parametrize("degrees", [SHORT, TURN], ids=["short", "full"])
@pytest.mark.parametrize("method", [reconstruct, reduce_metal_artifacts, back_project_filtered])
def test_a_fan_that_turns_the_other_way_is_mended_or_doubted(degrees, method):
    scan = Scan(noisy(integrals(degrees=degrees, **FAN)), ScanGeometry(-np.radians(degrees), 96, **FAN))
    with pytest.warns(UserWarning, match="turns the other way"):
        method(scan)
    assert wrongness(method(examine(scan)).image.data) < 0.1


def test_a_short_cone_scan_gets_its_tilt_or_a_warning(recwarn):
    degrees = np.arange(0, 220, 2.5)
    np.save("scan.npy", ball_integrals(panel_geometry(degrees, 64, tilt=1.5)).transpose(0, 2, 1))
    distances = {"source_origin": 100, "source_detector": 200, "bin_width": 1.25}
    tilt = np.degrees(read_scan("scan.npy", beam="cone", angles=degrees, axis="upright", **distances).cone.tilt)
    assert abs(tilt - 1.5) < 0.5 or (tilt == 0 and "give `tilt`" in str(recwarn.pop().message))


def test_angles_may_run_on_for_many_turns():
    degrees = np.arange(0, 1440, 4.25)
    frames = counts(np.vstack([integrals(degrees=part % 360) for part in np.array_split(degrees, 4)]))
    assert wrongness(image_of(f"reconstruct {write_exchange(frames, degrees)}")) < 0.06


def test_a_short_scan_through_zero_is_not_taken_for_a_full_turn():
    data = integrals(degrees=250 + SHORT, **FAN)
    plain, wrapped = (
        to_parallel(Scan(data, ScanGeometry(np.radians(degrees), 96, **FAN))).data
        for degrees in (250 + SHORT, (250 + SHORT) % 360)
    )
    np.testing.assert_allclose(wrapped, plain, atol=1e-4)


@pytest.mark.parametrize("command", ["reconstruct --method fbp", "reconstruct", "mar --method li"])
def test_a_slice_without_rays_fails_by_name(command, capsys):
    stack = np.stack([noisy(integrals())] * 3)
    stack[2] = np.nan
    np.save("scan.npy", stack)
    assert main(f"{command} scan.npy -o out.npy --no-figure".split()) == 1
    assert "slice 2 failed: there is no usable ray" in capsys.readouterr().err


def test_strong_rings_get_a_warning():
    data = noisy(integrals())
    data[:, 30] += 0.2
    np.save("scan.npy", data)
    with pytest.warns(UserWarning, match="strong rings.*30"):
        read_scan("scan.npy")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.slow
def test_a_sound_object_of_any_shape_keeps_its_values(name):
    fan = FAN | {"source_origin": 400, "source_detector": 800}
    for seed, fringes, (degrees, beam) in itertools.product(range(2), (0, 0.7, 2), ((HALF_TURN, {}), (TURN, fan))):
        scan = Scan(sinogram_of(name, seed, degrees, fringes, **beam), ScanGeometry(np.radians(degrees), BINS, **beam))
        examined = examine(scan)
        np.testing.assert_array_equal(examined.data, scan.data, err_msg=f"{seed, fringes, beam}: {examined.notes}")
        assert examined.rays.axis_bin == scan.rays.axis_bin and np.array_equal(examined.rays.angles, scan.rays.angles)
