from dataclasses import replace

import numpy as np
import pytest

from odl_tvmar import FilteredBackProjection, reconstruct
from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.scan import (
    FanToParallel,
    Scan,
    ScanGeometry,
    downsample,
    find_centre,
    line_integrals,
    remove_rings,
    to_parallel,
)
from tests.helices import integrals
from tests.helpers import error, mismatch

OBJECT = [(1.0, (3, -2, 0), (42, 33, 1)), (0.6, (18, 8, 0), (9, 13, 1)), (-0.5, (-15, -9, 0), (12, 6, 1))]


def geometry(beam="parallel", views=180, arc=180, bins=128, centre=None):
    angles, width = np.radians(np.arange(views) * arc / views + 10), 128 / bins
    return (
        ScanGeometry(angles, bins, width, centre)
        if beam == "parallel"
        else ScanGeometry(angles, bins, 2 * width, centre, beam, 200, 400)
    )


def exact(rays):
    """Line integrals from the convention as the manual states it."""
    angle, offsets = rays.angles[:, None, None], ((np.arange(rays.bins) - rays.axis_bin) * rays.bin_width)[:, None]
    axis, inward = (
        np.dstack([np.cos(angle), np.sin(angle), 0 * angle]),
        np.dstack([-np.sin(angle), np.cos(angle), 0 * angle]),
    )
    if rays.beam == "parallel":
        return integrals(OBJECT, offsets * axis, offsets * axis + inward)
    fan = offsets / rays.source_detector if rays.beam == "curved" else np.arctan(offsets / rays.source_detector)
    return integrals(
        OBJECT, -rays.source_origin * inward, (np.cos(fan) - rays.source_origin) * inward + np.sin(fan) * axis
    )


@pytest.mark.parametrize("beam", ["parallel", "flat", "curved"])
def test_operator_follows_the_stated_convention(beam):
    rays = geometry(beam, arc=360, centre=60.3)
    scan = Scan(exact(rays), rays)
    image = FilteredBackProjection(scan.operator(100, 1.0))(scan.data).data
    np.testing.assert_allclose(
        [image[68, 58], image[35, 41], image[50, 70], image[50, 92]], [1.6, 0.5, 1, 0], atol=0.05
    )


@pytest.mark.parametrize("arc", [360, 220])
@pytest.mark.parametrize("beam", ["flat", "curved"])
def test_fan_to_parallel(beam, arc):
    fan = geometry(beam, 360, arc, bins=400, centre=203.25)
    rebinned = to_parallel(Scan(exact(fan), fan))
    assert not rebinned.unusable.any()
    assert error(rebinned.data, exact(rebinned.geometry)) < 0.005
    assert mismatch(FanToParallel(fan)) < 1e-6


