"""Whole volumes, resumably."""

import math
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack, cast

import numpy as np

from ..io.atomic import check_room
from ..io.errors import FileError
from ..io.readers.dicom_series import Series
from ..io.readers.volumes import volume_format
from ..io.writers import check_output, is_dicom_output, output_path, split_name, write_images
from ..io.writers.dicom_folders import results_of_other_inputs
from ..operators.radon import Impl
from ..reconstruction.misfit import DOUBT, doubts_among
from ..scan import Scan
from ..scan.stack import Stack
from .cone_job import ConeJob
from .image_jobs import DicomJob, VolumeFileJob
from .jobs import Job, Recipe
from .keywords import VolumeOptions
from .scan_job import ScanJob
from .store import Store
from .workers import connected, least_memory, run_locally, run_on_cluster

if TYPE_CHECKING:
    from distributed import Client

Progress = Callable[[int, int], object]


class Stacks(NamedTuple):
    """What a run has made, slice by slice."""

    images: Stack
    metal: Stack | None
    uncertainty: Stack | None


Look = Callable[[dict[str, Any], int, Stacks], object]
"""Takes the parameters and the number of the piece with the most metal, or else of the middle one."""


@dataclass
class VolumeReport:
    """What a volume run did. For a cone beam, ``failed``, ``resumed``, ``stop_reasons`` and ``notes`` count slabs.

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
    metal_pixels : dict
        How many pixels of metal each slice has that has any.
    """

    output: Path
    failed: dict[int, str]
    resumed: int
    parameters: dict[str, Any]
    stop_reasons: dict[str, int]
    notes: dict[int, list[str]]
    preview: tuple[int, np.ndarray]
    preview_metal: np.ndarray | None = None
    metal_pixels: dict[int, int] = field(default_factory=dict)


def _stored(job: Job, load: Callable[[int], np.ndarray], failed: Container[int], filler: np.generic) -> Stack:
    """Return the slices of the stored pieces, with a filler for those that failed."""
    return job.assemble(lambda index: np.full(job.piece_shape(index), filler) if index in failed else load(index))


def _computed(
    job: Job, store: Store, remaining: list[int], client: "Client | None", progress: Progress
) -> dict[int, str]:
    """Compute these pieces into the store, and return the cause for each that failed."""
    failed = {}
    finished = job.count - len(remaining)
    progress(finished, job.count)
    outcomes = run_locally(job, store, remaining) if client is None else run_on_cluster(client, job, store, remaining)
    with closing(outcomes):  # type: ignore[type-var]
        for done, (index, problem) in enumerate(outcomes, finished + 1):
            if problem is not None:
                failed[index] = problem
            progress(done, job.count)
    if len(failed) == job.count:
        store.clear()
        raise ValueError(f"every {job.piece_name} failed; the first: {failed[0]}")
    return failed


