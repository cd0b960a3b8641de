"""Trajectories that have no name, and the same options for every kind of scan. The data are exact chords of balls."""

from dataclasses import replace
from functools import partial

import nibabel
import numpy as np
import odl
import pytest
from scipy.spatial.transform import Rotation

from odl_tvmar import FilteredBackProjection, RadonTransform, align, reconstruct, reduce_metal_artifacts
from odl_tvmar.cli import main
from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.operators import VectorGeometry
from odl_tvmar.reconstruction.direct import back_project_filtered
from odl_tvmar.scan import Scan, ScanGeometry, VectorScan, correct_hardening, examine, find_centre
from odl_tvmar.simulation.ellipses import Ellipse, project_ellipses
from tests.cones import ball_integrals, draw_balls
from tests.helpers import error, missed, with_misses
from tests.test_alignment import TURN, circle

BALLS = [(0.02, (0, 0, 0), 19), (0.02, (7, 5, 0), 4), (-0.015, (-6, -8, 1), 4)]
HELIX = circle(np.arange(300) * np.pi / 30, 10, np.linspace(-20, 20, 300))


def slab(side, depth=2):
    half = np.array([side, side, depth]) / 2
    return odl.uniform_discr(-half, half, (side, side, depth), "float32")


def offset(vectors, columns, width=30):
    narrow = vectors.with_detector((width, 8), ((48 - width) / 2, 20))
    return replace(narrow, centres=narrow.centres + np.reshape(columns, (-1, 1)) * narrow.column_steps)


FINE = np.radians(np.arange(0, 360, 2.0))
IRREGULAR = {
    "a half fan that lost views": offset(circle(np.delete(FINE, [40, 41, 120])), 10),
    "two gaps": offset(circle(np.delete(FINE, np.r_[20:32, 70:80])), 0, 48),
    "an offset that changes sides": offset(circle(np.tile(FINE[:120], 2)), np.repeat([-10, 10], 120)),
    "one and a half turns": offset(circle(np.r_[FINE, FINE[:90] + 2 * np.pi]), 10),
    "an offset that slides": offset(circle(np.r_[FINE, FINE + 2 * np.pi]), 10 * np.cos(np.arange(360) * np.pi / 180)),
}


@pytest.mark.parametrize("name", IRREGULAR)
def test_fbp_weighs_each_line_once_and_the_field_holds_the_object(name):
    vectors = IRREGULAR[name]
    data = ball_integrals(vectors, BALLS)
    assert error(RadonTransform(slab(40), vectors).inverse()(data), draw_balls(slab(40), BALLS)) < 0.12
    assert np.prod(VectorScan(data, vectors).grid()) > 40


INCOMPLETE = {
    "half a turn of a fan, less its angle": offset(circle(FINE[:85]), 0, 48),
    "two opposite gaps": offset(circle(np.delete(FINE, np.r_[20:40, 110:130])), 0, 48),
    "a half fan with a gap": offset(circle(FINE[:165]), 10),
    "a half fan over a short scan": offset(circle(FINE[:120]), 10),
    "a detector that does not reach the axis": offset(circle(FINE), 16, 24),
    "a narrow detector that sways": offset(circle(FINE), 6 * np.sin(3 * FINE), 32),
}
TILES = offset(circle(np.tile(FINE[::2], 3)), np.repeat([-10, 0, 10], 90), 12)
"""Three places of a narrow panel, which together reach less far than the largest ball."""


FBP = pytest.mark.parametrize(
    "fbp",
    [lambda radon, data: back_project_filtered(radon, data).image, lambda radon, data: radon.inverse()(data)],
    ids=["method", "operator"],
)