@pytest.mark.parametrize("beam", ["flat", "curved"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_circle_that_is_stored_as_vectors_is_rebinned_too(beam, sign):
    fan = geometry(beam, 360, 360, bins=400, centre=203.25)
    vectors = fan.to_vectors()[::sign]
    vectors = replace(vectors, column_steps=sign * vectors.column_steps)
    data = exact(fan)[::sign, ::sign]
    rebinned = to_parallel(Scan(data, vectors))
    assert error(rebinned.data, exact(rebinned.geometry)) < 0.005
    with pytest.raises(ValueError, match="steady"):
        to_parallel(Scan(data, replace(vectors, centres=vectors.centres + (1, 0))))


def test_uneven_bins_are_not_taken_for_even_ones_when_the_centre_is_set(tmp_path):
    fan = geometry("flat", arc=360)
    vectors = replace(fan.to_vectors(), column_places=54 * np.sinh(np.linspace(-1, 1, 128)))
    write_scan(tmp_path / "scan.h5", Scan(exact(fan), vectors))
    with pytest.raises(ValueError, match="uneven bins"):
        read_scan(tmp_path / "scan.h5", centre=63.0)


@pytest.mark.parametrize("centre", [63.5, 58.2, 70.75])
@pytest.mark.parametrize(
    ("beam", "arc"), [("parallel", 180), ("parallel", 360), ("parallel", 200), ("flat", 360), ("curved", 230)]
)
def test_centre_to_a_quarter_bin(beam, arc, centre):
    data = exact(geometry(beam, arc=arc, centre=centre))
    data += 2 + 0.7 * np.random.default_rng(0).normal(size=data.shape)
    assert find_centre(Scan(data, geometry(beam, arc=arc))) == pytest.approx(centre, abs=0.25)


@pytest.mark.parametrize("arc", [180, 360])
def test_centre_of_an_object_wider_than_the_detector(arc):
    rays = geometry(arc=arc, centre=61.3)
    scan = Scan(exact(rays)[:, 24:-24], ScanGeometry(rays.angles, 80))
    assert find_centre(scan) == pytest.approx(61.3 - 24, abs=0.25)


def test_centre_needs_half_a_turn():
    with pytest.raises(ValueError, match="180"):
        find_centre(Scan(exact(geometry(arc=90)), geometry(arc=90)))


def test_any_order_of_views_gives_the_same_image():
    rays = geometry(views=30, arc=360, bins=32)
    data, shuffled = exact(rays), np.random.default_rng(0).permutation(30)
    expected = reconstruct(Scan(data, rays), niter=5).image
    turns = np.where(np.arange(30) > 0, 2 * np.pi * (np.arange(30) % 3), 0)
    for order, added in (
        (np.arange(30)[::-1], 0),
        (shuffled, 0),
        (np.arange(30), turns),
        (np.arange(31) % 30, 2 * np.pi * (np.arange(31) == 30)),
    ):
        scan = Scan(data[order], ScanGeometry(rays.angles[order] + added, 32, 4.0))
        assert error(reconstruct(scan, niter=5).image, expected) < 1e-4


def test_degrees_as_radians_are_refused():
    with pytest.raises(ValueError, match="degrees"):
        ScanGeometry(np.arange(180.0), 8)


def test_downsampling_keeps_the_object_and_does_not_alias():
    rays = geometry("flat", 360, 360, bins=512, centre=250.2)
    ripples = 5 * (np.cos(np.pi / 2 * 0.95 * np.arange(512)) + np.cos(2 * np.pi * 111 / 360 * np.arange(360))[:, None])
    clean, rippled = (downsample(Scan(exact(rays) + extra, rays), views=3, bins=4) for extra in (0, ripples))
    assert clean.geometry.shape == (120, 128)
    assert error(clean.data, exact(clean.geometry)) < 0.01
    assert np.abs(rippled.data - clean.data)[:, 3:-3].max() < 0.1


def test_starved_dead_and_stuck_pixels_are_unusable():
    counts, flat = 1000 * np.exp(-exact(geometry()) / 50) + 10, np.full(128, 1010.0)
    counts[3, 60], counts[4, 61], counts[5, 62], counts[:, 70], flat[80] = 0, -1, np.inf, 500, 10
    values = line_integrals(counts, flat, dark=10)
    assert np.isnan(values).sum() == 3 + 2 * 180
    np.testing.assert_allclose(values[:, 50], exact(geometry())[:, 50] / 50, rtol=1e-5)


def test_ring_removal():
    rays, stripes = geometry(bins=256), np.zeros(256)
    stripes[[90, 120, 151, 170]] = 4, -3, 5, -4
    cleaned = remove_rings(Scan(exact(rays) + stripes, rays))
    assert error(cleaned.data, exact(rays)) < 0.5 * error(exact(rays) + stripes, exact(rays))


@pytest.mark.parametrize("columns", [slice(None), slice(54, None)], ids=["whole", "half fan"])
def test_air_is_subtracted_where_the_object_leaves_the_detector_free(tmp_path, columns):
    clean = exact(geometry())[:, columns] / 50
    np.save(tmp_path / "scan.npy", clean + np.random.default_rng(0).normal(0.2, 0.01, clean.shape))
    scan = read_scan(tmp_path / "scan.npy", views=len(clean), subtract_air=True, centre=10, mend="none")
    assert np.mean(scan.data - clean) == pytest.approx(0, abs=0.002)
