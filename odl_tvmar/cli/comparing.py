"""``tvmar compare``."""

import math
from pathlib import Path

import numpy as np

from ..geometry.circle import Beam
from ..io import read_scan
from ..scan import ScanGeometry
from ..scan.scan import square_grid
from ..simulation import compare_projectors
from .console import progress_bar, say
from .figures import check_figure, save_comparison


def _geometry(size: int, views: int, bins: int | None, beam: Beam) -> ScanGeometry:
    """Return a detector that just sees the corners of an image of unit pixels, with a fan's source two widths away."""
    radius = size * 23 / 32
    arc = np.pi if beam == "parallel" else 2 * np.pi
    half_fan = math.asin(radius / (2 * size))
    bins = bins or 2 * math.ceil(radius)
    angles = (np.arange(views) + 0.5) * arc / views
    if beam == "parallel":
        return ScanGeometry(angles, bins, 2 * radius / bins)
    width = 8 * size * (math.tan(half_fan) if beam == "flat" else half_fan)
    return ScanGeometry(angles, bins, width / bins, None, beam, 2 * size, 4 * size)


def run_compare(
    output: Path, size: int, views: int, bins: int | None, beam: Beam, like: Path | None, repeats: int
) -> None:
    check_figure(output, [like] if like else [])
    if like is None:
        space = square_grid(size, 1.0)
        geometry = _geometry(size, views, bins, beam)
    else:
        scan = read_scan(like)
        space = square_grid(*scan.grid(size))
        geometry = scan.rays
    with progress_bar("measuring"):
        rows = compare_projectors(space, geometry.to_odl(), repeats)
    title = f"{geometry.beam} beam, {size} × {size} pixels, {geometry.shape[0]} views, {geometry.bins} bins, float32"
    say(f"{title}\n{'projector':22}{'adjoint mismatch':>17}{'error':>9}{'forward':>13}{'adjoint':>13}")
    for row in rows:
        say(
            f"{row.name:22}{row.mismatch:17.1e}{row.error:9.2%}{1e3 * row.forward:10.1f} ms{1e3 * row.adjoint:10.1f} ms"
        )
    if not any(row.name.startswith("ASTRA") for row in rows):
        say("ASTRA is not installed, or has no projector for this geometry")
    save_comparison(output, rows, title)
    say(f"wrote {output}")