@FBP
@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize("name", [*IRREGULAR, *INCOMPLETE])
def test_fbp_warns_exactly_if_lines_through_the_object_are_missing(name, is_swapped, fbp, recwarn):
    vectors = (IRREGULAR | INCOMPLETE)[name]
    vectors = vectors.swapped() if is_swapped else vectors
    image = fbp(RadonTransform(slab(40), vectors), ball_integrals(vectors, BALLS))
    is_wrong = error(image, draw_balls(slab(40), BALLS)) > 0.12
    assert is_wrong == (name in INCOMPLETE) == sum("unmeasured" in str(each.message) for each in recwarn)


@FBP
@pytest.mark.parametrize("lost", [0, 26])
def test_fbp_of_a_helix_warns_if_it_lost_an_arc(lost, fbp, recwarn):
    vectors = HELIX[np.delete(np.arange(len(HELIX)), np.arange(lost) + 137)]
    fbp(RadonTransform(slab(40), vectors), ball_integrals(vectors, BALLS))
    assert any("an arc of 162°" in str(each.message) for each in recwarn) == bool(lost) == bool(recwarn)


@pytest.mark.parametrize("method", [reconstruct, reduce_metal_artifacts])
def test_tv_warns_if_no_ray_passes_near_the_axis(method):
    vectors = INCOMPLETE["a detector that does not reach the axis"]
    with pytest.warns(UserWarning, match="of the lines through the object unmeasured"):
        method(RadonTransform(slab(40), vectors), ball_integrals(vectors, BALLS), niter=2)


def test_an_object_wider_than_a_tiled_panel_gets_a_wider_grid_or_a_warning():
    scan = VectorScan(ball_integrals(TILES, BALLS), TILES, span=(-1, 1))
    image = reconstruct(scan).image
    assert error(image, draw_balls(image.space, BALLS)) < 0.2
    with pytest.warns(UserWarning, match="unmeasured"):
        back_project_filtered(scan)


@pytest.mark.parametrize("method", ["tv", "nmar"])
def test_metal_does_not_shorten_the_continuation_of_truncated_views(method):
    geometry = ScanGeometry(np.linspace(0, np.pi, 150, endpoint=False), 96)
    body = [Ellipse(0.02, (0, 0), (56, 54))]
    data = project_ellipses([*body, Ellipse(1.5, (12, -6), (3, 3))], geometry.to_odl())
    image = reduce_metal_artifacts(Scan(data, geometry), method=method).image
    is_rim = np.abs(np.hypot(*image.space.meshgrid) - 45) < 2
    assert image.data[is_rim].mean() == pytest.approx(0.02, rel=0.06)


def test_a_small_object_needs_no_line_beyond_it():
    vectors = INCOMPLETE["a half fan over a short scan"]
    assert not back_project_filtered(
        RadonTransform(slab(40), vectors), ball_integrals(vectors, [(0.02, (0, 0, 0), 4)])
    ).notes


