import numpy as np
import pytest

from odl_tvmar import FilteredBackProjection, RadonTransform
from odl_tvmar.operators.fbp import WINDOWS
from tests.helpers import blob, blob_integrals, error, fan, noise, parallel, square

SHORT_SCAN = np.pi + 2 * 0.52
GEOMETRIES = {
    "half turn": parallel(120, 150),
    "full turn": parallel(200, 150, arc=2 * np.pi, shift=0.13),
    "three quarters": parallel(150, 150, arc=1.5 * np.pi),
    "repeated view": parallel(np.linspace(0, np.pi, 91), 150),
    "uneven": parallel(np.pi * np.linspace(0, 1, 150, endpoint=False) ** 1.7, 150),
    "golden": parallel(np.arange(144) * np.pi * (5**0.5 - 1) / 2, 150),
    "detector misses the corners": parallel(120, 110, half=1.1),
    "flat fan": fan(200, 200, shift=0.05),
    "curved fan": fan(200, 200, curved=True, shift=0.05),
    "flat short scan": fan(200, 200, arc=SHORT_SCAN),
    "curved short scan": fan(200, 200, curved=True, arc=SHORT_SCAN),
    "turned short scan": fan(200, 200, arc=SHORT_SCAN + 0.4, det_axis_init=(-1, 0)),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_inverts_analytic_integrals(name):
    space, geometry = square(96), GEOMETRIES[name]
    image = FilteredBackProjection(RadonTransform(space, geometry))(blob_integrals(geometry))
    assert error(image, blob(space)) < 0.012


def test_smoother_filters_keep_the_scale_and_pass_less_noise():
    radon = RadonTransform(square(96), parallel(120, 150))
    levels = []
    for name in WINDOWS:
        fbp = FilteredBackProjection(radon, filter=name)
        assert error(fbp(blob_integrals(radon.geometry)), blob(radon.domain)) < 0.02
        levels.append(fbp(noise(radon.range)).norm())
    levels.append(FilteredBackProjection(radon, filter="hann", cutoff=0.5)(noise(radon.range)).norm())
    assert levels == sorted(levels, reverse=True)


def test_a_missing_arc_is_not_piled_onto_the_end_views():
    space = square(32)
    whole, part = parallel(60, 50), parallel(30, 50, arc=np.pi / 2)
    padded = np.vstack([blob_integrals(part), np.zeros((30, 50))])
    expected = FilteredBackProjection(RadonTransform(space, whole))(padded)
    assert error(FilteredBackProjection(RadonTransform(space, part))(blob_integrals(part)), expected) < 1e-4


def test_names_a_bad_entry():
    radon = RadonTransform(square(8), parallel(4, 12))
    sinogram = np.zeros((4, 12))
    sinogram[2, 5] = np.nan
    with pytest.raises(ValueError, match=r"\[2, 5\]"):
        FilteredBackProjection(radon)(sinogram)
