"""The limits that count are those of the process."""

import sys

import numpy as np
import psutil
import pytest
import tifffile

from odl_tvmar import RadonTransform, limits, reconstruct
from odl_tvmar.cli import main
from odl_tvmar.io.errors import in_words
from odl_tvmar.io.writers import image_files
from odl_tvmar.reconstruction.field import Field
from tests.discs import integrals
from tests.helpers import parallel, run_python, square

GIB = 2**30


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Return a function that makes this process a member of made-up control groups."""

    def join(membership, files):
        (tmp_path / "cgroup").write_text(membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        limits._cores_by_quota.cache_clear()

    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    yield join
    limits._cores_by_quota.cache_clear()


def test_control_groups_of_version_2_and_their_parents(groups):
    groups("0::/job/step\n", {"job/memory.max": GIB, "job/step/memory.max": "max", "job/step/cpu.max": "50000 100000"})
    assert (limits.usable_memory(), limits.usable_cores()) == (GIB, 1)


def test_control_groups_of_version_1(groups):
    files = {"memory/a/memory.limit_in_bytes": GIB, "cpu/a/cpu.cfs_quota_us": 1000, "cpu/a/cpu.cfs_period_us": 1000}
    groups("4:memory:/a\n3:cpu,cpuacct:/a\n", files)
    assert (limits.usable_memory(), limits.usable_cores()) == (GIB, 1)


def test_no_limit_is_the_machines_and_slurm_sets_one(groups, monkeypatch):
    groups("0::/\n", {"memory.max": "max", "cpu.max": "max 100000"})
    assert limits.usable_memory() == psutil.virtual_memory().total
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    assert (limits.usable_memory(), limits.usable_cores()) == (GIB, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ulimit_counts_what_is_mapped_already():
    script = (
        "import psutil, resource; from odl_tvmar.limits import usable_memory;"
        "most = psutil.Process().memory_info().vms + 10**8;"
        "resource.setrlimit(resource.RLIMIT_AS, (most, most)); print(usable_memory())"
    )
    assert 0.8e8 < int(run_python("-c", script)) <= 1e8


def test_a_huge_margin_is_refused_and_sizes_are_told_in_their_unit(tmp_path, capsys):
    np.save(tmp_path / "scan.npy", integrals())
    assert main(["reconstruct", str(tmp_path / "scan.npy"), "-o", str(tmp_path / "a.npy"), "--extend", "100000"]) == 1
    assert "beyond 16384" in capsys.readouterr().err
    assert [in_words(count) for count in (900, 3 * 2**10, 5 * GIB)] == ["900 bytes", "3 KiB", "5 GiB"]


def test_derived_operators_stay_on_the_cpu_and_do_not_pile_up():
    radon = RadonTransform(square(16), parallel(12, 30), "cpu")
    data = radon(radon.domain.one())
    for margin in 1, 2, 3:
        reconstruct(radon, data, extend=margin, niter=1)
    assert Field.extending(radon, data.data, 3).radon._requested_impl == "cpu" and len(radon._odl_tvmar_widened) == 1


def test_a_large_tiff_has_imagejs_layout(tmp_path, monkeypatch):
    np.save(tmp_path / "scan.npy", [integrals() * n for n in (1, 2, 3)])
    command = ["reconstruct", str(tmp_path / "scan.npy"), "--method", "fbp", "--no-figure", "-o"]
    assert main([*command, str(tmp_path / "small.tif")]) == 0
    monkeypatch.setattr(image_files, "MOST_PAGED_BYTES", 1000)
    assert main([*command, str(tmp_path / "large.tif")]) == 0
    with tifffile.TiffFile(tmp_path / "large.tif") as tiff:
        assert not tiff.is_bigtiff and len(tiff.pages) == 1 and tiff.imagej_metadata["images"] == 3
        np.testing.assert_array_equal(tiff.asarray(), tifffile.imread(tmp_path / "small.tif"))
