import h5py
import imageio.v3
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile

from odl_tvmar import reconstruct
from odl_tvmar.io import FileError, read_scan, write_scan
from odl_tvmar.scan import Scan, ScanGeometry, rebin_assr
from odl_tvmar.simulation.ellipses import Ellipse, project_ellipses
from tests.helices import BODY, Helix
from tests.helpers import error, parallel, plain_matrix, square

DEGREES = np.arange(30) * 6.0
RAYS = ScanGeometry(np.radians(DEGREES), 40, centre=21.0)
SINOGRAM = project_ellipses([Ellipse(0.05, (2, -1), (12, 9)), Ellipse(0.05, (6, 2), (3, 4))], RAYS.to_odl()).astype(
    "float32"
)
WHOLE = np.rint(SINOGRAM * 30000).astype("uint16")
STACK = np.stack([SINOGRAM * (1 + n / 10) for n in range(11)])
COUNTS = (100 + 5e4 * np.exp(-STACK)).transpose(1, 0, 2).astype("float32")
FLATS, DARKS = np.full((2, 11, 40), 50100, "float32"), np.full((3, 11, 40), 100, "float32")


def slices(scan):
    return np.array([scan[n].data for n in range(len(scan))])


def write_hdf5(path, **datasets):
    with h5py.File(path, "w", userblock_size=512 * (path.suffix == ".mat")) as file:
        for name, values in datasets.items():
            file.create_dataset(name.replace("__", "/"), data=values)
    return path


PLAIN = {
    "a.npy": (lambda path: np.save(path, WHOLE), {}),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(WHOLE.astype(">f8"))), {}),
    "transposed.npy": (lambda path: np.save(path, WHOLE.T), {"views": 30}),
    "a.npz": (lambda path: np.savez(path, sinogram=WHOLE.T, other=np.eye(3), angles=DEGREES), {}),
    "v5.mat": (lambda path: scipy.io.savemat(path, {"anything": WHOLE.T, "theta": DEGREES}), {}),
    "v73.mat": (lambda path: write_hdf5(path, anything=WHOLE.T), {}),
    "a.tif": (lambda path: tifffile.imwrite(path, WHOLE, byteorder=">"), {}),
    "packed.TIFF": (lambda path: tifffile.imwrite(path, WHOLE, compression="zlib"), {}),
    "a.png": (lambda path: imageio.v3.imwrite(path, WHOLE), {}),
    "a.raw": (lambda path: WHOLE.astype(">u2").tofile(path), {"views": 30, "bins": 40, "dtype": ">u2"}),
    "a.csv": (lambda path: np.savetxt(path, WHOLE, delimiter=","), {}),
    "a.txt": (lambda path: np.savetxt(path, WHOLE, fmt="%6d"), {}),
    "a.h5": (lambda path: write_hdf5(path, some__where=WHOLE), {}),
}


@pytest.mark.parametrize("name", PLAIN)
def test_plain_arrays(tmp_path, name):
    write, options = PLAIN[name]
    write(tmp_path / name)
    scan = read_scan(tmp_path / name, **options)
    np.testing.assert_array_equal(scan.data, WHOLE)
    np.testing.assert_allclose(scan.geometry.angles, RAYS.angles)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2 + 1], lambda data: b"\x01junk\0" * 99],
    ids=["empty", "half", "junk"],
)
@pytest.mark.parametrize("name", PLAIN)
def test_damaged_files_are_named_in_one_line(tmp_path, name, damage):
    write, options = PLAIN[name]
    write(path := tmp_path / name)
    path.write_bytes(damage(path.read_bytes()[:-7]))
    with pytest.raises(FileError, match=rf"^\S*{name}: [^\n]+$"):
        read_scan(path, **options)


