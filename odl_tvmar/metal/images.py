"""Metal artifact reduction from a reconstructed image, for those who have no raw data."""

import math
from dataclasses import replace
from typing import TypedDict, Unpack, cast

import numpy as np
import odl

from ..arrays import Space, Values, checked_mask, require_finite, to_numpy
from ..operators import RadonTransform
from ..options import one_of, positive
from ..reconstruction import Result
from ..reconstruction.misfit import cast_doubt
from ..scan import ScanGeometry
from ..solvers.loop import Callback
from . import clipped, thesis
from .case import Case
from .reduce import METHODS, NO_METAL, Method, solve
from .restoration import restore
from .scanner import Scanner, dilate
from .settings import Settings

_PADDING = -1500.0
"""In HU. Values a little below air are the dark side of streaks, and count. Those far below it are padding."""
_HIDDEN_NOISE = 2
"""The first reconstruction has smoothed the noise, which hides half of it from the estimate."""
_SWAMPED = 0.1
"""Where the streaks that are clipped white have this share of the metal's area, the two cannot be told apart."""


class ImageOptions(TypedDict, total=False):
    metal: Values | None
    strength: float
    niter: int | None
    tol: float
    callback: Callback | None


def _virtual_scanner(space: Space) -> Scanner:
    """Return parallel rays that sample the image about completely."""
    views, side = math.ceil(max(space.shape) * 45 / 32), float(min(space.cell_sides))
    bins = 2 * math.ceil(np.hypot(*space.domain.extent) / 2 / side) + 4
    return Scanner(RadonTransform(space, ScanGeometry((np.arange(views) + 0.5) * np.pi / views, bins, side).to_odl()))


def _by_reprojection(
    scanner: Scanner, density: np.ndarray, metal: np.ndarray, method: str, settings: Settings
) -> Result:
    """Run a method for sinograms on the image's projection."""
    trace, sinogram = (
        scanner.trace_of(dilate(metal, thesis.DILATION if method == "thesis" else 1)),
        scanner.project(density),
    )
    case = Case(scanner, sinogram, np.ones_like(sinogram), density, 1.0, metal, trace, is_detected=False)
    return solve(case, method, settings)


def reduce_image_artifacts(
    hounsfield: Values,
    pixel_size: float | tuple[float, float] = 1.0,
    *,
    method: Method = "tv",
    threshold: float | None = None,
    **options: Unpack[ImageOptions],
) -> Result:
    """Reduce the streaks in a CT image by reprojecting it. For research, not for diagnosis.

    The default method takes out only what it can tell from anatomy, and leaves the rest as in the input. The metal's
    pixels are kept, and an image without metal comes back unchanged.

    Parameters
    ----------
    hounsfield : array
        The image in HU, as ``[x, y]``.
    pixel_size : float or (float, float)
    method : {"tv", "thesis", "nmar", "li"}
    threshold : float, optional
        Take the pixels of at least so many HU as metal.
    **options
        ``metal``, ``strength``, ``niter``, ``tol`` and ``callback``, as in `reduce_metal_artifacts`.
    """
    one_of("method", method, METHODS)
    for name in options:
        one_of("option", name, ImageOptions.__annotations__)
    original = np.array(to_numpy(hounsfield), dtype=np.float32, order="C")
    if original.ndim != 2 or min(original.shape) < 2:
        raise ValueError(f"`hounsfield` must be a 2-D image, got shape {original.shape}")
    require_finite("hounsfield", original)
    sides = np.array([positive("pixel_size", side) for side in np.broadcast_to(pixel_size, 2)])
    half = sides * original.shape / 2
    space = odl.uniform_discr(-half, half, original.shape, dtype="float32")
    given = options.pop("metal", None)
    settings, (found, saturated) = Settings(**cast(dict, options)), clipped.find_metal(original)
    if given is not None:
        metal = checked_mask("metal", given, space)
    elif threshold is not None:
        metal = original >= threshold
    else:
        metal = found
    if not np.any(metal):
        notes = [f"{NO_METAL}, so the image is unchanged"]
        return Result(
            space.element(original), parameters={"method": method}, notes=notes, metal=np.zeros(original.shape, bool)
        )

    scanner, settings = _virtual_scanner(space), replace(settings, strength=_HIDDEN_NOISE * settings.strength)
    padding = original < _PADDING
    if method == "tv":
        density = np.where(padding, 0, 1 + clipped.evenly_clipped(original, metal) / 1000)
        result = restore(scanner, density, metal, clipped.is_unclipped(original) & ~padding, settings)
    else:
        result = _by_reprojection(scanner, np.where(padding, 0, 1 + original / 1000), metal, method, settings)
    cleaned = 1000 * (to_numpy(result.image) - 1)
    result.image = space.element(np.where(metal | padding, original, cleaned).astype(np.float32))
    result.metal, result.parameters = metal, {"method": method, **result.parameters}
    result.notes.insert(0, f"{int(metal.sum())} pixels of metal")
    if replaced := int(np.sum(saturated & ~metal)):
        result.notes.append(
            f"{replaced} pixels above {clipped.METAL:g} HU lay in streaks that swing from black to white, "
            f"and were replaced; a `threshold` of {clipped.METAL:g} keeps them"
        )
    if saturated.sum() > _SWAMPED * found.sum():
        reason = (
            " near the metal, where clipped streaks hide the anatomy: expect a blur, and pieces of streaks "
            "that look like metal; start from the sinogram if you have it"
        )
        cast_doubt(result, reason, stacklevel=2)
    return result
