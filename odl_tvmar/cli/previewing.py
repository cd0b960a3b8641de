"""``tvmar preview``: one slice at several strengths and several centres."""

import math
import shlex
import warnings
from dataclasses import replace

import numpy as np

from ..arrays import to_numpy
from ..operators import set_num_threads
from ..reconstruction import reconstruct
from ..reconstruction.direct import back_project_filtered
from ..scan import Scan, ScanGeometry, VectorScan, downsample
from .console import progress_bar, say
from .figures import CHOSEN, Row, check_figure, save_rows
from .inspecting import describe, open_scan
from .reconstructing import in_millimetres
from .requests import Request

STRENGTHS, SHIFTS = (0.25, 0.5, 1.0, 2.0, 4.0), (-4.0, -1.0, 0.0, 1.0, 4.0)
_SIDE, _FIRST_ITERATIONS, _ITERATIONS = 384, 20, 12
_FBP_SIDE = 768


def _one_slice(scan: Scan) -> tuple[Scan, str]:
    """Return the middle slice. Of a cone beam, that is the row level with the source, which is a plain fan."""
    if isinstance(scan, VectorScan):
        raise ValueError("a scan with vectors for each view has no sheet; for a quick look, use `method` fbp and `z`")
    if scan.cone is None:
        return scan[len(scan) // 2], f", slice {len(scan) // 2}" if scan.is_stack else ""
    row = round(scan.cone.centre_row)
    spare = math.ceil(abs(scan.cone.tilt) * scan.rays.bins) + 1
    row = int(np.clip(row, 0, len(scan) - 1))
    first = max(row - spare, 0)
    return scan[row].changed(scan[first : row + spare + 1].projections()[..., row - first]), f", row {row}"


def _strength_row(one: Scan, request: Request) -> tuple[Row, int]:
    """Return the images, and by how much a large slice was reduced for them."""
    size, pixel_size = one.grid(request.size, request.pixel_size)
    factor = math.ceil(size / _SIDE) if isinstance(one.geometry, ScanGeometry) else 1
    if factor > 1:
        bins = max(factor * pixel_size / one.rays.resolution, 1)
        one = downsample(one, max(len(one.rays.angles) / (2 * _SIDE), 1), min(bins, one.rays.bins / 8))
    radon = one.operator(size // factor, pixel_size * size / (size // factor), request.impl or "auto")
    first = reconstruct(radon, one, extend=True, niter=_FIRST_ITERATIONS)
    shared = {name: first.parameters[name] for name in ("lam", "weights", "extend") if name in first.parameters}
    panels = {}
    for strength in STRENGTHS:
        if strength == 1:
            panels[f"{CHOSEN} --strength 1 (automatic)"] = to_numpy(first.image)
            continue
        with warnings.catch_warnings(action="ignore"):
            result = reconstruct(radon, one, strength=strength, start=first.image, niter=_ITERATIONS, **shared)
        panels[f"--strength {strength:g}"] = to_numpy(result.image)
    return Row(panels, "TV"), factor


def _centre_row(one: Scan, request: Request) -> Row:
    """A large slice is cut, not reduced, since that would hide a small error in the centre."""
    (size, pixel_size) = one.grid(request.size, request.pixel_size)
    panels = {}
    step = request.reading.options.bin_step
    for shift in SHIFTS:
        if 0 <= (centre := one.rays.axis_bin + shift) <= one.rays.bins - 1:
            moved = one.changed(one.data, replace(one.rays, centre=centre))
            radon = moved.operator(min(size, _FBP_SIDE), pixel_size, "cpu", "joseph")
            # The flag counts the bins from before they were reduced.
            label = f"--centre {(centre + 0.5) * step - 0.5:.2f}"
            kind = "as given" if isinstance(request.reading.options.centre, float) else "automatic"
            image = back_project_filtered(radon, moved, filter="cosine").image
            panels[label if shift else f"{CHOSEN} {label} ({kind})"] = to_numpy(image)
    return Row(panels, "filtered back-projection" + (", middle part" if size > _FBP_SIDE else ""))


def _full_command(request: Request) -> str:
    words = ["tvmar", "reconstruct", str(request.source), "-o", str(request.output.with_name("image.tif"))]
    flags = {**request.reading.given, "size": request.size, "pixel_size": request.pixel_size, "impl": request.impl}
    for name, value in flags.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{flag[2:]}")
        elif value is not None:
            words += [flag, str(value)]
    return shlex.join([*words, "--strength", "1"])


def run_preview(request: Request) -> None:
    if request.threads is not None:
        set_num_threads(request.threads)
    check_figure(request.output, [request.source, *request.reading.files])
    scan = in_millimetres(open_scan(request.source, request.reading), request)
    say(describe(scan))
    with progress_bar("previewing"):
        one, place = _one_slice(scan)
        strengths, factor = _strength_row(one, request)
        rows = [strengths, _centre_row(one, request)] if isinstance(one.geometry, ScanGeometry) else [strengths]
    if factor > 1:
        rows[0] = strengths._replace(name=f"TV, at 1/{factor} of the resolution")
    window = request.window or tuple(np.percentile(list(strengths.panels.values())[2], [0.5, 99.7]))
    save_rows(request.output, rows, request.source.name + place, f"attenuation per {scan.unit}", window, side=3.8)
    say(f"wrote {request.output}; for the full run, with any label's flag added or changed:\n{_full_command(request)}")
