"""Metal artifact reduction from a reconstructed image, for those who have no raw data."""

import math
from typing import Any

import numpy as np
import odl
import scipy.ndimage

from ..arrays import require_finite, to_numpy
from ..operators import RadonTransform
from ..options import one_of, positive
from ..reconstruction import Result
from ..scan import ScanGeometry
from .reduce import METHODS, NO_METAL, reduce_metal_artifacts
from .tools import Scanner, dilate

_METAL_CORE, _METAL_EDGE = 2800.0, 2000.0
"""In HU. Twelve-bit images clip metal at 3071, and some scanners a little lower."""
import os
_FAINT_STREAKS = float(os.environ.get("FS", 60))
"""In HU. Where the streaks are fainter than this, the image keeps most of its own texture."""


def _find_metal(hounsfield: np.ndarray, threshold: float | None) -> np.ndarray:
    edge, core = (_METAL_EDGE, _METAL_CORE) if threshold is None else (threshold, threshold)
    labels, count = scipy.ndimage.label(hounsfield >= edge, np.ones((3, 3)))
    bright = np.isin(labels, np.unique(labels[hounsfield >= core]))
    if threshold is not None:
        return bright
    # Clipping makes the brightest streaks as bright as metal. They are thin and have dark ones beside them.
    solid = bright & (scipy.ndimage.gaussian_filter(np.minimum(hounsfield, 3071), 1.0) >= 0.9 * edge)
    solid = scipy.ndimage.binary_opening(solid, np.ones((2, 2)))
    if not solid.any():
        return bright
    clear_of_streaks = scipy.ndimage.minimum_filter(hounsfield, 5) > -900
    return (bright & dilate(solid, 1)) | (bright & clear_of_streaks & ~dilate(solid, 12))


def reduce_image_artifacts(
    hounsfield: Any, pixel_size: float | tuple[float, float] = 1.0, *, method: str = "tv", threshold: float | None = None, **options: Any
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
    metal = _find_metal(original, threshold) if metal is None else metal
    if not np.any(metal):
        notes = [f"{NO_METAL}, so the image is unchanged"]
        return Result(space.element(original), parameters={"method": method}, notes=notes, metal=np.zeros(original.shape, bool))

    views = math.ceil(max(original.shape) * 45 / 32)
    geometry = ScanGeometry((np.arange(views) + 0.5) * np.pi / views, 2 * math.ceil(np.hypot(*half) / sides.min()) + 4, sides.min())
    scanner = Scanner(RadonTransform(space, geometry.to_odl()))
    # Values far below air are padding. Those a little below it are the dark side of streaks, and count.
    density = np.where(original < -1500, 0, 1 + original / 1000)
    sinogram = scanner.project(density)
    result = reduce_metal_artifacts(scanner.radon, sinogram, method=method, metal=metal, water=1.0, extend=False, **options)
    metal, trace, cleaned = result.metal, result.trace, to_numpy(result.image)
    assert metal is not None and trace is not None

    tissue = np.where(metal, scipy.ndimage.median_filter(np.where(metal, 1, cleaned), 5), cleaned)
    streaks = scanner.invert(trace * scanner.project(density - tissue))
    textured = density - streaks
    # Near the metal, clipping has made streaks that no ray explains. There the reconstruction replaces the image.
    strength = scipy.ndimage.gaussian_filter(np.where(dilate(metal, 1), 1, streaks**2), 3) * (1000 / _FAINT_STREAKS) ** 2
    mixed = (textured + strength * cleaned) / (1 + strength)
    result.image = space.element(np.where(metal | (original < -1500), original, 1000 * (mixed - 1)).astype(np.float32))
    result.trace = None
    return result
