"""Objects that reach beyond a volume's sides or ends, on trajectories with and without an upright axis."""

import numpy as np
import odl
import pytest

from odl_tvmar import RadonTransform, reconstruct, reduce_metal_artifacts
from odl_tvmar.geometry.coverage import field_of_view
from odl_tvmar.reconstruction.direct import back_project_filtered
from odl_tvmar.reconstruction.hull import hull_across, hull_beyond
from odl_tvmar.reconstruction.surroundings import cylinder_width
from odl_tvmar.scan import ScanGeometry, VectorScan
from tests.cones import ball_integrals, draw_balls
from tests.helpers import error, missed, square
from tests.scan.test_coverage import BALLS, OVAL, THIN, offset, rolled, tilted
from tests.test_alignment import TURN, circle

PATHS = {
    "a circle": THIN,
    "an oval": OVAL,
    "an oval whose rows cross the axis": OVAL.swapped(),
    "a leaning circle": tilted(circle(TURN, 20), 15),
    "a circle about y": tilted(circle(TURN, 30), 90),
}


def box(side, depth, pixel=1.0):
    half = pixel * np.array([side, side, depth]) / 2
    return odl.uniform_discr(-half, half, (side, side, depth), "float32")


def measured(vectors, balls):
    data = ball_integrals(vectors, balls)
    return data + np.random.default_rng(0).normal(0, 0.005, data.shape)


def solved(space, vectors, balls):
    result = reconstruct(RadonTransform(space, vectors), measured(vectors, balls), extend=True)
    return result, error(result.image, draw_balls(space, balls))


@pytest.mark.parametrize("name", PATHS)
def test_the_hull_holds_a_ball_and_little_more(name):
    vectors = PATHS[name]
    data = measured(vectors, [(0.02, (6, 0, 0), 9)])
    points, spacing = hull_across(vectors, data, box(8, 2), 1.3)
    np.testing.assert_allclose([points.min(axis=0), points.max(axis=0)], [(-3, -9), (15, 9)], atol=1.5 * spacing)


def test_the_hull_tells_how_far_an_object_goes_on():
    vectors = circle(TURN, 40)
    data = measured(vectors, [(0.02, (0, 0, 3), 7)])
    below, above = (hull_beyond(vectors, data, box(24, 10), 0, slices) for slices in (-8, 8))
    assert below == 0 and 5 <= above <= 6


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_a_zoom_is_right_on_any_trajectory(name, recwarn):
    result, wrong = solved(box(16, 4), PATHS[name], BALLS)
    assert wrong < 0.08 and result.niter < 100 and not recwarn


def test_an_object_that_ends_just_beyond_the_volume_leaves_no_bright_end():
    image = solved(box(24, 14), circle(TURN, 24), [(0.02, (0, 0, 0), 8.5)])[0].image.data
    np.testing.assert_allclose(image[10:14, 10:14, [0, -1]].mean(axis=(0, 1)), 0.02, rtol=0.05)


@pytest.mark.parametrize("radius", [19, 29], ids=["within the field", "beyond it"])
def test_a_zoom_at_fine_pixels_keeps_its_level(radius, recwarn):
    assert solved(box(24, 4, 0.5), THIN, [(0.02, (0, 0, 0), radius)])[1] < 0.05 and not recwarn


@pytest.mark.slow
def test_the_default_volume_of_a_panel_on_its_corner_is_seen_all_over():
    upright = circle(TURN[::2], 48)
    turned = rolled(upright, 45)
    balls = [(0.02, (0, 0, z), 15) for z in (-30, 0, 30)]
    scan = VectorScan(measured(turned, balls), turned)
    plain = VectorScan(measured(upright, balls), upright, span=scan.span)
    images = [reconstruct(each, extend=True).image for each in (scan, plain)]
    of_turned, of_plain = (error(image, draw_balls(image.space, balls)) for image in images)
    assert np.ptp(scan.span) > 30 and of_turned < 1.1 * of_plain


HALF_FAN = offset(circle(), 9)
TOO_NARROW = {
    "a circle": THIN,
    "a half fan": HALF_FAN,
    "two circles": circle(np.tile(TURN, 2), 12, np.repeat([-3, 3], len(TURN))),
    "an oval whose rows cross the axis": OVAL.swapped(),
    "a leaning circle": PATHS["a leaning circle"],
}
FAR_WIDER = [(0.02, (2, -1, 0), 41), *BALLS[1:]]


