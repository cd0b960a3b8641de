"""Exact projections of balls along vectors that differ from those that the scan states."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from odl_tvmar import align
from odl_tvmar.cli import main
from odl_tvmar.io import read_scan, write_scan
from odl_tvmar.operators import VectorGeometry
from odl_tvmar.scan import Cone, Scan, ScanGeometry, VectorScan
from tests.cones import ball_integrals
from tests.helpers import error, missed

RANDOM = np.random.default_rng(0)
BALLS = [(0.02, (0, 0, 0), 17), *((0.05, RANDOM.uniform(-10, 10, 3), RANDOM.uniform(2, 4)) for _ in range(14))]
VIEWS = 90
TURN = np.arange(VIEWS) * 2 * np.pi / VIEWS


def circle(angles=TURN, rows=48, heights=0.0, lean=0.0):
    across = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    beam = np.cos(np.radians(lean)) * np.cross((0, 0, 1), across) + (0, 0, np.sin(np.radians(lean)))
    lift = np.outer(heights + 0 * angles, (0, 0, 1))
    return VectorGeometry((48, rows), lift + 70 * beam, 2 * across, 2 * np.cross(across, beam), lift - 70 * beam)


def shaken(vectors, shifts, degrees=0.0):
    turn = Rotation.from_rotvec(np.reshape(np.radians(degrees), (-1, 1)) * vectors.normals)
    across, up = (turn.apply(step.copy()) for step in vectors.steps)
    centres = vectors.centres + shifts[:, :1] * across + shifts[:, 1:] * up
    return replace(vectors, centres=centres, column_steps=across, row_steps=up)


def measured(vectors):
    return ball_integrals(vectors, BALLS) + np.random.default_rng(1).normal(0, 0.005, vectors.shape)


def misplacement(found, true):
    """Return the RMS distance in pixels between the balls' shadows, after the best move of the whole volume."""
    points = np.array([centre for _, centre, _ in BALLS], float)
    moves = [*np.eye(3), *np.cross(np.eye(3)[:, None], points) / 10]
    base = found.locate(points)[:2].ravel()
    terms = np.column_stack([found.locate(points + move)[:2].ravel() - base for move in moves])
    wanted = true.locate(points)[:2].ravel() - base
    return np.sqrt(np.mean((wanted - terms @ np.linalg.lstsq(terms, wanted)[0]) ** 2))


def motion(kind, count):
    time = np.linspace(-1, 1, count)[:, None]
    return {
        "shaking": np.random.default_rng(2).normal(0, 1, (count, 2)),
        "drift": time * (2, -1.5),
        "wobble": np.sin(3 * np.pi * time + (0, 1)),
        "jump": (time > 0.3) * (2.0, 1.5),
    }[kind]


@pytest.mark.parametrize("kind", ["shaking", "drift", "wobble", "jump"])
def test_any_motion_of_a_circle_is_found(kind):
    true = shaken(circle(), motion(kind, VIEWS))
    data = measured(true)
    found = align(VectorScan(data, circle())).scan
    assert misplacement(found.vectors, true) < 0.12 and misplacement(circle(), true) > 0.5
    np.testing.assert_array_equal(found.projections(), data.astype("float32"))


def test_turns_are_found():
    degrees = np.random.default_rng(3).normal(0, 2, VIEWS)
    true = shaken(circle(), np.zeros((VIEWS, 2)), degrees)
    found = align(VectorScan(measured(true), circle()))
    assert misplacement(found.scan.vectors, true) < 0.3 * misplacement(circle(), true)
    assert np.std(found.turns) == pytest.approx(np.std(degrees), rel=0.15)


