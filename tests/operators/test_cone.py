"""The 3-D projector and FDK."""

import pickle

import numpy as np
import odl
import pytest
from odl.applications import tomo

from odl_tvmar import FilteredBackProjection, RadonTransform
from odl_tvmar.operators.kernels.threads import limited_threads
from odl_tvmar.preconditioners import CosineTransform, NormalOperator
from odl_tvmar.preconditioners.lanczos import largest_eigenvalue
from tests.cones import GEOMETRIES_3D, TRAJECTORIES, ball_integrals, box, draw_balls, panel_geometry, squared_distances
from tests.helpers import error, mismatch, noise, run_python

CENTRE, WIDTH = (0.1, -0.15, 0.05), 0.22
EVERY_KIND = GEOMETRIES_3D | TRAJECTORIES


def blob_error(radon):
    squares = sum((axis - middle) ** 2 for axis, middle in zip(radon.domain.meshgrid, CENTRE, strict=True))
    exact = np.sqrt(2 * np.pi) * WIDTH * np.exp(-squared_distances(radon.geometry, CENTRE) / (2 * WIDTH**2))
    return np.abs(radon(np.exp(-squares / (2 * WIDTH**2))).data - exact).max() / exact.max()


@pytest.mark.parametrize("panel", [(32, 25), (49, 37), (96, 72)], ids=["coarse bins", "like voxels", "fine bins"])
@pytest.mark.parametrize("name", EVERY_KIND)
def test_analytic_integrals_and_adjoint_on_voxels_that_are_no_cubes(name, panel):
    radon = RadonTransform(box((48, 41, 37)), EVERY_KIND[name](7, panel))
    assert blob_error(radon) < 0.015 and mismatch(radon) < 1e-6


@pytest.mark.parametrize("options", [{}, {"interpolation": "pixel"}, {"oversample": 2}], ids=str)
@pytest.mark.parametrize(("shape", "panel"), [((20, 17, 33), (24, 40)), ((1, 3, 1), (1, 1)), ((9, 9, 70), (60, 3))])
@pytest.mark.parametrize("name", ["helix", "anywhere"])
@pytest.mark.slow
def test_adjoint_in_double_precision(name, shape, panel, options):
    radon = RadonTransform(box(shape, "float64"), EVERY_KIND[name](5, panel), **options)
    assert radon(radon.domain.one()).norm() > 0 and mismatch(radon) < 1e-12


def test_the_upright_kernels_agree_with_a_virtual_panel():
    space = odl.uniform_discr([-20] * 3, [20] * 3, (40, 40, 40), dtype="float32")
    upright, oblique = (RadonTransform(space, panel_geometry([0, 33, 200], tilt=tilt)) for tilt in (0, 1e-3))
    assert type(upright._projector) is not type(oblique._projector)
    assert error(upright(draw_balls(space)), oblique(draw_balls(space))) < 0.01


def test_spaces_threads_and_pickling():
    space, geometry = box((40, 40, 40)), GEOMETRIES_3D["circle"](64, (30, 30))
    radon = RadonTransform(space, geometry)
    assert radon.range == tomo.RayTransform(space, geometry, impl=type("Unused", (), {"call_forward": print})).range
    u, results = noise(space), []
    for count in 1, 3:
        with limited_threads(count):
            results.append(radon.adjoint(radon(u)).data)
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(radon))(u).data, radon(u).data)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_on_other_processors(name, features, tmp_path):
    options = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert "3 passed" in run_python(
        "-m", "pytest", __file__, "-k", "analytic and helix", "-p", "no:cacheprovider", **options
    )


def test_other_geometries_are_refused_by_name():
    space, angles = box((4, 4, 4)), odl.uniform_partition(0, 1, 3)
    panel = odl.uniform_partition([-0.1, -1], [0.1, 1], (4, 4))
    refused = {
        "SphericalDetector": tomo.ConeBeamGeometry(angles, panel, 9, 9, (18, 18)),
        "source passes through": tomo.ConeBeamGeometry(angles, panel, 0.5, 9),
    }
    for message, geometry in refused.items():
        with pytest.raises(ValueError, match=message):
            RadonTransform(space, geometry)
    with pytest.raises(ValueError, match="fourier"):
        RadonTransform(space, GEOMETRIES_3D["circle"](3, (4, 4)), interpolation="fourier")
    with pytest.raises(ValueError, match="circle or a helix"):
        FilteredBackProjection(RadonTransform(space, TRAJECTORIES["anywhere"](9, (4, 4))))


SPACE = odl.uniform_discr([-16] * 3, [16] * 3, (40, 40, 32), dtype="float32")
TURN, PANEL = odl.uniform_partition(0, 2 * np.pi, 90), odl.uniform_partition([-40, -40], [40, 40], (56, 48))
SCANS = {
    "full turn": panel_geometry(np.arange(0, 360, 4)),
    "short scan": panel_geometry(np.arange(0, 208, 2)),
    "offset panel": panel_geometry(np.arange(0, 360, 3), centre=6.3),
    "about x": tomo.ConeBeamGeometry(TURN, PANEL, 100, 100, axis=(1, 0, 0)),
    "about -z, short": tomo.ConeBeamGeometry(TURN[:54], PANEL, 100, 100, axis=(0, 0, -1)),
    "parallel": tomo.Parallel3dAxisGeometry(TURN[:45], odl.uniform_partition([-20] * 2, [20] * 2, (48, 48))),
}


@pytest.mark.parametrize("name", SCANS)
def test_fdk_of_exact_integrals(name):
    image, truth = (
        FilteredBackProjection(RadonTransform(SPACE, SCANS[name]))(ball_integrals(SCANS[name])),
        draw_balls(SPACE),
    )
    assert error(image, truth) < 0.13
    assert np.mean(image.data[truth == 0.02]) == pytest.approx(0.02, rel=0.02)


def test_the_symbol_covers_the_edge_of_the_missing_cone():
    """A random start does not find these waves: they alternate along z, on the axis, far from the source's plane."""
    space = odl.uniform_discr([-24, -24, 88], [24, 24, 136], (48,) * 3, dtype="float32")
    angles, panel = odl.uniform_partition(0, 2 * np.pi, 90), odl.uniform_partition([-48, 176], [48, 272], (48, 48))
    normal = NormalOperator([(1.0, RadonTransform(space, tomo.ConeBeamGeometry(angles, panel, 700, 700)))])
    inverse, wave = CosineTransform(normal), space.zero()
    wave.data[23:25, 23:25] = (-1) ** np.arange(48)
    for _ in range(15):
        earlier, wave = wave.norm(), inverse(normal(wave))
    assert 0.5 < wave.norm() / earlier < 1


@pytest.mark.parametrize(("panel", "views"), [((40, 40), 60), ((60, 60), 20), ((30, 20), 60), ((80, 90), 30)])
def test_the_middle_planes_symbol_dominates_the_whole(panel, views):
    normal = NormalOperator([(1.0, RadonTransform(box((36, 36, 32)), GEOMETRIES_3D["circle"](views, panel)))])
    assert 0.4 < largest_eigenvalue(normal, CosineTransform(normal)) < 1
