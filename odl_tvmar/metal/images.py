"""Metal artifact reduction from a reconstructed image, for those who have no raw data."""

import math
from typing import Any

import numpy as np
import odl
import scipy.ndimage

from ..arrays import checked_mask, require_finite, to_numpy
from ..operators import RadonTransform
from ..options import one_of, positive
from ..reconstruction import Result
from ..scan import ScanGeometry
from ..scan.preprocessing import fill_gaps
from . import thesis
from .case import Case
from .reduce import METHODS, NO_METAL, solve
from .scanner import Scanner, dilate

_METAL_CORE = 2800.0
"""In HU. Twelve-bit images clip metal at 3071, and some scanners a little lower."""
_DARKEST = -990.0
_STREAK_REACH = 20
"""In pixels from solid metal."""
_PADDING = -1500.0
"""Values a little below air are the dark side of streaks, and count. Those far below it are padding."""
_FAINT_STREAKS = 30.0
"""In HU. Where the streaks are fainter than this, the image keeps most of its own texture."""


def _find_metal(hounsfield: np.ndarray, threshold: float | None) -> np.ndarray:
    if threshold is not None:
        return hounsfield >= threshold
    # Clipping makes the brightest streaks as bright as metal. But they are thin, and have dark ones beside them.
    bright, smooth = hounsfield >= _METAL_CORE, scipy.ndimage.gaussian_filter(np.minimum(hounsfield, 3071), 1.2)
    solid = bright & (smooth >= min(0.8 * _METAL_CORE, 0.75 * smooth[bright].max(initial=0)))
    is_calm = scipy.ndimage.minimum_filter(hounsfield, 3) > _DARKEST
    return solid | (bright & is_calm & (dilate(solid, 1) | ~dilate(solid, _STREAK_REACH)))


def _evenly_clipped(hounsfield: np.ndarray, metal: np.ndarray) -> np.ndarray:
    """Clip bright streaks as their dark neighbours were clipped at −1024 HU, so that the two cancel again."""
    clipped = (hounsfield < _DARKEST) & (scipy.ndimage.gaussian_filter(hounsfield, 3) > -300)
    return np.where(dilate(clipped, 3) & ~metal, np.minimum(hounsfield, 1100), hounsfield)


def reduce_image_artifacts(
    hounsfield: Any,
    pixel_size: float | tuple[float, float] = 1.0,
    *,
    method: str = "tv",
    threshold: float | None = None,
    **options: Any,
) -> Result:
    """Reduce the streaks in a CT image by reprojecting it. For research, not for diagnosis.

    Only the rays through metal are replaced, so the image keeps its sharpness and texture away from the streaks.
    The metal's pixels are kept, and an image without metal comes back unchanged.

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
        one_of("option", name, ("metal", "strength", "niter", "tol", "callback"))
    original = np.array(to_numpy(hounsfield), dtype=np.float32, order="C")
    if original.ndim != 2 or min(original.shape) < 2:
        raise ValueError(f"`hounsfield` must be a 2-D image, got shape {original.shape}")
    require_finite("hounsfield", original)
    sides = np.array([positive("pixel_size", side) for side in np.broadcast_to(pixel_size, 2)])
    half = sides * original.shape / 2
    space = odl.uniform_discr(-half, half, original.shape, dtype="float32")
    metal = options.pop("metal", None)
    options = checked_options(**options)
    metal = _find_metal(original, threshold) if metal is None else metal
    if not np.any(metal):
        notes = [f"{NO_METAL}, so the image is unchanged"]
        return Result(
            space.element(original), parameters={"method": method}, notes=notes, metal=np.zeros(original.shape, bool)
        )

    views = math.ceil(max(original.shape) * 45 / 32)
    geometry = ScanGeometry(
        (np.arange(views) + 0.5) * np.pi / views, 2 * math.ceil(np.hypot(*half) / sides.min()) + 4, sides.min()
    )
    scanner = Scanner(RadonTransform(space, geometry.to_odl()))
    padding, metal = original < _PADDING, checked_mask("metal", metal, space)
    density = np.where(padding, 0, 1 + (_evenly_clipped(original, metal) if method == "tv" else original) / 1000)
    margin = {"tv": 2, "thesis": thesis.DILATION}.get(method, 1)
    trace = scanner.trace_of(dilate(metal, margin))

    sinogram = scanner.project(density)
    case = Case(
        scanner, sinogram, np.ones_like(sinogram), density, 1.0, metal, trace, is_detected=False, is_measured=False
    )
    # The first reconstruction has smoothed the noise, which hides half of it from the estimate.
    options["strength"] *= 2
    result = solve(case, method, **options)
    cleaned = to_numpy(result.image)
    if method == "tv":
        excess = sinogram - scanner.project(np.where(metal, 1, cleaned))
        streaks = scanner.invert(trace * excess - trace * fill_gaps(excess, trace))
        # Where the streaks were strong, so is what clipping left of them. There the reconstruction replaces the image.
        energy = scipy.ndimage.gaussian_filter(np.where(metal, 1, streaks**2), 3)
        strength = (energy * (1000 / _FAINT_STREAKS) ** 2) ** 2
        cleaned = (density - streaks + strength * cleaned) / (1 + strength)
    result.image = space.element(np.where(metal | padding, original, 1000 * (cleaned - 1)).astype(np.float32))
    result.metal, result.parameters = metal, {"method": method, **result.parameters}
    result.notes.append(f"{int(metal.sum())} pixels of metal")
    return result
