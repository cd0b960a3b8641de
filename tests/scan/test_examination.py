"""Ordinary flaws of measured scans give the right image without flags, and sound scans are left alone."""

import numpy as np
import pytest
import scipy.ndimage

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct
from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan
from odl_tvmar.scan import Scan, ScanGeometry, correct_hardening, examine
from odl_tvmar.scan.calibration.counts import looks_like_counts
from odl_tvmar.scan.examining.repairs import repair
from odl_tvmar.scan.examining.symmetry import find_turn
from odl_tvmar.scan.scan import square_grid
from odl_tvmar.simulation import Implant, pelvis, place_hardware, simulate_scan
from odl_tvmar.simulation.ellipses import Ellipse, draw_ellipses
from tests.discs import BEAM, HALF_TURN, TURN, counts, discs, image_of, integrals, noisy, write_exchange, wrongness
from tests.helpers import SHARED, needs_shared

RIGHT = 0.06
FAN = {"beam": "flat", "source_origin": 200, "source_detector": 200}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(array):
    np.save("scan.npy", array)
    return "scan.npy"


def starved():
    """Behind the metal, the detector reads only its own noise."""
    random, clean = np.random.default_rng(0), integrals([*discs(), Ellipse(1.0, (5, 0), (12, 12))])
    raw = random.poisson(1e6 * np.exp(-clean)) + random.normal(0, 3, clean.shape)
    return np.log(1e6 / np.maximum(raw, 0.5)).astype("float32")