@pytest.mark.parametrize("radius", [10, 20, 40])
@pytest.mark.parametrize("name", ["a half fan", "an oval whose rows cross the axis"])
def test_the_fitted_cylinder_is_as_wide_as_the_object(name, radius):
    vectors = TOO_NARROW[name]
    width = cylinder_width(vectors, measured(vectors, [(0.02, (0, 0, 0), radius)])) * field_of_view(vectors).width
    assert width == pytest.approx(2 * radius, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", TOO_NARROW)
def test_the_inside_of_a_far_wider_object_keeps_its_level(name, recwarn):
    image = solved(box(46, 4), TOO_NARROW[name], FAR_WIDER)[0].image
    assert error(image.data[8:-8, 8:-8], draw_balls(box(30, 4), FAR_WIDER)) < 0.1 and not recwarn


def test_fbp_of_a_half_fan_inside_a_far_wider_object_keeps_its_level():
    image = back_project_filtered(RadonTransform(box(30, 2), HALF_FAN), measured(HALF_FAN, FAR_WIDER)).image
    assert error(image, draw_balls(box(30, 2), FAR_WIDER)) < 0.1


def test_an_offset_detector_must_see_a_slice_for_nearly_a_turn():
    angles = np.arange(240) * np.pi / 30
    to_and_fro = circle(angles, 24, 16 * np.cos(angles / 4))
    half_fan = to_and_fro.with_detector((30, 24), (18, 0))
    spans = [np.ptp(VectorScan(np.zeros(each.shape), each).span) for each in (to_and_fro, half_fan)]
    assert 45 < spans[1] < spans[0] - 2


@pytest.mark.parametrize("centre", [63.5, 20])
def test_a_zoom_into_a_far_wider_object_raises_no_false_alarm(centre, recwarn):
    fan = ScanGeometry(np.radians(np.arange(0, 360, 1.5)), 128, 2.0, centre, "flat", 500, 1000).to_vectors()
    discs = [(0.01, (12, -9), 1.7 * (127 - centre)), (0.01, (15, 8), 7)]
    in_a_plane = fan._with_rows(1, 1.0, 0.0)
    data = measured(in_a_plane, [(value, (*middle, 0), radius) for value, middle, radius in discs])[..., 0]
    image = reconstruct(RadonTransform(square(48, 24), fan), data, extend=True).image
    assert error(image, draw_balls(image.space, discs)) < 0.1 and not recwarn


def from_few_bins(method):
    binned = THIN._with_columns(16)
    return method(RadonTransform(box(10, 2, 3), binned), measured(binned, FAR_WIDER[:1]), extend=True).image


@pytest.mark.parametrize("method", [back_project_filtered, reconstruct])
def test_a_wide_object_keeps_its_level_on_a_detector_of_few_bins(method, recwarn):
    assert from_few_bins(method).data.mean() == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize(
    "method", [back_project_filtered, pytest.param(reconstruct, marks=missed("it warns of a misfit of 6 %"))]
)
def test_a_detector_of_few_bins_raises_no_false_alarm(method, recwarn):
    from_few_bins(method)
    assert not recwarn


@pytest.mark.parametrize("body", [[(0.02, (9, 0, 0), 22)], [(0.02, (x, 0, 0), 18) for x in (-14, 14)]])
def test_nmar_of_a_wide_object_on_a_leaning_circle_has_no_bright_rim(body, recwarn):
    space, vectors = box(40, 8), PATHS["a leaning circle"]
    data = measured(vectors, [*body, (0.4, (4, 5, 0), 2)])
    result = reduce_metal_artifacts(RadonTransform(space, vectors), data, method="nmar")
    x, y, _ = space.meshgrid
    rim = np.broadcast_to((np.hypot(x, y) > 16) & (np.hypot(x, y) < 21), space.shape)
    truth = draw_balls(space, body)
    assert result.metal.any() and abs(np.mean((result.image.data - truth)[rim])) < 0.03 * 0.02
