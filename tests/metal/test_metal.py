import re
from dataclasses import replace

import numpy as np
import odl
import pytest
import scipy.ndimage

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.io import read_dicom, read_scan
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation import Implant, capped_shepp_logan, pelvis, simulate_scan
from tests.helpers import SHARED, error, missed, needs_shared, noise, parallel, run_python, square

IMPLANTS = [Implant("titanium", 92, 4, 16), Implant("gold", -20, 20, 2.5)]


@pytest.fixture(scope="module")
def case():
    return simulate_scan(pelvis(160), 2.4, IMPLANTS, views=240)


@pytest.fixture(scope="module")
def radon(case):
    return case.scan.operator()


@pytest.fixture(scope="module")
def result(case, radon):
    return reduce_metal_artifacts(radon, case.scan.data)


def test_finds_titanium_beside_gold_and_keeps_both(case, result):
    assert result.metal[case.metal > 0.7].all()
    assert not (result.metal & ~scipy.ndimage.binary_dilation(case.metal > 0)).any()
    assert result.image.data[case.metal > 0.7].min() > 3 * case.water
    assert result.parameters["water"] == pytest.approx(case.water, rel=0.08)


def test_the_methods_rank_as_they_should(case, radon, result):
    fbp = case.error(FilteredBackProjection(radon)(case.scan.data))
    li, nmar = (case.error(reduce_metal_artifacts(radon, case.scan, method=name).image) for name in ("li", "nmar"))
    assert case.error(result.image) < 0.9 * nmar and nmar < li < fbp / 2


@pytest.mark.parametrize("beam", ["flat", "curved"])
@pytest.mark.slow
def test_fan_beams_with_scatter(beam):
    rays = ScanGeometry(np.arange(300) * np.pi / 150, 220, 4.0, 110.7, beam, 600, 1100)
    case = simulate_scan(
        pelvis(128), 3.0, [Implant("steel", 80, 0, 18, 5, 30)], geometry=rays, scatter=0.001, photons=3e5
    )
    ours, nmar = (case.error(reduce_metal_artifacts(case.scan, method=name).image) for name in ("tv", "nmar"))
    assert ours < 0.95 * nmar


def test_units_do_not_matter(case, result):
    scaled = reduce_metal_artifacts(
        Scan(50 * case.scan.data, ScanGeometry(case.scan.geometry.angles, 230), size=160, pixel_size=1)
    )
    assert error(scaled.image.data / 50 / 2.4, result.image) < 1e-3


def test_a_mask_a_trace_or_a_threshold_may_be_given(case, radon, result):
    for given in {"metal": result.metal}, {"trace": result.trace}, {"threshold": 3 * case.water}:
        other = reduce_metal_artifacts(radon, case.scan.data, **given)
        assert case.error(other.image) < 1.15 * case.error(result.image)
        assert other.metal[case.metal == 1].all() and np.mean(other.trace != result.trace) < 0.005


def test_unusable_rays_are_left_out(case, radon, result):
    dead = Scan(case.scan.data, case.scan.geometry, unusable=np.arange(230) == 120)
    other = reduce_metal_artifacts(radon, dead)
    assert case.error(other.image) < 1.1 * case.error(result.image) and "240 unusable" in str(other)


@pytest.mark.parametrize("phantom", ["pelvis", "skull", "nothing"])
def test_without_metal_it_is_the_plain_reconstruction(phantom):
    radon = RadonTransform(square(96), parallel(120, 140))
    images = {
        "pelvis": 1 + pelvis(96) / 1000,
        "skull": odl.phantom.shepp_logan(radon.domain, True),
        "nothing": radon.domain.zero(),
    }
    data = radon(images[phantom]) + 0.002 * (phantom != "nothing") * noise(radon.range)
    result = reduce_metal_artifacts(radon, data, niter=10)
    assert "no metal" in result.notes[0] and not result.metal.any()
    np.testing.assert_array_equal(result.image.data, reconstruct(radon, data, niter=10).image.data)


