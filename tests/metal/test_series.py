"""A series as a volume, the scan's own correction of the method, and the uncertainty."""

import distributed
import nibabel
import numpy as np
import pytest
import scipy.ndimage

from odl_tvmar.cli import main
from odl_tvmar.io.readers.volumes import read_volume
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.metal.flattening import remaining_streaks
from odl_tvmar.metal.learned.method import Correction
from odl_tvmar.metal.learned.networks import Networks
from odl_tvmar.metal.learned.series import LearnedSeries, Slice, _flicker
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from odl_tvmar.volume import reconstruct_volume
from tests.helpers import run_python
from tests.metal.images import clipped_fbp

SIZE, PIXEL = 160, 2.4
X, Y = (np.indices((SIZE, SIZE)) - (SIZE - 1) / 2) * PIXEL


def imaged(implants, seed=0):
    case = simulate_scan(pelvis(SIZE), PIXEL, implants, views=240, photons=3e6, seed=seed)
    return clipped_fbp(case.scan.operator(), case.scan.data, case.water), 1000 * (case.reference / case.water - 1)


@pytest.fixture(scope="module")
def volume():
    """A slice without metal, and five through two stems that widen."""
    slices = [imaged([Implant("steel", x, 4, 7 + 0.3 * n) for x in (-92, 92)], n) for n in range(5)]
    return np.stack([slices[0][1], *(image for image, _ in slices)], axis=-1).astype("float32")


@pytest.fixture
def stored(volume, tmp_path):
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([PIXEL, PIXEL, 1, 1])), tmp_path / "in.nii")
    return tmp_path / "in.nii"


def test_a_band_through_two_rods_is_found_and_a_spot_is_not():
    metal = np.hypot(np.abs(X) - 60, Y) < 9
    body = np.where(np.hypot(X, Y) < 170, np.random.default_rng(0).normal(0, 0.005, X.shape), -1)
    spot = np.hypot(X + 20, Y - 50) < 6
    # Where a ray crosses both rods, the scanner errs: that draws a band along their line.
    radon = simulate_scan(pelvis(SIZE), PIXEL, [], views=240).scan.operator()
    paths = [radon((metal & (side * X > 0)).astype("float32")).data for side in (-1, 1)]
    band = radon.inverse()(paths[0] * paths[1]).data
    between = (np.abs(X) < 40) & (np.abs(Y) < 6)
    band *= 0.06 / band[between].mean()
    left = band - remaining_streaks(body + band + 0.04 * spot, metal)
    assert abs(left[between].mean()) < 0.012 and left[spot].mean() > -0.2 * 0.04


@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_a_band_that_was_clipped_to_black_leaves_no_bridge():
    x, y = np.indices((384, 384)) - 191.5
    rods = [Implant("steel", side * 40, 10, 8) for side in (-1, 1)]
    case = simulate_scan(np.where(np.hypot(x, y) < 150, 0, -1000), 1.0, rods, views=540, flaws=["scatter"], seed=5)
    before = clipped_fbp(case.scan.operator(), case.scan.data, case.water)
    line, flanks = ((np.abs(x) < 27) & (np.abs(np.abs(y - 10) - away) < 5) for away in (0, 22))
    assert np.mean(before[line] == -1024) > 0.2
    after = reduce_image_artifacts(before, 1.0).image.data
    assert abs(after[line].mean() - after[flanks].mean()) < 12


@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_no_bone_is_drawn_between_rods_that_starve_the_beam():
    x, y = np.indices((384, 384)) - 191.5
    rods = [Implant("steel", side * 48, 10, 10.5) for side in (-1, 1)]
    case = simulate_scan(np.where(np.hypot(x, y) < 160, 0, -1000), 1.0, rods, views=540, seed=5)
    after = reduce_image_artifacts(clipped_fbp(case.scan.operator(), case.scan.data, case.water), 1.0).image.data
    assert scipy.ndimage.gaussian_filter(after, 2)[(np.abs(x) < 25) & (np.abs(y - 10) < 5)].max() < 150
    assert after[case.metal == 1].min() > 2000


