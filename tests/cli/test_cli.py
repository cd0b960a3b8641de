import errno
import os
import shlex

import h5py
import imageio.v3
import numpy as np
import pytest
import tifffile

from odl_tvmar import FilteredBackProjection
from odl_tvmar.cli import flags, main, previewing
from odl_tvmar.cli.figures import save_rows
from odl_tvmar.io import writers as output
from odl_tvmar.io.keywords import ReadKeywords
from odl_tvmar.read_options import ReadOptions
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation.ellipses import Ellipse, project_ellipses
from tests.helpers import correlation, error, run_python

RAYS = ScanGeometry(np.arange(30) * np.pi / 30, 40)
# The brighter spot is to the right of the centre and above it.
SINOGRAM = project_ellipses([Ellipse(0.05, (0, 0), (15, 12)), Ellipse(0.05, (7.5, 4.5), (3, 3))], RAYS.to_odl())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", SINOGRAM)
    return tmp_path


def tvmar(line):
    return main(line.split())


def test_pictures_are_upright_and_arrays_are_x_y(capsys):
    for name in "a.npy", "a.tif", "a.png":
        assert tvmar(f"reconstruct in.npy -o {name}") == 0
    image = np.load("a.npy")
    np.testing.assert_allclose([image[27, 24], image[12, 24], image[27, 15]], [0.1, 0.05, 0.05], atol=0.005)
    np.testing.assert_array_equal(tifffile.imread("a.tif"), image.T[::-1])
    assert correlation(imageio.v3.imread("a.png"), image.T[::-1]) > 0.9999
    assert imageio.v3.imread("a-before-after.png").std() > 10
    assert "converged after" in capsys.readouterr().out


def test_internals_are_stored_but_printed_only_on_request(capsys):
    assert tvmar("reconstruct in.npy -o a.h5") == 0
    plain = capsys.readouterr().out
    assert tvmar("reconstruct in.npy -o b.h5 --verbose") == 0
    verbose = capsys.readouterr().out
    with h5py.File("a.h5") as file:
        for word in "steps", "relaxation", "pdrq1":
            assert word not in plain and word in verbose and word in file.attrs["parameters"]
    assert len(plain.splitlines()) <= 8


def test_plain_fbp_of_a_slice_and_of_a_stack():
    np.save("stack.npy", [SINOGRAM, 2 * SINOGRAM])
    assert tvmar("reconstruct in.npy -o a.npy --method fbp") == 0
    assert tvmar("reconstruct stack.npy -o b.npy --method fbp --filter hann --no-figure") == 0
    radon = Scan(SINOGRAM, RAYS).operator()
    assert error(np.load("a.npy"), FilteredBackProjection(radon)(SINOGRAM)) < 1e-5
    assert error(np.load("b.npy")[1] / 2, FilteredBackProjection(radon, "hann")(SINOGRAM)) < 1e-5


def test_preview_marks_its_choices_and_prints_a_command_that_runs(capsys, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        previewing, "save_rows", lambda *given, **more: drawn.append(given[1]) or save_rows(*given, **more)
    )
    os.rename("in.npy", "a scan.npy")
    assert main(["preview", "a scan.npy", "-o", "sheet.png", "--bin-width", "0.5", "--no-transpose"]) == 0
    strengths, centres = (row.panels for row in drawn[0])
    assert [label for label in [*strengths, *centres] if "★" in label] == [
        "★ --strength 1 (automatic)",
        "★ --centre 19.50 (automatic)",
    ]
    variations = [np.abs(np.diff(image)).sum() for image in strengths.values()]
    assert variations[0] > variations[2] > variations[4] and imageio.v3.imread("sheet.png").std() > 10
    command = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert command[:2] == ["tvmar", "reconstruct"] and main(command[1:]) == 0
    assert error(tifffile.imread("image.tif"), list(strengths.values())[2].T[::-1]) < 0.03


