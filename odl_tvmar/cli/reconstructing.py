"""``tvmar reconstruct`` and ``tvmar mar``."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import typer

from ..arrays import to_numpy
from ..io import FileError, find_series
from ..io.atomic import check_writable, replacing
from ..io.errors import blaming
from ..io.read_options import parse_slices
from ..io.readers.dicom import is_dicom
from ..io.readers.nifti import is_nifti
from ..io.readers.numpy_files import load_small_npy
from ..io.writers import check_output, split_name, write_images
from ..metal import thesis, tv
from ..operators import set_num_threads
from ..options import positive
from ..reconstruction import Result
from ..reconstruction.reconstruct import NITER
from ..scan import Scan, ScanGeometry
from ..scan.stack import Stack
from ..volume.cone_job import ConeJob
from ..volume.image_jobs import NiftiJob
from ..volume.jobs import Job, Recipe
from ..volume.run import dicom_job, run_job, scan_job
from .before_after import draw_result
from .console import progress_bar, say
from .figures import check_figure
from .inspecting import describe, open_scan
from .reports import say_plan, say_report, say_result
from .requests import Request

_FOR_IMAGES = {"method", "threshold", "metal", "strength", "niter", "tol", "slices"}


def in_millimetres(scan: Scan, request: Request) -> Scan:
    """Give a scan whose lengths are unknown bins as wide as the pixels."""
    pixel_size, is_spacing_known = request.pixel_size, request.reading.options.row_height is not None
    if pixel_size is None or scan.unit != "pixel" or not isinstance(scan.geometry, ScanGeometry):
        return scan
    factor = positive("pixel_size", pixel_size) / scan.geometry.bin_width
    note = "no `bin_width` is known, so bins were taken to be as wide as pixels"
    scan = scan.changed(scan.data, replace(scan.geometry, bin_width=pixel_size), note)
    scan.unit, scan.pixel_size = "mm", None
    if not is_spacing_known:
        scan.slice_spacing, scan.first_position = factor * scan.slice_spacing, factor * scan.first_position
    return scan


def _image_job(request: Request, options: dict[str, object]) -> tuple[Job, list[Path]]:
    others = [name for name in ("size", "pixel_size", "impl", "memory") if getattr(request, name) is not None]
    if unused := sorted({*options, *request.reading.given, *others} - _FOR_IMAGES):
        raise ValueError(f"`{unused[0]}` does not apply to {'NIfTI' if is_nifti(request.source) else 'DICOM'} images")
    chosen = parse_slices(request.reading.options.slices)
    if is_nifti(request.source):
        job = NiftiJob(request.source, chosen, options)
        say("NIfTI volume: {} slices of {} × {} pixels".format(*job.shape))
        return job, []
    series = [each.part(chosen) for each in find_series(request.source, request.series)]
    if not any(each.files for each in series):
        raise ValueError(f"no slice lies in the range {request.reading.options.slices}")
    say("\n".join(f"DICOM {each}" for each in series))
    return dicom_job(series, request.output, options), [file for each in series for file in each.files]


def _make_job(request: Request) -> tuple[Job, list[Path]]:
    """Return the job, and every file that it reads."""
    options, inputs = dict(request.options), [request.source]
    for name in options.keys() & {"metal", "trace"}:
        inputs.append(options[name])
        with blaming(options[name]):
            options[name] = load_small_npy(options[name])
    is_series = request.mar and is_dicom(request.source)
    if request.series is not None and not is_series:
        raise ValueError("`series` applies to DICOM folders only")
    if is_series or (request.mar and is_nifti(request.source)):
        job, files = _image_job(request, options)
        return job, inputs + files
    recipe = Recipe(request.mar, request.size, request.pixel_size, request.impl or "auto", request.memory, options)
    scan = in_millimetres(open_scan(request.source, request.reading), request)
    job = scan_job(scan, recipe)
    say(describe(scan))
    return job, [*inputs, *request.reading.files]


def _run_whole(job: Job, request: Request, figure: Path | None) -> None:
    """Run a job of one piece, which needs no folder of finished ones."""
    method = request.options.get("method", "tv")
    usual = {"tv": tv.NITER if request.mar else NITER, "thesis": thesis.NITER}.get(method)
    with progress_bar("iterations", request.options.get("niter") or usual) as bar:
        result = job.compute(0, job.read(0), bar.tick)
    say_result(result, request.verbose)
    stack = job.assemble(partial(_itself, to_numpy(result.image)))
    images = job.finish(stack, {**job.settings(), **result.parameters})
    images.window = request.window or images.window
    write_images(request.output, images)
    say(f"wrote {request.output}")
    if request.save_masks:
        _save_masks(request.save_masks, result)
    if figure is not None:
        metal = None if result.metal is None else job.assemble(partial(_itself, result.metal))
        draw_result(figure, job, request, result.parameters, 0, stack, metal)


def _itself(piece: np.ndarray, index: int) -> np.ndarray:
    return piece


def _save_masks(path: Path, result: Result) -> None:
    masks = {name: mask for name in ("metal", "trace") if (mask := getattr(result, name)) is not None}
    if masks["metal"].ndim == 3:
        masks["metal"] = np.moveaxis(masks["metal"], 0, -1)
    with replacing(path) as draft:
        np.savez_compressed(draft, **masks)


def _run_in_pieces(job: Job, request: Request, figure: Path | None) -> None:
    def look(parameters: dict[str, object], middle: int, stack: Stack, metal: Stack) -> None:
        if figure is not None:
            draw_result(figure, job, request, parameters, middle, stack, metal)

    with progress_bar(f"{job.piece_name}s") as bar:
        report = run_job(job, request.output, request.scheduler, bar.show, request.restart, request.window, look)
    say_report(report, job.piece_name, request.verbose)
    if report.failed:
        raise typer.Exit(1)


def run(request: Request) -> None:
    output = request.output
    if request.threads is not None:
        set_num_threads(request.threads)
    check_writable(output, [request.source])
    job, inputs = _make_job(request)
    is_whole = job.count == 1 and request.scheduler is None
    # A run in pieces checks its own count of slices, which tilted planes change.
    check_output(output, job.shape if is_whole else (1 if output.suffix.lower() == ".dcm" else 2,), inputs)
    figure = request.figure or output.with_name(f"{split_name(output)[0]}-before-after.png")
    if not request.no_figure:
        check_figure(figure, [*inputs, output])
    if request.save_masks:
        if request.save_masks.suffix != ".npz" or not is_whole:
            raise FileError(f"{request.save_masks}: `save_masks` writes an .npz file, for a single {job.piece_name}")
        check_writable(request.save_masks, inputs)
    if isinstance(job, ConeJob):
        say_plan(job)
    (_run_whole if is_whole else _run_in_pieces)(job, request, None if request.no_figure else figure)
