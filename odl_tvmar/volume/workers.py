"""Running slices on this machine's threads, or on a Dask cluster."""

import itertools
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from ..arrays import to_numpy
from ..extras import require
from ..io.errors import one_line
from ..limits import usable_memory
from ..operators.kernels.threads import get_num_threads, limited_threads
from .jobs import Job, digest
from .store import Store

if TYPE_CHECKING:
    from distributed import Client

_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 60

_ALONE = threading.Lock()
Outcome = tuple[int, str | None]
"""A slice, and why it failed."""


def run_slice(
    job: Job, store: Store, index: int, threads: int = 1, cancelled: threading.Event | None = None
) -> Outcome:
    """Read, compute and store one slice. Bad data fails that slice alone; a full disk ends the run."""

    def check(_: object) -> None:
        if cancelled is not None and cancelled.is_set():
            raise KeyboardInterrupt

    try:
        with _ALONE if job.is_one_at_a_time else nullcontext(), limited_threads(threads):
            values = job.read(index)
            result = job.compute(index, values, check)
    except (ValueError, FloatingPointError) as error:
        return index, one_line(error)
    record = {
        "parameters": result.parameters,
        "niter": result.niter,
        "stop_reason": result.stop_reason,
        "notes": result.notes,
    }
    store.save(index, to_numpy(result.image), digest(values), record, result.metal, result.uncertainty)
    return index, None


def _run_slices(job: Job, store: Store, indices: list[int], threads: int) -> list[Outcome]:
    return [run_slice(job, store, index, threads) for index in indices]


def run_locally(job: Job, store: Store, indices: list[int]) -> Iterator[Outcome]:
    """Give each core a slice of its own, which keeps it busier than a share in one slice's projections would."""
    cores = get_num_threads()
    cancelled = threading.Event()
    waiting = iter(indices)
    fitting = int(usable_memory() / max(job.bytes_needed, 1))
    workers = 1 if job.is_one_at_a_time else max(min(cores, len(indices), fitting), 1)
    with ThreadPoolExecutor(workers) as pool:
        try:
            running: set[Future[Outcome]] = set()
            while True:
                for index in itertools.islice(waiting, workers - len(running)):
                    running.add(pool.submit(run_slice, job, store, index, cores // workers, cancelled))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            cancelled.set()


@contextmanager
def connected(scheduler: "str | Client | None") -> Iterator["Client | None"]:
    """Yield a client for an address, the client that was given, or ``None``."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    distributed = require("distributed", "dask", "running on a cluster")
    try:
        client = distributed.Client(scheduler, timeout=10, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
    with client:
        yield client


def _on_worker(job: Job, store: Store) -> Job:
    if not store.folder.is_dir():
        raise FileNotFoundError(f"a worker cannot see {store.folder}; input and output must be on a shared file system")
    return job


class _WorkerWatch:
    """Says when a cluster has no worker. It waits for a first one, but not for long once they are all gone."""

    def __init__(self, client: "Client") -> None:
        self._client, self._has_warned = client, False
        self._last_seen: float | None = None

    def check(self) -> None:
        if self._client.nthreads():
            self._last_seen = time.monotonic()
            self._has_warned = False
        elif not self._has_warned:
            self._has_warned = True
            problem = (
                "the Dask cluster has no worker yet" if self._last_seen is None else "the last Dask worker is gone"
            )
            warnings.warn(f"{problem}; waiting for one", stacklevel=2)
        elif self._last_seen is not None and time.monotonic() - self._last_seen > _PATIENCE_SECONDS:
            raise ConnectionError(
                "the last Dask worker is gone; finished slices are kept, and the same command resumes"
            )


def least_memory(client: "Client") -> int | None:
    """Return the bytes that the smallest worker may use, by its own limit and its process's."""
    limits = client.run(_worker_memory)
    return min(limits.values(), default=None)


def _worker_memory(dask_worker: Any) -> int:
    return min(usable_memory(), dask_worker.memory_manager.memory_limit or sys.maxsize)


def run_on_cluster(client: "Client", job: Job, store: Store, indices: list[int]) -> Iterator[Outcome]:
    """The job is itself a task, so each worker gets it once, and the scheduler can replace it if a worker dies."""
    distributed = require("distributed", "dask", "running on a cluster")
    remote = client.submit(_on_worker, job, store, pure=False)
    length = min(job.run_length, max(len(indices) // max(sum(client.nthreads().values()), 1), 1))
    waiting = deque(indices[first : first + length] for first in range(0, len(indices), length))
    running: dict[Any, tuple[list[int], str | None]] = {}
    watch = _WorkerWatch(client)

    def submit(worker: str | None, threads: int) -> None:
        run = waiting.popleft()
        place = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
        running[client.submit(_run_slices, remote, store, run, threads, pure=False, **place)] = run, worker

    try:
        while waiting and not job.is_one_at_a_time:
            submit(None, 1)
        while waiting or running:
            # A slab takes all the cores of its worker. Left to itself, the scheduler would queue several on one.
            for worker, threads in client.nthreads().items() if waiting else ():
                if waiting and all(worker != busy for _, busy in running.values()):
                    submit(worker, threads)
            done = [future for future in running if future.done()]
            for future in done:
                run, _ = running.pop(future)
                try:
                    yield from future.result()
                except distributed.KilledWorker:
                    if len(run) == 1:
                        yield run[0], "several workers died on this slice"
                    else:
                        waiting.extend([index] for index in run)
            watch.check()
            if not done:
                time.sleep(_POLL_SECONDS)
    finally:
        client.cancel([remote, *running])
