"""Cone beams from pictures, from scanners' folders and from our own file."""

import re
import shutil

import h5py
import imageio.v3
import numpy as np
import pytest
import tifffile

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan, write_scan
from odl_tvmar.reconstruction.direct import back_project_filtered
from tests.cones import BALLS, ball_integrals, ball_scan, draw_balls, panel_geometry
from tests.helpers import SHARED, error, needs_shared

LONG = [*BALLS, *((0.02, (8 * np.cos(z), 8 * np.sin(z), z), 4) for z in (-19, -15, 15, 19))]
CONE = {"beam": "cone", "source_origin": 100, "source_detector": 200}


def pictures(degrees, size=64, **options):
    """Return counts as ``[view, row, bin]``. The angles may descend."""
    order = np.argsort(degrees)
    integrals = ball_integrals(panel_geometry(np.asarray(degrees)[order], size, **options), LONG)[np.argsort(order)]
    return np.rint(50000 * np.exp(-integrals.transpose(0, 2, 1))).astype("uint16")


def wrongness(scan, flip=1):
    image = back_project_filtered(scan).image
    return error(image.data[..., ::flip], draw_balls(image.space, LONG))


@pytest.mark.parametrize("is_horizontal", [False, True])
@pytest.mark.slow
def test_axis_centre_tilt_and_direction_are_found(tmp_path, is_horizontal):
    counts = pictures(-np.arange(0, 360, 4.0), centre=34.2, tilt=2.0)
    tifffile.imwrite(tmp_path / "a.tif", counts.transpose(0, 2, 1) if is_horizontal else counts)
    scan = read_scan(tmp_path / "a.tif", bin_width=1.25, **CONE)
    assert scan.rays.axis_bin == pytest.approx(34.2, abs=0.15)
    assert np.degrees(scan.cone.tilt) == pytest.approx(2, abs=0.3) and "other way" in " ".join(scan.notes)
    untouched = read_scan(tmp_path / "a.tif", bin_width=1.25, mend="none", **CONE)
    assert wrongness(scan) < 0.16 and wrongness(untouched) > 0.4


def test_a_sound_scan_is_left_alone_and_can_be_binned_flipped_and_cut(tmp_path):
    np.save(tmp_path / "a.npy", integrals := np.log(50000 / pictures(np.arange(0, 360, 4.0))))
    options = {"path": tmp_path / "a.npy", "bin_width": 1.25, **CONE}
    np.testing.assert_allclose(read_scan(**options).projections(), integrals.transpose(0, 2, 1), atol=1e-6)
    binned = read_scan(**options, binning=2, flip_rows=True)
    assert binned.data.shape == (32, 90, 32) and wrongness(binned, flip=-1) < 0.2
    part, whole = (back_project_filtered(read_scan(**options, slices=rows)).image.data for rows in ("40:46", ":"))
    assert error(part, whole[..., 40:46]) < 1e-4 and len(read_scan(**options, slices="40:46")) < 24
    with pytest.raises(FileError, match="binning"):
        read_scan(**options, slices="::2")


def test_our_file_keeps_a_cone_and_only_that_needs_version_2(tmp_path):
    scan = ball_scan(8).between(-3, 5)
    write_scan(tmp_path / "cone.h5", scan)
    write_scan(tmp_path / "fan.h5", scan[0])
    again = read_scan(tmp_path / "cone.h5")
    np.testing.assert_array_equal(again.projections(), scan.projections())
    with h5py.File(tmp_path / "cone.h5") as cone, h5py.File(tmp_path / "fan.h5") as fan:
        assert again.cone == scan.cone and (cone.attrs["version"], fan.attrs["version"]) == (2, 1)


