"""A plain thread pool for GIL-free kernels. Unlike numba's own pools, it is safe under threads and ``fork``."""

import numbers
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from ...limits import usable_cores

_VARIABLE = "ODL_TVMAR_NUM_THREADS"
# Below this many pixel visits, waking another thread costs more than it saves.
_WORK_PER_THREAD = 1_000_000
_MOST_THREADS = 1024

_chosen: int | None = None
_local = threading.local()
_pool = ThreadPoolExecutor(_MOST_THREADS, "odl_tvmar")
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def _replace_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, "odl_tvmar")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)


def set_num_threads(count: int | None) -> None:
    """Set how many threads one projection may use. ``None`` restores the default."""
    global _chosen
    if count is not None and not (isinstance(count, numbers.Integral) and 1 <= count <= _MOST_THREADS):
        raise ValueError(f"the thread count must be a whole number from 1 to {_MOST_THREADS}, got {count!r}")
    _chosen = None if count is None else int(count)


def get_num_threads() -> int:
    """Return the count from `set_num_threads`, else from ``ODL_TVMAR_NUM_THREADS``, else the usable cores."""
    if count := getattr(_local, "count", None) or _chosen:
        return count
    if text := os.environ.get(_VARIABLE, "").strip():
        if not text.isdecimal() or not 1 <= int(text) <= _MOST_THREADS:
            raise ValueError(f"{_VARIABLE} must be a whole number from 1 to {_MOST_THREADS}, got {text!r}")
        return int(text)
    return usable_cores()


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Limit the calling thread alone, for callers that are themselves one of several workers."""
    previous = getattr(_local, "count", None)
    _local.count = count
    try:
        yield
    finally:
        _local.count = previous


def run_in_parts(task: Callable[[int, int], None], items: int, work: int) -> None:
    """Call ``task(begin, end)`` on disjoint parts of ``range(items)``, one part per thread."""
    parts = min(items, work // _WORK_PER_THREAD)
    if parts <= 1 or (parts := min(parts, get_num_threads())) == 1:
        task(0, items)
        return
    cuts = [items * part // parts for part in range(parts + 1)]
    others = [_pool.submit(task, cuts[part], cuts[part + 1]) for part in range(1, parts)]
    try:
        task(cuts[0], cuts[1])
    finally:
        wait(others)
    for other in others:
        other.result()


def run_over_memory(task: Callable[[int, int], None], items: int, entries: int) -> None:
    """As `run_in_parts`, for one pass over so many array entries, each as slow as several pixel visits."""
    run_in_parts(task, items, 8 * entries)


def map_in_threads(function: Callable[[_Item], _Value], items: Iterable[_Item], entries: int) -> list[_Value]:
    """Return the function's values in order. Each call makes several passes over so many array entries."""
    given = list(items)
    values: dict[int, _Value] = {}

    def run_part(begin: int, end: int) -> None:
        with limited_threads(1 if end - begin < len(given) else get_num_threads()):
            values.update({index: function(given[index]) for index in range(begin, end)})

    run_in_parts(run_part, len(given), 64 * entries * len(given))
    return [values[index] for index in range(len(given))]


def run_in_two_groups(task: Callable[[bool, int, int], None], items: tuple[int, int], work: int) -> None:
    """Share out two groups of items at once, calling ``task(is_second_group, begin, end)``."""

    def run_part(begin: int, end: int) -> None:
        if begin < items[0]:
            task(False, begin, min(end, items[0]))
        if end > items[0]:
            task(True, max(begin - items[0], 0), end - items[0])

    run_in_parts(run_part, sum(items), work)
