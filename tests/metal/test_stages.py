"""Each stage of the default methods on its own, and the whole on scans with the flaws of real ones."""

import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import scipy.ndimage

from odl_tvmar import reduce_metal_artifacts
from odl_tvmar.io import read_scan
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.metal.case import Case
from odl_tvmar.metal.from_images.clipped import find_metal
from odl_tvmar.metal.from_images.streaks import fitted_streaks
from odl_tvmar.metal.from_sinograms.hardening import MetalModel
from odl_tvmar.metal.from_sinograms.scatter import remove_scatter
from odl_tvmar.metal.from_sinograms.trace import Trace
from odl_tvmar.metal.from_sinograms.trust import TraceTrust, drift_reach
from odl_tvmar.metal.holes import Floor
from odl_tvmar.metal.scanner import Scanner, dilate
from odl_tvmar.metal.settings import Settings
from odl_tvmar.metal.tissue import Tissue
from odl_tvmar.reconstruction.noise import fit_noise
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation import Implant, pelvis, place_hardware, simulate_scan
from odl_tvmar.simulation.flaws import FLAWS
from tests.helpers import ROOT, SHARED, error, missed, needs_shared
from tests.metal.images import clipped_fbp, detail_and_error

BODY, PIXEL = pelvis(160), 2.4
STEMS = [Implant("steel", -92, 4, 13, 8, 30, "stem"), Implant("titanium", 92, 4, 15)]


def simulated(implants=STEMS, **options):
    return simulate_scan(BODY, PIXEL, implants, **{"views": 240, **options})


def printed_by(script):
    """The shared scripts exit with 1 while a target is missed; these tests guard what has been reached."""
    return subprocess.run([sys.executable, SHARED / script], capture_output=True, text=True, timeout=1500).stdout


def located(simulation):
    scanner, metal, data = Scanner(simulation.scan.operator()), simulation.metal > 0.1, simulation.scan.data
    trace = scanner.trace_of(dilate(metal, 1))
    return Case(scanner, data, np.ones_like(data), scanner.invert(data), simulation.water, metal, trace, False)


@pytest.fixture(scope="module")
def clean():
    return located(simulated())


def test_scatter_is_found_where_there_is_some(clean):
    flawed, beside = located(simulated(flaws=["scatter"])), ~clean.trace
    found = remove_scatter(flawed, fit_noise(flawed.sinogram, beside)).sinogram
    before, after = (scipy.ndimage.gaussian_filter((x - clean.sinogram) * beside, 2) for x in (flawed.sinogram, found))
    assert np.linalg.norm(after) < 0.4 * np.linalg.norm(before)
    assert abs(remove_scatter(clean, fit_noise(clean.sinogram, beside)).sinogram - clean.sinogram)[beside].max() < 0.02


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("seed", [511, 546])
def test_a_table_that_runs_off_the_detector_does_not_pass_for_scatter(seed):
    scans = runpy.run_path(str(ROOT / "examples/benchmarks/random_scans.py"))
    name, case = scans["random_scan"](scans["read_slices"](SHARED / "data/chest/chest.npz"), seed, shrink=2)
    result = reduce_metal_artifacts(case.scan, niter=4)
    removed = re.search(r"scatter was removed: (\d+)%", str(result))
    assert "scatter" not in name and result.parameters["extend"] > 0
    assert removed is None or int(removed[1]) < 10


def test_the_drift_takes_more_where_the_views_disagree():
    misfit = np.random.default_rng(0).normal(0, 0.01, (200, 200))
    misfit[:60] += 0.1 * np.sin(np.arange(200) / 8)
    reach = drift_reach(misfit, np.ones(misfit.shape, bool), 0.01)
    assert reach[:50].max() < 1.5 and np.median(reach[80:]) > 5


def test_the_metal_model_explains_a_hardened_shadow(clean):
    scanner, support = clean.scanner, dilate(clean.metal, 1)
    path, tissue = scanner.project(0.2 * clean.metal), clean.nmar_projection
    shadow = 4 * np.log1p(path / 4)
    model, trace = MetalModel(scanner, support, Trace(clean.trace), 1.0), clean.trace
    found = model.explain(shadow[trace], tissue[trace], scanner.invert(shadow)[model.box], np.ones_like(path[trace]))
    assert error(found, shadow[trace]) < 0.01


