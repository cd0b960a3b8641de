import multiprocessing
import pickle
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import odl
import pytest
from numba.core.codegen import get_host_cpu_features
from odl.applications import tomo

import odl_tvmar
from odl_tvmar import RadonTransform
from tests.helpers import blob, blob_integrals, error, fan, mismatch, needs_astra, noise, parallel, run_python, square

CASES = {
    "pixel size 0.5": (([-8, -8], [8, 8], (32, 32)), parallel(20, 47, half=12)),
    "narrow detector": (([-1, -1], [1, 1], (33, 31)), parallel(9, 15, half=0.4, shift=0.1)),
    "one view": (([-1, -1], [1, 1], (17, 17)), parallel(np.array([0.3]), 25)),
    "rectangular pixels": (([-1, -0.5], [1.2, 1], (64, 21)), parallel(11, 50)),
    "flat fan": (([-1, -1], [1, 1], (35, 30)), fan(17, 51, shift=0.07)),
    "curved fan": (([-1, -1], [1, 1], (35, 30)), fan(17, 51, curved=True, shift=0.07)),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-6), ("float64", 1e-13)])
@pytest.mark.parametrize("options", [{}, {"interpolation": "pixel"}, {"interpolation": "pixel", "oversample": 2}])
@pytest.mark.parametrize("name", CASES)
def test_adjoint_identity(name, options, dtype, tolerance):
    grid, geometry = CASES[name]
    assert mismatch(RadonTransform(odl.uniform_discr(*grid, dtype=dtype), geometry, **options)) < tolerance


def test_adjoint_with_nodes_on_the_boundary_and_weighted_rays():
    space = odl.uniform_discr([-1, -1], [1, 1], (20, 21), nodes_on_bdry=True)
    angles, bins = (
        odl.uniform_partition(0, np.pi, 9, nodes_on_bdry=True),
        odl.uniform_partition(-2, 2, 31, nodes_on_bdry=True),
    )
    geometry = tomo.Parallel2dGeometry(angles, bins)
    assert mismatch(RadonTransform(space, geometry)) < 1e-13
    weights = np.random.default_rng(0).uniform(1, 2, (9, 31))
    rays = odl.DiscretizedSpace(parallel(9, 31).partition, odl.rn((9, 31), weighting=weights))
    assert mismatch(RadonTransform(space, parallel(9, 31), proj_space=rays)) < 1e-13


@needs_astra
@pytest.mark.parametrize("half", [1.0, 48.0])
def test_is_a_drop_in_for_astra(half):
    space, geometry = square(96, half), parallel(60, 140, 1.5 * half)
    ours, theirs = RadonTransform(space, geometry), tomo.RayTransform(space, geometry, impl="astra_cpu")
    assert (ours.domain, ours.range) == (theirs.domain, theirs.range)
    u, v = (odl.phantom.uniform_noise(each, seed=0) for each in (space, ours.range))
    assert error(ours(u), theirs(u)) < 1e-4
    assert error(ours.adjoint(v), theirs.adjoint(v)) < 1e-4
    assert error(tomo.fbp_op(ours)(ours(blob(space) + 1)), tomo.fbp_op(theirs)(ours(blob(space) + 1))) < 1e-4


