"""Zeiss's .txrm files."""

from pathlib import Path

import numpy as np
import pytest

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan
from odl_tvmar.reconstruction.direct import back_project_filtered
from tests.handed import is_mirrored
from tests.helpers import SHARED, error, needs_shared
from tests.io.compound_files import write_compound_file
from tests.io.test_hand import FAR, NEAR, PITCH, SIDE, radiographs

DEGREES = np.arange(104) * 360 / 104 - 180
RANDOM = np.random.default_rng(0)
FLAT = RANDOM.uniform(2e4, 4e4, (SIDE, SIDE)).astype("<f4")
SHIFTS = RANDOM.integers(-3, 4, (len(DEGREES), 2))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def txrm(shifts=SHIFTS, changes=()):
    """The first pixel is bottom left as seen from the source, and the shifts move each picture back."""
    counts = {"ImageWidth": SIDE, "ImageHeight": SIDE, "NoOfImages": len(DEGREES), "DataType": 5, "XrayGeometry": 1}
    reals = {"Angles": DEGREES, "PixelSize": 1000 * PITCH * NEAR / FAR}
    reals |= {"StoRADistance": -NEAR + 0 * DEGREES, "DtoRADistance": FAR - NEAR + 0 * DEGREES}
    streams = {f"ImageInfo/{name}": np.int32(value) for name, value in counts.items()}
    streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in reals.items()}
    streams |= {"Alignment/Y-Shifts": np.float32(shifts[:, 0]), "Alignment/X-Shifts": np.float32(shifts[:, 1])}
    streams |= {"ReferenceData/Image": FLAT, "ReferenceData/DataType": np.int32(10)}
    for n, picture in enumerate(radiographs(DEGREES, -shifts)):
        streams[f"ImageData{n // 100 + 1}/Image{n + 1}"] = np.rint(FLAT * np.exp(-picture)).astype("<u2")
    streams |= dict(changes)
    write_compound_file("scan.txrm", {name: value.tobytes() for name, value in streams.items() if value is not None})
    return "scan.txrm"


def test_the_flat_is_applied_before_the_shifts_and_the_hand_is_right():
    expected = back_project_filtered(read_scan(txrm(0 * SHIFTS))).image
    scan = read_scan(txrm())
    assert error(back_project_filtered(scan).image, expected) < 0.01 and "other way" not in " ".join(scan.notes)
    assert error(back_project_filtered(read_scan("scan.txrm", mend="none")).image, expected) > 0.3
    assert main(["reconstruct", "scan.txrm", "-o", "a.nii", "--method", "fbp"]) == 0 and not is_mirrored("a.nii")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ImageInfo/Angles": None}, "ImageInfo/Angles is missing"),
        ({"ImageInfo/DataType": np.int32(77)}, "no known type"),
        ({"ImageInfo/NoOfImages": np.int32(200)}, "Image200 is missing"),
        ({"ImageInfo/ImageWidth": np.int32(4000)}, "too few"),
        ({"ImageInfo/StoRADistance": np.float32(DEGREES + 400)}, "one distance"),
        ({"ImageInfo/AcquisitionMode": np.int32(2)}, "no series of projections"),
        ({"Alignment/X-Shifts": np.float32(1e6 + DEGREES)}, "more than its size"),
    ],
)
def test_a_malformed_file_is_refused_by_its_cause(changes, message):
    with pytest.raises(FileError, match=message):
        read_scan(txrm(changes=changes))


def test_a_truncated_file_is_refused():
    path = Path(txrm())
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(FileError, match="scan.txrm"):
        read_scan(path)


@needs_shared
@pytest.mark.filterwarnings("ignore:under 180")
def test_the_real_files():
    folder = SHARED / "data/raw-formats/zeiss"
    raw = read_scan(folder / "txrm_test_chip_tomo.txrm", values="integrals", mend="none")
    assert raw.data.shape == (256, 7, 256) and raw.rays.bin_width == pytest.approx(0.1558e-3, rel=1e-3)
    np.testing.assert_allclose(np.degrees(raw.rays.angles[[0, -1]]), (-45, 45), atol=0.1)
    assert sum(float(np.nansum(raw[row].data[-1])) for row in range(256)) == pytest.approx(4280467, rel=1e-3)
    assert "shifts of up to" in " ".join(read_scan(folder / "txrm_test_chip_tomo.txrm").notes)
    with pytest.raises(FileError, match="one picture"):
        read_scan(folder / "test_chip00.xrm")


def test_a_flat_with_a_longer_exposure_is_scaled_to_the_views():
    expected = read_scan(txrm(0 * SHIFTS), mend="none").projections()
    longer = {"ReferenceData/Image": 4 * FLAT, "ReferenceData/ExpTime": np.float32(2)}
    longer["ImageInfo/ExpTimes"] = np.full(len(DEGREES), 0.5, "f4")
    np.testing.assert_allclose(read_scan(txrm(0 * SHIFTS, longer), mend="none").projections(), expected, atol=1e-4)