def test_size_and_pixel_size():
    assert (
        tvmar("reconstruct in.npy -o half.npy --size 20") == tvmar("reconstruct in.npy -o mm.npy --pixel-size 0.5") == 0
    )
    assert tvmar("reconstruct in.npy -o zoom.npy --size 20 --pixel-size 1") == 0
    assert np.load("half.npy")[6:9, 8:11].mean() == pytest.approx(0.05, rel=0.05)
    assert np.load("mm.npy")[12:18, 16:22].mean() == pytest.approx(0.1, rel=0.05)
    assert np.load("zoom.npy")[0, 8:12].mean() == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct missing.npy -o a.npy", "missing.npy: No such file"),
        ("reconstruct in.npy -o in.npy", "overwrite the input"),
        ("reconstruct in.npy -o ./link.npy", "overwrite the input"),
        ("reconstruct in.npy -o no/a.npy", "does not exist"),
        ("reconstruct in.npy -o a.jpg", "extension"),
        ("reconstruct in.npy -o a.png --figure a.png", "figure would overwrite"),
        ("reconstruct in.npy -o a.npy --size 0", "--size"),
        ("reconstruct in.npy -o a.npy --size 999999", "limit"),
        ("reconstruct in.npy -o a.npy --lam nan", "--lam"),
        ("reconstruct in.npy -o a.npy --centre left", "--centre"),
        ("reconstruct in.npy -o a.npy --sise 3", "--sise"),
        ("reconstruct in.npy -o a.npy --beam flat --bin-width 1", "--source-origin"),
        ("reconstruct in.npy -o a.npy --method fbp --strength 2", "--strength does not apply"),
        ("reconstruct in.npy -o a.npy --filter hann", "--method fbp"),
        ("reconstruct in.npy -o a.npy --binning 2", "cone"),
        ("reconstruct in.npy -o a.npy --beam cone", "stack of pictures"),
        ("preview in.npy -o a.npy", ".png"),
        ("mar in.npy -o a.npy --grow", "thesis"),
        ("mar in.npy -o a.npy --method nmr", "nmar"),
        ("convert in.npy -o a.npy", ".h5"),
        ("simulate -o a.h5 --implant gold", "METAL,X,Y"),
        ("demo -o in.npy", "in.npy"),
    ],
)
def test_bad_input_gets_one_line_and_damages_nothing(folder, capsys, line, message):
    os.symlink("in.npy", "link.npy")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert tvmar(line) in (1, 2)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 1 and message in lines[0]
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("problem", "code"), [(OSError(errno.ENOSPC, "No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_keeps_the_old_output(folder, monkeypatch, capsys, problem, code):
    def fail_halfway(path, images):
        path.write_bytes(b"half")
        raise problem

    (folder / "a.npy").write_bytes(b"old")
    monkeypatch.setitem(output._WRITERS, ".npy", fail_halfway)
    assert tvmar("reconstruct in.npy -o a.npy --niter 1") == code
    assert (folder / "a.npy").read_bytes() == b"old" and sorted(os.listdir()) == ["a.npy", "in.npy"]
    assert len(capsys.readouterr().err.strip().splitlines()) == 1


def test_a_file_name_stays_text(folder, capsys):
    name = "$\\bad{$ [red]\x1b[2J.npy"
    os.rename("in.npy", name)
    assert main(["reconstruct", name, "-o", "b" + name, "--niter", "1"]) == 0
    printed = capsys.readouterr().out
    assert "[red]" in printed and "\x1b" not in printed


def test_convert_keeps_the_flags(capsys):
    assert (
        tvmar("convert in.npy -o a.h5 --beam flat --bin-width 2 --source-origin 90 --source-detector 180 --center 19")
        == 0
    )
    capsys.readouterr()
    assert tvmar("info a.h5") == 0
    assert "flat detector, 0° to 348°, bin width 2 mm, centre 19.00" in capsys.readouterr().out


def test_a_simulated_scan_is_read_by_mar():
    assert tvmar("simulate -o a.h5 --size 96 --views 120 --implant steel,90,0,12") == 0
    assert tvmar("mar a.h5 -o a.npy --save-masks masks.npz") == 0
    with h5py.File("a.h5") as file:
        metal, reference = file["truth/metal"][()], file["truth/reference"][()]
    assert np.load("masks.npz")["metal"][metal == 1].all() and np.load("masks.npz")["trace"].shape == (120, 138)
    assert correlation(np.load("a.npy")[metal == 0], reference[metal == 0]) > 0.995


def test_demo_and_compare(capsys):
    assert tvmar("demo -o d --size 128") == tvmar("compare --size 32 --views 20 --repeats 1") == 0
    assert sorted(os.listdir("d")) == ["before-after.png", "image.tif", "scan.h5"]
    assert "tvmar joseph" in capsys.readouterr().out and imageio.v3.imread("compare.png").std() > 10


def test_help_imports_nothing_heavy():
    script = "import sys; from odl_tvmar.cli import main; main(['mar', '--help']); print(*sys.modules)"
    assert not {"numpy", "odl", "numba", "matplotlib"} & set(run_python("-c", script).split())


def test_every_reading_option_has_a_flag():
    flagged = {name for group in flags.READING.values() for name in group}
    # RTK's trajectory is given as the geometry file.
    assert flagged == {"geometry_file", *vars(ReadOptions())} - {"trajectory"}
    assert ReadKeywords.__annotations__.keys() == vars(ReadOptions()).keys()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.slow
def test_help_and_messages_print_in_any_encoding(encoding, folder):
    for arguments in ["--help"], ["reconstruct", "--help"], ["mar", "--help"]:
        assert "Usage" in run_python("-m", "odl_tvmar", *arguments, PYTHONIOENCODING=encoding)
    assert "30 views x 40 bins" in run_python("-m", "odl_tvmar", "info", folder / "in.npy", PYTHONIOENCODING="ascii")
