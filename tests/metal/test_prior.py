"""The trained prior of the method for sinograms, on scans from a simulator that its training did not use."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.cli import main
from odl_tvmar.io import write_scan
from odl_tvmar.metal import learned
from odl_tvmar.metal.from_sinograms import tv
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from tests.helpers import error, with_misses

SIZE, PIXEL = 192, 2.0
X, Y = (np.indices((SIZE, SIZE)) - (SIZE - 1) / 2) * PIXEL
STEM = [Implant("steel", 92, 4, 10)]
WEIGHTS = Path(learned.__file__).parent
"""The default tries a prior only from a given folder."""


def scanned(body, implants, **options):
    return simulate_scan(body, PIXEL, implants, views=300, **options)


def hounsfield(case, **options):
    return 1000 * (reduce_metal_artifacts(case.scan, **options).image.data / case.water - 1)


@pytest.fixture(scope="module")
def hip():
    return scanned(pelvis(SIZE), STEM)


def test_it_is_used_when_asked_for_and_else_needs_no_weights(hip, tmp_path):
    seen = []
    result = reduce_metal_artifacts(hip.scan, prior="learned", callback=lambda image: seen.append(image.copy()))
    assert result.parameters["prior"] == "learned" and "a trained prior" in str(result)
    away = ~scipy.ndimage.binary_dilation(result.metal, iterations=3)
    assert len(seen) == result.niter == 40 and error(seen[-1].data[away], result.image.data[away]) < 0.01
    plain = reduce_metal_artifacts(hip.scan, prior=None, model_folder=tmp_path)
    assert plain.parameters["prior"] is None and error(plain.image, result.image) > 1e-4
    assert reduce_metal_artifacts(hip.scan).image == plain.image
    assert reduce_metal_artifacts(hip.scan, model_folder=WEIGHTS).image == result.image
    with pytest.raises(ValueError, match="no weights"):
        reduce_metal_artifacts(hip.scan, model_folder=tmp_path, niter=4)
    with pytest.raises(ValueError, match="`prior`"):
        reduce_metal_artifacts(hip.scan, prior="guess")


def test_the_command_turns_it_off(hip, tmp_path, capsys):
    write_scan(tmp_path / "a.h5", hip.scan)
    for choice, is_used in ("none", False), ("learned", True):
        command = ["mar", str(tmp_path / "a.h5"), "-o", str(tmp_path / f"{choice}.npy"), "--niter", "8", "--no-figure"]
        assert main([*command, "--prior", choice]) == 0
        assert ("trained prior" in capsys.readouterr().out) == is_used


def test_measured_rays_overrule_what_it_invents(hip, monkeypatch):
    invented = np.hypot(X + 40, Y - 20) < 12
    honest = hounsfield(hip, prior="learned")
    guess = tv.guess_tissue
    monkeypatch.setattr(tv, "guess_tissue", lambda *given: guess(*given) + np.float32(0.5 * hip.water) * invented)
    assert abs((hounsfield(hip, prior="learned") - honest)[invented].mean()) < 0.15 * 500
    assert "misses the measured rays" in str(reduce_metal_artifacts(hip.scan, model_folder=WEIGHTS))


def test_a_part_gets_no_anatomy_and_fewer_streaks_than_linear_interpolation():
    rods = [Implant("steel", x, 0, 6) for x in (-60, 60)]
    case = scanned(
        np.where(np.hypot(X, 1.4 * Y) < 150, 0.0, -1000), rods, flaws=["scatter", "halo", "motion", "outside"]
    )
    offered = reduce_metal_artifacts(case.scan, model_folder=WEIGHTS)
    assert offered.parameters["prior"] is None and "does not look like a body" in str(offered)
    result = reduce_metal_artifacts(case.scan)
    assert result.parameters["prior"] is None
    inside = (np.hypot(X, 1.4 * Y) < 130) & (scipy.ndimage.distance_transform_edt(case.metal == 0) > 3)
    streaks = []
    for image in result.image.data, reduce_metal_artifacts(case.scan, method="li").image.data:
        blurred = [scipy.ndimage.gaussian_filter(x * inside, w) for w in (1.5, 12) for x in (image, 1.0)]
        streaks.append(np.std(blurred[0][inside] / blurred[1][inside] - blurred[2][inside] / blurred[3][inside]))
    assert streaks[0] < 0.8 * streaks[1]


@pytest.mark.parametrize("least", with_misses([0.25, 0.6], {0.6: "it keeps 36 %, at pixels of 2 mm"}))
def test_a_gap_beside_a_stem_keeps_its_contrast(hip, least):
    gap = np.hypot(X - 92 - 10 - 6, Y - 4) < 3
    change = hounsfield(scanned(pelvis(SIZE) - 300 * gap, STEM)) - hounsfield(hip)
    assert change[gap].mean() / -300 > least


def test_the_spinal_canal_between_screws_stays_open():
    canal = np.hypot(X, Y + 40) < 8
    body = np.where(np.hypot(X, 1.4 * Y) < 150, 30.0, -1000)
    body[np.hypot(X, Y + 12) < 21] = 300
    body[np.hypot(X, Y + 40) < 15] = 700
    body[canal] = 30
    screws = [Implant("titanium", side * 14, -26, 22, 3, 90 + side * 12) for side in (-1, 1)]
    image = hounsfield(scanned(body, screws))
    assert abs(image[scipy.ndimage.binary_erosion(canal)].mean() - 30) < 120


def test_the_fit_of_streaks_draws_none_in_air(hip, monkeypatch):
    images = []
    for streak in 0.0, 0.05:
        monkeypatch.setattr(tv, "remaining_streaks", lambda image, metal, streak=streak: np.full_like(image, streak))
        images.append(hounsfield(hip, niter=8))
    change = np.abs(images[1] - images[0])
    is_air = scipy.ndimage.binary_erosion(pelvis(SIZE) < -990, iterations=4)
    assert change[is_air].mean() < 2 and np.median(change[pelvis(SIZE) > -200]) > 40