@needs_astra
@pytest.mark.parametrize("geometry", [parallel(np.array([0, np.pi / 4]), 61), fan(8, 61)], ids=["parallel", "fan"])
def test_dot_lands_in_the_same_bin_as_in_odl(geometry):
    space = odl.uniform_discr([-1, -0.5], [1, 0.5], (40, 20), dtype="float32")
    dot = np.zeros(space.shape, "float32")
    dot[30:33, 3:6] = np.outer([1, 2, 1], [1, 2, 1])
    ours, theirs = (
        RadonTransform(space, geometry)(dot).data,
        tomo.RayTransform(space, geometry, impl="astra_cpu")(dot).data,
    )
    np.testing.assert_allclose(ours @ np.arange(61) / ours.sum(1), theirs @ np.arange(61) / theirs.sum(1), atol=0.25)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_oversampled_pixel_interpolation_matches_octave(tmp_path):
    image, degrees = np.random.default_rng(0).random((15, 15)), [0, 20, 45, 100, 170]
    np.savetxt(tmp_path / "image", image.T[::-1])
    script = f"pkg load image; r = radon(load('image'), {degrees}); save -ascii -double result r"
    subprocess.run(["octave", "--no-gui", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    expected = np.loadtxt(tmp_path / "result").T
    geometry = parallel(np.deg2rad(degrees), expected.shape[1], expected.shape[1] / 2)
    radon = RadonTransform(square(15, 7.5, "float64"), geometry, interpolation="pixel", oversample=2)
    assert error(radon(image), expected) < 1e-10


@pytest.mark.parametrize("options", [{}, {"interpolation": "pixel", "oversample": 2}])
@pytest.mark.parametrize("make", [parallel, fan, lambda views, bins, shift: fan(views, bins, True, shift=shift)])
def test_converges_to_analytic_integrals(make, options):
    errors = []
    # Pixel-driven projection converges only if pixels shrink faster than bins.
    for size, bins in (32, 40), (256, 100):
        geometry = make(7, bins, shift=0.11)
        errors.append(
            error(RadonTransform(square(size), geometry, **options)(blob(square(size))), blob_integrals(geometry))
        )
    assert errors[1] < min(errors[0] / 3, 4e-3)


@pytest.mark.parametrize(
    ("grid", "bins"),
    [(([-1, -1], [1, 1], (64, 32)), 96), (([-0.6, -1.2], [1.4, 0.8], (64, 64)), 96)]
    + [(([-1, -1], [1, 1], (64, 64)), bins) for bins in (32, 288)],
)
def test_uneven_grids_match_analytic_integrals(grid, bins):
    space, geometry = odl.uniform_discr(*grid), parallel(24, bins)
    expected = blob_integrals(geometry)
    assert abs(RadonTransform(space, geometry)(blob(space)).data - expected).max() < 0.02 * expected.max()


def test_shifted_fan_parts_match_analytic_integrals():
    shifts = {
        "src_shift_func": lambda a: np.outer(np.sin(a), [0.1, 0.2]),
        "det_shift_func": lambda a: np.array([[0.0, 0.3]]),
    }
    geometry = fan(12, 120, translation=(0.1, -0.2), det_axis_init=(1, 0.2), **shifts)
    assert error(RadonTransform(square(96), geometry)(blob(square(96))), blob_integrals(geometry)) < 3e-3


def test_offset_detector_moves_the_centroid():
    space = square(64)
    disc = space.element(lambda x: 1.0 * (x[0] ** 2 + x[1] ** 2 < 0.5))
    sinogram = RadonTransform(space, parallel(10, 96, shift=0.25))(disc).data
    np.testing.assert_allclose(sinogram @ np.arange(96) / sinogram.sum(axis=1), 39.5, atol=1e-2)


@pytest.mark.parametrize("geometry", [parallel(30, 96), fan(30, 96)], ids=["parallel", "fan"])
def test_keeps_signs_and_exact_zeros(geometry):
    radon = RadonTransform(square(64), geometry)
    for operator in radon, radon.adjoint:
        sparse = np.maximum(noise(operator.domain).data - 2.7, 0)
        result = operator(sparse).data
        assert result.min() == 0


@pytest.mark.parametrize("dtype", ["float64", "uint16", ">f4"])
@pytest.mark.parametrize("layout", [np.asfortranarray, lambda a: a.repeat(2, axis=1)[:, ::2]])
def test_any_array_gives_the_same_result(dtype, layout):
    radon = RadonTransform(square(24), parallel(10, 36))
    for operator in radon, radon.adjoint:
        clean = np.random.default_rng(0).integers(0, 999, operator.domain.shape).astype("float32")
        odd = layout(clean.astype(dtype))
        odd.flags.writeable = False
        np.testing.assert_array_equal(operator(odd).data, operator(clean).data)


def test_in_place_calls_overwrite_any_layout():
    radon = RadonTransform(square(24), parallel(10, 36))
    for operator in radon, radon.adjoint:
        x = noise(operator.domain)
        out = operator.range.element(np.full(operator.range.shape, np.nan, "float32", order="F"))
        assert operator(x, out=out) is out
        np.testing.assert_array_equal(out.data, operator(x).data)
    assert radon.adjoint.adjoint is radon


def round_trip(radon):
    return radon.adjoint(radon(noise(radon.domain))).data


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("geometry", [parallel(200, 190), fan(200, 190)], ids=["parallel", "fan"])
def test_threads_and_processes_give_identical_results(geometry):
    radon = RadonTransform(square(128), geometry)
    expected = round_trip(radon)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(round_trip, [radon] * 8))
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        results += pool.map(round_trip, [radon] * 2, timeout=120)
    results.append(round_trip(pickle.loads(pickle.dumps(radon.adjoint)).adjoint))
    try:
        for count in 1, 3:
            odl_tvmar.set_num_threads(count)
            results.append(round_trip(radon))
    finally:
        odl_tvmar.set_num_threads(None)
    for result in results:
        np.testing.assert_array_equal(result, expected)


@pytest.mark.slow
def test_compiled_code_is_cached():
    round_trip(RadonTransform(square(8), parallel(3, 12)))
    script = "from tests.operators.test_radon import *; round_trip(RadonTransform(square(8), parallel(3, 12)))"
    log = run_python("-c", script, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log and "data saved" not in log


@pytest.mark.slow
@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma")])
def test_other_processors(name, features):
    if features and "+avx2" not in get_host_cpu_features():
        pytest.skip("this processor has no AVX2")
    selection = ["tests/operators/test_kernels.py", "-q", "-k", "float32 or blocks", "-p", "no:cacheprovider"]
    assert "passed" in run_python("-m", "pytest", *selection, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((square(8), tomo.parallel_beam_geometry(odl.uniform_discr([-1] * 3, [1] * 3, [4] * 3))), {}, "Parallel3dAxis"),
        ((square(8, dtype="int32"), parallel(3, 8)), {}, "int32"),
        ((square(8), fan(3, 8, source=0.9)), {}, "source passes through"),
        ((square(8), parallel(3, 8)), {"interpolation": "josef"}, "did you mean 'joseph'"),
        ((square(8), parallel(3, 8)), {"oversample": 1.5}, "oversample"),
        ((square(8), parallel(3, 8)), {"impl": "gpu"}, "impl"),
        ((square(8), parallel(3, 8)), {"proj_space": square(8)}, "proj_space"),
    ],
)
def test_refusals_name_the_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        RadonTransform(*arguments, **options)


@pytest.mark.filterwarnings("error")
def test_degrees_are_noticed_but_golden_angles_are_not():
    with pytest.warns(UserWarning, match="degrees"):
        RadonTransform(square(8), parallel(90, 12, arc=180))
    RadonTransform(square(8), parallel(np.arange(60) * np.pi * (5**0.5 - 1) / 2, 12))
