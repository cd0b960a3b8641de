"""``tvmar reconstruct`` and ``tvmar mar``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import typer

from ..arrays import to_numpy
from ..io import FileError, find_series
from ..io.atomic import check_writable, replacing
from ..io.errors import blaming
from ..io.read_options import parse_slices
from ..io.readers.dicom import PADDING, is_dicom
from ..io.readers.numpy_files import load_small_npy
from ..io.writers import check_output, write_images
from ..metal import thesis, tv
from ..operators import set_num_threads
from ..options import positive
from ..reconstruction import Result
from ..reconstruction.reconstruct import NITER
from ..scan import Scan, ScanGeometry
from ..volume import VolumeReport
from ..volume.jobs import Job, ScanJob
from ..volume.run import dicom_job, run_job
from .console import as_flags, progress_bar, say
from .figures import check_figure, save_panels
from .flags import ITERATING, METAL, MODEL, READING, given
from .inspecting import describe, open_scan

_FOR_DICOM = {"method", "threshold", "metal", "strength", "niter", "tol", "slices"}
_SHOWN_NOTES, _SHOWN_FAILURES = 10, 20


def _in_millimetres(scan: Scan, pixel_size: float | None) -> Scan:
    """Give a scan whose lengths are unknown bins as wide as the pixels."""
    if pixel_size is None or scan.unit != "pixel" or not isinstance(scan.geometry, ScanGeometry):
        return scan
    geometry = replace(scan.geometry, bin_width=positive("pixel_size", pixel_size))
    scan = scan.changed(scan.data, geometry, "no `bin_width` is known, so bins were taken to be as wide as pixels")
    scan.unit, scan.pixel_size = "mm", None
    return scan


def _make_job(source: Path, output: Path, flags: dict[str, Any], mar: bool) -> tuple[Job, list[Path]]:
    options, inputs = given(flags, ITERATING, MODEL, METAL), [source]
    wanted_series, _ = options.pop("series", None), options.pop("save_masks", None)
    if options.get("weights") == "none":
        options["weights"] = 1
    for name in options.keys() & {"metal", "trace"}:
        inputs.append(options[name])
        with blaming(options[name]):
            options[name] = load_small_npy(options[name])
    if mar and is_dicom(source):
        others = [name for name in ("size", "pixel_size", "impl") if flags[name] is not None]
        if unused := sorted({*options, *given(flags, *READING.values()), *others} - _FOR_DICOM):
            raise ValueError(f"`{unused[0]}` does not apply to DICOM images")
        series = [each.part(parse_slices(flags["slices"])) for each in find_series(source, wanted_series)]
        if not any(each.files for each in series):
            raise ValueError(f"no slice lies in the range {flags['slices']}")
        say("\n".join(f"DICOM {each}" for each in series))
        return dicom_job(series, output, options), [*inputs, *(file for each in series for file in each.files)]
    if wanted_series is not None:
        raise ValueError("`series` applies to DICOM folders only")
    scan, read = open_scan(source, flags)
    scan = _in_millimetres(scan, flags["pixel_size"])
    job = ScanJob(scan, mar, flags["size"], flags["pixel_size"], flags["impl"] or "auto", options)
    say(describe(scan))
    return job, inputs + read


def _run_slice(job: Job, output: Path, flags: dict[str, Any], mar: bool) -> Result:
    usual = {"tv": tv.NITER, "thesis": thesis.NITER}.get(flags["method"] or "tv") if mar else NITER
    with progress_bar("iterations", flags["niter"] or usual) as bar:
        result = job.compute(0, job.read(0), bar.tick)
    say(as_flags(str(result)))
    images = job.finish(to_numpy(result.image)[None], {**job.settings(), **result.parameters})
    images.window = flags["window"] or images.window
    write_images(output, images)
    say(f"wrote {output}")
    if masks := flags.get("save_masks"):
        with replacing(masks) as draft:
            np.savez_compressed(draft, metal=result.metal, **({} if result.trace is None else {"trace": result.trace}))  # type: ignore[arg-type]
    return result


def _say_report(report: VolumeReport) -> None:
    if report.resumed:
        say(f"resumed after {report.resumed} finished slices")
    say(Result(None, parameters=report.parameters))
    say("slices by stop reason: " + ", ".join(f"{reason} {count}" for reason, count in report.stop_reasons.items()))
    notes = [f"slice {index}: {'; '.join(texts)}" for index, texts in report.notes.items() if texts]
    for note in notes[:_SHOWN_NOTES]:
        say(as_flags(note))
    if len(notes) > _SHOWN_NOTES:
        say(f"... and notes on {len(notes) - _SHOWN_NOTES} more slices")
    for index, cause in list(report.failed.items())[:_SHOWN_FAILURES]:
        say(f"tvmar: error: slice {index} failed: {cause}", to_stderr=True)
    if report.failed:
        say(f"wrote {report.output} without {len(report.failed)} failed slices; the same command retries them")
    else:
        say(f"wrote {report.output}")


def _draw(path: Path, job: Job, index: int, result: Result, title: str, window: tuple[float, float] | None) -> None:
    image, parameters = to_numpy(result.image), result.parameters
    before, name = job.before(index), parameters.get("method", parameters.get("regularizer", ""))
    unit, first = "HU", "input"
    image = np.where(image == PADDING, before, image)
    if isinstance(job, ScanJob):
        unit, first = f"attenuation per {job.scan.unit}", "filtered back-projection"
        if not isinstance(job.scan.geometry, ScanGeometry):
            before, first = before * image.max() / (before.max() or 1), "back-projection, scaled"
        if window is None and (water := parameters.get("water")):
            before, image, unit = (
                1000 * (before / water - 1),
                1000 * (image / water - 1),
                "HU, from the estimated water",
            )
    if window is None and unit.startswith("HU"):
        window = (-400, 600)
    save_panels(
        path, {f"before: {first}": before, f"after: {name}": image}, title, unit, window, image - before, result.metal
    )
    say(f"wrote {path}")


def run(source: Path, output: Path, flags: dict[str, Any], mar: bool) -> None:
    if flags["threads"] is not None:
        set_num_threads(flags["threads"])
    if flags["window"] is not None and not -np.inf < flags["window"][0] < flags["window"][1] < np.inf:
        raise ValueError(f"`window` must go from a lower to a higher value, got {flags['window']}")
    check_writable(output, [source])
    job, inputs = _make_job(source, output, flags, mar)
    is_single = job.shape[0] == 1 and flags["scheduler"] is None
    # A volume run checks its own count of slices, which tilted planes change.
    count = 1 if output.suffix.lower() == ".dcm" else 2
    check_output(output, job.shape if is_single else (count,), inputs)
    figure = None if flags["no_figure"] else flags["figure"] or output.with_name(f"{output.stem}-before-after.png")
    if figure is not None:
        check_figure(figure, [*inputs, output])
    if masks := flags.get("save_masks"):
        if masks.suffix != ".npz" or not is_single:
            raise FileError(f"{masks}: `save_masks` writes an .npz file, for a single slice")
        check_writable(masks, inputs)

    index, has_failed = 0, False
    if is_single:
        result = _run_slice(job, output, flags, mar)
    else:
        with progress_bar("slices") as bar:
            report = run_job(job, output, flags["scheduler"], bar.show, bool(flags["restart"]), flags["window"])
        _say_report(report)
        (index, image), has_failed = report.preview, bool(report.failed)
        result = Result(image, parameters=report.parameters, metal=report.preview_metal)
    if figure is not None:
        _draw(
            figure, job, index, result, source.name if is_single else f"{source.name}, slice {index}", flags["window"]
        )
    if has_failed:
        raise typer.Exit(1)