def test_the_capped_phantom():
    case, cap = capped_shepp_logan(96, 120, noise=0.02)
    plain, found = case.error(reconstruct(case.scan).image), reduce_metal_artifacts(case.scan)
    assert found.metal[case.metal > 0].mean() > 0.8 and found.metal.sum() < 2 * case.metal.sum()
    for options in {"bound": cap}, {"grow": True}:
        result = reduce_metal_artifacts(case.scan, method="thesis", sinogram_threshold=0.9999 * cap, **options)
        assert case.error(result.image) < 0.8 * plain
        assert result.trace[case.scan.data >= 0.9999 * cap].all()


def test_the_thesis_method_dilates_and_meets_its_bound(case, radon):
    result = reduce_metal_artifacts(radon, case.scan.data, method="thesis", niter=150)
    wide = scipy.ndimage.distance_transform_edt(~result.metal) <= 4.5
    assert result.trace[radon(wide).data > 1].all()
    assert np.min((radon(result.image).data - 0.8 * case.scan.data)[result.trace]) > -0.05 * case.scan.data.max()


def test_the_thesis_method_does_not_keep_the_streaks_of_its_start():
    hips = simulate_scan(pelvis(128), 3.0, [Implant("steel", 92, 4, 12), Implant("cocr", -92, 4, 12)], views=180)
    fbp = FilteredBackProjection(hips.scan.operator())(hips.scan.data)
    assert hips.error(reduce_metal_artifacts(hips.scan, method="thesis").image) < hips.error(fbp) / 4


def test_a_body_wider_than_the_detector_gets_no_bright_rim(case):
    cut = Scan(case.scan.data[:, 53:-53], ScanGeometry(case.scan.geometry.angles, 124, 2.4), size=124, pixel_size=2.4)
    rim, reference = (slice(0, 4), slice(52, 72)), case.reference[18:-18, 18:-18]
    extended, plain = (reduce_metal_artifacts(cut, extend=extend).image.data[rim].mean() for extend in (True, False))
    assert abs(extended - reference[rim].mean()) < 0.1 * case.water < plain - reference[rim].mean()


def test_traces_at_the_edge_or_over_a_whole_view(case, radon, result):
    trace = result.trace.copy()
    trace[7], trace[:, :4] = True, True
    for method in "tv", "nmar", "li":
        assert case.error(reduce_metal_artifacts(radon, case.scan.data, trace=trace, method=method).image) < 100
    with pytest.raises(ValueError, match="every ray"):
        reduce_metal_artifacts(radon, case.scan.data, trace=trace | True)


@needs_shared
@pytest.mark.slow
def test_the_score_of_the_metal_cases():
    assert float(re.search(r"mean ([\d.]+)", run_python(SHARED / "metal-cases/score.py"))[1]) <= 0.70


@needs_shared
@pytest.mark.parametrize(
    "name", ["clips_steel", "hip_titanium", "hips_cocr", "markers_gold", "sacrum_steel", "spine_titanium"]
)
def test_the_baselines_are_faithful(name):
    stored, scan = np.load(SHARED / f"metal-cases/{name}.npz"), read_scan(SHARED / f"metal-cases/{name}.npz")
    radon = scan.operator(512, float(stored["pixel_size"]))
    for method in "li", "nmar":
        misfit = (reduce_metal_artifacts(radon, scan, method=method).image.data - stored["reference"])[stored["region"]]
        assert 1000 / stored["water"] * np.sqrt(np.mean(misfit**2)) < 1.1 * stored[f"rmse_{method}"]


@needs_shared
@pytest.mark.parametrize("name", ["pelvis_hip", "pelvis_sacrum", "abdomen_jpeg2000"])
def test_bone_is_not_taken_for_metal(name):
    image = read_dicom(SHARED / f"data/dicom/{name}.dcm")
    scan = simulate_scan(image.hounsfield[::2, ::2], 2 * image.pixel_size[0], views=360, kilovolts=80).scan
    assert not reduce_metal_artifacts(scan, method="li").metal.any()