def test_several_circles_are_seen_whole_and_the_gap_between_them_is_named(tmp_path, capsys):
    vectors = circle(np.tile(TURN[::2], 3), 8, np.repeat([-12, -5, 12], 45))
    scan = VectorScan(ball_integrals(vectors, BALLS), vectors)
    assert scan.span == pytest.approx((-16, 16))
    with pytest.raises(ValueError, match="no formula"):
        scan.operator().inverse()
    write_scan(tmp_path / "a.h5", scan)
    assert main(["reconstruct", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.npy"), "--niter=5", "--no-figure"]) == 0
    assert "no view sees" in capsys.readouterr().err and not np.load(tmp_path / "a.npy")[18:22].any()


def test_slices_beyond_a_tilted_circle_are_not_made_up(tmp_path, capsys):
    vectors = tilted(circle(TURN[::2], 8), 30)
    scan = VectorScan(ball_integrals(vectors, BALLS), vectors, size=16, pixel_size=4.0, span=(-24, 80))
    # At the volume's side, the panel's upper edge is 4 mm above the circle's plane, and magnified 1.5 times.
    top = 32 * np.tan(np.pi / 6) + 4 * 1.5 / np.cos(np.pi / 6)
    with pytest.warns(UserWarning, match="sees only z from"):
        assert scan.between(-24, 80).span[1] == pytest.approx(top, abs=4)
    write_scan(tmp_path / "a.h5", scan)
    assert main(["reconstruct", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.npy"), "--niter=5", "--no-figure"]) == 0
    volume = np.load(tmp_path / "a.npy")
    assert "no view sees" in capsys.readouterr().err
    assert volume[2:10].any(axis=(1, 2)).all() and not volume[scan.heights() > top + 4].any()


def tilted(vectors, degrees):
    return vectors.in_frame(Rotation.from_euler("x", degrees, degrees=True).as_matrix())


def moved(vectors, shift):
    return replace(vectors, centres=vectors.centres + shift, sources=vectors.sources + shift)


THIN = circle(TURN, 12)
OVAL = moved(THIN, THIN.sources * 0.15 * np.cos(2 * TURN)[:, None])
LINE = np.outer(np.linspace(-30, 30, 21), (1, 0, 0)) + (0, 0, 190)
LONG = circle(np.arange(8000) * np.pi / 100, 10, np.linspace(-200, 200, 8000))
FROM_AFAR = replace(LONG, sources=LONG.sources - 1.5 * LONG.headings, centres=LONG.centres + 1.5 * LONG.headings)
WITHOUT_AN_UPRIGHT_AXIS = {
    "an oval": (OVAL, (0, 0, 0), 10, 48),
    "an oval far from the origin": (moved(OVAL, (60, -20, 80)), (60, -20, 80), 10, 48),
    "a leaning axis": (tilted(THIN, 5), (0, 0, 0), 12, 48),
    "a leaning half fan": (tilted(offset(circle(), 10), 5), (0, 0, 0), 8, 50),
    "a half fan about y": (tilted(offset(circle(), 10), 90), (0, 0, 0), 50, 50),
    "rows across the axis": (THIN.swapped(), (0, 0, 0), 12, 48),
    "laminography far from the origin": (moved(circle(lean=25), (0, 0, 60)), (0, 0, 60), 48, 48),
    "a source on a line": (VectorGeometry((60, 60), (0, 0, -30), (1, 0, 0), (0, 1, 0), LINE), (0, 0, 0), 52, 52),
    "a helix in a tilted gantry": (tilted(HELIX, 8), (0, 0, 0), 42, 48 + 42 * np.sin(np.radians(8))),
    "many turns in a tilted gantry": (tilted(LONG, 3), (0, 0, 0), 400, 48 + 400 * np.sin(np.radians(3))),
    "so many that the z axis leaves the field": (
        tilted(FROM_AFAR, 8),
        (0, 0, 0),
        400,
        48 + 400 * np.sin(np.radians(8)),
    ),
    "the same with its source near": (tilted(LONG, 8), (0, 0, 0), 400, 48 + 400 * np.sin(np.radians(8))),
    "a helix along y": (tilted(FROM_AFAR, 90), (0, 0, 0), 48, 400),
    "one whose source would pass through its square": (tilted(LONG, 90), (0, 0, 0), 48, 2 * 70 / 1.1),
}
"""With the middle, the height and the width of what they see from all sides."""


SHORTENED = {"the same with its source near": "211 of 400 mm, since the source would enter a longer volume"}


@pytest.mark.parametrize("name", with_misses(WITHOUT_AN_UPRIGHT_AXIS, SHORTENED))
def test_the_default_volume_is_what_the_rays_see(name):
    vectors, middle, height, width = WITHOUT_AN_UPRIGHT_AXIS[name]
    space = VectorScan(np.zeros(vectors.shape), vectors).operator().domain.domain
    assert space.mid_pt == pytest.approx(middle, abs=1 + height / 100)
    assert space.extent == pytest.approx((width, width, height), rel=0.1)


@pytest.mark.parametrize(("views", "distance", "rows"), [(90, 4, 24), (55, 10, 14)], ids=["whole", "short"])
def test_two_circles_are_not_cut_down_to_their_overlap_or_their_distance(views, distance, rows):
    vectors = circle(np.tile(TURN[:views], 2), rows, np.repeat([0, distance], views))
    assert rows / 2 < np.ptp(VectorScan(np.zeros(vectors.shape), vectors).span) < rows + distance + 0.1


@pytest.mark.parametrize("name", ["an oval", "a leaning axis", "rows across the axis"])
@pytest.mark.slow
def test_a_long_object_gets_no_bright_ends_on_any_upright_panel(name):
    vectors = WITHOUT_AN_UPRIGHT_AXIS[name][0]
    scan = VectorScan(ball_integrals(vectors, BALLS), vectors, size=24, pixel_size=2.0)
    image = reconstruct(scan, niter=30).image
    assert error(image.data[..., [0, -1]], draw_balls(image.space, BALLS)[..., [0, -1]]) < 0.15


PAUSED = circle(np.arange(240) * np.pi / 30, 16, np.clip(np.linspace(-24, 24, 240), -12, 12))
"""A helix whose table rests at both ends."""


def cylinder_chords(vectors, radius):
    """Return the exact integrals of an endless rod of value 0.02 along z."""
    columns, rows = np.indices(vectors.detector_shape).reshape(2, -1)
    points, rays = vectors.points(columns, rows), vectors.rays(columns, rows)
    across = np.linalg.norm(rays[..., :2], axis=2)
    distances = (points[..., 0] * rays[..., 1] - points[..., 1] * rays[..., 0]) / across
    chords = 2 * np.sqrt(np.maximum(radius**2 - distances**2, 0)) * np.linalg.norm(rays, axis=2) / across
    return 0.02 * chords.reshape(vectors.shape) + np.random.default_rng(0).normal(0, 0.005, vectors.shape)


def test_the_last_slices_of_a_long_object_are_as_bright_as_the_others_without_fbp():
    image = reconstruct(VectorScan(cylinder_chords(PAUSED, 18), PAUSED)).image
    is_inside = np.hypot(*image.space.meshgrid[:2])[..., 0] < 15
    assert image.data[is_inside].mean(axis=0) == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize(
    ("method", "most"), [("tv", 0.03), pytest.param("nmar", 0.05, marks=missed("they are 7 to 8 % too bright"))]
)
def test_metal_reduction_without_fbp_leaves_no_bright_last_slices(method, most):
    scan = VectorScan(cylinder_chords(PAUSED, 18) + ball_integrals(PAUSED, [(0.4, (6, 3, 0), 2.5)]), PAUSED)
    image = reduce_metal_artifacts(scan, method=method).image
    is_inside = np.hypot(*image.space.meshgrid[:2])[..., 0] < 15
    assert image.data[is_inside][:, [0, -1]].mean(axis=0) == pytest.approx(0.02, rel=most)


def test_nmar_without_fbp_has_no_bright_slice():
    scan = VectorScan(cylinder_chords(PAUSED, 18) + ball_integrals(PAUSED, [(0.4, (6, 3, 0), 2.5)]), PAUSED)
    image = reduce_metal_artifacts(scan, method="nmar").image
    is_inside = np.hypot(*image.space.meshgrid[:2])[..., 0] < 15
    assert np.median(image.data[is_inside], axis=0) == pytest.approx(0.02, rel=0.1)


def test_nmar_without_fbp_is_no_checkerboard():
    scan = VectorScan(cylinder_chords(PAUSED, 18) + ball_integrals(PAUSED, [(0.4, (6, 3, 0), 2.5)]), PAUSED)
    result = reduce_metal_artifacts(scan, method="nmar")
    is_tissue = (np.hypot(*result.image.space.meshgrid[:2]) < 15) & ~result.metal
    assert result.metal.any() and np.median(np.abs(result.image.data[is_tissue] / 0.02 - 1)) < 0.05


@pytest.mark.parametrize("method", ["--method=fbp", "--niter=30"])
@pytest.mark.parametrize(("rows", "degrees", "is_cut"), [(10, 20, True), (44, 90, False)])
def test_the_command_warns_only_if_the_object_reaches_beyond_the_rays(tmp_path, capsys, rows, degrees, is_cut, method):
    vectors = tilted(circle(TURN, rows), degrees)
    write_scan(tmp_path / "a.h5", VectorScan(ball_integrals(vectors, BALLS), vectors))
    command = ["reconstruct", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.npy"), method, "--no-figure"]
    assert main(command) == 0 and ("no view sees" in capsys.readouterr().err) == is_cut


@pytest.mark.slow
def test_a_panel_whose_rows_cross_the_axis_is_aligned_and_previewed(tmp_path):
    steady = circle(TURN[::2], 20)
    shifts = np.random.default_rng(0).normal(0, 0.7, (len(steady), 1))
    data = ball_integrals(replace(steady, centres=steady.centres + shifts * steady.column_steps), BALLS)
    scan = VectorScan(data.swapaxes(1, 2), steady.swapped())
    assert abs(np.corrcoef(align(scan).shifts[:, 0], shifts[:, 0])[0, 1]) > 0.9
    write_scan(tmp_path / "a.h5", scan)
    assert main(["preview", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.png"), "--size", "16"]) == 0


def test_a_fan_far_from_the_origin_is_reconstructed_where_it_is():
    fan = moved(replace(ScanGeometry(FINE, 48, 2.0, None, "flat", 70, 140).to_vectors(), pivot=None), (200, -90))
    assert Scan(np.zeros(fan.shape), fan).operator().domain.domain.mid_pt == pytest.approx((200, -90))


def test_nothing_is_invented_beyond_a_helix():
    data = ball_integrals(HELIX, [(0.02, (0, 0, 18), 15)])
    image = RadonTransform(slab(8, 80), HELIX).inverse()(data).data
    assert image[..., 55].mean() == pytest.approx(0.02, rel=0.1) and not image[..., 66:].any()
    with pytest.warns(UserWarning, match="sees only z from"):
        assert VectorScan(data, HELIX).between(0, 100).span[1] < 26


@pytest.mark.parametrize("command", ["reconstruct --niter 3", "reconstruct --method fbp", "mar --method nmar"])
@pytest.mark.parametrize(("z", "ball", "is_doubted"), [("16:24", 18, True), ("8:16", 18, False), ("2:24", 0, False)])
def test_an_object_in_slices_that_only_some_sides_see_gets_a_warning(tmp_path, capsys, command, z, ball, is_doubted):
    write_scan(tmp_path / "a.h5", VectorScan(ball_integrals(HELIX, [(0.02, (0, 0, ball), 10)]), HELIX))
    assert main([*command.split(), str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.npy"), "--z", z, "--no-figure"]) == 0
    assert ("only some sides see z from" in capsys.readouterr().err) == is_doubted


def test_the_bare_inverse_names_the_slices_that_only_some_sides_see():
    invert = FilteredBackProjection(RadonTransform(slab(8, 80), HELIX))
    with pytest.warns(UserWarning, match=r"only some sides see z from -2\d.5 to -\d\d.5 and \d\d.5 to 2\d.5"):
        invert(ball_integrals(HELIX, [(0.02, (0, 0, 18), 15)]))


@pytest.mark.parametrize("command", ["reconstruct --niter 3", "reconstruct --method fbp", "mar --method nmar"])
@pytest.mark.parametrize(
    ("radius", "region", "is_doubted"),
    [
        (40, "--middle 28:0 --size 12", True),
        (40, "--size 80", True),
        (40, "--size 32", False),
        (12, "--size 80", False),
    ],
)
def test_an_image_of_what_lies_beyond_the_detector_gets_a_warning(
    tmp_path, capsys, command, radius, region, is_doubted
):
    chords = 2 * np.sqrt(np.maximum(radius**2 - (np.arange(32) - 15.5) ** 2, 0))
    write_scan(tmp_path / "a.h5", Scan(np.tile(0.02 * chords, (len(FINE), 1)), ScanGeometry(FINE / 2, 32), "mm"))
    files = str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.npy")
    assert main([*command.split(), *files, *region.split(), "--pixel-size", "1", "--no-figure"]) == 0
    assert ("lies beyond the detector's reach" in capsys.readouterr().err) == is_doubted


@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize("method", [reconstruct, partial(reduce_metal_artifacts, method="nmar")], ids=["tv", "nmar"])
@pytest.mark.parametrize("radius", [40, 80])
@pytest.mark.parametrize("source", [0, 85])
def test_a_grid_wider_than_the_detector_keeps_the_level_of_an_object_that_runs_off_it(method, radius, source):
    rays = ScanGeometry(FINE, 64, 1.0, None, "flat" if source else "parallel", source, source)
    places = np.arange(64) - 31.5
    distances = source * np.sin(rays.fan_angles(np.arange(64))) if source else places
    scan = Scan(np.tile(0.04 * np.sqrt(radius**2 - distances**2), (len(FINE), 1)), rays)
    image = method(scan.operator(112, 1.0), scan, extend=True).image.data
    assert image[30:82, 56] == pytest.approx(0.02, rel=0.1)


@pytest.mark.filterwarnings("ignore:the image may be wrong")
@pytest.mark.parametrize(
    ("shifts", "middle"),
    [(14, 16), (np.random.default_rng(0).uniform(-4, 4, len(FINE)), 0)],
    ids=["half fan", "shaken"],
)
def test_the_inside_of_a_wide_object_keeps_its_level_with_any_offset_and_region(shifts, middle):
    centred = ScanGeometry(FINE, 44).to_vectors()
    vectors = replace(centred, centres=centred.centres + np.reshape(shifts, (-1, 1)) * centred.column_steps)
    distances = np.arange(44) - 21.5 + np.broadcast_to(shifts, len(FINE))[:, None]
    scan = Scan(0.04 * np.sqrt(70**2 - distances**2), vectors)
    scan.middle = middle, 0
    image = reconstruct(scan.operator(44, 1.0), scan, extend=True).image.data
    assert image[8:36, 22] == pytest.approx(0.02, rel=0.1)


def test_a_narrow_image_of_a_wide_object_keeps_its_level_to_its_ends():
    chords = 2 * np.sqrt(50**2 - (np.arange(60) - 29.5) ** 2)
    space = odl.uniform_discr([-26, 4], [26, 20], (52, 16), "float32")
    radon = RadonTransform(space, ScanGeometry(FINE / 2, 60).to_odl())
    image = reconstruct(radon, np.tile(0.02 * chords, (len(FINE), 1)), extend=True).image.data
    assert image[:, :8] == pytest.approx(0.02, rel=0.1)


@pytest.mark.filterwarnings("ignore:the image may be wrong")
def test_a_thin_slab_without_fbp_is_not_spoilt_by_the_rays_that_leave_it():
    saddle = circle(TURN, 18, 3 * np.cos(2 * TURN)).with_detector((40, 18), (4, 0))
    vectors = replace(saddle, sources=saddle.sources * (2.15, 2.15, 1), centres=saddle.centres * (2.15, 2.15, 1))
    rod = [(0.001, (0, 0, z), 24) for z in range(-40, 41, 2)]
    scan = VectorScan(ball_integrals(vectors, rod), vectors).between(-8, -6)
    result = reduce_metal_artifacts(scan.operator(72, 0.7), scan, method="nmar")
    assert result.image.data[24:48, 24:48].std() < 0.002


@pytest.mark.parametrize("name", ["tilted", "oval"])
def test_nmar_keeps_the_level_of_a_wide_object_whose_views_cannot_be_continued(name):
    vectors = circle(TURN, 24)
    if name == "oval":
        vectors = replace(vectors, sources=vectors.sources * (1 + 0.25 * np.cos(2 * TURN))[:, None])
    else:
        vectors = vectors.in_frame(Rotation.from_euler("x", 8, degrees=True).as_matrix())
    data = ball_integrals(vectors, [(0.02, (0, 0, 0), 42), (0.4, (5, -3, 0), 2)])
    image = reduce_metal_artifacts(RadonTransform(slab(48, 4), vectors), data, method="nmar").image.data
    assert np.median(image[6:20, 20:28]) == pytest.approx(0.02, rel=0.12)


@pytest.mark.parametrize("pixel_size", [1.0, 0.2])
def test_a_small_region_off_the_axis(pixel_size):
    vectors = ScanGeometry(FINE / 2, 160, 0.25).to_vectors()
    places = 0.25 * (np.arange(160) - 79.5)
    chords = [(value, places - (vectors.column_steps @ (x, y))[:, None] / 0.25, r) for value, (x, y, _), r in BALLS]
    scan = Scan(sum(2 * value * np.sqrt(np.maximum(r * r - s * s, 0)) for value, s, r in chords), vectors)
    scan.middle = 10.0, 5.0
    radon = scan.operator(12, pixel_size)
    x, y = radon.domain.meshgrid
    truth = sum(value * (np.hypot(x - a, y - b) < r) for value, (a, b, _), r in BALLS)
    assert error(reconstruct(radon, scan, extend=True).image, truth) < 0.12


def test_a_volume_off_the_axis_keeps_its_place(tmp_path):
    write_scan(tmp_path / "a.h5", VectorScan(ball_integrals(circle(), BALLS), circle()))
    brightest = []
    for flags in [], ["--middle", "7:5", "--size", "16"]:
        command = ["reconstruct", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.nii"), "--pixel-size", "1"]
        assert main([*command, "--method", "fbp", "--no-figure", *flags]) == 0
        volume = nibabel.load(tmp_path / "a.nii")
        brightest.append(volume.affine @ [*np.argwhere(volume.get_fdata() > 0.03).mean(axis=0), 1])
    np.testing.assert_allclose(*brightest, atol=0.3)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_helix_has_a_centre_a_hardening_and_a_preview(tmp_path, flip):
    stated = replace(HELIX, column_steps=flip * HELIX.column_steps)
    data = ball_integrals(stated.with_detector((48, 10), (-2, 0)), BALLS)
    assert find_centre(VectorScan(data, stated)) == pytest.approx(25.5, abs=0.3)
    write_scan(tmp_path / "a.h5", VectorScan(data, stated))
    found = read_scan(tmp_path / "a.h5", centre="auto", rings=True, mend="zingers", z="-2:2")
    radon = found.operator(40, 1.0)
    assert error(radon.inverse()(found.projections()), draw_balls(radon.domain, BALLS)) < 0.2
    assert main(["preview", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.png")]) == 0
    np.testing.assert_allclose(
        correct_hardening(VectorScan(data, stated), 0.1).projections(), data + 0.1 * data**2, 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "most"), [(300, 0.12), (220, 0.2), pytest.param(220, 0.12, marks=missed("an error of 0.13"))]
)
def test_tv_of_a_half_fan_over_less_than_a_turn_uses_all_that_is_measured(degrees, most, recwarn):
    vectors = offset(circle(FINE[: degrees // 2 : 2]), 10)
    image = reconstruct(RadonTransform(slab(28), vectors), ball_integrals(vectors, BALLS), extend=True).image
    assert any("offset leaves" in str(each.message) for each in recwarn)
    assert error(image, draw_balls(slab(28), BALLS)) < most


def rolled(vectors, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    across, up = vectors.steps
    return replace(vectors, column_steps=cos * across + sin * up, row_steps=cos * up - sin * across)


def middle_of_a_long_object(vectors, **options):
    scan = VectorScan(ball_integrals(vectors, BALLS), vectors, size=24, pixel_size=2.0, span=(-4, 4))
    result = reconstruct(scan, niter=150, **options)
    return result, error(result.image, draw_balls(result.image.space, BALLS))


@pytest.mark.slow
def test_an_oval_settles_in_subsets():
    early, late = (middle_of_a_long_object(OVAL, **options)[0] for options in [{}, {"tol": 0}])
    assert early.parameters["solver"] == "spdhg" and early.stop_reason == "converged"
    assert error(early.image, late.image) < 4 * early.parameters["tol"]


@pytest.mark.slow
@missed("1.23 times its error, and 1.21 at the minimiser")
def test_an_oval_has_nearly_the_error_of_a_circle():
    assert middle_of_a_long_object(OVAL)[1] < 1.2 * middle_of_a_long_object(THIN)[1]


@pytest.mark.slow
def test_a_panel_turned_in_its_plane_gets_the_slices_that_a_long_object_needs():
    upright = circle(TURN, 20)
    assert middle_of_a_long_object(rolled(upright, 20))[1] < 1.2 * middle_of_a_long_object(upright)[1]


@pytest.mark.parametrize(("vectors", "is_short"), [(FROM_AFAR, False), (LONG, True)], ids=["far", "near"])
def test_a_default_volume_that_the_source_shortens_says_so(vectors, is_short):
    scan = VectorScan(np.broadcast_to(0.0, vectors.shape), tilted(vectors, 8))
    assert any("holds only" in note for note in scan.notes) == is_short == (np.ptp(scan.span) < 360)


@pytest.mark.parametrize("name", [*IRREGULAR, "a half fan over a short scan"])
def test_tv_doubts_only_an_offset_that_loses_lines(name, recwarn):
    vectors = (IRREGULAR | INCOMPLETE)[name]
    reconstruct(RadonTransform(slab(40), vectors), ball_integrals(vectors, BALLS), lam=0.01, niter=0)
    assert any("offset leaves" in str(each.message) for each in recwarn) == (name in INCOMPLETE)


def test_stuck_pixels_are_left_out_on_any_trajectory():
    sound = cylinder_chords(PAUSED, 18)
    flawed = sound.copy()
    flawed[:, 20, 5] = 5
    mended = examine(VectorScan(flawed, PAUSED)).projections()
    np.testing.assert_array_equal(np.isnan(mended), flawed != sound)


def test_a_zoom_into_a_scan_with_three_places_of_the_panel():
    vectors = offset(circle(np.tile(TURN, 3)), np.repeat([-20, 0, 20], len(TURN)), 24)
    image = reconstruct(VectorScan(cylinder_chords(vectors, 27), vectors, size=16, pixel_size=1.0)).image
    assert error(image.data, np.full(image.shape, 0.02)) < 0.05


def circle_and(degrees):
    """Return a full turn at z = 0, and these views 20 higher."""
    heights = np.repeat([0, 20], [len(TURN), len(degrees)])
    return circle(np.append(TURN, np.radians(degrees)), 20, heights)


SECOND_CIRCLES = {
    "few views all round": (np.arange(0, 360, 12), True),
    "a short scan": (np.arange(0, 210, 4), True),
    "many views on a narrow arc": (np.arange(0, 60, 0.5), False),
    "two arcs that face each other": (np.r_[0:100:3, 180:280:3], False),
    "one arc, to and fro": (np.r_[0:110:4, 110:0:-4], False),
}


@pytest.mark.parametrize("name", SECOND_CIRCLES)
def test_heights_count_by_the_sides_that_see_them_and_not_by_their_views(name, recwarn):
    degrees, is_seen = SECOND_CIRCLES[name]
    vectors = circle_and(degrees)
    data = ball_integrals(vectors, [(0.02, (0, 0, 0), 8), (0.02, (0, 0, 20), 8)])
    assert VectorScan(data, vectors).span[1] == pytest.approx(30 if is_seen else 10, abs=0.1)
    reconstruct(VectorScan(data, vectors, size=24, span=(-10, 30)), strength=8, niter=1)
    assert any("only some sides" in str(warning.message) for warning in recwarn) != is_seen
