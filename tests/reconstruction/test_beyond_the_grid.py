"""Objects that reach beyond a volume's sides or ends, on trajectories with and without an upright axis."""

import numpy as np
import odl
import pytest

from odl_tvmar import RadonTransform, reconstruct
from odl_tvmar.reconstruction.hull import hull_across, hull_beyond
from odl_tvmar.scan import VectorScan
from tests.cones import ball_integrals, draw_balls
from tests.helpers import error
from tests.scan.test_coverage import BALLS, OVAL, THIN, rolled, tilted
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
