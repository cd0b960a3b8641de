import runpy

import numpy as np
import odl
import pytest
import scipy.ndimage
import scipy.sparse
from odl.applications import tomo

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct
from odl_tvmar.operators import MatrixTransform
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation import pelvis
from tests.helpers import ROOT, SHARED, error, fan, needs_astra, needs_shared, noise, parallel, plain_matrix, square

SPACE = square(48)
RADON = RadonTransform(SPACE, parallel(40, 72))
PHANTOM = odl.phantom.shepp_logan(SPACE, modified=True)
DATA = (RADON(PHANTOM) + 0.01 * noise(RADON.range)).data


@pytest.mark.parametrize(
    "geometry", [parallel(40, 72), fan(60, 72), fan(60, 72, True)], ids=["parallel", "flat", "curved"]
)
def test_beats_fbp_and_says_what_it_did(geometry):
    radon = RadonTransform(SPACE, geometry)
    data = radon(PHANTOM) + 0.01 * noise(radon.range)
    result = reconstruct(radon, data)
    assert error(result.image, PHANTOM) < 0.5 * error(FilteredBackProjection(radon)(data), PHANTOM)
    assert result.stop_reason == "converged" and result.image in SPACE
    assert result.parameters["noise"] == pytest.approx(0.01, rel=0.4)
    assert f"{result.niter} iterations: converged" in str(result) and "lam" in str(result)


@pytest.mark.parametrize(("half", "scale"), [(24.0, 1.0), (24.024, 1.0), (1e-3, 1e4), (5e3, 1e-5)])
@pytest.mark.parametrize("options", [{}, {"nonnegative": True, "regularizer": "tgv", "strength": 2}])
def test_automatic_choices_do_not_depend_on_units(half, scale, options):
    expected = reconstruct(RADON, DATA, niter=60, **options)
    result = reconstruct(
        RadonTransform(square(48, half), parallel(40, 72, 1.5 * half)), DATA * scale, niter=60, **options
    )
    assert error(result.image.data * half / scale, expected.image) < 1e-3
    assert abs(result.niter - expected.niter) <= 2


def test_automatic_lam_does_not_depend_on_the_weights_scale():
    assert error(reconstruct(RADON, DATA, weights=1e4).image, reconstruct(RADON, DATA).image) < 1e-3


@pytest.mark.parametrize(("views", "level"), [(20, 0.003), (60, 0.01), (180, 0.04)])
def test_automatic_lam_is_near_the_best(views, level):
    radon = RadonTransform(SPACE, parallel(views, 72))
    data = radon(PHANTOM) + level * noise(radon.range)
    errors = [error(reconstruct(radon, data, strength=2.0**k).image, PHANTOM) for k in range(-2, 3)]
    assert 20 * np.log10(errors[2] / min(errors)) < 1.5


@needs_shared
@pytest.mark.parametrize(("name", "most"), [("noisy", 40), ("capped", 90)])
def test_solver_cases(name, most):
    case, errors = np.load(SHARED / f"solver-cases/{name}.npz"), []
    radon, minimiser = (
        RadonTransform(square(256, 128), parallel(180, 368, 184), interpolation="pixel"),
        case["minimiser"],
    )
    model = {key: case[key] for key in ("lam", "trace", "bound")}
    result = reconstruct(radon, case["sinogram"], callback=lambda x: errors.append(error(x, minimiser)), **model)
    assert max(errors[most - 1 :] or errors[-1:]) < 0.01
    assert result.stop_reason == "converged"


@needs_astra
def test_runs_on_astra_and_on_a_sparse_matrix():
    expected = reconstruct(RADON, DATA, lam=1e-3, niter=30, tol=0).image
    matrix = scipy.sparse.csr_array(plain_matrix(SPACE, RADON.geometry, "joseph"))
    for operator in (
        tomo.RayTransform(SPACE, RADON.geometry, impl="astra_cpu"),
        MatrixTransform(matrix, SPACE, RADON.range),
    ):
        assert error(reconstruct(operator, DATA, lam=1e-3, niter=30, tol=0).image, expected) < 1e-3


@pytest.mark.parametrize("solver", ["pdrq1", "pdrq3", "admm"])
def test_two_stacked_halves_equal_the_whole(solver):
    angles = RADON.geometry.angles
    halves = odl.BroadcastOperator(*(RadonTransform(SPACE, parallel(part, 72)) for part in (angles[:20], angles[20:])))
    trace, options = DATA > 0.45, {"lam": 1e-3, "bound": 0.45, "solver": solver, "tol": 1e-3}
    stacked = reconstruct(halves, [DATA[:20], DATA[20:]], trace=[trace[:20], trace[20:]], **options)
    assert error(stacked.image, reconstruct(RADON, DATA, trace=trace, **options).image) < 5e-3


def test_takes_any_linear_operator():
    signal = np.repeat([0.0, 1, 3, 1], 25)
    noisy = signal + 0.2 * noise(odl.rn(100)).data
    assert error(reconstruct(odl.IdentityOperator(odl.rn(100)), noisy, lam=0.5).image, signal) < 0.5 * error(
        noisy, signal
    )