def test_a_fan_of_streaks_is_found_and_a_spot_in_it_stays():
    metal = np.hypot(X - 92, Y - 4) < 12
    body = pelvis(SIZE) / 1000 + np.random.default_rng(0).normal(0, 0.005, X.shape)
    radon = simulate_scan(pelvis(SIZE), PIXEL, [], views=240).scan.operator()
    by_view = scipy.ndimage.gaussian_filter1d(np.random.default_rng(1).normal(size=(240, 1)), 2, axis=0)
    fan = radon.inverse()(by_view * radon(metal.astype("float32")).data).data
    away = np.hypot(X - 92, Y - 4)
    soft = scipy.ndimage.binary_erosion(np.abs(body) < 0.2) & (away > 20) & (away < 90)
    fan *= 0.04 / fan[soft].std()
    found = remaining_streaks(body + fan, metal)
    assert (fan - found)[soft].std() < 0.5 * 0.04
    spot = np.hypot(X - 92, Y - 44) < 4
    assert soft[spot].all()
    assert (remaining_streaks(body + fan + 0.04 * spot, metal) - found)[spot].mean() < 0.1 * 0.04


def test_anatomy_without_streaks_is_hardly_flattened():
    body = pelvis(SIZE) / 1000 + np.random.default_rng(0).normal(0, 0.01, X.shape)
    assert remaining_streaks(body, np.hypot(X - 92, Y - 4) < 10)[body > -0.5].std() < 0.005


def test_neighbours_differ_less_than_when_each_is_treated_alone(volume):
    together = reduce_image_artifacts(volume, PIXEL)
    alone = np.stack([reduce_image_artifacts(volume[..., n], PIXEL).image.data for n in range(6)], axis=-1)
    tissue = ~scipy.ndimage.binary_dilation(together.metal.any(axis=2), iterations=2)
    flicker = [np.diff(each[tissue][:, 1:], 2).std() for each in (together.image.data, alone)]
    assert flicker[0] < flicker[1]
    np.testing.assert_array_equal(together.image.data[..., 0], volume[..., 0])


def test_fine_streaks_that_were_taken_out_do_not_hide_broad_flicker():
    streaks = np.random.default_rng(0).normal(0, 300, (3, 96, 96))
    glow = 100 * np.exp(-np.sum((np.indices((96, 96)) - 48) ** 2, axis=0) / 300)
    nothing = np.zeros((96, 96), bool)
    own, *others = (Correction(before, glow * (n == 0), nothing, nothing, 0 * glow) for n, before in enumerate(streaks))
    assert _flicker(own, others)[48, 48] > 0.6 * (glow - glow / 3)[48, 48]


def test_a_spot_in_one_slice_is_not_averaged_away(volume):
    spot = np.hypot(X - 40, Y + 30) < 7
    marked = volume.copy()
    marked[spot, 3] += 60
    change = (reduce_image_artifacts(marked, PIXEL).image - reduce_image_artifacts(volume, PIXEL).image).data[spot]
    with_it, without = (reduce_image_artifacts(each[..., 3], PIXEL).image.data for each in (marked, volume))
    assert change[:, 3].mean() > 0.95 * (with_it - without)[spot].mean() > 0
    assert np.abs(change[:, [2, 4]].mean(axis=0)).max() < 0.1 * 60


def test_a_slice_needs_only_its_neighbours_and_does_without_a_damaged_one(volume):
    asked = []

    def read(index):
        asked.append(index)
        if index == 501:
            raise ValueError("damaged")
        return Slice(np.ascontiguousarray(volume[..., 1 + index % 5]))

    assert LearnedSeries(read, 1000, Networks()).corrected(500).metal.any()
    assert min(asked) >= 497 and max(asked) <= 503


