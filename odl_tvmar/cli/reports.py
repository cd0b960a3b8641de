"""What a run prints: a few plain lines, and with ``--verbose`` all that it chose."""

from collections.abc import Mapping
from typing import Any

from ..metal.from_images.reduce import where_metal_is
from ..reconstruction import Result
from ..reconstruction.misfit import DOUBT, doubts_among
from ..volume import VolumeReport
from ..volume.cone_job import ConeJob
from ..volume.image_jobs import ImageJob
from ..volume.jobs import Job
from ..volume.run import doubt_about
from .console import as_flags, complain, counted, say

_SHOWN_NOTES = 3
_SHOWN_FAILURES = 20
_METHODS = {
    "tv": "TV",
    "tgv": "TGV",
    "learned": "the trained model",
    "thesis": "the thesis's method",
    "nmar": "NMAR",
    "li": "linear interpolation",
}


def method_name(parameters: Mapping[str, Any]) -> str:
    name = parameters.get("regularizer") if parameters.get("method", "tv") == "tv" else parameters["method"]
    return "filtered back-projection" if name == "fbp" else _METHODS[name or "tv"]


def _method(parameters: Mapping[str, Any]) -> str:
    lam = parameters.get("lam")
    return method_name(parameters) + (f" with λ = {lam:.4g}" if isinstance(lam, float) else "")


def say_plan(job: ConeJob) -> None:
    minutes = job.expected_seconds() / 60
    slices, size, _ = job.shape
    duration = "under a minute" if minutes < 0.75 else f"about {counted(round(minutes), 'minute')}"
    slabs = f" in {job.count} slabs" if job.count > 1 else ""
    say(f"{size} × {size} × {slices} voxels{slabs}: up to {job.bytes_needed / 1e9:.2g} GB of memory, and {duration}")


def say_result(result: Result, verbose: bool) -> None:
    if verbose:
        say(as_flags(str(result)))
        return
    ending = f": {result.stop_reason} after {counted(result.niter, 'iteration')}" if result.niter else ""
    # A doubt was printed as a warning already.
    notes = [note for note in result.notes if not note.startswith(DOUBT)]
    say(as_flags("\n".join([_method(result.parameters) + ending, *notes])))


def _say_where_metal_is(report: VolumeReport, job: ImageJob) -> None:
    for part in job.parts:
        numbers = part.numbers_of(report.metal_pixels)
        summary = where_metal_is(numbers, len(part.indices), part.numbers.step)
        say(summary if len(job.parts) == 1 else f"{part.name}: {summary}")


def say_report(report: VolumeReport, job: Job, verbose: bool) -> None:
    piece = job.piece_name
    if report.resumed:
        say(f"resumed after {report.resumed} finished {piece}s")
    if verbose:
        say(Result(None, parameters=report.parameters))
    reasons = ", ".join(f"{counted(count, piece)} {reason}" for reason, count in report.stop_reasons.items())
    say(f"{_method(report.parameters)}: {reasons.replace('direct', 'done').replace('iteration', 'at the iteration')}")
    if isinstance(job, ImageJob):
        _say_where_metal_is(report, job)
    if doubt := doubt_about(report, job):
        complain("warning", doubt)
    # Only the first notes are shown, so doubts come first.
    doubted = [index for index, texts in report.notes.items() if doubts_among(texts)]
    order = [*doubted, *(index for index in report.notes if index not in doubted)]
    notes = [f"{job.name_pieces([index])}: {'; '.join(report.notes[index])}" for index in order if report.notes[index]]
    shown = notes if verbose else notes[:_SHOWN_NOTES]
    for note in shown:
        say(as_flags(note))
    if len(notes) > len(shown):
        say(f"... and notes on {len(notes) - len(shown)} more {piece}s, which --verbose shows")
    for index, cause in list(report.failed.items())[:_SHOWN_FAILURES]:
        say(f"tvmar: error: {job.name_pieces([index])} failed: {cause}", to_stderr=True)
    if report.failed:
        say(f"wrote {report.output} without {len(report.failed)} failed {piece}s; the same command retries them")
    else:
        say(f"wrote {report.output}")
