"""The memory and cores that this process may use, which in a container or a batch job are not the machine's."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_SLURM_UNIT = 2**20


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield this process's control groups of either version, and their parents, whose limits hold too."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root = _GROUPS / controller if controllers else _GROUPS
                own = Path(path.lstrip("/"))
                yield from (root / folder for folder in (own, *own.parents))


def _numbers_in(*paths: Path) -> list[int]:
    """Return the files' numbers, or none if one is absent or stands for no limit."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def _from_slurm(name: str) -> int:
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0


def _address_space_left() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    most = resource.getrlimit(resource.RLIMIT_AS)[0]
    return [] if most == resource.RLIM_INFINITY else [max(most - psutil.Process().memory_info().vms, 0)]


def usable_memory() -> int:
    """Return the lowest limit in bytes, of the machine, control groups, ``ulimit -v`` and Slurm."""
    limits = [psutil.virtual_memory().total, *_address_space_left()]
    for folder in _group_folders("memory"):
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            limits += _numbers_in(folder / name)
    cores = _from_slurm("SLURM_CPUS_PER_TASK") or _from_slurm("SLURM_CPUS_ON_NODE") or 1
    if granted := _from_slurm("SLURM_MEM_PER_NODE") or cores * _from_slurm("SLURM_MEM_PER_CPU"):
        limits.append(_SLURM_UNIT * granted)
    return min(limits)


@functools.cache
def _cores_by_quota() -> float:
    shares = [math.inf]
    for folder in _group_folders("cpu"):
        for files in [folder / "cpu.max"], [folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"]:
            if len(numbers := _numbers_in(*files)) == 2:
                shares.append(math.ceil(numbers[0] / numbers[1]))
    return min(shares)


def usable_cores() -> int:
    """Return the lowest limit of the processor's affinity, control groups and Slurm."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, _cores_by_quota(), _from_slurm("SLURM_CPUS_PER_TASK") or allowed))
