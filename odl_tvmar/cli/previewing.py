"""``tvmar preview``: one slice at several strengths and several centres."""

import math
import shlex
import warnings

import numpy as np

from ..arrays import Values, to_numpy
from ..geometry.coverage import field_of_view
from ..geometry.orbit import orbit_of
from ..operators import set_num_threads
from ..reconstruction import reconstruct
from ..reconstruction.direct import back_project_filtered
from ..reconstruction.inputs import Rays
from ..scan import Scan, downsample
from ..scan.samples import sampled_slices, typical_of, typical_slice
from .console import progress_bar, say
from .figures import CHOSEN, Row, check_figure, save_rows
from .inspecting import describe, open_scan
from .reconstructing import in_millimetres
from .requests import Request

STRENGTHS = (0.25, 0.5, 1.0, 2.0, 4.0)
SHIFTS = (-4.0, -1.0, 0.0, 1.0, 4.0)
_SIDE = 384
_FIRST_ITERATIONS = 20
_ITERATIONS = 12
_FBP_SIDE = 768
_SIDE_OF_A_VOLUME = 80
_LEAST_BINS = 8


def _shown(image: Values) -> np.ndarray:
    """Return a slice, or a volume's middle one."""
    slices = np.atleast_3d(to_numpy(image))
    return slices[..., slices.shape[2] // 2]


def _reduced(one: Scan, factor: int, pixel_size: float) -> Scan:
    """Return the scan with as few rays as an image of these larger pixels needs."""
    views, bins = one.vectors.shape[:2]
    per_pixel = min(max(factor * pixel_size / field_of_view(one.vectors).spacing, 1), bins / _LEAST_BINS)
    if one.is_volume:
        return one.binned(max(int(per_pixel), 1))
    return downsample(one, max(views / (2 * _SIDE), 1), per_pixel)


def _strength_row(one: Scan, request: Request) -> Row:
    size, pixel_size = one.grid(request.size, request.pixel_size)
    side = _SIDE_OF_A_VOLUME if one.is_volume else _SIDE
    factor = 1 if one._known_vectors is None else math.ceil(size / side)
    if factor > 1:
        one = _reduced(one, factor, pixel_size)
    radon = one.operator(size // factor, pixel_size * size / (size // factor), request.impl or "auto")
    rays = Rays.of(one)
    first = reconstruct(radon, rays, extend=True, niter=_FIRST_ITERATIONS)
    shared = {name: first.parameters[name] for name in ("lam", "weights", "extend") if name in first.parameters}
    panels = {}
    for strength in STRENGTHS:
        if strength == 1:
            panels[f"{CHOSEN} --strength 1 (automatic)"] = _shown(first.image)
            continue
        with warnings.catch_warnings(action="ignore"):
            result = reconstruct(radon, rays, strength=strength, start=first.image, niter=_ITERATIONS, **shared)
        panels[f"--strength {strength:g}"] = _shown(result.image)
    return Row(panels, "TV" if factor == 1 else f"TV, at 1/{factor} of the resolution")


def _centre_row(one: Scan, request: Request) -> Row:
    """A large slice is cut, not reduced, since that would hide a small error in the centre."""
    size, pixel_size = one.grid(request.size, request.pixel_size)
    if one.is_volume:
        middle = float(np.median(one.heights(pixel_size)))
        one = one._slab(middle - pixel_size / 2, middle + pixel_size / 2)
    panels = {}
    step = request.reading.options.bin_step
    axis = one._axis_column()
    last = one.vectors.shape[1] - 1
    for shift in SHIFTS:
        if 0 <= (centre := axis + shift) <= last:
            moved = one._with_centre(centre)
            radon = moved.operator(min(size, _FBP_SIDE), pixel_size, "cpu", "joseph")
            # The flag counts the bins from before they were reduced.
            label = f"--centre {(centre + 0.5) * step - 0.5:.2f}"
            kind = "as given" if isinstance(request.reading.options.centre, float) else "automatic"
            image = back_project_filtered(radon, moved, filter="cosine").image
            panels[label if shift else f"{CHOSEN} {label} ({kind})"] = _shown(image)
    return Row(panels, "filtered back-projection" + (", middle part" if size > _FBP_SIDE else ""))


def _rows(scan: Scan, request: Request) -> list[Row]:
    """Where the rays cross many slices, a small volume takes the place of the one slice."""
    scan = scan._in_order()
    orbit = orbit_of(scan._known_vectors)
    has_slices = not scan.is_volume or (orbit is not None and orbit.has_slices)
    one = typical_slice(scan) if has_slices else scan
    rows = [_strength_row(one, request)]
    if orbit is not None and one.vectors.column_places is None:
        rows.append(_centre_row(one, request))
    return rows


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
    place = ", one plane" if scan.is_volume else ""
    if scan.is_stack and not scan.is_volume:
        index, scan = typical_of(dict(sampled_slices(scan)))
        place = f", slice {index}"
    with progress_bar("previewing"):
        rows = _rows(scan, request)
    window = request.window or tuple(np.percentile(list(rows[0].panels.values())[2], [0.5, 99.7]))
    save_rows(request.output, rows, request.source.name + place, f"attenuation per {scan.unit}", window, side=3.8)
    say(f"wrote {request.output}; for the full run, with any label's flag added or changed:\n{_full_command(request)}")
