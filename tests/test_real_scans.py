from dataclasses import replace

import imageio.v3
import numpy as np
import pytest
import scipy.io
import scipy.ndimage

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.cli import main
from odl_tvmar.io import read_scan
from odl_tvmar.scan import Scan, ScanGeometry
from tests.helpers import ROOT, SHARED, correlation, error, needs_shared, with_misses

pytestmark = needs_shared
DATA, GEOMETRIES = SHARED / "data", ROOT / "examples/geometries"


def upright_fbp(scan, *grid):
    return FilteredBackProjection(scan.operator(*grid))(scan.data).data.T[::-1]


def only_array(name):
    return next(value for key, value in scipy.io.loadmat(DATA / "htc2022" / name).items() if not key.startswith("_"))


@pytest.mark.slow
def test_tooth_without_flags(tmp_path, capsys):
    assert main(["reconstruct", str(DATA / "tooth/tooth.h5"), "-o", str(tmp_path / "tooth.npy")]) == 0
    volume, scan = np.load(tmp_path / "tooth.npy"), read_scan(DATA / "tooth/tooth.h5")
    assert volume.shape == (2, 640, 640) and "2 slices converged" in capsys.readouterr().out
    assert scan.geometry.axis_bin == pytest.approx(296, abs=0.5)
    for index, image in enumerate(volume):
        fbp = upright_fbp(scan[index])
        assert correlation(image.T[::-1], fbp) > 0.97
        assert np.percentile(np.abs(np.diff(image)), 99.9) > 0.7 * np.percentile(np.abs(np.diff(fbp)), 99.9)


def test_htc_full_scan():
    image = upright_fbp(read_scan(DATA / "htc2022/htc2022_ta_full.mat"), 512, 0.14832)
    assert correlation(image, only_array("htc2022_ta_full_recon_fbp.mat")) >= 0.99
    assert read_scan(DATA / "htc2022/ta_subsample73.mat").geometry.shape == (61, 560)


@pytest.mark.slow
def test_htc_sixty_degrees():
    """For two binary images, the Matthews correlation is Pearson's."""
    scan, truth = (
        read_scan(DATA / "htc2022/htc2022_ta_sparse_example.mat"),
        only_array("htc2022_ta_full_recon_fbp_seg.mat"),
    )
    tv = reconstruct(scan.operator(512, 0.14832), scan, nonnegative=True, niter=100).image.data.T[::-1]
    scores = [correlation(x > otsu(x), truth) for x in (np.maximum(upright_fbp(scan, 512, 0.14832), 0), tv)]
    print("Matthews correlation: FBP {:.2f}, TV {:.2f}".format(*scores))
    assert scores[1] > max(scores[0] + 0.2, 0.7)


def otsu(image):
    ordered = np.sort(image, axis=None).astype(float)
    below = np.arange(1, ordered.size)
    spread = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (ordered.size - below))
    return ordered[np.argmax(spread)]


@pytest.mark.slow
def test_aapm_test_scan():
    image = upright_fbp(read_scan(DATA / "aapm/out.prep", GEOMETRIES / "aapm.toml"), 512, 400 / 512)
    reference = np.fromfile(DATA / "aapm/out_512x512x1.raw", "<f4").reshape(512, 512)
    assert correlation(image, reference) >= 0.99
    assert image[reference > -500].mean() == pytest.approx(
        0.02 * (1 + reference[reference > -500].mean() / 1000), rel=0.03
    )


@pytest.mark.slow
def test_aapm_training_scan_loses_its_streaks():
    scan = read_scan(next(DATA.glob("aapm/training*")), GEOMETRIES / "aapm.toml", bin_step=2, view_step=2)
    result, fbp = reduce_metal_artifacts(scan.operator(256, 400 / 256), scan), upright_fbp(scan, 256, 400 / 256)
    image, water = result.image.data.T[::-1], result.parameters["water"]
    soft = abs(image - water) < 0.15 * water
    assert 2 <= result.metal.sum() < 50
    assert (
        np.abs(np.diff(image))[soft[:, 1:] & soft[:, :-1]].mean()
        < 0.6 * np.abs(np.diff(fbp))[soft[:, 1:] & soft[:, :-1]].mean()
    )


