"""Geometries from vectors for each view: ASTRA's tables, the filtered inverses, and a projector's variants."""

import pickle
from dataclasses import replace

import numpy as np
import odl
import pytest
from odl.applications import tomo
from scipy.spatial.transform import Rotation

from odl_tvmar import FilteredBackProjection, RadonTransform
from odl_tvmar.operators import VectorGeometry, as_projector
from tests.cones import GEOMETRIES_3D, TRAJECTORIES, ball_integrals, box, clinical, draw_balls, laminography
from tests.helpers import blob, error, fan, mismatch, needs_astra, noise, parallel, square

BALLS = [(1, (0, 0, 0), 0.7), (1, (0.3, 0.15, 0.2), 0.2), (-0.7, (-0.25, -0.2, -0.3), 0.2)]
CUBE = odl.uniform_discr([-1] * 3, [1] * 3, (40,) * 3, dtype="float32")
ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 12)


@needs_astra
@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
@pytest.mark.parametrize("is_perturbed", [False, True])
def test_astras_2d_tables_give_astras_projections(kind, is_perturbed):
    import astra

    geometry = astra.create_proj_geom(kind, 1.2, 110, ANGLES, *((200, 60) if kind == "fanflat" else ()))
    if is_perturbed:
        geometry = astra.geom_2vec(geometry)
        geometry["Vectors"] += np.random.default_rng(0).normal(0, [0.05, 0.05, 3, 3, 0.1, 0.1], (12, 6))
    image = blob(square(64)).data
    projector = astra.create_projector(
        "line" if kind == "parallel" else "line_fanflat", geometry, astra.create_vol_geom(64)
    )
    radon = RadonTransform(square(64, 32), VectorGeometry.from_astra(geometry))
    assert error(radon(image), astra.create_sino(image.T[::-1].copy(), projector)[1]) < 0.01 and mismatch(radon) < 1e-6


@needs_astra
@pytest.mark.parametrize("kind", ["parallel3d", "cone"])
def test_astras_3d_circles_are_its_own_tables(kind):
    import astra

    circle = astra.create_proj_geom(kind, 0.1, 0.13, 18, 30, ANGLES, *((4, 2) if kind == "cone" else ()))
    plain, listed = (
        RadonTransform(CUBE, VectorGeometry.from_astra(each)) for each in (circle, astra.geom_2vec(circle))
    )
    assert plain.range.shape == (12, 30, 18)
    assert error(plain(noise(CUBE)), listed(noise(CUBE))) < 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"type": "fan"}, "`type` must be one of"),
        ({"Vectors": np.ones((3, 6))}, "needs 12 columns"),
        ({"Vectors": np.ones((3, 12))}, "in view 0"),
        ({"Vectors": np.full((3, 12), np.nan)}, "not finite"),
        ({"DetectorRowCount": 0}, "at least 1"),
        ({"type": "cone"}, "needs the entry"),
    ],
)
def test_a_bad_table_is_refused_by_its_cause(changes, message):
    table = [(0, -9, 0, 0, 9, 0, 1, 0, 0, 0, 0, 1)]
    sound = {"type": "cone_vec", "DetectorRowCount": 4, "DetectorColCount": 5, "Vectors": table}
    assert VectorGeometry.from_astra(sound).shape == (1, 5, 4)
    with pytest.raises(ValueError, match=message):
        VectorGeometry.from_astra(sound | changes)


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_locating_undoes_placing_also_on_a_changed_detector(name):
    vectors = TRAJECTORIES[name](5, (30, 20))
    places = np.random.default_rng(0).uniform(-3, 30, (2, 7))
    np.testing.assert_allclose(
        vectors.locate(vectors.points(*places)), np.repeat([*places, [1] * 7], 5, 0).reshape(3, 5, 7)
    )
    binned = vectors.with_detector((9, 4), first=(2, -1), pitch=(3, 2))
    np.testing.assert_allclose(binned.points([0, 8], [3, 0]), vectors.points([2, 26], [5, -1]), atol=1e-12)