def test_headers_that_claim_terabytes(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)})
    for name, shape in ("a.h5", (10**5,) * 3), ("b.h5", (10**4,) * 3):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("exchange/data", shape, "f4", chunks=(1, 1, 100))
    for name, message in ("a.npy", "truncated"), ("a.h5", "limits"), ("b.h5", "holds no data"):
        with pytest.raises(FileError, match=message):
            read_scan(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}], [{}, {}]]))
    np.savez(tmp_path / "a.npz", data=np.array([[{}, {}], [{}, {}]]))
    for name in "a.npy", "a.npz":
        with pytest.raises(FileError, match="object"):
            read_scan(tmp_path / name)


def data_exchange(folder):
    return write_hdf5(
        folder / "a.h5",
        exchange__data=COUNTS,
        exchange__data_white=FLATS,
        exchange__data_dark=DARKS,
        exchange__theta=DEGREES,
    ), {}


def nxtomo(folder):
    keys = np.repeat([2, 1, 0, 3, 1, 0], [3, 1, 15, 1, 1, 15])
    frames, angles = np.zeros((36, 11, 40)), np.zeros(36)
    frames[keys == 0], frames[keys == 1], frames[keys == 2], angles[keys == 0] = COUNTS, FLATS, DARKS, DEGREES
    detector = {"entry__instrument__detector__data": frames, "entry__instrument__detector__image_key": keys}
    return write_hdf5(folder / "a.nx", entry__sample__rotation_angle=angles, **detector), {}


def tiff_folder(folder):
    for prefix, frames in ("proj", COUNTS), ("flat", FLATS), ("Dark", DARKS):
        for n, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{prefix}_{n}.tif", frame)
    (folder / "log.txt").write_text("not a picture")
    return folder, {"centre": "auto"}


def tiff_stack(folder):
    tifffile.imwrite(folder / "a.tif", COUNTS, compression="zlib")
    tifffile.imwrite(folder / "f.tif", FLATS, photometric="minisblack")
    np.save(folder / "d.npy", DARKS)
    (folder / "g.toml").write_text('flats = "f.tif"\ndarks = "d.npy"\ncentre = 3\n')
    return folder / "a.tif", {"geometry_file": folder / "g.toml", "centre": 21}


def npy_projections(folder):
    np.save(folder / "a.npy", STACK.transpose(1, 0, 2)[::-1])
    np.savetxt(folder / "angles.txt", DEGREES[::-1])
    return folder / "a.npy", {"angles": folder / "angles.txt", "centre": 21.0}


@pytest.mark.parametrize("make", [data_exchange, nxtomo, tiff_folder, tiff_stack, npy_projections])
def test_stacks(tmp_path, make):
    path, options = make(tmp_path)
    scan = read_scan(path, **options)
    np.testing.assert_allclose(slices(scan), STACK, atol=1e-5)
    np.testing.assert_allclose(scan.geometry.angles, RAYS.angles)
    assert scan.geometry.axis_bin == pytest.approx(21, abs=0.25)
    np.testing.assert_allclose(slices(read_scan(path, slices="2:9:3", **options)), STACK[2:9:3], atol=1e-5)


