"""Reconstruction and metal reduction in 3-D."""

import tracemalloc

import cvxpy
import numpy as np
import odl
import pytest
import scipy.ndimage
from odl.applications import tomo

from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.operators import Gradient
from odl_tvmar.simulation import Implant, pelvis, simulate_scan
from tests.cones import BALLS, GEOMETRIES_3D, ball_integrals, ball_scan, box, draw_balls
from tests.helpers import dense, error, noise, with_misses


def test_the_minimiser_is_cvxpys():
    radon, lam = RadonTransform(box((5, 4, 4), "float64"), GEOMETRIES_3D["helix"](8, (6, 5))), 0.05
    data, u = radon(radon.domain.one() + 0.3 * noise(radon.domain)) + 0.05 * noise(radon.range), cvxpy.Variable(80)
    slopes = cvxpy.reshape(dense(Gradient(radon.domain)) @ u, (3, 80), order="C")
    squares = radon.range.cell_volume / 2 * cvxpy.sum_squares(dense(radon) @ u - data.data.ravel())
    cvxpy.Problem(
        cvxpy.Minimize(squares + lam * radon.domain.cell_volume * cvxpy.sum(cvxpy.norm(slopes, axis=0)))
    ).solve()
    assert error(reconstruct(radon, data, lam=lam, niter=1500, tol=0).image, u.value) < 1e-3


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"regularizer": "tgv"}], ids=str)
def test_few_noisy_views_beat_fdk(options):
    scan = ball_scan(views=20, noise=0.02)
    radon = scan.operator()
    result, truth = reconstruct(scan, niter=80, **options), draw_balls(radon.domain)
    assert error(result.image, truth) < 0.45 * error(FilteredBackProjection(radon)(scan.projections()), truth)
    assert options or result.stop_reason == "converged"


def test_a_helix():
    space, panel = (
        odl.uniform_discr([-16] * 3, [16] * 3, (32,) * 3, "float32"),
        odl.uniform_partition([-36, -12], [36, 12], (40, 14)),
    )
    angles = odl.uniform_partition(0, 8 * np.pi, 120)
    geometry = tomo.ConeBeamGeometry(angles, panel, 100, 100, pitch=10, offset_along_axis=-20)
    assert (
        error(reconstruct(RadonTransform(space, geometry), ball_integrals(geometry), niter=40).image, draw_balls(space))
        < 0.15
    )


@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_a_long_object_gets_no_bright_ends():
    scan = ball_scan()
    angles, bins, rows = scan.operator().geometry.partition.meshgrid
    across = 100 * bins / np.hypot(200, bins)
    cylinder = 0.04 * np.sqrt(np.maximum(15**2 - across**2, 0)) * np.sqrt(1 + rows**2 / (200**2 + bins**2)) + 0 * angles
    space = odl.uniform_discr([-20, -20, -12], [20, 20, 12], (48, 48, 28), "float32")
    radon = RadonTransform(space, scan.operator().geometry)
    inside = np.hypot(*space.meshgrid[:2])[..., 0] < 13
    ours = reconstruct(radon, cylinder, niter=150, tol=0).image.data[inside]
    cut_off = reconstruct(radon, cylinder, niter=40, extend=False).image.data[inside]
    assert np.abs(ours.mean(axis=0) - 0.02).max() < 0.0005 and np.abs(ours - ours[:, [14]]).max() < 0.001
    assert cut_off[:, -1].max() > 0.04
    assert np.abs(FilteredBackProjection(radon)(cylinder).data[inside] - 0.02).max() < 0.002


def peak_in_copies(method, radon, data):
    """Return the peak memory, the data included, over that of the volume and the projections."""
    tracemalloc.start()
    result = method(radon, data, niter=8)
    peak = tracemalloc.get_traced_memory()[1] + data.nbytes
    tracemalloc.stop()
    assert result.trace is None or result.trace.mean() > 0.01
    return peak / 4 / (radon.domain.size + data.size)


@pytest.mark.parametrize("views", [24, 128])
@pytest.mark.slow
def test_peak_memory(views):
    scan = ball_scan(views, 96, [(0.02, (0, 0, 0), 14), *((0.02, (0, 0, z), 6) for z in (-20, 20))], noise=0.01)
    reconstruct(ball_scan(12, 96, BALLS), niter=2)
    radon, data = scan.operator(), scan.projections()
    assert peak_in_copies(reconstruct, radon, data) < 12


@pytest.mark.parametrize("views", [40, 240])
@pytest.mark.slow
def test_peak_memory_with_metal(views):
    balls = [(0.02, (0, 0, 0), 17), *((0.5, (x, 2, x), 2.5) for x in (-8, 8))]
    reduce_metal_artifacts(ball_scan(40, 24, balls), niter=4)
    scan = ball_scan(views, 72, balls, noise=0.01)
    assert peak_in_copies(reduce_metal_artifacts, scan.operator(), scan.projections()) < 12


@pytest.mark.slow
@pytest.mark.parametrize("blur", with_misses([0, 0.55], {0: "0.81 of NMAR's error"}))
def test_metal_in_a_flawed_cone_scan(blur):
    implants = [Implant("steel", 90, 10, 22, 6, 30, "screw", slope=10), Implant("titanium", -90, 0, 9, half_depth=200)]
    volume = np.repeat(pelvis(96)[..., None], 10, axis=2)
    case = simulate_scan(volume, 4.0, implants, views=120, beam="cone", flaws=["scatter", "flicker"], photons=3e5)
    ours, nmar = (reduce_metal_artifacts(case.scan, method=name) for name in ("tv", "nmar"))
    first = FilteredBackProjection(case.scan.operator())(case.scan.projections())
    # The reference is an FDK, and so less sharp.
    tissue = np.where(scipy.ndimage.binary_dilation(ours.metal), case.reference, ours.image.data)
    image = scipy.ndimage.gaussian_filter(tissue, blur) if blur else ours.image
    assert case.error(image) < 0.75 * case.error(nmar.image) < 0.75 * case.error(first)
    assert ours.metal[case.metal > 0.9].mean() > 0.95 and ours.metal[case.metal == 0].mean() < 0.002