@pytest.mark.parametrize("step", [1, 4])
def test_walnut(step):
    whole = read_scan(DATA / "walnut/walnut_sinogram.png", GEOMETRIES / "walnut.toml")
    scan = Scan(whole.data[::step], ScanGeometry(**{**vars(whole.geometry), "angles": whole.geometry.angles[::step]}))
    reference, grid = imageio.v3.imread(DATA / "walnut/walnut.png")[::-1], (328, 42.09 / 328)
    tv = reconstruct(scan.operator(*grid), scan, niter=80).image.data.T[::-1]
    scores = correlation(upright_fbp(scan, *grid), reference), correlation(tv, reference)
    print("{} views: FBP {:.3f}, TV {:.3f}".format(120 // step, *scores))
    assert scores[1] > max(scores[0], 0.9)


def test_diamond_files(capsys):
    scan = read_scan(DATA / "nexus/k11_diad/k11-18014.nxs")
    assert scan.data.shape == (22, 3001, 26) and np.ptp(scan.geometry.angles) == pytest.approx(np.pi, rel=1e-3)
    assert main(["info", str(DATA / "nexus/24888.nxs")]) == 1 and "pco1-24888.hdf" in capsys.readouterr().err


def test_the_wire_from_its_own_flat_dark_and_angles():
    scan = read_scan(DATA / "wire", slices="80")
    assert scan.geometry.axis_bin == pytest.approx(86, abs=0.5) and len(scan.geometry.angles) == 91
    ours, nmar = (reduce_metal_artifacts(scan, method=name) for name in ("tv", "nmar"))
    water, distance = ours.parameters["water"], scipy.ndimage.distance_transform_edt(~ours.metal)
    rod = (distance > 8) & (distance < 20)
    shading = [scipy.ndimage.gaussian_filter(result.image.data, 2)[rod].std() / water for result in (ours, nmar)]
    assert 250 < ours.metal.sum() < 350 and shading[0] < min(shading[1], 0.05)


@pytest.mark.slow
def test_xcist_titanium_against_the_scan_without_it():
    scan, plain = (
        read_scan(DATA / f"xcist/{name}.raw", GEOMETRIES / "aapm.toml", bin_step=2, view_step=2)
        for name in ("titanium", "without_metal")
    )
    radon = scan.operator(256, 400 / 256)
    truth = FilteredBackProjection(radon)(plain.data).data
    ours, nmar = (reduce_metal_artifacts(radon, scan, method=name) for name in ("tv", "nmar"))
    body = (truth > 0.01) & ~scipy.ndimage.binary_dilation(ours.metal, iterations=2)
    wrong = [
        scipy.ndimage.gaussian_filter((result.image.data - truth) * body, 1)[body].std() for result in (ours, nmar)
    ]
    assert wrong[0] < 0.9 * wrong[1]


@pytest.mark.slow
def test_the_cone_walnut_from_sixty_views():
    scan = read_scan(DATA / "cone-walnut/walnut_cone.npz", binning=2)
    radon, data = scan.operator(), scan.projections()
    few = RadonTransform(radon.domain, scan.cone.to_odl(len(scan), replace(scan.rays, angles=scan.rays.angles[::4])))
    reference = FilteredBackProjection(radon)(data)
    errors = (
        error(reconstruct(few, data[::4]).image, reference),
        error(FilteredBackProjection(few)(data[::4]), reference),
    )
    print("TV {:.3f}, FDK {:.3f}".format(*errors))
    assert errors[0] <= 0.6 * errors[1]


@pytest.fixture(scope="module")
def cylinder():
    geometry = {"beam": "cone", "source_origin": 308.7, "source_detector": 457.7, "bin_width": 0.37}
    return read_scan(DATA / "cone-cylinder/projections", binning=3, **geometry)


@pytest.mark.slow
@pytest.mark.parametrize("offset", with_misses([2, 3], {3: "it is found 2.0 bins off the middle"}))
def test_the_cylinders_axis(cylinder, offset):
    assert 3 * (cylinder.rays.axis_bin + 0.5) - 175 == pytest.approx(offset, abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_the_cylinders_two_beads_from_its_raw_pictures(cylinder):
    assert "horizontally" in " ".join(cylinder.notes) and "other way" in " ".join(cylinder.notes)
    result = reduce_metal_artifacts(cylinder, niter=8)
    metal = result.metal
    assert result.parameters["prior"] is None
    assert scipy.ndimage.label(scipy.ndimage.binary_dilation(metal, iterations=2))[1] == 2 and metal.sum() < 100


AAPM = {"geometry_file": GEOMETRIES / "aapm.toml"}
DRIFTING = "walnut/walnut_sinogram.png"
GOOD = {
    "tooth/tooth.h5": {"slices": "1"},
    DRIFTING: {"geometry_file": GEOMETRIES / "walnut.toml"},
    "wire": {"slices": "100"},
    "nexus/k11_diad/k11-18014.nxs": {"slices": "10"},
    **{f"htc2022/{name}.mat": {} for name in ("htc2022_ta_full", "htc2022_ta_sparse_example", "ta_subsample73")},
    **dict.fromkeys(["aapm/out.prep", "aapm/training_body_metalart_sino11001_900x1000.raw"], AAPM),
    **dict.fromkeys(["xcist/titanium.raw", "xcist/without_metal.raw"], AAPM),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", GOOD)
def test_no_good_scan_draws_a_warning(name):
    scan = read_scan(DATA / name, **GOOD[name])
    assert "wrong" not in str(reconstruct(scan, extend=True, niter=100))
    repairs = [note for note in scan.notes if "turns this off" in note]
    assert ["unsteady beam" in note for note in repairs] == ([True] if name == DRIFTING else [])


def test_the_walnuts_beam_drifts_and_is_evened_out():
    raw, mended = (read_scan(DATA / DRIFTING, mend=how, **GOOD[DRIFTING]).data for how in ("none", "all"))
    assert np.corrcoef(raw[:, :8].mean(axis=1), raw[:, -8:].mean(axis=1))[0, 1] > 0.95
    air = np.r_[16:22, -22:-16]  # Nearer the middle than the bins from which the drift is read.
    assert mended[:, air].mean(axis=1).std() < 0.25 * raw[:, air].mean(axis=1).std()