def test_bad_counts_are_left_out_and_counted(tmp_path):
    counts, flats = COUNTS[:, :1].copy(), FLATS[:, :1].copy()
    counts[0, 0, 10:14], counts[:, 0, 25], flats[..., 18] = [0, -1, np.nan, np.inf], 0, 100
    path = write_hdf5(
        tmp_path / "a.h5",
        exchange__data=counts,
        exchange__data_white=flats,
        exchange__data_dark=DARKS[:, :1],
        exchange__theta=DEGREES,
    )
    result = reconstruct(read_scan(path, centre=21))
    assert result.notes == ["64 unusable rays were left out"]
    assert error(result.image, reconstruct(Scan(SINOGRAM, RAYS)).image) < 0.05


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (COUNTS[:, 0], {}, "raw counts"),
        (SINOGRAM.T, {}, "transposed"),
        (SINOGRAM, {"angles": DEGREES, "angle_unit": "rad"}, "look like degrees"),
        (SINOGRAM, {"arc": 3.14159}, "looks like radians"),
        (SINOGRAM, {"views": 31}, "31 angles"),
        (SINOGRAM, {"beam": "flat"}, "fan beam needs"),
        (SINOGRAM, {"centre": 99}, "centre"),
        (SINOGRAM, {"rebin": "assr"}, "does not apply"),
        (SINOGRAM, {"bin_with": 1}, "did you mean 'bin_width'"),
        (SINOGRAM, {"bin_width": "wide"}, "a number"),
        (SINOGRAM, {"slices": "3:5"}, "no slice"),
        (SINOGRAM.astype(complex), {}, "not real"),
        (SINOGRAM[0], {}, "not a sinogram"),
    ],
)
def test_mistakes_are_named(tmp_path, array, options, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read_scan(tmp_path / "a.npy", **options)


def test_counts_without_flats(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS[:, 0] - 100)
    np.testing.assert_allclose(read_scan(tmp_path / "a.npy", values="counts").data, SINOGRAM, atol=1e-5)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matrix_and_measurement(tmp_path, version):
    picture, path = np.zeros((8, 8)), tmp_path / "walnut.mat"
    picture[1:3, 4:7] = 1
    by_xy = plain_matrix(square(8), parallel(12, 13), "joseph").reshape(-1, 8, 8)
    matrix = scipy.sparse.csc_array(np.array([row.T[::-1].ravel("F") for row in by_xy]))
    measured = (matrix @ picture.ravel("F")).reshape((13, 12), order="F")
    if version == "5":
        scipy.io.savemat(path, {"A": matrix, "m": measured})
    else:
        with h5py.File(
            write_hdf5(path, m=measured.T, A__data=matrix.data, A__ir=matrix.indices, A__jc=matrix.indptr), "r+"
        ) as file:
            file["A"].attrs["MATLAB_sparse"] = matrix.shape[0]
    write_scan(tmp_path / "saved.h5", read_scan(path))
    for scan in read_scan(path), read_scan(tmp_path / "saved.h5"):
        assert error(reconstruct(scan).image.data.T[::-1], picture) < 0.02


def test_our_layout_keeps_everything(tmp_path):
    gappy = np.where(SINOGRAM > 1.2, np.nan, SINOGRAM)
    fan = Scan(
        gappy, ScanGeometry(RAYS.angles, 40, 0.3, 18.5, "curved", 50, 90), "mm", size=31, pixel_size=0.2, notes=["é"]
    )
    for scan in fan, rebin_assr(Helix(channels=24, per_turn=36, frames=60).scan(BODY), [0]):
        write_scan(tmp_path / "a.h5", scan)
        again = read_scan(tmp_path / "a.h5")
        np.testing.assert_array_equal(slices(again), slices(scan))
        assert again.geometry.to_odl().partition == scan.geometry.to_odl().partition
        assert (again.grid(), again.unit, again.notes) == (scan.grid(), scan.unit, scan.notes)
        np.testing.assert_equal(again.planes and vars(again.planes), scan.planes and vars(scan.planes))


def test_version_1_as_documented_and_later_versions(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", line_integrals=SINOGRAM, geometry__angles=RAYS.angles, notes=["by hand"])
    with h5py.File(path, "r+") as file:
        file.attrs.update(format="odl-tvmar scan", version=1, unit="mm")
        file["geometry"].attrs.update(beam="flat", bin_width=0.5, centre=21.0, source_origin=50.0, source_detector=80.0)
    rays = read_scan(path).geometry
    assert (rays.beam, rays.bin_width, rays.centre, rays.source_origin, rays.source_detector) == (
        "flat",
        0.5,
        21,
        50,
        80,
    )
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 4
    with pytest.raises(FileError, match="newer odl-tvmar"):
        read_scan(path)
