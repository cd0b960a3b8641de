"""A cone beam that does not fit into memory."""

import itertools
from types import SimpleNamespace

import distributed
import imageio.v3
import numpy as np
import pytest

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, write_scan
from odl_tvmar.volume import reconstruct_volume
from odl_tvmar.volume.cone_job import ConeJob
from odl_tvmar.volume.jobs import Recipe
from tests.cones import BALLS, ball_scan, draw_balls
from tests.helpers import error

LONG = [*BALLS, *((0.02, (3, 0, z), 9) for z in (-20, 20))]
SCAN = ball_scan(48, 64, LONG, noise=0.01)


def interrupt(done, total):
    if done:
        raise KeyboardInterrupt


def share_of_memory(share, **options):
    return share * ConeJob(SCAN, Recipe(options=options)).bytes_needed / 1e9


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"method": "fbp"}, 1e-4), ({"lam": 0.003}, 0.01), ({"lam": 0.003, "tol": 0.002}, 0.01)],
)
@pytest.mark.slow
def test_slabs_read_their_own_rows_and_leave_no_seam(tmp_path, options, tolerance):
    memory = share_of_memory(0.8, **options)
    job = ConeJob(SCAN, Recipe(memory=memory, options=options))
    assert job.count > 1 and job.read(0).shape[2] < 0.8 * len(SCAN)
    for name, limit in ("whole.npy", None), ("slabs.npy", memory):
        reconstruct_volume(SCAN, tmp_path / name, memory=limit, **options)
    whole, slabs = np.load(tmp_path / "whole.npy"), np.load(tmp_path / "slabs.npy")
    is_object = whole > 0.01
    by_slice = np.sqrt(
        np.sum((whole - slabs) ** 2 * is_object, axis=(1, 2)) / np.sum(whole**2 * is_object, axis=(1, 2))
    )
    assert by_slice[4:-4].max() < tolerance


@pytest.mark.slow
def test_slabs_resume_and_run_on_a_cluster(tmp_path):
    options = {"memory": share_of_memory(0.8), "niter": 3}

    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(SCAN, tmp_path / "a.npy", progress=interrupt, **options)
    with pytest.raises(FileError, match="niter was"):
        reconstruct_volume(SCAN, tmp_path / "a.npy", niter=4)
    # A run keeps the slabs that it finds, if they fit.
    assert reconstruct_volume(SCAN, tmp_path / "a.npy", niter=3).resumed >= 1
    cluster = {"n_workers": 1, "processes": False, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(**cluster) as client:
        reconstruct_volume(SCAN, tmp_path / "b.npy", scheduler=client, **options)
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))


@pytest.mark.slow
def test_slabs_that_no_longer_fit_are_not_resumed(tmp_path):
    scan = ball_scan(48, 96, LONG, noise=0.01)
    whole = ConeJob(scan, Recipe()).bytes_needed / 1e9
    in_two = ConeJob(scan, Recipe(memory=0.99 * whole)).bytes_needed / 1e9
    with pytest.raises(KeyboardInterrupt):
        reconstruct_volume(scan, tmp_path / "a.npy", progress=interrupt, niter=1, memory=0.99 * whole)
    with pytest.raises(FileError, match="slabs was"):
        reconstruct_volume(scan, tmp_path / "a.npy", niter=1, memory=0.99 * in_two)


def test_the_command_says_its_needs_first(tmp_path, capsys):
    write_scan(tmp_path / "a.h5", SCAN)
    command = ["reconstruct", str(tmp_path / "a.h5"), "-o", str(tmp_path / "a.npy"), "--niter", "2", "--memory"]
    assert main([*command, str(share_of_memory(0.8))]) == 0 and main([*command, "0.001"]) == 1
    printed = capsys.readouterr()
    assert "slabs: up to" in printed.out and "GB of memory, and" in printed.out and "--binning" in printed.err
    volume = np.load(tmp_path / "a.npy").transpose(1, 2, 0)
    assert error(volume, draw_balls(SCAN.operator().domain, LONG)) < 0.25
    assert imageio.v3.imread(tmp_path / "a-before-after.png").std() > 10


@pytest.mark.parametrize("times", [5, 10])
def test_the_expected_time_follows_the_method(monkeypatch, times):
    monkeypatch.setattr("odl_tvmar.volume.cone_job.time", SimpleNamespace(perf_counter=itertools.count().__next__))
    li, nmar, tv, thesis = (
        ConeJob(SCAN, Recipe(mar=True, options={"method": name})).expected_seconds()
        for name in ("li", "nmar", "tv", "thesis")
    )
    assert li <= nmar < tv / times and tv < thesis