HEADERS = {
    "scan.xtekct": "[XTekCT]\nName=scan\nSrcToObject=100\nSrcToDetector=200\nDetectorPixelsX=64\nDetectorPixelsY=64\n"
    "DetectorPixelSizeX=1.25\nDetectorPixelSizeY=1.25\nProjections=90\nInitialAngle=0\nAngularStep=4\nWhiteLevel=50000",
    "scan.log": "[System]\n[Acquisition]\nFilename Prefix=scan\nNumber Of Files=  106\nNumber Of Rows= 64\n"
    "Number Of Columns=64\nObject to Source (mm)=100\nCamera to Source (mm)=200\nImage Pixel Size (um)=625\n"
    "Rotation Step (deg)=2.000\nRotation Direction=CC",
    "scan.pca": "[Geometry]\nFDD=200\nFOD=100\nVoxelSizeX=0.625\nVoxelSizeY=0.625\ncy=31.5\n[CT]\nNumberImages=90\n"
    "RotationSector=360\n[Image]\nDimX=64\nDimY=64\nFreeRay=50000",
}
DEGREES = {"scan.xtekct": -np.arange(91) * 4.0, "scan.log": np.arange(106) * 2.0, "scan.pca": np.arange(91) * 4.0}


def scanner_folder(folder, name):
    (folder / name).write_text(HEADERS[name].replace("\n", "\r\n"))
    for number, picture in enumerate(pictures(DEGREES[name], centre=33), name != "scan.log"):
        tifffile.imwrite(folder / f"scan_{number:04}.tif", picture)
    tifffile.imwrite(folder / "scan_arc.tif", picture[:9])


@pytest.mark.parametrize("name", HEADERS)
@pytest.mark.slow
def test_a_scanners_folder_needs_no_flags(tmp_path, name):
    scanner_folder(tmp_path, name)
    scan = read_scan(tmp_path)
    assert wrongness(scan) < 0.17 and "other way" not in " ".join(scan.notes)
    assert main(["reconstruct", str(tmp_path), "-o", str(tmp_path / "a.npy"), "--method", "fbp"]) == 0
    assert np.load(tmp_path / "a.npy").shape == (64, 64, 64)
    assert imageio.v3.imread(tmp_path / "a-before-after.png").std() > 10


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SrcToObject=100", "", "SrcToObject is missing"),
        ("SrcToObject=100", "SrcToObject=far", "SrcToObject must be a number"),
        ("Projections=90", "Projections=99999999999", "only 91 pictures"),
        ("DetectorPixelsX=64", "DetectorPixelsX=100", "describes pictures of 64 × 100"),
        ("Name=scan", "Name=scan\nObjectTilt=30", "leans"),
    ],
)
def test_a_bad_header_is_refused_by_its_key(tmp_path, old, new, message):
    scanner_folder(tmp_path, "scan.xtekct")
    (tmp_path / "scan.xtekct").write_text(HEADERS["scan.xtekct"].replace(old, new))
    with pytest.raises(FileError, match=re.escape(message)):
        read_scan(tmp_path)


@needs_shared
@pytest.mark.parametrize(
    ("header", "names", "shape", "pitch", "arc", "distance"),
    [
        ("nikon/Lego_alignment test_1.xtekct", ("Lego_alignment test_1_{:04}", 1, 1571), (10, 10), 40, 360, 33.976),
        ("phoenix/FEG230530_409.pca", ("FEG230530_409{:05}", 1, 1301), (8, 8), 50.35, 359.7, 41.530),
        ("skyscan/DRP_P21_3.log", ("DRP_P21_3~00{:08}", 0, 471), (10, 12), 2.395, 188, 200.709),
        (
            "skyscan/MML0514A_gg_lumbar1_al_26.8um_2k_.log",
            ("MML0514A_gg_lumbar1_al_26.8um_2k_{:04}", 0, 1200),
            (10, 10),
            11.07,
            239.8,
            197.738,
        ),
    ],
)
def test_real_headers_beside_tiny_pictures(tmp_path, header, names, shape, pitch, arc, distance):
    source, (pattern, first, count) = SHARED / "data/scanner-files" / header, names
    for path in source.parent.iterdir():
        if path.suffix != ".log" or path == source:
            shutil.copyfile(path, tmp_path / path.name)
    for number in range(first, first + count):
        tifffile.imwrite(tmp_path / f"{pattern.format(number)}.tif", np.full(shape, 1000 + number, "uint16"))
    scan = read_scan(tmp_path, mend="none")
    found = scan.rays.bin_width, np.degrees(np.ptp(scan.rays.angles)), scan.rays.source_origin
    assert found == pytest.approx((pitch, arc, distance), rel=2e-3) and "does not fit" not in " ".join(scan.notes)
