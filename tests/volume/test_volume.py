import json
import os
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pydicom
import pytest
import tifffile
import zarr

from odl_tvmar import reconstruct
from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan, write_scan
from odl_tvmar.scan import Scan, ScanGeometry
from odl_tvmar.simulation.ellipses import Ellipse, project_ellipses
from odl_tvmar.volume import reconstruct_volume
from tests.helpers import ROOT, error

RAYS = ScanGeometry(np.arange(24) * np.pi / 24, 32, 0.5)
COUNT = 12
STACK = np.array(
    [
        project_ellipses([Ellipse(0.1, (0, 0), (6, 5)), Ellipse(0.1, (n / 4, 1), (2, 1))], RAYS.to_odl())
        for n in range(COUNT)
    ]
)
STACK += 0.01 * np.random.default_rng(0).normal(size=STACK.shape)
SCAN = Scan(STACK, RAYS, "mm")


@pytest.fixture
def scan_file(tmp_path):
    write_scan(tmp_path / "scan.h5", SCAN)
    return tmp_path / "scan.h5"


def volume(scan, path, **options):
    reconstruct_volume(scan, path, **options)
    return np.load(path)


def interrupted(path, scan=SCAN, **options):
    def progress(done, total):
        if done >= 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(scan, path, progress=progress, **options)
    assert not path.exists()


def test_slices_equal_single_reconstructions_with_the_shared_parameters(tmp_path):
    report = reconstruct_volume(SCAN[2:8], tmp_path / "a.npy", strength=2.0)
    shared = {name: report.parameters[name] for name in ("lam", "steps")}
    np.testing.assert_array_equal(
        np.load(tmp_path / "a.npy"), [reconstruct(SCAN[n], **shared).image.data for n in range(2, 8)]
    )
    assert shared["lam"] == pytest.approx(2 * reconstruct(SCAN[5]).parameters["lam"], rel=0.3)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]


def test_every_output_format_holds_the_volume_and_its_parameters(tmp_path):
    expected = volume(SCAN[:3], tmp_path / "a.npy", niter=4)
    for name in ["a.h5", "a.zarr", "a.tif", "a.png", "series"] * 2:
        reconstruct_volume(SCAN[:3], tmp_path / name, niter=4)
    upright = expected.transpose(0, 2, 1)[:, ::-1]
    with h5py.File(tmp_path / "a.h5") as file, tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        array = zarr.open_array(tmp_path / "a.zarr")
        np.testing.assert_array_equal([file["image"], array], [expected] * 2)
        np.testing.assert_array_equal(tiff.asarray(), upright[::-1])
        for attributes in (
            {**file.attrs, "parameters": json.loads(file.attrs["parameters"])},
            array.attrs,
            tiff.shaped_metadata[0],
        ):
            assert (list(attributes["pixel_size"]), attributes["parameters"]["niter"], attributes["version"]) == (
                [0.5, 0.5],
                4,
                1,
            )
    series = [pydicom.dcmread(path) for path in sorted((tmp_path / "series").iterdir())]
    assert error([each.pixel_array * float(each.RescaleSlope) for each in series], upright) < 1e-4
    assert len({each.SeriesInstanceUID for each in series}) == 1 and series[0].PixelSpacing == [0.5, 0.5]
    assert len(list((tmp_path / "a.png").iterdir())) == 3


@pytest.mark.parametrize("name", ["folder", "folder.zarr", "folder.png"])
def test_somebody_elses_folder_is_not_replaced(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "notes.txt").write_text("precious")
    with pytest.raises(FileError, match="other files"):
        reconstruct_volume(SCAN, tmp_path / name)
    assert (tmp_path / name / "notes.txt").read_text() == "precious"


def test_resumes_after_ctrl_c_and_redoes_a_damaged_slice(tmp_path):
    interrupted(tmp_path / "a.npy", niter=9)
    (tmp_path / "a.npy.partial/slice_000000.npz").write_bytes(b"PK")
    assert 3 <= reconstruct_volume(SCAN, tmp_path / "a.npy", niter=9).resumed < COUNT
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), volume(SCAN, tmp_path / "b.npy", niter=9))


def test_refuses_to_resume_something_else(tmp_path):
    interrupted(path := tmp_path / "a.npy", niter=9)
    other = STACK.copy()
    other[1, 0, 0] += 1
    for scan, options, message in [
        (SCAN, {"niter": 8}, "niter was 9 and is now 8"),
        (SCAN, {"niter": 9, "size": 20}, "size"),
        (Scan(other, RAYS, "mm"), {"niter": 9}, "differs in slice 1"),
    ]:
        with pytest.raises(FileError, match=message):
            reconstruct_volume(scan, path, **options)
    assert reconstruct_volume(SCAN, path, niter=8, restart=True).resumed == 0


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)],
        cwd=ROOT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs ignore Ctrl-C, and their children would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def long_command(scan_file, output):
    return ["reconstruct", str(scan_file), "-o", str(output), "--niter", "60", "--tol", "0", "--no-figure"]