def run_job(
    job: Job,
    output: Path,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
    restart: bool = False,
    window: tuple[float, float] | None = None,
    look: Look | None = None,
) -> VolumeReport:
    output = output.absolute()
    check_output(output, job.finish(Stack(job.shape, job.read), {}).stack.shape)
    store = Store(output.resolve().with_name(output.name + ".partial"))
    was_begun = store.folder.exists()
    with connected(scheduler) as client, store.locked():
        if restart:
            store.clear()
        if client is not None and (memory := least_memory(client)) is not None:
            job.fit_into(memory)
        finished = store.open(job)
        count = job.count
        remaining = [index for index in range(count) if index not in finished]
        check_room(output, 4 * (count + len(remaining)) * math.prod(job.shape) // count)
        failed = _computed(job, store, remaining, client, progress or (lambda done, total: None))

        records = {index: store.record(index) for index in range(count) if index not in failed}
        middle = min(records, key=lambda index: abs(index - count // 2))
        parameters = {**job.settings(), **records[middle]["parameters"]}
        stack = _stored(job, store.image, failed, np.float32(np.nan))
        metals = _stored(job, store.metal, failed, np.False_)
        uncertainty = _stored(job, store.uncertainty, failed, np.float32(np.nan)) if job.gives_uncertainty else None
        images = job.finish(stack, parameters)
        images.window = window or images.window
        if count == len(images.stack):
            images.doubted = [index for index, record in records.items() if doubts_among(record["notes"])]
        if failed:
            images.missing = [n for n in range(len(images.stack)) if np.isnan(images.stack[n]).any()]
        stem, suffix = split_name(output)
        incomplete = output.with_name(f"{stem}{'.incomplete' if suffix else '-incomplete'}{suffix}")
        write_images(target := incomplete if failed else output, images, scratch=store.folder)
        shown = middle if count == len(stack) else len(stack) // 2
        summary = VolumeReport(
            output=target,
            failed=dict(sorted(failed.items())),
            resumed=len(finished),
            parameters=records[middle]["parameters"],
            stop_reasons=dict(Counter(record["stop_reason"] for record in records.values())),
            notes={index: record["notes"] for index, record in records.items()},
            preview=(shown, stack[shown]),
            preview_metal=metals[shown] > 0.5,
            metal_pixels={index: amount for index in records if (amount := store.metal_pixels(index))},
        )
        fullest = max(summary.metal_pixels, key=summary.metal_pixels.__getitem__, default=middle)
        if look is not None:
            look(records[fullest]["parameters"], fullest, Stacks(stack, metals, uncertainty))
        if not failed:
            store.clear()
            if was_begun:
                _remove_stale(incomplete)
    return summary


def doubt_about(report: VolumeReport, job: Job) -> str | None:
    """Name the pieces not to trust. A remote worker's warnings do not reach the user, nor do an earlier run's."""
    doubted = [index for index, notes in report.notes.items() if doubts_among(notes)]
    if not doubted:
        return None
    count = f"{len(doubted)} {job.piece_name}{'s' if len(doubted) > 1 else ''}"
    return f"{DOUBT} in {count}, as the notes explain: do not trust {job.name_pieces(doubted)}"


def _remove_stale(incomplete: Path) -> None:
    """Remove what a run with failed slices wrote, unless somebody has put other files there."""
    with suppress(FileError, OSError):
        if incomplete.is_dir():
            check_output(incomplete, (2,))
            shutil.rmtree(incomplete)
        else:
            incomplete.unlink(missing_ok=True)


def scan_job(scan: Scan, recipe: Recipe) -> Job:
    return ConeJob(scan, recipe) if scan.is_volume else ScanJob(scan, recipe)


def dicom_job(series: Sequence[Series], chosen: slice, output: Path, options: Mapping[str, object]) -> DicomJob:
    if len(series) > 1 and not is_dicom_output(output):
        raise ValueError(f"one array holds one series; choose with `series` among: {'; '.join(map(str, series))}")
    job = DicomJob(series, chosen, is_dicom_output(output), options)
    if output.exists() and is_dicom_output(output) and (others := results_of_other_inputs(output, job.files)):
        check_output(output, job.shape, [file.path for file in job.files])
        warnings.warn(
            f"{output} holds the result of another input, which is replaced: {'; '.join(others)}", stacklevel=3
        )
    return job


def reconstruct_volume(
    source: Scan | Sequence[Series] | str | Path,
    output: str | Path,
    *,
    mar: bool = False,
    size: int | None = None,
    pixel_size: float | None = None,
    impl: Impl = "auto",
    memory: float | None = None,
    scheduler: "str | Client | None" = None,
    progress: Progress | None = None,
    restart: bool = False,
    **options: Unpack[VolumeOptions],
) -> VolumeReport:
    """Reconstruct many slices into one file, holding only those in progress in memory.

    λ, the steps and the preconditioner are set up once, so that neighbouring slices match. Finished slices are kept
    in the folder ``OUTPUT.partial``, and the same call resumes from them. The output appears only when it is whole.

    Parameters
    ----------
    source : Scan, list of Series, or the path of a NIfTI, NRRD or MetaImage volume
        From `read_scan` or `find_series`. Choose a range of a scan with ``scan[start:stop]``.
    output : path
        ``.npy``, ``.tif``, ``.h5``, ``.zarr``, ``.ome.zarr``, ``.nii``, ``.nii.gz``, ``.nrrd`` or ``.mha``;
        ``.png`` for a folder of pictures; no extension for a DICOM series.
    mar : bool
        Reduce metal artifacts. Input that is images always does.
    size, pixel_size, impl
        As in `Scan.operator`.
    memory : float, optional
        In GB. A cone beam that needs more is cut into slabs. By default, 70 % of what the process may use.
    scheduler : str or distributed.Client, optional
        Run on this Dask cluster instead of this machine's cores. Its workers must see the same files.
    progress : callable, optional
        Called with the numbers of finished and of all slices.
    restart : bool
        Discard the slices of an earlier run.
    **options
        For `reconstruct`, `reduce_metal_artifacts` or `reduce_image_artifacts`. Unknown names are refused.
        Without ``mar``, ``method="fbp"`` gives filtered back-projection, and takes a ``filter``.
        For images, ``metal`` may be the path of a volume, which is placed by its own geometry.
    """
    with output_path(output) as target:
        if isinstance(source, Scan):
            job = scan_job(source, Recipe(mar, size, pixel_size, impl, memory, options))
        elif size is not None or pixel_size is not None:
            raise ValueError("images keep their own `size` and `pixel_size`")
        elif isinstance(source, str | Path) and volume_format(Path(source)):
            job = VolumeFileJob(Path(source), slice(None), options)
        elif isinstance(source, Sequence) and source and all(isinstance(each, Series) for each in source):
            job = dicom_job(cast(Sequence[Series], source), slice(None), target, options)
        else:
            kinds = "a Scan, a list of DICOM series, or a NIfTI, NRRD or MetaImage file"
            raise TypeError(f"`source` must be {kinds}, got {type(source).__name__}")
        report = run_job(job, target, scheduler, progress, restart)
    if doubt := doubt_about(report, job):
        warnings.warn(doubt, stacklevel=2)
    return report
