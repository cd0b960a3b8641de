"""The trained model, on images from `simulate_scan`, which its training never used, and on patients."""

import runpy
import shutil

import numpy as np
import odl
import pytest
import scipy.ndimage

from odl_tvmar.metal import LearnedCorrection, reduce_image_artifacts
from odl_tvmar.simulation import Implant, pelvis, place_hardware, simulate_scan
from tests.helpers import ROOT, SHARED, missed, needs_shared, with_misses
from tests.metal.images import clipped_fbp, detail_and_error

BODY, PIXEL = pelvis(256), 1.5
WEIGHTS = ROOT / "odl_tvmar/metal/learned"
X, Y = (np.indices(BODY.shape) - 127.5) * PIXEL


def imaged(implants, body=BODY):
    """Return the clipped image, the truth and the metal."""
    case = simulate_scan(body, PIXEL, implants, views=400, photons=3e6)
    before = clipped_fbp(case.scan.operator(), case.scan.data, case.water)
    return before, 1000 * (case.reference / case.water - 1), case.metal > 0.1


def reduced(image, **options):
    return reduce_image_artifacts(image, PIXEL, **options).image.data


@pytest.fixture(scope="module")
def stems():
    return imaged([Implant("steel", -92, 4, 9), Implant("titanium", 92, 4, 12)])


@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize("kind", ["stems", "cup", "screws", "fillings", "clips"])
def test_the_streaks_fade_and_the_metal_is_kept(kind):
    before, truth, metal = imaged(place_hardware(kind, BODY, PIXEL, seed=1))
    result = reduce_image_artifacts(before, PIXEL)
    assert result.parameters["method"] == "learned"
    assert detail_and_error(before, result.image.data, truth, metal)[1] < 0.75
    assert result.metal[metal & (before == 3071)].mean() > 0.7
    np.testing.assert_array_equal(result.image.data[result.metal], before[result.metal])


@pytest.mark.parametrize(
    ("x", "radius", "contrast", "least"),
    [pytest.param(92 + 12 + 4, 2.5, -300, 0.6, marks=missed("the gap keeps 49 %")), (92 - 12 - 20, 4, 40, 0.8)],
)
def test_a_gap_beside_an_implant_and_a_faint_spot_stay(stems, x, radius, contrast, least):
    disc = np.hypot(X - x, Y - 4) < radius
    change = reduced(stems[0] + contrast * disc) - reduced(stems[0])
    assert change[disc].mean() / contrast > least


@pytest.mark.parametrize(("away", "radius", "contrast", "least"), [(4, 2.5, -300, 0.6), (20, 4, 40, 0.8)])
def test_a_gap_beside_titanium_and_a_faint_spot_stay(away, radius, contrast, least):
    before = imaged([Implant("titanium", 92, 4, 7)])[0]
    after = reduced(before)
    kept = []
    for place in 92 + 4j + (7 + away) * np.array([1, 1j, -1, -1j]):
        disc = np.abs(X + 1j * Y - place) < radius
        added = contrast * scipy.ndimage.gaussian_filter(disc.astype(float), 0.6)
        kept.append((reduced(before + added) - after)[disc].mean() / added[disc].mean())
    assert np.mean(kept) > least


def test_a_gap_within_a_strong_streak_fades_but_is_not_filled(stems):
    disc = np.hypot(X - 92 - 12 - 4, Y - 4) < 2.5
    assert (reduced(stems[0] - 300 * disc) - reduced(stems[0]))[disc].mean() < 0.25 * -300


@pytest.fixture(scope="module")
def without_streaks():
    before = BODY + np.random.default_rng(0).normal(0, 10, BODY.shape)
    before = np.where(np.hypot(X - 70, Y - 10) < 20, -900, before)
    before = scipy.ndimage.gaussian_filter(np.where(np.hypot(X - 92, Y + 14) < 8, 8000, before), 0.5).clip(None, 3071)
    return before, reduce_image_artifacts(before, PIXEL)