def test_a_source_above_a_wide_plate():
    space = odl.uniform_discr([-3, -3, -0.4], [3, 3, 0.4], (96, 96, 24), dtype="float32")
    vectors = laminography(6, (40, 40), degrees=65)
    x, y, z = space.meshgrid
    plate = np.broadcast_to(np.exp(-((z / 0.15) ** 2)), space.shape)
    rays = vectors.rays(*np.indices((40, 40)).reshape(2, -1))
    expected = 0.15 * np.sqrt(np.pi) * np.linalg.norm(rays, axis=2) / np.abs(rays[..., 2])
    assert error(RadonTransform(space, vectors)(plate), expected) < 0.01


TURN = Rotation.from_rotvec((0.4, -0.5, 0.2)).as_matrix()
INVERTIBLE = {
    **{
        name: (GEOMETRIES_3D | TRAJECTORIES)[name]
        for name in ("oblique", "cylindrical", "measured", "wobbling", "curved")
    },
    "oblique parallel": GEOMETRIES_3D["oblique parallel"],
    "rows first": GEOMETRIES_3D["rows first"],
    "helix": lambda views, panel: clinical(4 * views, (panel[0], 16)),
    "steep helix": lambda views, panel: clinical(2 * views, (panel[0], 16), turns=2.9),
    "helix backwards": lambda views, panel: clinical(4 * views, (panel[0], 16))[::-1].in_frame(np.diag([1, -1, -1])),
    "oblique helix": lambda views, panel: clinical(4 * views, (panel[0], 16)).in_frame(TURN),
}


@pytest.mark.parametrize("name", INVERTIBLE)
def test_the_filtered_inverse_of_exact_integrals(name):
    geometry = INVERTIBLE[name](70, (56, 44))
    image = FilteredBackProjection(RadonTransform(CUBE, geometry))(ball_integrals(geometry, BALLS))
    truth = draw_balls(CUBE, BALLS)
    assert error(image, truth) < 0.11 and image.data[truth == 1].mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("name", "degrees"), [("laminography", 40), ("parallel_laminography", 30)])
def test_laminography_shows_all_but_its_missing_cone(name, degrees):
    """In the middle of a ball, that is the share of all directions that lie outside the cone."""
    geometry = TRAJECTORIES[name](70, (56, 56))
    image = FilteredBackProjection(RadonTransform(CUBE, geometry))(ball_integrals(geometry, [(1, (0, 0, 0), 0.5)]))
    assert image.data[18:22, 18:22, 18:22].mean() == pytest.approx(np.cos(np.radians(degrees)), abs=0.015)


def test_a_helix_that_is_too_short_or_steep_has_no_filtered_inverse():
    for vectors, message in (clinical(400, (20, 8))[:50], "half a turn"), (clinical(99, (20, 8), turns=1.2), "pitch"):
        with pytest.raises(ValueError, match=message):
            FilteredBackProjection(RadonTransform(CUBE, vectors))


def test_an_euler_geometry_has_odls_range_and_vectors_survive_pickling():
    space = box((9, 8, 7))
    geometry = GEOMETRIES_3D["euler"](4, (10, 9))
    radon = RadonTransform(space, geometry)
    assert radon.range == tomo.RayTransform(space, geometry, impl=type("Unused", (), {"call_forward": print})).range
    flat = pickle.loads(pickle.dumps(RadonTransform(space, replace(VectorGeometry.from_odl(geometry), hand="left"))))
    assert error(flat(noise(space)), radon(noise(space))) == 0 and flat.geometry.hand == "left"


@pytest.mark.parametrize("geometry", [parallel(20, 30), fan(20, 30, curved=True)], ids=["parallel", "curved"])
def test_a_wrapped_operator_has_the_variants_of_ours(geometry):
    ours = RadonTransform(square(24, dtype="float64"), geometry)
    wrapped = as_projector(3 * ours)
    assert wrapped.gain == pytest.approx(3) and as_projector(ours) is ours
    for vary in (
        lambda radon: radon.on_grid(np.array([(2, -5), (-3, 4)])),
        lambda radon: radon.with_columns(3, 1),
        lambda radon: radon.for_views([4, 1, 9]),
    ):
        expected, variant = vary(ours), vary(wrapped)
        image = noise(expected.domain)
        assert error(variant(image), 3 * expected(image).data) < 1e-6 and mismatch(variant) < 1e-6
    assert error(wrapped.inverse()(3 * ours(blob(ours.domain))), ours.inverse()(ours(blob(ours.domain)))) < 1e-6
