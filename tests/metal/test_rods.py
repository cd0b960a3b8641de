"""Two rods in water, behind flaws of real scanners: the line between them must be as bright as its flanks."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from odl_tvmar import FilteredBackProjection, reduce_metal_artifacts
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.simulation import Implant, simulate_scan
from tests.helpers import with_misses

pytestmark = pytest.mark.filterwarnings("ignore:the image may be wrong")

X, Y = np.indices((256, 256)) - 127.5
LINE = (np.abs(X) < 30) & (np.abs(Y - 5) < 4)
FLANKS = (np.abs(X) < 30) & (np.abs(np.abs(Y - 5) - 20) < 5)


def afterglow(light):
    warmed_up = np.vstack([light[:1].repeat(60, axis=0), light])
    return 0.97 * light + 0.03 * scipy.signal.lfilter([0.1], [1, -0.9], warmed_up, axis=0)[60:]


FLAWS = {
    "off-focal radiation": lambda light: 0.96 * light + 0.04 * scipy.ndimage.gaussian_filter1d(light, 12, axis=1),
    "a wide focal spot": lambda light: scipy.ndimage.gaussian_filter(light, (1, 1.2)),
    "even scatter": lambda light: light + 0.002,
    "afterglow": afterglow,
}


def scanned(metal, pixel):
    body = np.where(np.hypot(X / 115, Y / 80) < 1, 0.0, -1000)
    body[np.hypot(X, Y + 45) < 14] = 500
    rods = [Implant(metal, x * pixel, 5 * pixel, radius * pixel) for x, radius in ((-50, 8), (50, 10))]
    return simulate_scan(body, pixel, rods, views=600, beam="flat")


def flawed(case, flaw):
    return case.scan.changed(-np.log(FLAWS[flaw](np.exp(-case.scan.data))))


def bridge(image):
    return image[LINE].mean() - image[FLANKS].mean()


@pytest.fixture(scope="module")
def titanium():
    return scanned("titanium", 1.0)


@pytest.mark.parametrize("flaw", with_misses(FLAWS, {"afterglow": "the line is 24 HU too dark"}))
def test_raw_data_leaves_no_bridge(titanium, flaw):
    image = reduce_metal_artifacts(flawed(titanium, flaw)).image.data
    assert abs(bridge(1000 * image / titanium.water)) < 12


@pytest.mark.parametrize("method", ["learned", "nmar", "li", "tv"])
def test_streaks_far_below_air_on_an_extended_scale_are_no_padding(method):
    case = scanned("steel", 0.7)
    scan = flawed(case, "even scatter")
    before = 1000 * (FilteredBackProjection(scan.operator())(scan.data).data / case.water - 1)
    is_deep = LINE & (before < -1500)
    assert is_deep.sum() > 100
    after = reduce_image_artifacts(before, 0.7, method=method).image.data
    assert np.abs(after[is_deep]).mean() < 100
