"""``tvmar reconstruct`` and ``tvmar mar``."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import typer

from ..arrays import to_numpy
from ..io import find_series
from ..io.atomic import check_writable
from ..io.readers.volumes import volume_format
from ..io.writers import check_output, is_dicom_output, output_path, split_name, write_images
from ..metal.from_images.reduce import how_much_metal
from ..metal.from_sinograms import thesis, tv
from ..operators import set_num_threads
from ..options import positive
from ..read_options import parse_slices
from ..reconstruction.misfit import doubts_among
from ..reconstruction.model import NITER
from ..scan import Scan, ScanGeometry
from ..volume.cone_job import ConeJob
from ..volume.image_jobs import ImageJob, VolumeFileJob
from ..volume.jobs import Job, Recipe
from ..volume.run import Stacks, dicom_job, run_job, scan_job
from .before_after import draw_result
from .console import complain, progress_bar, say
from .figures import check_figure
from .inspecting import aligned, describe, holds_images, open_scan
from .masks import check_masks_output, check_uncertainty_output, load_mask, save_masks
from .reports import say_plan, say_report, say_result
from .requests import Request
from .viewing import say_how_to_view

_FOR_IMAGES = {"method", "threshold", "metal", "model_folder", "strength", "niter", "tol", "slices"}


def in_millimetres(scan: Scan, request: Request) -> Scan:
    """Give a scan whose lengths are unknown bins as wide as the pixels."""
    pixel_size = request.pixel_size
    is_spacing_known = request.reading.options.row_height is not None
    if pixel_size is None or scan.unit != "pixel" or not isinstance(scan.geometry, ScanGeometry):
        return scan
    factor = positive("pixel_size", pixel_size) / scan.geometry.bin_width
    note = "no `bin_width` is known, so bins were taken to be as wide as pixels"
    scan = scan.changed(scan.data, replace(scan.geometry, bin_width=pixel_size), note)
    scan.unit, scan.pixel_size = "mm", None
    if not is_spacing_known:
        scan.slice_spacing = factor * scan.slice_spacing
        scan.first_position = factor * scan.first_position
    return scan


def _image_job(request: Request, options: dict[str, object]) -> tuple[Job, list[Path]]:
    others = [name for name in ("size", "pixel_size", "impl", "memory", "align") if getattr(request, name)]
    if unused := sorted({*options, *request.reading.given, *others} - _FOR_IMAGES):
        raise ValueError(f"`{unused[0]}` does not apply to {volume_format(request.source) or 'DICOM'} images")
    chosen = parse_slices(request.reading.options.slices)
    if name := volume_format(request.source):
        job = VolumeFileJob(request.source, chosen, options)
        say("{} volume: {} slices of {} × {} pixels".format(name, *job.shape))
        return job, []
    series = find_series(request.source, request.series)
    has_patients = len({each.patient for each in series}) > 1
    for each in series:
        say(f"DICOM {each.part(chosen)}" + (f" of patient {each.patient}" if has_patients else ""))
    return dicom_job(series, chosen, request.output, options), [file for each in series for file in each.files]


def _make_job(request: Request) -> tuple[Job, list[Path]]:
    """Return the job, and every file that it reads."""
    options = dict(request.options)
    inputs = [request.source]
    is_images = request.mar and holds_images(request.source, request.reading)
    is_series = is_images and volume_format(request.source) is None
    for name in options.keys() & {"metal", "trace"}:
        inputs.append(options[name])
        options[name] = load_mask(options[name], is_images)
    if request.series is not None and not is_series:
        raise ValueError("`series` applies to DICOM folders only")
    if is_images:
        job, files = _image_job(request, options)
        return job, inputs + files
    if options.get("method") == "learned":
        raise ValueError("`method` learned is for images, but this is a scan")
    if "model_folder" in options:
        options["model_folder"] = str(options["model_folder"].absolute())
    recipe = Recipe(request.mar, request.size, request.pixel_size, request.impl or "auto", request.memory, options)
    scan = in_millimetres(open_scan(request.source, request.reading), request)
    if request.align:
        scan = aligned(scan, None if request.no_figure else request.output, inputs)
    job = scan_job(scan, recipe)
    say(describe(scan))
    return job, [*inputs, *request.reading.files]


def _run_whole(job: Job, request: Request, figure: Path | None) -> None:
    """Run a job of one piece, which needs no folder of finished ones."""
    method = job.settings().get("method", "tv")
    usual = {
        "tv": tv.NITER["spdhg" if isinstance(job, ConeJob) else "pdrq1"] if request.mar else NITER,
        "thesis": thesis.NITER,
    }.get(method)
    with progress_bar("iterations", request.options.get("niter") or usual) as bar:
        result = job.compute(0, job.read(0), bar.tick)
    if isinstance(job, ImageJob):
        result.notes.insert(0, how_much_metal(result.metal))
        for doubt in doubts_among(result.notes):
            complain("warning", doubt)
    say_result(result, request.verbose)
    stack = job.assemble(partial(_itself, to_numpy(result.image)))
    images = job.finish(stack, {**job.settings(), **result.parameters})
    images.window = request.window or images.window
    images.doubted = range(len(images.stack)) if doubts_among(result.notes) else ()
    write_images(request.output, images)
    say(f"wrote {request.output}")
    metal, uncertainty = (
        None if array is None else job.assemble(partial(_itself, array)) for array in (result.metal, result.uncertainty)
    )
    _write_extras(job, request, figure, result.parameters, 0, Stacks(stack, metal, uncertainty), result.trace)


def _write_extras(
    job: Job,
    request: Request,
    figure: Path | None,
    parameters: dict[str, Any],
    shown: int,
    stacks: Stacks,
    trace: np.ndarray | None = None,
) -> None:
    """Write what goes beside the output. The figure shows the piece ``shown``."""
    if request.save_masks and stacks.metal is not None:
        save_masks(request.save_masks, request.output, job, stacks.metal, trace)
    if request.save_uncertainty and stacks.uncertainty is not None:
        write_images(request.save_uncertainty, job.deviations(stacks.uncertainty))
        say(f"wrote {request.save_uncertainty}")
    if figure is not None:
        draw_result(figure, job, request, parameters, shown, stacks.images, stacks.metal)


def _itself(piece: np.ndarray, index: int) -> np.ndarray:
    return piece


def _run_in_pieces(job: Job, request: Request, figure: Path | None) -> None:
    look = partial(_write_extras, job, request, figure)
    with progress_bar(f"{job.piece_name}s") as bar:
        report = run_job(job, request.output, request.scheduler, bar.show, request.restart, request.window, look)
    say_report(report, job, request.verbose)
    if report.failed:
        raise typer.Exit(1)


def _if_placed(path: Path | None) -> Path | None:
    """Only a volume with its own geometry is sure to overlay the output."""
    return path if path and volume_format(path) else None


def _run(request: Request) -> None:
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
    for name, path in ("save_masks", request.save_masks), ("save_uncertainty", request.save_uncertainty):
        if path and path.resolve().is_relative_to(output.resolve()):
            raise ValueError(f"`{name}` must lie outside the output")
    if request.save_masks:
        check_masks_output(request.save_masks, output, job, inputs)
    if request.save_uncertainty:
        check_uncertainty_output(request.save_uncertainty, job, [*inputs, *filter(None, [request.save_masks])])
    if output.is_file():
        say(f"{output} exists, and will be replaced")
    if isinstance(job, ConeJob):
        say_plan(job)
    (_run_whole if is_whole else _run_in_pieces)(job, request, None if request.no_figure else figure)
    say_how_to_view(
        output,
        output.with_name(f"{split_name(output)[0]}.html"),
        beside=request.source if isinstance(job, ImageJob) else None,
        metal=_if_placed(request.save_masks),
        uncertainty=_if_placed(request.save_uncertainty),
        series=None if is_dicom_output(output) else request.series,
    )


def run(source: Path, output: str, flags: Mapping[str, Any], mar: bool = False) -> None:
    with output_path(output) as path:
        _run(Request.from_flags(source, path, flags, mar))