def test_a_trace_works_on_its_rays_as_on_a_whole_sinogram():
    random = np.random.default_rng(0)
    mask = (random.random((19, 12, 7)) > 0.6) & (np.arange(19) != 4)[:, None, None]
    trace, values = Trace(mask), random.random(mask.shape, np.float32) * mask
    total, count = (scipy.ndimage.gaussian_filter(np.float32(a), (2, 1, 1), radius=(7, 4, 4)) for a in (values, mask))
    assert error(trace.smoothed(values[mask], (2, 1)), (total / count)[mask]) < 1e-5
    assert error(trace.within_views(lambda views: views.cumsum(axis=1), values[mask]), values.cumsum(1)[mask]) < 1e-6
    sums = np.broadcast_to(values.sum(axis=(1, 2), keepdims=True), mask.shape)
    assert error(trace.by_ray(trace.sum_by_view(values[mask])), sums[mask]) < 1e-6


def test_starved_rays_are_only_bounded_and_misfits_cost_trust(clean):
    noise = fit_noise(clean.sinogram, ~clean.trace)
    trust, nothing = TraceTrust(clean, noise, remove_scatter(clean, noise)), np.zeros(clean.trace.sum())
    explained, unexplained = trust.weights(nothing, nothing), trust.weights(nothing + 0.5, nothing)
    assert trust.starved.any() and not explained[trust.starved].any()
    assert explained.max() > 0.9 and not unexplained.any()
    bounded = trust.bounds(np.maximum(clean.sinogram - clean.nmar_projection, 0)[clean.trace])[0]
    starved = np.flatnonzero(clean.trace)[trust.starved]
    assert np.isin(starved, bounded).mean() > 0.9 and np.isin(bounded, starved).all()


def test_the_floor_fills_a_new_hole_but_not_fat_or_known_gas():
    safe, metal = np.ones((40, 40)), np.zeros((40, 40), bool)
    safe[30:34, 30:34] = 0
    image = safe.copy()
    image[5:8, 5:8], image[15:18, 5:8], image[29:35, 29:35] = 0.3, 0.9, 0
    assert np.argwhere(Floor(safe, metal, 1.0).depth(image) > 0).tolist() == np.argwhere(image == 0.3).tolist()


def test_fitted_streaks_remove_hardening_and_leave_the_bone(clean):
    scanner, metal, density = clean.scanner, clean.metal, np.maximum(1 + BODY / 1000, 0)
    streaks = scanner.invert(-0.04 * scanner.project(metal) ** 2)
    found = fitted_streaks(scanner, density + streaks, metal, ~metal)
    outside = ~dilate(metal, 2)
    assert error(found[outside], streaks[outside]) < 0.35


@pytest.mark.parametrize(
    "options",
    [{"flaws": [name]} for name in FLAWS] + [{"flaws": list(FLAWS), "beam": "curved", "views": 360}],
    ids=[*FLAWS, "all in a fan"],
)
@pytest.mark.slow
def test_flawed_scans_come_out_no_worse_than_nmar_and_without_holes(options):
    case = simulated(**options)
    ours, nmar = (reduce_metal_artifacts(case.scan, method=name) for name in ("tv", "nmar"))
    assert case.error(ours.image) < 0.95 * case.error(nmar.image) and ours.stop_reason == "completed"
    near = dilate(case.metal > 0, 8) & ~dilate(case.metal > 0, 1.5)
    assert (
        ours.image.data[near].min() > min(nmar.image.data[near].min(), case.reference[near].min()) - 0.15 * case.water
    )
    removed = re.search(r"scatter was removed: (\d+)%", str(ours))
    assert (removed is not None and int(removed[1]) >= 8) == ("scatter" in options["flaws"])


@pytest.mark.parametrize("beam", ["parallel", "flat"])
def test_an_offset_detector_invents_no_metal(beam):
    distances = (0, 0) if beam == "parallel" else (700, 700)
    case = simulated(geometry=ScanGeometry(np.arange(400) * np.pi / 200, 110, PIXEL, 92.2, beam, *distances))
    ours, nmar = (reduce_metal_artifacts(case.scan, method=name) for name in ("tv", "nmar"))
    assert not (ours.metal & ~dilate(case.metal > 0, 1.5)).any()
    assert case.error(ours.image) < case.error(nmar.image) < 70


def test_uneven_angles():
    angles = np.sort(np.random.default_rng(0).uniform(0, np.pi, 400))
    case = simulated(geometry=ScanGeometry(angles, 230, PIXEL))
    ours, nmar = (
        reduce_metal_artifacts(Scan(case.scan.data, case.scan.geometry, size=160, pixel_size=PIXEL), method=m)
        for m in ("tv", "nmar")
    )
    assert case.error(ours.image) < case.error(nmar.image)


