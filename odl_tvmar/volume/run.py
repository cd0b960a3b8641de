"""Whole volumes, resumably."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..io.atomic import check_room
from ..io.readers.dicom_series import Series
from ..io.writers import check_output, is_dicom_output, write_images
from ..scan import Scan
from ..scan.stack import Stack
from .jobs import DicomJob, Job, ScanJob
from .store import Store
from .workers import connected, run_locally, run_on_cluster

Progress = Callable[[int, int], object]


@dataclass
class VolumeReport:
    """What a volume run did.

    Attributes
    ----------
    output : Path
        If slices failed, its name has ``.incomplete`` before the extension.
    failed : dict
        The cause for each slice that failed.
    resumed : int
        How many slices an earlier run had finished.
    parameters : dict
    stop_reasons : dict
        How many slices stopped for each reason.
    notes : dict
        Each slice's notes.
    preview : (int, array)
        The middle slice's index and image.
    preview_metal : boolean array or None
        Its metal.
    """

    output: Path
    failed: dict[int, str]
    resumed: int
    parameters: dict[str, Any]
    stop_reasons: dict[str, int]
    notes: dict[int, list[str]]
    preview: tuple[int, np.ndarray]
    preview_metal: np.ndarray | None = None


def _image_or_nan(store: Store, failed: dict[int, str], shape: tuple[int, ...], index: int) -> np.ndarray:
    return np.full(shape, np.nan, np.float32) if index in failed else store.image(index)


def run_job(
    job: Job,
    output: Path,
    scheduler: Any = None,
    progress: Progress | None = None,
    restart: bool = False,
    window: tuple[float, float] | None = None,
) -> VolumeReport:
    output, count = output.absolute(), job.shape[0]
    check_output(output, job.finish(Stack(job.shape, job.read), {}).stack.shape)
    store, failed = Store(output.resolve().with_name(output.name + ".partial")), {}
    with connected(scheduler) as client, store.locked():
        if restart:
            store.clear()
        finished = store.open(job)
        remaining = [index for index in range(count) if index not in finished]
        check_room(output, 4 * (count + len(remaining)) * math.prod(job.shape[1:]))
        report = progress or (lambda done, total: None)
        report(len(finished), count)
        outcomes = (
            run_locally(job, store, remaining) if client is None else run_on_cluster(client, job, store, remaining)
        )
        with closing(outcomes):  # type: ignore[type-var]
            for done, (index, problem) in enumerate(outcomes, len(finished) + 1):
                if problem is not None:
                    failed[index] = problem
                report(done, count)
        if len(failed) == count:
            store.clear()
            raise ValueError(f"every slice failed; the first: {failed[0]}")

        records = {index: store.record(index) for index in range(count) if index not in failed}
        middle = min(records, key=lambda index: abs(index - count // 2))
        parameters = {**job.settings(), **records[middle]["parameters"]}
        images = job.finish(Stack(job.shape, partial(_image_or_nan, store, failed, job.shape[1:])), parameters)
        images.window = window or images.window
        if failed:
            images.missing = [n for n in range(len(images.stack)) if np.isnan(images.stack[n]).any()]
        incomplete = output.with_name(
            f"{output.stem}{'.incomplete' if output.suffix else '-incomplete'}{output.suffix}"
        )
        write_images(target := incomplete if failed else output, images, scratch=store.folder)
        reasons, notes = (
            Counter(r["stop_reason"] for r in records.values()),
            {n: r["notes"] for n, r in records.items()},
        )
        preview, metal = (middle, store.image(middle)), store.metal(middle)
        if not failed:
            store.clear()
    return VolumeReport(
        target,
        dict(sorted(failed.items())),
        len(finished),
        records[middle]["parameters"],
        dict(reasons),
        notes,
        preview,
        metal,
    )


def dicom_job(series: Sequence[Series], output: Path, options: dict[str, Any]) -> DicomJob:
    if len(series) > 1 and not is_dicom_output(output):
        raise ValueError(f"one array holds one series; choose with `series` among: {'; '.join(map(str, series))}")
    return DicomJob([source for each in series for source in each.sources], is_dicom_output(output), options)


def reconstruct_volume(
    source: Scan | Sequence[Series],
    output: str | Path,
    *,
    mar: bool = False,
    size: int | None = None,
    pixel_size: float | None = None,
    impl: str = "auto",
    scheduler: Any = None,
    progress: Progress | None = None,
    restart: bool = False,
    **options: Any,
) -> VolumeReport:
    """Reconstruct many slices into one file, holding only those in progress in memory.

    λ, the steps and the preconditioner are set up once, so that neighbouring slices match. Finished slices are kept
    in the folder ``OUTPUT.partial``, and the same call resumes from them. The output appears only when it is whole.

    Parameters
    ----------
    source : Scan, or list of Series
        From `read_scan` or `find_series`. Choose a range of a scan with ``scan[start:stop]``.
    output : path
        ``.npy``, ``.tif``, ``.h5`` or ``.zarr``; ``.png`` for a folder of pictures; no extension for a DICOM series.
    mar : bool
        Reduce metal artifacts. DICOM input always does.
    size, pixel_size, impl
        As in `Scan.operator`.
    scheduler : str or distributed.Client, optional
        Run on this Dask cluster instead of this machine's cores. Its workers must see the same files.
    progress : callable, optional
        Called with the numbers of finished and of all slices.
    restart : bool
        Discard the slices of an earlier run.
    **options
        For `reconstruct`, `reduce_metal_artifacts` or `reduce_image_artifacts`. Unknown names are refused.
    """
    if isinstance(source, Scan):
        job: Job = ScanJob(source, mar, size, pixel_size, impl, options)
    elif not (isinstance(source, Sequence) and source and all(isinstance(each, Series) for each in source)):
        raise TypeError(f"`source` must be a Scan or a list of DICOM series, got {type(source).__name__}")
    elif size is not None or pixel_size is not None:
        raise ValueError("DICOM images keep their own `size` and `pixel_size`")
    else:
        job = dicom_job(source, Path(output), options)
    return run_job(job, Path(output), scheduler, progress, restart)