SOUND = {
    "starved": starved,
    "noisy": lambda: noisy(integrals()),
    "exact": integrals,
    "sparse": lambda: noisy(integrals(degrees=np.arange(20) * 9)),
    "wider than the detector": lambda: noisy(integrals(discs(70, 0.01))),
    "interior": lambda: noisy(integrals(discs(220, 0.004))),
    "sometimes over the ends": lambda: noisy(integrals([Ellipse(0.02, (0, 0), (56, 30)), *discs(20)])),
    "round": lambda: noisy(integrals(discs()[:1])),
    "screws": lambda: simulate_scan(pelvis(96), 4, place_hardware("screws", pelvis(96), 4), views=90).scan.data,
    "empty": lambda: noisy(np.zeros((120, 96))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_scan_passes_through_unchanged(name):
    data = SOUND[name]().astype("float32")
    scan = read_scan(saved(data), transpose=False)
    np.testing.assert_array_equal(scan.data, data)
    assert scan.geometry.axis_bin == (data.shape[1] - 1) / 2 and scan.geometry.angles[-1] < np.pi


@pytest.mark.parametrize("views", [[47], [0, 1], list(range(60, 72))])
@pytest.mark.parametrize("level", [3, BEAM], ids=["no beam", "no object"])
def test_bad_frames_are_left_out_and_counted(views, level):
    if level == BEAM:
        views = views[:2]
    raw = counts(integrals())
    raw[views] = np.random.default_rng(1).poisson(level, (len(views), 96))
    scan = read_scan(write_exchange(raw))
    assert np.flatnonzero(scan.unusable.all(axis=1)).tolist() == views
    assert f"{len(views)} frames" in " ".join(scan.notes) and wrongness(reconstruct(scan).image.data) < 0.1
    assert not read_scan("scan.h5", mend="zingers").unusable.all(axis=1).any()


def test_zingers_are_replaced_and_counted():
    raw, hit = counts(integrals()), np.random.default_rng(1).random((120, 96)) < 0.002
    hit[50, 40:42] = True
    raw[hit] = 65535
    scan = read_scan(write_exchange(raw))
    np.testing.assert_array_equal(scan.data != read_scan("scan.h5", mend="none").data, hit)
    assert abs(scan.data - integrals())[hit].max() < 0.1
    assert f"{hit.sum()} zingers" in " ".join(scan.notes)


def test_a_zinger_is_found_among_starved_rays():
    data = starved()
    place = 70, np.argmax(scipy.ndimage.uniform_filter1d(data[70], 7))
    data[place] = 0.5
    assert np.argwhere(read_scan(saved(data), transpose=False).data != data).tolist() == [list(place)]


@pytest.mark.parametrize(
    ("radius", "loss"),
    [(36, np.linspace(0, 0.3, 120)), (36, np.random.default_rng(2).normal(0, 0.05, 120))]
    + [(70, np.random.default_rng(2).normal(0, 0.05, 120))],
    ids=["fading", "flicker", "flicker without air"],
)
def test_an_unsteady_beam_is_evened_out(radius, loss):
    clean = integrals(discs(radius, 0.6 / radius))
    scan = read_scan(write_exchange(counts(clean + loss[:, None])), centre=47.5)
    assert np.sqrt(np.mean((scan.data - clean).mean(axis=1) ** 2)) < (0.1 if radius == 36 else 0.5) * loss.std()
    assert "unsteady beam" in " ".join(scan.notes)


@needs_shared
@pytest.mark.parametrize("bins", [56, 60, 64, 68])
def test_a_couch_that_passes_the_end_of_a_half_fan_is_no_unsteady_beam(bins):
    chest = np.load(SHARED / "data/chest/chest.npz")["hounsfield"][::8, ::4, ::4].mean(axis=0)
    fan = ScanGeometry(np.radians(2 * np.arange(180)), bins, 3.0, 14, "flat", 250, 500)
    clean = RadonTransform(square_grid(128, 1.0), fan.to_odl())(0.06 * np.maximum(1 + chest.T / 1000, 0)).data
    assert not repair(noisy(clean), {"drift"}).drift


UNEVEN = {
    "sloping": (discs(), np.linspace(0.7, 1, 96), None),
    "bell-shaped": (discs(), 1 - 0.15 * np.linspace(-1, 1, 96) ** 2, None),
    "object over one end": (discs(), np.ones(96), 75),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_counts_are_recognised_and_their_open_beam_comes_from_air(name):
    things, profile, centre = UNEVEN[name]
    clean = integrals(things, TURN, centre=centre)
    with pytest.raises(FileError, match="raw counts"):
        read_scan(saved(counts(clean, BEAM * profile)))
    assert abs((read_scan("scan.npy", values="counts").data - clean).mean(axis=0)).max() < 0.02
    assert not looks_like_counts(noisy(clean)) and not looks_like_counts(np.rint(1e4 * clean))


@pytest.mark.parametrize("endpoint", [False, True])
@pytest.mark.parametrize("centre", [47.5, 52.3])
def test_a_full_turn_is_recognised(endpoint, centre):
    degrees = np.linspace(0, 360, 180 + endpoint, endpoint=endpoint)
    scan = read_scan(saved(noisy(integrals(degrees=degrees, centre=centre))))
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), TURN, atol=1e-6)
    assert scan.geometry.axis_bin == pytest.approx(centre, abs=0.25)
    assert read_scan("scan.npy", arc=180).geometry.angles[-1] < np.pi


@pytest.mark.parametrize("endpoint", [False, True])
def test_noise_does_not_decide_whether_the_last_view_repeats_the_first(endpoint):
    clean = integrals(degrees=np.linspace(0, 360, 360 + endpoint, endpoint=endpoint))
    found = [find_turn(clean + np.random.default_rng(seed).normal(0, 0.03, clean.shape)) for seed in range(40)]
    assert np.mean([turn.is_full and turn.has_endpoint == endpoint for turn in found]) >= 0.9


@pytest.mark.parametrize("arc", [210, 240, 300])
@pytest.mark.parametrize("centre", [47.5, 44.8, 53.0])
def test_the_centre_of_a_short_fan_scan_is_found_unasked(arc, centre):
    data = noisy(integrals(degrees=np.arange(arc), centre=centre, **FAN))
    assert read_scan(saved(data), arc=arc, bin_width=1, **FAN).geometry.axis_bin == pytest.approx(centre, abs=0.25)


@pytest.mark.parametrize(("degrees", "fan"), [(HALF_TURN, {}), (TURN, FAN)], ids=["parallel", "fan"])
def test_a_centre_off_the_middle_is_found_unasked(degrees, fan):
    data = noisy(integrals(degrees=degrees, centre=44.8, **fan))
    assert read_scan(saved(data), bin_width=1, **fan).geometry.axis_bin == pytest.approx(44.8, abs=0.25)
    assert read_scan("scan.npy", bin_width=1, mend="none", **fan).geometry.axis_bin == 47.5
    assert examine(Scan(data, ScanGeometry(np.radians(degrees), 96, **fan))).geometry.centre == pytest.approx(
        44.8, abs=0.25
    )


@pytest.mark.parametrize("centre", [5.2, 81.0, 90.6])
def test_half_acquisition_fills_the_whole_field(centre):
    things = discs(68, 0.01)
    image = image_of("reconstruct " + write_exchange(counts(integrals(things, TURN, centre=centre)), TURN))
    assert len(image) >= 2 * max(centre, 95 - centre) and wrongness(image, things) < RIGHT


@pytest.mark.parametrize("flags", ["", "--slices 0", "--slices 3:5"])
def test_a_tilted_axis(flags):
    write_exchange(np.stack([counts(integrals(centre=centre)) for centre in np.linspace(44, 50, 5)], axis=1))
    images = image_of(f"reconstruct scan.h5 {flags}").reshape(-1, 96, 96)
    assert max(map(wrongness, images)) < RIGHT


@pytest.mark.parametrize("radius", [90, 225])
def test_a_sample_far_wider_than_the_detector(radius):
    things, space = discs(radius, 0.9 / radius), square_grid(96, 1.0)
    data, truth, inside = noisy(integrals(things)), draw_ellipses(things, space), np.hypot(*space.meshgrid) < 44
    padded = Scan(np.pad(data, ((0, 0), (96, 96)), "edge"), ScanGeometry(np.radians(HALF_TURN), 288))
    fbp = FilteredBackProjection(padded.operator(96, 1.0))(padded.data).data
    assert (image_of("reconstruct " + saved(data)) - truth)[inside].std() < (fbp - truth)[inside].std()


def test_hardening_is_found_and_cupping_removed():
    things = [Ellipse(0.04, (2, -1), (38, 30)), Ellipse(-0.04, (12, 6), (7, 7))]
    thin = integrals(things)
    scan = Scan(
        noisy(-np.log(0.6 * np.exp(-1.4 * thin) + 0.4 * np.exp(-0.4 * thin))), ScanGeometry(np.radians(HALF_TURN), 96)
    )

    def cupping(scan):
        image = reconstruct(scan).image.data
        return abs(1 - image[40:50, 40:48].mean() / image[16:20, 42:50].mean())

    assert cupping(scan) > 0.08 and cupping(correct_hardening(scan)) < 0.02
    np.testing.assert_allclose(
        read_scan(saved(scan.data), hardening=0.2).data, scan.data + 0.2 * scan.data.clip(0) ** 2, atol=1e-6
    )
    straight = Scan(noisy(thin), scan.geometry)
    assert abs(correct_hardening(straight).data - straight.data).max() < 0.02 * thin.max()


def test_truncation_is_not_taken_for_hardening():
    scan = Scan(noisy(integrals([Ellipse(0.02, (0, 0), (64, 56))])), ScanGeometry(np.radians(HALF_TURN), 96))
    with pytest.raises(ValueError, match="not in air"):
        correct_hardening(scan)


@pytest.mark.parametrize("radius", [36, 44, 56, 120])
def test_subtracting_air_warns_if_there_is_none(radius, recwarn):
    values = noisy(integrals([Ellipse(0.015, (0, 0), (radius, 0.9 * radius))]) + 0.1)
    read_scan(saved(values), subtract_air=True, values="integrals")
    assert any("covers both ends" in str(each.message) for each in recwarn) == (radius > 48)


def test_info_shows_the_findings(capsys):
    raw = counts(integrals(discs(68, 0.01), TURN, centre=81), BEAM)
    raw[20], raw[90, 30] = 2, 65535
    assert main(["info", write_exchange(raw, TURN)]) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("1 frames", "1 zingers", "--mend", "centre found at bin 81", "offset"))


