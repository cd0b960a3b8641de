"""No output is a mirror image. The pictures are taken in a room of known hand, and ITK reads the results."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from odl_tvmar.cli import main
from odl_tvmar.io import read_scan
from odl_tvmar.reconstruction.direct import back_project_filtered
from tests.handed import BALLS, is_mirrored
from tests.helpers import error

SIDE, PITCH, NEAR, FAR, WHITE = 48, 2.0, 120, 240, 40000
TURN = np.arange(72) * 5.0
CONE = f"--beam cone --source-origin {NEAR} --source-detector {FAR} --bin-width {PITCH} --axis upright"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def radiographs(degrees, shifts=(0, 0)):
    """Return ``[view, z, x]`` with the beam along +y, while the object turns anticlockwise as seen from above."""
    shifts = np.broadcast_to(shifts, (len(degrees), 2))[:, :, None, None]
    z, x = PITCH * (np.indices((SIDE, SIDE)) - (SIDE - 1) / 2 - shifts).swapaxes(0, 1)
    total = 0
    for value, (a, b, height), radius in BALLS:
        turned = ((a + 1j * b) * np.exp(1j * np.radians(degrees)))[:, None, None]
        depth = turned.imag + NEAR
        along = (turned.real * x + depth * FAR + height * z) / np.sqrt(x**2 + FAR**2 + z**2)
        miss = turned.real**2 + depth**2 + height**2 - along**2
        total = total + 2 * value * np.sqrt(np.maximum(radius**2 - miss, 0))
    return total.astype("float32")


def save_counts(pattern, integrals, first=1):
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    for number, picture in enumerate(integrals, first):
        tifffile.imwrite(pattern.format(number), np.rint(WHITE * np.exp(-picture)).astype("uint16"))


def nikon(degrees=TURN, subfolder=""):
    """Seen from the source, the first pixel is top right, and the object turns clockwise."""
    save_counts(f"scan/{subfolder}/part_{{:04}}.tif", radiographs(-degrees)[:, ::-1, ::-1])
    numbers = {"SrcToObject": NEAR, "SrcToDetector": FAR, "Projections": len(TURN), "AngularStep": TURN[1]}
    for axis in "XY":
        numbers |= {f"DetectorPixels{axis}": SIDE, f"DetectorPixelSize{axis}": PITCH}
    lines = [f"{key}={value}" for key, value in numbers.items()]
    lines += ["Name=part", f"InputFolderName={subfolder}", f"WhiteLevel={WHITE}", "[CTPro]", "AngleFile_Use=True"]
    Path("scan/part.xtekct").write_text("\n".join(["[XTekCT]", *lines]))


def mirrored_outputs(arguments):
    outputs = "a.nii", "a.nrrd", "a.mha", "a.tif", "series"
    for name in outputs:
        assert main(f"reconstruct {arguments} --method fbp --no-figure -o {name}".split()) == 0
    return {is_mirrored(name) for name in outputs}


def fdk(path="scan"):
    return back_project_filtered(read_scan(path)).image


def test_our_own_layout_is_right_handed_and_that_is_said_to_be_assumed(capsys):
    np.save("scan.npy", radiographs(-TURN))
    assert mirrored_outputs(f"scan.npy {CONE}") == {False}
    assert "assumed to be right-handed" in capsys.readouterr().out


def test_pictures_as_seen_from_the_source_are_left_handed_and_a_scan_file_remembers():
    np.save("scan.npy", radiographs(-TURN)[:, ::-1])
    assert mirrored_outputs(f"scan.npy {CONE}") == {True}
    assert main(f"convert scan.npy {CONE} --hand left -o scan.h5".split()) == 0
    assert mirrored_outputs("scan.h5") == {False}


@pytest.mark.parametrize("flags", ["", "--flip-rows"])
def test_a_nikon_folder_knows_its_hand(flags, capsys):
    nikon(subfolder="Projections")
    assert mirrored_outputs(f"scan {flags}") == {False} and "assumed" not in capsys.readouterr().out


@pytest.mark.parametrize(("name", "line"), [("part.ang", "{}:\t{:.4f}"), ("part_ctdata.txt", "{}\t{:.4f}\t0")])
def test_nikons_tables_of_angles_are_followed(name, line):
    nikon()
    expected = fdk()
    nikon(degrees := TURN + 6 * np.sin(np.radians(2 * TURN)))
    untabled = error(fdk(), expected)
    Path("scan", name).write_text("\n".join(["Proj\tAngle(deg)", *(line.format(*at) for at in enumerate(degrees, 1))]))
    assert error(fdk(), expected) < 0.4 * untabled


@pytest.mark.parametrize("is_corrected_already", [False, True])
def test_skyscans_drift_is_undone_once(is_corrected_already):
    lines = ["[System]", "[Acquisition]", "Filename Prefix=part", f"Number Of Files={len(TURN)}"]
    lines += [f"Number Of Rows={SIDE}", f"Number Of Columns={SIDE}", f"Object to Source (mm)={NEAR}"]
    lines += [f"Camera to Source (mm)={FAR}", "Image Pixel Size (um)=1000", f"Rotation Step (deg)={TURN[1]}"]
    save_counts("scan/part{:04}.tif", radiographs(-TURN), 0)
    Path("scan/part.log").write_text("\n".join([*lines, f"Reference Intensity={WHITE}"]))
    expected = fdk()
    drift = np.linspace(-2, 2, len(TURN))[:, None] * (1, -1)
    if not is_corrected_already:
        save_counts("scan/part{:04}.tif", radiographs(-TURN, drift), 0)
    Path("scan/part_TS.csv").write_text("Title\n" * 5 + "".join(f"{n}, {x}, {z}\n" for n, (z, x) in enumerate(drift)))
    assert error(fdk(), expected) < (1e-6 if is_corrected_already else 0.2)