@pytest.mark.parametrize("method", ["nmar", "tv"])
def test_metal_inside_a_far_wider_body_gets_no_halo_and_keeps_the_level(method, recwarn):
    body = np.where(np.hypot(*(np.indices((160, 160)) - 79.5)) < 70, 0.0, -1000.0)
    case = simulate_scan(body, 2.0, [Implant("steel", 10, -20, 6)], views=240, beam="flat")
    rays = case.scan.rays
    interior = Scan(case.scan.data[:, 66:126], replace(rays, bins=60, centre=rays.axis_bin - 66), "mm")
    image = reduce_metal_artifacts(interior.operator(56, 2.0), interior, method=method).image
    x, y = image.space.meshgrid
    from_metal = np.hypot(x - 10, y + 20)
    hounsfield = 1000 * (image.data / case.water - 1)
    level = np.median(hounsfield[np.hypot(x, y) < 45])
    assert abs(level) < 60 and abs(hounsfield[(from_metal > 9) & (from_metal < 14)].mean() - level) < 30


@pytest.mark.parametrize("beam", ["parallel", "flat"])
def test_an_image_that_holds_little_but_the_implant_takes_water_from_the_body_around_it(beam):
    body = np.where(np.hypot(*(np.indices((160, 160)) - 79.5)) < 70, 0.0, -1000.0)
    case = simulate_scan(body, 2.0, [Implant("steel", 0, 0, 14)], views=240, beam=beam)
    result = reduce_metal_artifacts(case.scan.operator(32, 1.0), case.scan, method="nmar")
    assert result.parameters["water"] == pytest.approx(case.water, rel=0.1)
    assert result.metal.sum() == pytest.approx(np.pi * 14**2, rel=0.2)


def assert_only_the_nail_is_metal(image, pixel, nail):
    case = simulate_scan(image, pixel, [nail], views=240)
    result = reduce_metal_artifacts(case.scan, method="li")
    assert result.parameters["water"] == pytest.approx(case.water, rel=0.2)
    assert result.metal[case.metal > 0.9].all()
    assert scipy.ndimage.distance_transform_edt(case.metal == 0)[result.metal].max() < 3


@needs_shared
@pytest.mark.parametrize("metal", ["steel", "gold"])
@pytest.mark.parametrize("index", [0, 1, 2])
def test_real_feet_on_a_couch_are_not_metal(index, metal):
    feet = np.load(SHARED / "data/anatomy/feet_visible_female.npz")["hounsfield"][index]
    image = np.maximum(feet[::2, ::2], -1000)
    x, y = np.unravel_index(scipy.ndimage.distance_transform_edt(image > -300).argmax(), image.shape)
    assert_only_the_nail_is_metal(image, 2.0, Implant(metal, 2 * x - 255, 2 * y - 255, 6))


@pytest.mark.parametrize(
    ("air", "radius"),
    [
        (-1000, 4),
        pytest.param(-975, 4, marks=missed("an even haze of 25 HU is taken for water, and the limbs for metal")),
        pytest.param(-1000, 24, marks=missed("the nail is taken for water, and no metal is found")),
    ],
)
def test_thin_limbs_are_water_beside_a_couch_haze_and_a_nail(air, radius):
    x, y = 2.5 * (np.indices((200, 200)) - 99.5)
    image = np.where(np.hypot(x, y) < 240, air, -1000.0)
    image[(np.abs(x) < 130) & (np.abs(y + 90) < 12)] = -650
    from_middle = np.hypot(np.abs(x) - 50, y)
    image[from_middle < 34] = 20
    image[from_middle < 15] = 600
    assert_only_the_nail_is_metal(image, 2.5, Implant("steel", 50, 0, radius))


def test_noise_around_thin_fibres_is_not_water():
    fibres = np.zeros((256, 256), bool)
    fibres[tuple(np.random.default_rng(0).integers(60, 196, (2, 16)))] = True
    image = np.where(scipy.ndimage.binary_dilation(fibres, np.ones((3, 3))), 0.0, -1000.0)
    assert not reduce_metal_artifacts(simulate_scan(image, 1.0, views=180, photons=1e4).scan, method="li").metal.any()
