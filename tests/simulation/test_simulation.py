import json
import runpy

import numpy as np
import pytest

from odl_tvmar import FilteredBackProjection
from odl_tvmar.simulation import Implant, capped_shepp_logan, compare_projectors, physics, simulate_scan
from odl_tvmar.simulation.ellipses import Ellipse, draw_ellipses
from tests.helpers import ROOT, fan, needs_astra, parallel, square

WATER_DISC = 1000 * draw_ellipses([Ellipse(1, (0, 0), (90, 90))], square(64, 128)) - 1000


def fbp(case):
    return FilteredBackProjection(case.scan.operator())(case.scan.data).data


def test_attenuation_matches_nist():
    for material, kilo_electron_volts, per_mm in (
        ("water", 60, 0.02059),
        ("bone", 100, 0.01855 * 1.92),
        ("gold", 100, 9.955),
    ):
        assert physics.attenuation(material)[physics.energies() == kilo_electron_volts] == pytest.approx(
            per_mm, rel=0.01
        )


@pytest.mark.slow
def test_tables_are_what_their_script_writes():
    expected = runpy.run_path(str(ROOT / "examples/benchmarks/make_tables.py"))["tables"]()
    stored = json.loads((ROOT / "odl_tvmar/simulation/tables.json").read_text())
    assert set(stored["attenuation"]) == {"water", "bone", *physics.METALS}
    for table in "attenuation", "spectra":
        for name, values in stored[table].items():
            np.testing.assert_allclose(values, expected[table][name], rtol=0.01, atol=1e-6)


def test_water_is_corrected_and_noise_is_poisson():
    case = simulate_scan(WATER_DISC, 4.0, views=200, photons=1e5)
    np.testing.assert_allclose(case.reference[20:44, 20:44], case.water, rtol=0.01)
    assert case.scan.data[:, 45:47].mean() == pytest.approx(180 * case.water, rel=0.005)
    assert case.scan.data[:, :10].std() == pytest.approx(1e5**-0.5, rel=0.25)


def test_metal_hardens_the_beam():
    case = simulate_scan(WATER_DISC, 4.0, [Implant("titanium", x, 0, 14) for x in (-44, 44)], views=200, photons=1e9)
    assert case.metal.sum() * 16 == pytest.approx(2 * np.pi * 14**2, rel=0.02)
    assert fbp(case)[28:36, 31:33].mean() < 0.9 * case.water
    assert 4 * case.water < fbp(case)[case.metal == 1].mean() < physics.reference_attenuation("titanium")


def test_the_seed_decides_the_noise():
    a, b, c = (simulate_scan(WATER_DISC, 4.0, views=10, seed=seed).scan.data for seed in (1, 1, 2))
    assert np.array_equal(a, b) and not np.array_equal(a, c)


@pytest.mark.parametrize(
    ("implant", "message"),
    [
        (Implant("titan", 0, 0, 5), "titanium"),
        (Implant("gold", 900, 0, 5), "outside"),
        (Implant("gold", 0, 0, -1), "half_width"),
    ],
)
def test_bad_implants(implant, message):
    with pytest.raises(ValueError, match=message):
        simulate_scan(WATER_DISC, 4.0, [implant])


def test_capped_phantom():
    case, cap = capped_shepp_logan(64, 60)
    assert case.reference.max() == 3 and case.scan.data.max() == pytest.approx(cap)
    assert 0.005 < np.mean(case.scan.data == case.scan.data.max()) < 0.2


@needs_astra
@pytest.mark.parametrize(
    ("geometry", "theirs"),
    [
        (parallel(24, 96, shift=0.2), ["line", "linear", "strip"]),
        (fan(24, 96), ["line", "strip"]),
        (fan(24, 96, shift=0.1), ["line"]),
        (fan(24, 96, True), []),
    ],
    ids=["parallel", "flat", "offset", "curved"],
)
def test_comparison_with_astra(geometry, theirs):
    rows = {row.name: row for row in compare_projectors(square(64), geometry, repeats=1) if "cuda" not in row.name}
    assert list(rows) == ["tvmar joseph (cpu)", "tvmar pixel (cpu)", *(f"ASTRA {name}" for name in theirs)]
    assert all(row.mismatch < 1e-5 and row.error < 0.09 and row.forward > 0 for row in rows.values())
