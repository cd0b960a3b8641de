"""Files as beamlines write them."""

import h5py
import hdf5plugin
import numpy as np
import PIL.Image
import pytest
import tifffile

from odl_tvmar.io import FileError, read_scan
from tests.discs import BEAM, HALF_TURN, counts, integrals, write_exchange

RAW = counts(integrals())
RIGHT = np.log(BEAM / RAW)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_right(scan, expected=RIGHT):
    np.testing.assert_allclose(scan[0].data, expected, atol=1e-5)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), HALF_TURN, atol=1e-3)


def write_nexus(entry="entry", frames=None, **fields):
    with h5py.File("scan.nxs", "w") as file:
        group = file.create_group(entry)
        stack = np.concatenate([np.zeros((1, 96)), np.full((1, 96), BEAM), RAW])[:, None]
        group["instrument/detector/data"] = stack if frames is None else frames
        group["instrument/detector/image_key"] = [2, 1] + [0] * 120
        group["sample/rotation_angle"] = np.r_[0, 0, HALF_TURN]
        for name, (value, attributes) in fields.items():
            group[name] = value
            group[name].attrs.update(attributes)
    return "scan.nxs"


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_compressed_tiff(compression):
    PIL.Image.fromarray(RAW).save("a.tif", compression=compression)
    np.testing.assert_array_equal(read_scan("a.tif", values="integrals", mend="none").data, RAW)


@pytest.mark.parametrize("codec", [hdf5plugin.LZ4, hdf5plugin.Bitshuffle, hdf5plugin.Blosc, hdf5plugin.Zstd])
def test_compressed_hdf5(codec):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", data=RIGHT, **codec())
    assert_right(read_scan("a.h5"))


@pytest.mark.parametrize("entry", ["entry0000", "entry1/tomo_entry"])
def test_entries_subentries_and_placeholder_text(entry):
    scan = read_scan(write_nexus(entry, **{"instrument/detector/x_pixel_size": ([b"b2017b74-c39d"], {})}))
    assert_right(scan)
    assert scan.unit == "pixel" and "no pixel size" in " ".join(scan.notes)


@pytest.mark.parametrize("unit", ["um", "μm", "µm", "micrometer", "Micrometres", "microns", np.bytes_(b"\xb5m")])
def test_the_pixel_size_is_that_at_the_sample(unit):
    sizes = {"instrument/detector/x_pixel_size": (6.5, {"units": unit}), "sample/x_pixel_size": (0.65, {"units": unit})}
    assert read_scan(write_nexus(**sizes)).geometry.bin_width == pytest.approx(0.65e-3)


def test_the_objective_of_the_advanced_photon_source():
    optics = {"measurement/instrument/detection_system/objective/resolution": [0.69]}
    assert read_scan(write_exchange(RAW, **optics)).geometry.bin_width == pytest.approx(0.69e-3)


@pytest.mark.parametrize(
    ("name", "field", "is_flipped"),
    [
        ("x_flipped", (True, {}), True),
        ("x_flipped", (False, {}), False),
        ("transformations/ry", (180, {"transformation_type": "rotation", "vector": (0, 1, 0)}), True),
        ("transformations/rx", (180, {"transformation_type": "rotation", "vector": (1, 0, 0)}), False),
    ],
)
def test_a_flipped_detector(name, field, is_flipped):
    scan = read_scan(write_nexus(**{f"instrument/detector/{name}": field}))
    assert_right(scan, RIGHT[:, ::-1] if is_flipped else RIGHT)


@pytest.mark.parametrize("kind", ["link", "soft link to a link", "virtual"])
def test_frames_in_another_file(kind, tmp_path):
    with h5py.File("frames.h5", "w") as file:
        file["frames"] = RIGHT
    with h5py.File("scan.h5", "w") as file:
        if kind == "virtual":
            layout = h5py.VirtualLayout(RIGHT.shape, float)
            layout[:] = h5py.VirtualSource("frames.h5", "frames", RIGHT.shape)
            file.create_virtual_dataset("entry/data", layout)
        else:
            file["raw"] = h5py.ExternalLink("frames.h5", "frames")
            file["entry/data"] = h5py.SoftLink("/raw") if "soft" in kind else h5py.ExternalLink("frames.h5", "frames")
    for options in {}, {"variable": "entry/data"}:
        assert_right(read_scan("scan.h5", **options))
    (tmp_path / "frames.h5").unlink()
    for options in {}, {"variable": "entry/data"}:
        with pytest.raises(FileError, match=r"frames\.h5, which is missing"):
            read_scan("scan.h5", **options)


def test_missing_frames_or_flats_of_a_beamline_file_are_named():
    with pytest.raises(FileError, match=r"gone\.hdf, which is missing"):
        read_scan(write_nexus(frames=h5py.ExternalLink("/far/away/gone.hdf", "data")))
    with pytest.raises(FileError, match=r"darks\.h5, which is missing"):
        read_scan(write_exchange(RAW, **{"exchange/data_dark": h5py.ExternalLink("darks.h5", "data")}))


def write_pictures(folder, pattern, flat, dark):
    for name, row in [*((pattern.format(n), row) for n, row in enumerate(RAW + 50)), (flat, BEAM + 50), (dark, 50)]:
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, np.broadcast_to(row, (2, 96)).astype("uint16"))


@pytest.mark.parametrize(
    "names",
    [
        ("s1_{:04}.tif", "s1_FLAT_0.tif", "s1_Dark_0.tif"),
        ("flatworm_{}.tif", "flatworm_flat.tif", "flatworm_dark.tif"),
        ("p{}.tiff", "OpenBeam1.tiff", "p_df_1.tiff"),
        ("tiffs/raw_{}.tif", "flat_1.tif", "dark_1.tif"),
        ("projections/{}.tif", "flats/0.tif", "darks/0.tif"),
    ],
    ids=lambda names: names[0],
)
def test_flats_and_darks_by_any_usual_name(tmp_path, names):
    write_pictures(tmp_path, *names)
    assert_right(read_scan(tmp_path))


@pytest.mark.parametrize("stray", ["preview.png", "s_0050_thumbnail.tif", "sample.tif"])
def test_a_stray_picture_is_left_out_by_name(tmp_path, stray):
    write_pictures(tmp_path, "s_{:04}.tif", "flat.tif", "dark.tif")
    PIL.Image.new("RGB", (9, 7), "red").save(stray)
    assert_right(scan := read_scan(tmp_path))
    assert stray in " ".join(scan.notes)


@pytest.mark.parametrize(
    "listed",
    [np.r_[[0] * 5, HALF_TURN, [178.5] * 5], np.r_[0, 0, HALF_TURN, 0, 0], np.insert(HALF_TURN, 60, [90, 90])],
    ids=["both ends", "back at the start", "midway"],
)
def test_an_angle_list_that_covers_the_flats(tmp_path, listed):
    write_pictures(tmp_path, "s_{:04}.tif", "flat.tif", "dark.tif")
    np.savetxt("angles.txt", listed)
    assert_right(read_scan(tmp_path))
    np.savetxt("angles.txt", np.arange(125))
    with pytest.raises(FileError, match=r"125 angles in angles\.txt"):
        read_scan(tmp_path)