@missed("121 HU, nearly all of it on the implant's rim")
def test_an_image_without_streaks_stays_nearly_as_it_is(without_streaks):
    before, result = without_streaks
    assert result.metal.any() and (result.image.data - before)[np.hypot(X - 92, Y + 14) < 30].std() < 40


def test_an_image_without_streaks_stays_as_it_is_beyond_the_rim(without_streaks):
    before, result = without_streaks
    beyond_the_rim = np.abs(np.hypot(X - 92, Y + 14) - 20.5) < 9.5
    assert result.metal.any() and (result.image.data - before)[beyond_the_rim].std() < 15


def test_an_implant_without_streaks_gets_no_dark_rim(without_streaks):
    before, result = without_streaks
    is_rim = (np.hypot(X - 92, Y + 14) < 8 + 2 * PIXEL) & (np.hypot(X - 70, Y - 10) > 20 + 4 * PIXEL)
    darkest_around = scipy.ndimage.minimum_filter(before, 7)
    assert (result.image.data - darkest_around)[is_rim].min() > -40


def test_enamel_is_no_metal():
    x, y = (np.indices((128, 128)) - 63.5) * 0.6
    jaw = np.where(np.hypot(x, y) < 35, 40.0, -1000)
    for angle in np.linspace(-1.5, 1.5, 9):
        distance = np.hypot(x - 23 * np.sin(angle), y - 26 * np.cos(angle) + 5)
        jaw = np.select([distance < 0.9, distance < 2.4, distance < 4], [300, 1600, 3000], jaw)
    image = scipy.ndimage.gaussian_filter(jaw, 0.8) + np.random.default_rng(0).normal(0, 15, jaw.shape)
    assert image.max() > 2800 and not reduce_image_artifacts(image, 0.6).metal.any()


@pytest.mark.parametrize(("peak", "is_noted"), [(2400, False), (3071, True)])
def test_pixels_as_bright_as_metal_that_are_left_get_a_note(peak, is_noted):
    image = pelvis(96)
    image[40:42, 40:43] = peak
    result = reduce_image_artifacts(image, 3.0, metal=np.zeros(image.shape, bool))
    assert ("6 pixels reach 2800 HU" in str(result)) == is_noted


@needs_shared
@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_no_slice_of_a_real_port_is_passed_over_in_silence():
    slices = np.load(SHARED / "data/implants/port_acrin_flt_001.npz")["hounsfield"]
    results = [reduce_image_artifacts(image) for image in slices if image.max() > 2900]
    assert len(results) >= 3
    assert all(result.metal.any() or "not taken for metal" in str(result) for result in results)


def test_values_with_air_at_zero_are_recognised_and_others_refused(stems):
    with pytest.warns(UserWarning, match="air lies at 0"):
        shifted = reduced(stems[0].clip(-1000) + 1000)
    np.testing.assert_allclose(shifted - 1000, reduced(stems[0].clip(-1000)), atol=0.5)
    with pytest.raises(ValueError, match="not in HU"):
        reduced(16 * (stems[0] + 1024))


def test_a_volume_is_its_slices_and_the_operator_agrees(stems):
    before, truth, _ = stems
    volume = np.stack([truth, before, truth], axis=-1).astype("float32")
    result = reduce_image_artifacts(volume, (PIXEL, PIXEL, 3))
    assert result.notes[0] == "metal in 1 of 3 slices (1)"
    np.testing.assert_array_equal(result.image.data[..., ::2], volume[..., ::2])
    np.testing.assert_array_equal(result.image.data[..., 1], reduced(before))
    operator = LearnedCorrection(result.image.space, water=0.02)
    assert isinstance(operator, odl.Operator) and not operator.is_linear
    np.testing.assert_allclose(1000 * (operator(0.02 + volume / 5e4).data / 0.02 - 1), result.image.data, atol=1)


def test_padding_and_sides_of_any_length_are_kept(stems):
    image = np.where(np.hypot(X, Y) > 190, -3024, stems[0])[3:, 20:-25]
    after = reduced(image)
    assert np.array_equal(after == -3024, image == -3024) and np.abs(after - image).max() > 200