@pytest.mark.parametrize("dtype", ["float64", "uint16", ">f4"])
@pytest.mark.parametrize("layout", [np.asfortranarray, np.transpose, lambda a: a.repeat(2, axis=1)[:, ::2]])
def test_any_array_gives_the_same_image_and_is_left_alone(dtype, layout):
    clean = np.rint(1000 * abs(DATA))
    odd = layout(clean.astype(dtype))
    before, odd.flags.writeable = odd.copy(), False
    np.testing.assert_array_equal(
        reconstruct(RADON, odd, niter=3).image.data, reconstruct(RADON, clean, niter=3).image.data
    )
    np.testing.assert_array_equal(odd, before)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_is_named_unless_it_is_left_out(bad):
    data, weights = DATA.copy(), np.ones(DATA.shape)
    data[3, 7], weights[3, 7] = bad, 0
    with pytest.raises(ValueError, match=r"data\[3, 7\]"):
        reconstruct(RADON, data)
    assert np.isfinite(reconstruct(RADON, data, weights=weights, niter=5).image.data).all()
    result = reconstruct(Scan(data, ScanGeometry(RADON.geometry.angles, 72)), niter=5)
    assert np.isfinite(result.image.data).all() and result.notes == ["1 unusable rays were left out"]


def test_degenerate_data_gives_a_finite_image_or_an_error():
    assert not reconstruct(RADON, 0 * DATA).image.data.any()
    trace = np.zeros(DATA.shape, bool)
    trace[5], trace[:, :3] = True, True
    assert error(reconstruct(RADON, DATA, trace=trace, bound=0.8 * DATA - 0.05).image, PHANTOM) < 0.3
    for options in {"weights": 0}, {"trace": np.ones(DATA.shape, bool)}:
        with pytest.raises(ValueError, match="no ray is left"):
            reconstruct(RADON, DATA, **options)


def test_counts_are_noticed():
    with pytest.warns(UserWarning, match="raw counts"):
        reconstruct(RADON, 1e4 * np.exp(-DATA), niter=1)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"solver": "pdrq4"}, ValueError),
        ({"lam": "atuo"}, ValueError),
        ({"lam": -1}, ValueError),
        ({"niter": 2.5}, ValueError),
    ]
    + [({"nitre": 3}, TypeError), ({"steps": (1, 0)}, ValueError), ({"tol": np.nan}, ValueError)],
)
def test_bad_options_are_refused(options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        reconstruct(RADON, DATA, **options)


def test_zero_tolerance_runs_all_iterations():
    calls = []
    assert reconstruct(RADON, DATA, niter=np.int32(150), tol=0, callback=calls.append).niter == len(calls) == 150


@pytest.mark.parametrize(
    "geometry", [parallel(90, 96), parallel(90, 64, 1.0), fan(120, 64, True)], ids=["image", "detector", "fan"]
)
def test_extending_prevents_a_bright_rim(geometry):
    wide = square(96, 1.5)
    body = wide.element(lambda x: 1.0 * ((x[0] / 1.25) ** 2 + (x[1] / 0.8) ** 2 < 1))
    radon, data = RadonTransform(square(64), geometry), RadonTransform(wide, geometry)(body).data
    plain, extended = (reconstruct(radon, data, extend=extend, niter=60) for extend in (False, True))
    assert plain.image.data[:2, 28:36].mean() > 2
    assert extended.image in radon.domain and extended.parameters["extend"] > 0
    np.testing.assert_allclose(extended.image.data[:, 28:36].mean(axis=1), 1, atol=0.1)
    assert reconstruct(RADON, DATA, extend=True, niter=0).parameters["extend"] == 0


def photon_scan(photons, blur=0.0, views=200, hounsfield=None):
    truth = np.maximum(1 + (pelvis(128) if hounsfield is None else hounsfield) / 1000, 0)
    truth, size = truth * 7.7 / len(truth), len(truth)
    radon = RadonTransform(square(size, size / 2), parallel(views, size * 3 // 2, size * 3 / 4))
    mean = photons * np.exp(-radon(truth).data.astype(float))
    grain = np.random.default_rng(0).poisson(mean) - mean
    counts = mean + (scipy.ndimage.gaussian_filter1d(grain, blur) if blur else grain)
    return radon, np.log(photons / np.maximum(counts, 1)), truth


@needs_shared
@pytest.mark.parametrize(("photons", "blur"), [(2e4, 0), (5e5, 0), (2e4, 0.8)])
def test_automatic_lam_on_photon_noise_from_a_finer_grid(photons, blur):
    scans = runpy.run_path(str(ROOT / "examples/benchmarks/noisy_scans.py"))
    setting = scans["Setting"](256, 300, photons, blur)
    scan, truth, body = scans["photon_scan"](str(SHARED / "data/dicom/pelvis_sacrum.dcm"), setting)
    errors = [error(reconstruct(scan, strength=1.5**k).image.data[body], truth[body]) for k in range(-2, 3)]
    assert 20 * np.log10(errors[2] / min(errors)) < 0.7


def test_noise_weights_help_and_cost_few_iterations():
    radon, data, truth = photon_scan(5e3)
    weighted, plain = reconstruct(radon, data), reconstruct(radon, data, weights=1)
    assert error(weighted.image, truth) < 0.85 * error(plain.image, truth) and weighted.niter <= 1.5 * plain.niter
    assert weighted.parameters["weights"] == "auto" and "weights" not in reconstruct(RADON, DATA, niter=0).parameters


def test_a_settled_picture_is_near_the_minimiser():
    radon, data, _ = photon_scan(5e4)
    result = reconstruct(radon, data)
    exact = reconstruct(radon, data, lam=result.parameters["lam"], weights="auto", niter=400, tol=0)
    assert result.niter < 60 and error(result.image, exact.image) < 0.01
