"""The figure that sets a run's result beside its input, or beside filtered back-projection."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..geometry.orbit import orbit_of
from ..io import FileError
from ..io.readers.dicom import PADDING
from ..scan.stack import Stack
from ..volume.cone_job import ConeJob
from ..volume.image_jobs import ImageJob
from ..volume.jobs import Job
from ..volume.scan_job import ScanJob
from .console import say
from .figures import Row, save_rows
from .reports import method_name
from .requests import Request

_HU_WINDOW = -400.0, 600.0
_AIR = -850.0
"""In HU: the most that air reads."""
_SOFT_TISSUE = 200.0
"""In HU, to both sides of water."""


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


class _View(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    metal: np.ndarray | None
    aspect: float = 1.0
    """A pixel's height over its width."""


def _views_of_a_cone(job: ConeJob, stack: Stack, metal: Stack | None, is_fbp: bool) -> list[_View]:
    z, x, y = point = _point_of_interest(stack.shape, metal)
    names = [f"x-y, slice {z}", f"x-z, at y = {y}", f"y-z, at x = {x}"]
    afters = _cuts(stack, point)
    befores = afters if is_fbp else _cuts(job.assemble(job.before), point)
    metals = [None] * 3 if metal is None else [cut > 0.5 for cut in _cuts(metal, point)]
    return [_View(*parts) for parts in zip(names, befores, afters, metals, strict=True)]


def _coronal_view(job: ImageJob, index: int, stack: Stack, metal: Stack) -> _View:
    """Return the cut through a slice's series that meets most of that slice's metal, with the head up."""
    part = job.part_of(index)
    mask = metal[index]
    y = int(np.argmax(mask.sum(axis=0))) if mask.any() else mask.shape[1] // 2
    affine = job.affine_of(part)
    indices = part.indices if affine[2, 2] > 0 else part.indices[::-1]

    def cut(read: Callable[[int], np.ndarray]) -> np.ndarray:
        lines = np.full((len(mask), len(indices)), np.nan, np.float32)
        for column, other in enumerate(indices):
            with suppress(FileError):
                if (image := read(other)).shape == mask.shape:
                    lines[:, column] = image[:, y]
        return lines

    width, _, height = np.linalg.norm(affine[:3, :3], axis=0)
    return _View("coronal", cut(job.before), cut(stack.read), cut(metal.read) > 0.5, float(height / width))


def _views_of_a_slice(job: Job, index: int, stack: Stack, metal: Stack | None, is_fbp: bool) -> list[_View]:
    before = stack[index] if is_fbp else job.before(index)
    view = _View("", before, stack[index], None if metal is None else metal[index])
    if not isinstance(job, ImageJob):
        return [view]
    width, height = job.pixel_size_of(index)
    views = [view._replace(aspect=height / width)]
    if metal is not None and len(job.part_of(index).indices) > 1:
        views.append(_coronal_view(job, index, stack, metal))
    return views


class _Scale(NamedTuple):
    unit: str = "HU"
    slope: float = 1.0
    offset: float = 0.0

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return self.slope * image + self.offset


def _baseline_and_scale(job: Job, request: Request, parameters: Mapping[str, Any]) -> tuple[str, _Scale]:
    """Return the name of what the result is set beside. A given window is in the output's own unit."""
    if not isinstance(job, ScanJob | ConeJob):
        return "input", _Scale()
    baseline = "least squares" if orbit_of(job.scan._known_vectors) is None else "filtered back-projection"
    if request.window is None and (water := parameters.get("water") or job.scan.water):
        return baseline, _Scale("HU, from the estimated water", 1000 / water, -1000.0)
    return baseline, _Scale(f"attenuation per {job.scan.unit}")


def draw_result(
    path: Path, job: Job, request: Request, parameters: Mapping[str, Any], index: int, stack: Stack, metal: Stack | None
) -> None:
    """Draw slice ``index``, with a coronal cut for a series of images, or three cuts through a cone beam's volume."""
    title = request.source.name
    is_fbp = parameters.get("method") == "fbp"
    if isinstance(job, ConeJob):
        views = _views_of_a_cone(job, stack, metal, is_fbp)
    else:
        views = _views_of_a_slice(job, index, stack, metal, is_fbp)
        if job.count > 1:
            title = f"{title}, {job.name_pieces([index])}"
    baseline, scale = _baseline_and_scale(job, request, parameters)
    window = request.window
    if window is None and scale.unit.startswith("HU") and _is_like_a_body(scale(views[0].after)):
        window = _HU_WINDOW

    def row_of(view: _View) -> Row:
        before = scale(view.before)
        after = scale(np.where(view.after == PADDING, view.before, view.after))
        panels = {f"before: {baseline}": before, f"after: {method_name(parameters)}": after}
        return Row(panels, view.name, after - before, view.metal, view.aspect)

    if is_fbp:
        rows = [Row({view.name or baseline: scale(view.after) for view in views})]
    else:
        rows = [row_of(view) for view in views]
    save_rows(path, rows, title, scale.unit, window)
    say(f"wrote {path}")