@pytest.mark.parametrize(
    ("kind", "most"),
    [
        *((kind, 0.85) for kind in ["stems", "cup", "screws", "fillings"]),
        ("clips", 0.995),
        pytest.param("clips", 0.85, marks=missed("0.99")),
    ],
)
def test_an_image_gets_better_and_keeps_its_bright_pixels(kind, most):
    case = simulated(place_hardware(kind, BODY, PIXEL, seed=1), photons=1e7)
    before = clipped_fbp(case.scan.operator(), case.scan.data, case.water)
    result = reduce_image_artifacts(before, PIXEL, method="tv")
    reference = 1000 * (case.reference / case.water - 1)
    near = dilate(case.metal > 0, 10) & ~dilate(case.metal > 0, 2)
    assert np.linalg.norm((result.image.data - reference)[near]) < most * np.linalg.norm((before - reference)[near])
    replaced = (before >= 2800) & (result.image.data != before)
    assert not (replaced & ~find_metal(before)[1]).any() and replaced.any() == ("were replaced" in str(result))


@pytest.mark.parametrize(("metal", "is_swamped"), [("gold", True), ("titanium", False)])
@pytest.mark.parametrize("choice", ["automatic", "threshold", "mask"])
def test_clipped_streaks_that_hide_the_anatomy_get_a_warning(metal, is_swamped, choice, recwarn):
    case = simulate_scan(
        pelvis(256), 0.75, [Implant(metal, x, y, 3) for x, y in [(-12, 0), (12, 3), (0, 15)]], views=360
    )
    options = {"automatic": {}, "threshold": {"threshold": 2800}, "mask": {"metal": case.metal > 0.5}}[choice]
    before = clipped_fbp(case.scan.operator(), case.scan.data, case.water)
    result = reduce_image_artifacts(before, 0.75, niter=2, **options)
    assert ("were replaced" in str(result)) == (is_swamped and choice != "threshold")
    assert any("may be wrong" in str(warning.message) for warning in recwarn) == is_swamped
    assert ("may be wrong" in str(result)) == is_swamped


def test_a_spot_that_the_image_lacks_is_given_back_from_the_rays_beside_the_metal():
    simulation = simulated()
    case = located(simulation)
    x, y = np.mgrid[:160, :160]
    distance = np.hypot(x - 100, y - 100)
    contrast = 0.04 * case.water
    data = case.scanner.project(simulation.reference + contrast * (distance < 4))
    data[case.trace] += 5
    lost = Tissue(case, data, simulation.reference, fit_noise(data, ~case.trace), Settings()).lost_contrast()
    assert 0.8 < lost[distance < 2].mean() / contrast < 1.1
    assert np.abs(lost[(distance > 12) & (distance < 30)]).max() < 0.25 * contrast


def test_an_image_without_streaks_stays_nearly_as_it_is():
    x, y = np.mgrid[:160, :160]
    before = np.where(np.hypot(x - 108, y - 84) < 14, -900, BODY) + np.random.default_rng(0).normal(0, 10, BODY.shape)
    before[np.hypot(x - 118, y - 74) < 6] = 3071
    result, near = reduce_image_artifacts(before, PIXEL, method="tv"), np.hypot(x - 118, y - 74) < 16
    assert (result.image.data - before)[near].std() < 25 and "hard to tell" in str(result)


@needs_shared
def test_the_bone_around_screws_is_kept():
    case = np.load(SHARED / "image-cases/screws.npz")
    before = case["hounsfield"].astype("float32")
    after = reduce_image_artifacts(before, float(case["pixel_size"]), method="tv").image.data
    detail, wrong = detail_and_error(before, after, case["reference"].astype("float32"), case["metal"])
    assert detail >= 0.75 and wrong <= 0.6


@needs_shared
@pytest.mark.slow
def test_the_score_of_the_flawed_cases():
    mean, worst = re.search(r"body mean ([\d.]+), worst ([\d.]+)", printed_by("metal-cases/imperfect.py")).groups()
    assert float(mean) <= 0.68 and float(worst) <= 0.92


@needs_shared
@pytest.mark.slow
def test_the_score_of_the_image_with_screws():
    detail, wrong = re.search(r"(\d+)% .* ([\d.]+) of", printed_by("image-cases/score.py")).groups()
    assert int(detail) >= 80 and float(wrong) <= 0.46


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "tv"])
def test_the_clipped_cases_beat_the_first_release_and_their_input(method):
    first_release, errors = 68.8, []
    for path in sorted(SHARED.glob("metal-cases/*.npz")):
        case, scan = np.load(path), read_scan(path)
        pixel, water = float(case["pixel_size"]), case["water"]
        before = clipped_fbp(scan.operator(512, pixel), scan.data, water)
        truth = 1000 * (case["reference"] / water - 1)
        after = reduce_image_artifacts(before, pixel, method=method).image.data
        near = case["region"] & (pixel * scipy.ndimage.distance_transform_edt(case["metal"] == 0) < 20)
        assert np.linalg.norm((after - truth)[near]) < np.linalg.norm((before - truth)[near])
        errors.append(np.sqrt(np.mean((after - truth)[case["region"]] ** 2)))
    assert len(errors) == 6 and np.mean(errors) <= first_release