@pytest.mark.parametrize(("how", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
@pytest.mark.slow
def test_the_same_command_resumes_after_a_signal(tmp_path, scan_file, how, code, capsys):
    command = long_command(scan_file, tmp_path / "a.npy")
    with start("odl_tvmar", *command) as process:
        wait_for(lambda: any(tmp_path.glob("a.npy.partial/slice*")) or process.poll() is not None)
        process.send_signal(signal.SIGSTOP)  # It must not finish meanwhile.
        second_run = main(command)
        process.send_signal(how)
        process.send_signal(signal.SIGCONT)
        assert second_run == 1 and "another run" in capsys.readouterr().err
        assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == code
    assert not (tmp_path / "a.npy").exists()
    assert main(command) == 0 and "resumed after" in capsys.readouterr().out
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), volume(SCAN, tmp_path / "b.npy", niter=60, tol=0))


def test_an_unreadable_slice_is_reported_and_the_rest_finish(tmp_path, scan_file, capsys):
    intact = scan_file.read_bytes()
    with h5py.File(scan_file) as file:
        offset = file["line_integrals"].id.get_chunk_info(3).byte_offset
    scan_file.write_bytes(intact[:offset] + b"damage" + intact[offset + 6 :])
    command = ["reconstruct", str(scan_file), "-o", str(tmp_path / "a.npy"), "--niter", "3", "--no-figure"]
    assert main(command) == 1 and "slice 3 failed" in capsys.readouterr().err
    assert not (tmp_path / "a.npy").exists()
    assert np.isnan(np.load(tmp_path / "a.incomplete.npy")).any(axis=(1, 2)).tolist() == [n == 3 for n in range(COUNT)]
    scan_file.write_bytes(intact)
    assert main(command) == 0 and f"resumed after {COUNT - 1}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_cluster_agrees_with_this_machine_though_a_worker_is_killed(tmp_path, scan_file):
    import distributed

    options, killed = {"niter": 60, "tol": 0}, []
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        flags = "--nthreads", 1, "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"
        workers = [start("distributed.cli.dask_worker", cluster.scheduler_address, *flags) for _ in range(2)]

        def kill_one(done, total):
            if done == 3:
                busy = next(address for address, tasks in client.processing().items() if tasks)
                killed.append(client.run(os.getpid, workers=[busy])[busy])
                os.kill(killed[0], signal.SIGKILL)

        try:
            client.wait_for_workers(2, timeout=120)
            remote = volume(read_scan(scan_file), tmp_path / "a.npy", scheduler=client, progress=kill_one, **options)
            command = long_command(scan_file, tmp_path / "c.npy")
            assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        finally:
            for worker in workers:
                worker.kill()
                worker.communicate()
    assert killed[0] in [worker.pid for worker in workers]
    np.testing.assert_array_equal(
        [remote, np.load(tmp_path / "c.npy")], [volume(SCAN, tmp_path / "b.npy", **options)] * 2
    )


@pytest.mark.slow
def test_a_run_says_so_when_its_last_worker_is_gone(tmp_path, scan_file, monkeypatch):
    import distributed

    monkeypatch.setattr("odl_tvmar.volume.workers._PATIENCE_SECONDS", 1)
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with (
        distributed.LocalCluster(protocol="tcp", host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):

        def lose_it(done, total):
            if done == 1:
                cluster.scale(0)

        with pytest.warns(UserWarning, match="last Dask worker"), pytest.raises(ConnectionError, match="resumes"):
            volume(read_scan(scan_file), tmp_path / "a.npy", scheduler=client, progress=lose_it, niter=1500, tol=0)
    assert any(tmp_path.glob("a.npy.partial/slice*"))


@pytest.mark.parametrize("options", [{}, {"mar": True, "method": "nmar"}])
def test_a_wide_part_between_the_sampled_slices_gets_its_margin(tmp_path, options, recwarn):
    radii = np.full(20, 16.0)
    radii[0] = 34
    offsets = np.arange(48) - 23.5
    views = 0.04 * np.sqrt(np.maximum(radii[:, None, None] ** 2 - offsets**2, 0)) + np.zeros((60, 1))
    views += np.random.default_rng(0).normal(0, 0.005, views.shape)
    reconstruct_volume(Scan(views, ScanGeometry(np.arange(60) * np.pi / 60, 48)), tmp_path / "a.npy", **options)
    within = np.hypot(offsets[:, None], offsets) < 23
    assert np.load(tmp_path / "a.npy")[0][within].mean() == pytest.approx(0.02, rel=0.05) and not recwarn