@pytest.mark.parametrize(
    ("data", "flags", "cause"),
    [
        (integrals(centre=52), "--centre 47.5", "bin 52.0, not 47.5; check --centre"),
        (integrals(degrees=TURN), "--arc 180", "a full turn; check --arc"),
        (integrals(), "--arc 360", "half a turn; check --arc"),
        (integrals(discs(60)), "--extend 0 --size 64 --pixel-size 1", "--extend"),
        (integrals(degrees=TURN, beam="flat", source_origin=70, source_detector=70), "--arc 360", "--beam"),
    ],
    ids=["centre", "full turn", "half a turn", "truncation", "fan"],
)
def test_a_misfit_is_reported_with_its_cause(data, flags, cause, capsys):
    image_of(f"reconstruct {saved(noisy(data))} {flags} --niter 60")
    said = capsys.readouterr().err
    assert "warning: the image may be wrong" in said and cause in said


@pytest.mark.parametrize("axes", [slice(None), slice(1, None)], ids=["rays", "bins"])
def test_lone_dark_rays_are_named_and_the_advice_works(axes, capsys):
    data = noisy(integrals())
    is_off = np.random.default_rng(0).random(data.shape[axes]) < 0.03
    image_of(f"reconstruct {saved(data + 2 * data.max() * is_off)} --centre 47.5 --niter 60")
    assert "single rays or bins" in capsys.readouterr().err
    image_of(f"reconstruct {saved(np.where(is_off, np.nan, data))} --centre 47.5 --niter 60")
    assert "may be wrong" not in capsys.readouterr().err


def test_a_few_zingers_are_not_blamed_for_the_misfit_of_metal():
    scan = simulate_scan(pelvis(192), 2.0, [Implant("gold", x, 4, 16) for x in (-92, 92)], views=240, photons=1e6).scan
    assert repair(scan.data, ["zingers"]).zingers
    with pytest.warns(UserWarning, match="as with metal"):
        reconstruct(scan, niter=40)


def test_a_good_fit_is_not_reported(capsys):
    for flags in "", "--strength 30", "--niter 2":
        image_of(f"reconstruct {saved(noisy(integrals()))} {flags}")
    assert capsys.readouterr().err == ""