OTHERS = {
    "helix": lambda: circle(np.arange(200) * np.pi / 25, 20, np.linspace(-20, 20, 200)),
    "laminography": lambda: circle(lean=40),
    "short scan": lambda: circle(TURN[:60]),
    "arc of 120°": lambda: circle(np.radians(np.linspace(0, 120, 50))),
    "half fan": lambda: circle().with_detector((32, 48), (16, 0)),
    "narrow panel": lambda: circle().with_detector((28, 48), (10, 0)),
    "two circles": lambda: circle(np.tile(TURN[::2], 2), 28, np.repeat([-7, 7], VIEWS // 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_any_trajectory_is_aligned(name):
    stated = OTHERS[name]()
    true = shaken(stated, 0.8 * motion("shaking", len(stated)))
    assert misplacement(align(VectorScan(measured(true), stated)).scan.vectors, true) < 0.35 * misplacement(
        stated, true
    )


def slanted(degrees):
    across = Rotation.from_euler("z", degrees, degrees=True).apply(circle().column_steps.copy())
    return replace(circle(), column_steps=across)


SET_UPS = {
    "slant": lambda: (circle(), slanted(7)),
    "row level with the source": lambda: (
        circle(),
        replace(circle(), centres=circle().centres + (0, 0, 14), sources=circle().sources - (0, 0, 14)),
    ),
    "tilt against the axis": lambda: (circle(lean=40), shaken(circle(lean=44), np.tile([1.5, 0], (VIEWS, 1)))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SET_UPS)
def test_the_numbers_of_the_set_up_are_found(name):
    stated, true = SET_UPS[name]()
    found = align(VectorScan(measured(true), stated)).scan
    assert f"{name} was changed" in " ".join(found.notes)
    assert misplacement(found.vectors, true) < max(0.5 * misplacement(stated, true), 0.08)
    assert np.abs(found.vectors.normals - true.normals).max() < np.radians(1.5)


STEADY = {"circle": circle, "16 views": lambda: circle(np.arange(16) * np.pi / 8), **OTHERS}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in ("circle", "half fan") else [pytest.mark.slow]) for name in STEADY]
)
def test_a_steady_scan_stays_as_it_is(name):
    vectors = STEADY[name]()
    scan = VectorScan(measured(vectors), vectors)
    found = align(scan)
    assert found.scan.geometry is scan.geometry and not found.shifts.any() and "steady" in found.scan.notes[0]


TWO_BALLS = [(0.02, (0, 0, 8), 12), (0.02, (5, 2, 9), 3)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vectors", "balls"),
    [
        pytest.param(circle(rows=24).with_detector((48, 24), (0, 14)), TWO_BALLS, id="cropped rows"),
        pytest.param(
            circle(lean=8), [(0.02, (0, 0, 0), 12)], id="a leaning beam", marks=missed("the row moves by 10.7")
        ),
    ],
)
def test_a_number_is_not_changed_to_suit_fbp(vectors, balls):
    data = ball_integrals(vectors, balls) + np.random.default_rng(1).normal(0, 0.005, vectors.shape)
    assert "was changed" not in " ".join(align(VectorScan(data, vectors)).scan.notes)


def test_a_shift_that_the_pictures_do_not_show_is_named_and_left():
    plane = ScanGeometry(TURN, 48)
    shifts = motion("shaking", VIEWS)[:, :1]
    places = np.arange(48) - 23.5 - shifts
    offsets = [(places - x * np.cos(TURN)[:, None] - y * np.sin(TURN)[:, None], r) for _, (x, y, _), r in BALLS]
    sinogram = sum(np.sqrt(np.maximum(radius**2 - offset**2, 0)) for offset, radius in offsets)
    found = align(Scan(np.tile(sinogram, (16, 1, 1)), plane))
    assert "do not show a shift along the rows" in " ".join(found.scan.notes) and not found.shifts[:, 1].any()
    of_the_volume = np.column_stack([np.cos(TURN), np.sin(TURN)])
    wrong = found.shifts[:, :1] - shifts
    assert np.std(wrong - of_the_volume @ np.linalg.lstsq(of_the_volume, wrong)[0]) < 0.25


@pytest.mark.slow
def test_the_command_aligns_a_tilted_circle_and_saves_it_for_reuse(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fan = ScanGeometry(TURN, 48, 2, None, "flat", 70, 140)
    still = np.zeros((VIEWS, 2))
    for name, shifts in ("steady", still), ("shaky", motion("shaking", VIEWS)):
        rows = measured(shaken(circle(), shifts, 3)).transpose(2, 0, 1)
        write_scan(f"{name}.h5", Scan(rows, fan, "mm", cone=Cone(2, 23.5, np.radians(3))))
    assert main(["convert", "shaky.h5", "-o", "aligned.h5", "--align"]) == 0
    assert "each view's shift" in capsys.readouterr().out and (tmp_path / "aligned-shifts.png").stat().st_size > 10_000
    assert misplacement(read_scan("aligned.h5").vectors, shaken(circle(), motion("shaking", VIEWS), 3)) < 0.12
    assert not align(read_scan("steady.h5")).turns.any()
    volumes = []
    for source in "steady.h5", "shaky.h5", "shaky.h5 --align", "aligned.h5":
        assert main(f"reconstruct {source} -o a.npy --method fbp --no-figure".split()) == 0
        volumes.append(np.load("a.npy"))
    np.testing.assert_allclose(volumes[3], volumes[2], atol=1e-6)
    assert error(volumes[2], volumes[0]) < 0.6 * error(volumes[1], volumes[0])