def test_options_choose_the_method_or_are_refused(stems):
    assert reduce_image_artifacts(stems[0][::2, ::2], 3.0, niter=2).parameters["method"] == "tv"
    with pytest.raises(ValueError, match="`strength` does not apply"):
        reduced(stems[0], method="learned", strength=2)
    with pytest.warns(UserWarning, match="mask may be misplaced"):
        reduced(stems[0], metal=np.hypot(X, Y - 60) < 5)


def test_weights_that_are_absent_damaged_or_newer_are_refused(stems, tmp_path):
    with pytest.raises(ValueError, match="no weights"):
        reduced(stems[0], model_folder=tmp_path)
    (tmp_path / "detector.onnx").write_bytes(b"not weights")
    with pytest.raises(ValueError, match="not a readable ONNX"):
        reduced(stems[0], model_folder=tmp_path)
    shutil.copyfile(WEIGHTS / "detector.onnx", tmp_path / "detector.onnx")
    onnx = pytest.importorskip("onnx")
    newer = onnx.load(WEIGHTS / "corrector.onnx")
    newer.metadata_props[0].value = "2"
    onnx.save(newer, tmp_path / "corrector.onnx")
    with pytest.raises(ValueError, match="weights of version 2"):
        reduced(stems[0], model_folder=tmp_path)


def test_the_weights_are_small():
    assert 1e5 < sum(path.stat().st_size for path in WEIGHTS.glob("*.onnx")) <= 5e6


@needs_shared
@pytest.mark.slow
def test_every_slice_without_metal_comes_back_pixel_for_pixel():
    paths = sorted(SHARED.glob("data/anatomy/*.npz"))
    for path in paths:
        volume = np.load(path)["hounsfield"].T
        np.testing.assert_array_equal(reduce_image_artifacts(volume).image.data, volume, err_msg=path.name)
    assert len(paths) > 20


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize("name", ["head_visible_male", "head_visible_additional", "body_acrin_flt_001"])
def test_bone_at_40_kev_of_people_left_out_of_training_is_no_metal(name):
    slices = np.load(SHARED / f"data/anatomy/{name}.npz")["hounsfield"].astype("float32")
    brighter = np.clip(slices + 1.2 * np.maximum(slices - 100, 0), -1024, 3071)
    assert (brighter == 3071).any()
    assert [n for n, image in enumerate(brighter) if reduce_image_artifacts(image).metal.any()] == []


PATIENTS = "spine_thoracic_4dlung_113", "spine_lumbar_4dlung_113", "dental_visible_male"


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize("name", with_misses(PATIENTS, {"dental_visible_male": "35 % of the dark bands stay"}))
def test_patients_keep_their_anatomy_and_lose_their_dark_bands(name):
    measures = runpy.run_path(str(ROOT / "examples/benchmarks/metal_patients.py"))["measures"]
    file = np.load(SHARED / f"data/implants/{name}.npz")
    pixel = float(file["spacing"][-1])
    slices = file["hounsfield"].astype("float32").clip(-1024)
    rows = [measures(image, reduce_image_artifacts(image, pixel).image.data, pixel) for image in slices]
    detail, texture, _, dark = np.nanmean(rows, axis=0)
    assert detail > 0.4 and texture > 0.75 and dark < 0.3


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize("name", PATIENTS)
def test_patients_keep_texture_that_is_added_to_their_bone(name):
    script = runpy.run_path(str(ROOT / "examples/benchmarks/metal_patients.py"))
    file = np.load(SHARED / f"data/implants/{name}.npz")
    pixel = float(file["spacing"][-1])
    rows = []
    for image in file["hounsfield"][::2].astype("float32").clip(-1024):
        pair = image, reduce_image_artifacts(image, pixel).image.data, pixel
        rows.append([script["added_detail_kept"](*pair), *script["measures"](*pair)[1:]])
    detail, texture, teeth, dark = np.ma.masked_invalid(rows).mean(axis=0)
    assert detail > 0.6 and texture > 0.75
    assert teeth > 0.95 if "dental" in name else dark < 0.1