@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.slow
def test_threads_resuming_and_a_cluster_give_the_functions_volume(volume, stored, tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(stored, tmp_path / "a.nii", progress=interrupt)
    assert reconstruct_volume(stored, tmp_path / "a.nii").resumed >= 3
    with distributed.Client(n_workers=1, processes=False, dashboard_address=None, set_as_default=False) as client:
        reconstruct_volume(stored, tmp_path / "b.nii", scheduler=client)
    resumed, remote = (nibabel.load(tmp_path / name).get_fdata() for name in ("a.nii", "b.nii"))
    np.testing.assert_allclose(resumed, remote, atol=0.5)
    slices = read_volume(stored)
    expected = reduce_image_artifacts(np.stack([slices.image(n) for n in range(6)], axis=-1), PIXEL).image.data
    np.testing.assert_allclose(read_volume(tmp_path / "a.nii").image(3), expected[..., 3], atol=0.5)


def test_the_uncertainty_holds_the_errors_and_is_zero_where_nothing_changed():
    before, truth = imaged([Implant("steel", -92, 4, 9), Implant("titanium", 92, 4, 12)])
    result = reduce_image_artifacts(before, PIXEL)
    np.testing.assert_array_equal(result.uncertainty == 0, result.image.data == before.astype("float32"))
    away = scipy.ndimage.distance_transform_edt(~result.metal) * PIXEL
    judged = (away > 2 * PIXEL) & (away < 60) & (truth > -500)
    wrong = scipy.ndimage.gaussian_filter((result.image.data - truth) * ~result.metal, 1)[judged]
    deviation = result.uncertainty[judged]
    assert np.mean(np.abs(wrong) < 2 * deviation) > 0.85
    assert np.sum(wrong[deviation > np.percentile(deviation, 90)] ** 2) > 0.45 * np.sum(wrong**2)
    assert reduce_image_artifacts(before, PIXEL, method="li").uncertainty is None


@pytest.mark.parametrize("slices", [":", "3"])
def test_the_command_saves_the_uncertainty_over_its_output(stored, tmp_path, capsys, slices):
    command = ["mar", str(stored), "-o", str(tmp_path / "out.nii"), "--no-figure", "--slices", slices]
    assert main([*command, "--save-uncertainty", str(tmp_path / "sigma.nii.gz")]) == 0
    after, sigma = (nibabel.load(tmp_path / name) for name in ("out.nii", "sigma.nii.gz"))
    before = nibabel.load(stored).get_fdata()[..., slice(None) if slices == ":" else slice(3, 4)]
    np.testing.assert_array_equal(sigma.affine, after.affine)
    np.testing.assert_array_equal(sigma.get_fdata() > 0, after.get_fdata() != before)
    assert main([*command, "--method", "nmar", "--save-uncertainty", str(tmp_path / "other.nii")]) == 1
    assert main([*command, "--save-uncertainty", str(stored)]) == 1
    assert "learned only" in capsys.readouterr().err


def test_a_warning_names_the_slices_not_to_trust(volume, tmp_path, capsys):
    gold = imaged([Implant("gold", x, y, 8) for x, y in [(-25, 0), (25, 3), (0, 30)]])[0]
    mixed = np.stack([volume[..., 0], gold, gold, volume[..., 0]], axis=-1).astype("float32")
    with pytest.warns(UserWarning, match="do not trust slices 1 to 2"):
        reduce_image_artifacts(mixed, PIXEL)
    nibabel.save(nibabel.Nifti1Image(mixed, np.diag([PIXEL, PIXEL, 1, 1])), tmp_path / "in.nii")
    assert main(["mar", str(tmp_path / "in.nii"), "-o", str(tmp_path / "out.nii"), "--no-figure"]) == 0
    assert "do not trust slices 1 to 2" in capsys.readouterr().err


WATCHING = """
import os, sys
import numpy as np
class Watch:
    def find_spec(self, name, *_):
        if name == "onnxruntime":
            print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
            os._exit(0)
sys.meta_path.insert(0, Watch())
from odl_tvmar.metal import reduce_image_artifacts
reduce_image_artifacts(np.pad([[3000.0]], 20, constant_values=-1000))
"""


def test_telemetry_is_off_before_onnxruntime_is_loaded():
    assert run_python("-c", WATCHING, ORT_DISABLE_TELEMETRY="0").strip() == "1"


@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_neighbours_far_away_leave_a_slice_as_it_is_alone(volume):
    """In thick slices, the anatomy changes more from one to the next than any correction does."""
    own = volume[..., 3]
    others = [np.roll(own, shift, (0, 1)) for shift in ((6, 4), (-5, 7))]
    together = reduce_image_artifacts(np.stack([others[0], own, others[1]], axis=-1), PIXEL).image.data[..., 1]
    alone = reduce_image_artifacts(own, PIXEL).image.data
    assert np.std(together - alone) < 0.02 * np.std(alone - own)
