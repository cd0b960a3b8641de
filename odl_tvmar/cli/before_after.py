"""The figure that sets a run's result beside its input, or beside filtered back-projection."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..io.readers.dicom import PADDING
from ..scan import ScanGeometry
from ..scan.stack import Stack
from ..volume.cone_job import ConeJob
from ..volume.jobs import Job
from ..volume.scan_job import ScanJob
from .console import say
from .figures import Row, save_rows
from .reports import method_name
from .requests import Request

_HU_WINDOW = -400.0, 600.0
_AIR, _SOFT_TISSUE = -850.0, 200.0
"""In HU: the most that air reads, and how far soft tissue lies from water."""


def _is_like_a_body(hounsfield: np.ndarray) -> bool:
    """Say whether much of what is not air is soft tissue, so that the usual window suits it."""
    matter = hounsfield[hounsfield > _AIR]
    return not matter.size or bool(np.mean(np.abs(matter) < _SOFT_TISSUE) > 0.4)


def _point_of_interest(shape: tuple[int, ...], metal: Stack | None) -> tuple[int, int, int]:
    """Return a voxel amid the metal of the slice that has most, or else the middle one."""
    counts = [0] if metal is None else [int(np.sum(metal[index] > 0.5)) for index in range(len(metal))]
    if metal is None or not any(counts):
        return shape[0] // 2, shape[1] // 2, shape[2] // 2
    mask = metal[z := int(np.argmax(counts))] > 0.5
    x = int(np.argmax(mask.sum(axis=1)))
    return z, x, int(np.flatnonzero(mask[x])[mask[x].sum() // 2])


def _cuts(stack: Stack, point: tuple[int, int, int]) -> list[np.ndarray]:
    """Return the x-y, x-z and y-z planes through a voxel, in one pass over the slices."""
    z, x, y = point
    lines = [(image[:, y].copy(), image[x].copy()) for image in map(stack.__getitem__, range(len(stack)))]
    return [stack[z], *(np.column_stack(own) for own in zip(*lines, strict=True))]


def draw_result(
    path: Path, job: Job, request: Request, parameters: Mapping[str, Any], index: int, stack: Stack, metal: Stack | None
) -> None:
    """Draw slice ``index``, or three cuts through a cone beam's volume."""
    title, is_fbp = request.source.name, parameters.get("method") == "fbp"
    if isinstance(job, ConeJob):
        z, x, y = point = _point_of_interest(stack.shape, metal)
        names, afters = [f"x-y, slice {z}", f"x-z, at y = {y}", f"y-z, at x = {x}"], _cuts(stack, point)
        befores = afters if is_fbp else _cuts(job.assemble(job.before), point)
        metals: list[np.ndarray | None] = [None] * 3 if metal is None else [cut > 0.5 for cut in _cuts(metal, point)]
    else:
        names, afters, metals = [""], [stack[index]], [None if metal is None else metal[index]]
        befores, title = (
            afters if is_fbp else [job.before(index)],
            title if job.count == 1 else f"{title}, slice {index}",
        )

    unit, first, window, scale = "HU", "input", request.window, (1.0, 0.0)
    if isinstance(job, ScanJob | ConeJob):
        unit, first = f"attenuation per {job.scan.unit}", "filtered back-projection"
        if not isinstance(job.scan.geometry, ScanGeometry):
            befores, first = [befores[0] * afters[0].max() / (befores[0].max() or 1)], "back-projection, scaled"
        if window is None and (water := parameters.get("water")):
            unit, scale = "HU, from the estimated water", (1000 / water, -1000.0)
    if window is None and unit.startswith("HU") and _is_like_a_body(scale[0] * afters[0] + scale[1]):
        window = _HU_WINDOW

    rows = []
    for name, before, after, mask in zip(names, befores, afters, metals, strict=True):
        before, after = (scale[0] * image + scale[1] for image in (before, np.where(after == PADDING, before, after)))
        if is_fbp:
            rows.append(Row({first: after}, name))
        else:
            rows.append(
                Row(
                    {f"before: {first}": before, f"after: {method_name(parameters)}": after}, name, after - before, mask
                )
            )
    if is_fbp and len(rows) > 1:
        rows = [Row({row.name: row.panels[first] for row in rows})]
    save_rows(path, rows, title, unit, window)
    say(f"wrote {path}")
