"""Metal artifact reduction from a reconstructed image, for those who have no raw data."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import odl

from ...arrays import Space, Values, checked_mask, require_finite, to_numpy
from ...options import one_of, positive
from ...reconstruction import Result
from ...reconstruction.misfit import cast_doubt
from ...solvers.loop import Callback
from ..case import Case
from ..from_sinograms import thesis
from ..from_sinograms.reduce import METHODS, NO_METAL, Method, solve
from ..learned import method as learned
from ..learned.networks import FAINTEST_METAL, Networks
from ..scanner import Scanner, dilate, parallel_scanner
from ..settings import Settings
from . import clipped
from .hounsfield import scale_of
from .restoration import restore

ImageMethod: TypeAlias = Literal["learned"] | Method
PixelSize: TypeAlias = float | tuple[float, ...]
_ITERATING = "strength", "niter", "tol"
_PADDING = -1500.0
"""In HU. Values a little below air are the dark side of streaks, and count. Those far below it are padding."""
_VIEWS_PER_PIXEL = 45 / 32
_HIDDEN_NOISE = 2
"""The first reconstruction has smoothed the noise, which hides half of it from the estimate."""
_SWAMPED = 0.1
"""Where the streaks that are clipped white have this share of the metal's area, the two cannot be told apart."""
_NOTED_CLIPPING, _DOUBTED_CLIPPING = 0.02, 0.1
"""Shares of the tissue near the metal."""
_HIDDEN_BY_CLIPPING = " near the metal, where clipped streaks hide the anatomy: "


class ImageOptions(TypedDict, total=False):
    metal: Values | None
    model_folder: str | os.PathLike[str] | None
    strength: float
    niter: int | None
    tol: float
    callback: Callback | None


def choose_method(method: str | None, options: Mapping[str, object]) -> str:
    """Return the method that was asked for, or else the one that the options belong to."""
    iterating = [name for name in _ITERATING if options.get(name) is not None]
    if method is None:
        method = "tv" if iterating else "learned"
    if one_of("method", method, ("learned", *METHODS)) == "learned" and iterating:
        raise ValueError(f"`{iterating[0]}` does not apply to `method` learned")
    if method != "learned" and options.get("model_folder") is not None:
        raise ValueError("`model_folder` applies to `method` learned only")
    return method


def _by_reprojection(
    scanner: Scanner, density: np.ndarray, metal: np.ndarray, method: str, settings: Settings
) -> Result:
    """Run a method for sinograms on the image's projection."""
    trace = scanner.trace_of(dilate(metal, thesis.DILATION if method == "thesis" else 1))
    sinogram = scanner.project(density)
    case = Case(scanner, sinogram, np.ones_like(sinogram), density, 1.0, metal, trace, is_detected=False)
    return solve(case, method, settings)


def _by_rules(plane: Space, original: np.ndarray, given: np.ndarray | None, method: str, settings: Settings) -> Result:
    """Run one of the methods that nothing was trained for. The result's image is a bare array."""
    found, saturated = clipped.find_metal(original)
    metal = found if given is None else given
    if not metal.any():
        return Result(original, metal=metal)
    scanner = parallel_scanner(plane, _VIEWS_PER_PIXEL)
    settings = replace(settings, strength=_HIDDEN_NOISE * settings.strength)
    padding = original < _PADDING
    if method == "tv":
        density = np.where(padding, 0, 1 + clipped.evenly_clipped(original, metal) / 1000)
        result = restore(scanner, density, metal, clipped.is_unclipped(original) & ~padding, settings)
    else:
        result = _by_reprojection(scanner, np.where(padding, 0, 1 + original / 1000), metal, method, settings)
    result.image = np.where(metal | padding, original, 1000 * (to_numpy(result.image) - 1))
    result.metal = metal
    if replaced := int(np.sum(saturated & ~metal)):
        result.notes.append(
            f"{replaced} pixels above {clipped.METAL:g} HU lay in streaks that swing from black to white, "
            f"and were replaced; a `threshold` of {clipped.METAL:g} keeps them"
        )
    if saturated.sum() > _SWAMPED * found.sum():
        advice = "expect a blur, and pieces of streaks that look like metal; start from the sinogram if you have it"
        cast_doubt(result, _HIDDEN_BY_CLIPPING + advice, stacklevel=4)
    return result


def _by_networks(
    plane: Space, original: np.ndarray, given: np.ndarray | None, networks: Networks, callback: Callback | None
) -> Result:
    """Run the learned method. The result's image is a bare array."""
    metal = learned.find_metal(original, networks) if given is None else given
    if not metal.any():
        return Result(original, metal=metal)
    after_pass = None if callback is None else lambda image: callback(plane.element(1 + image / 1000))
    result = Result(learned.correct(original, metal, networks, after_pass), metal=metal)
    if given is not None and original[metal].max() < 1000 * FAINTEST_METAL:
        cast_doubt(result, ", as nothing in `metal` is as bright as metal; the mask may be misplaced", stacklevel=4)
    share = learned.clipped_share(original, result.image, metal, float(min(plane.cell_sides)))
    if share > _DOUBTED_CLIPPING:
        advice = "it is filled in from its surroundings; start from the sinogram if you have it"
        cast_doubt(result, _HIDDEN_BY_CLIPPING + advice, stacklevel=4)
    if share > _NOTED_CLIPPING:
        result.notes.append(f"{share:.0%} of the tissue near the metal was clipped to black or white, and is filled in")
    return result


def _space_for(shape: tuple[int, ...], pixel_size: PixelSize) -> Space:
    if len(shape) not in (2, 3) or min(shape[:2]) < 2 or 0 in shape:
        raise ValueError(f"`hounsfield` must be a 2-D image or a volume of them, got shape {shape}")
    sides = [positive("pixel_size", side) for side in np.ravel(pixel_size)]
    if not 1 <= len(sides) <= len(shape):
        raise ValueError(f"`pixel_size` must be a number, or one for each axis, got {pixel_size!r}")
    half = np.resize(sides, len(shape)) * shape / 2
    return odl.uniform_discr(-half, half, shape, dtype="float32")


class ImageReduction:
    """A method with its options, checked once for any number of slices."""

    def __init__(self, method: str | None = None, threshold: float | None = None, **options: Any) -> None:
        for name in options:
            one_of("option", name, ImageOptions.__annotations__)
        self._method = choose_method(method, options)
        self._threshold = threshold
        self._networks = Networks(options.pop("model_folder", None))
        self._settings = Settings(**options)

    def of_slice(self, image: np.ndarray, pixel_size: PixelSize, metal: Values | None, offset: float) -> Result:
        """Treat one slice whose values lie ``offset`` above HU. The result's image is a bare array."""
        plane = _space_for(image.shape, pixel_size)
        require_finite("hounsfield", image)
        given = None
        if metal is not None:
            given = checked_mask("metal", metal, plane)
        elif self._threshold is not None:
            given = image >= self._threshold
        original = np.ascontiguousarray(image - np.float32(offset))
        if self._method == "learned":
            result = _by_networks(plane, original, given, self._networks, self._settings.callback)
        else:
            result = _by_rules(plane, original, given, self._method, self._settings)
        result.image = np.where(result.image == original, image, result.image + np.float32(offset))
        result.parameters = {"method": self._method, **result.parameters}
        return result


def how_much_metal(mask: np.ndarray | None) -> str:
    amount = 0 if mask is None else np.count_nonzero(mask)
    return f"{amount} pixels of metal" if amount else f"{NO_METAL}, so the image is unchanged"


def where_metal_is(slices: list[int], count: int, step: int = 1) -> str:
    """Return a summary such as ``metal in 4 of 20 slices (9 to 12)``."""
    if not slices:
        return f"{NO_METAL} in any of {count} slices, so they are unchanged"
    runs = np.split(np.array(slices), np.flatnonzero(np.diff(slices) != step) + 1)
    ranges = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return f"metal in {len(slices)} of {count} slices ({', '.join(ranges)})"


def _stacked(results: list[Result]) -> Result:
    """Return a volume's result, without its image. The history is that of the slice with the most metal."""
    masks = np.stack([np.asarray(result.metal) for result in results], axis=-1)
    amounts = masks.sum(axis=(0, 1))
    notes = [where_metal_is(np.flatnonzero(amounts).tolist(), len(results))]
    notes += [f"slice {index}: {note}" for index, result in enumerate(results) for note in result.notes]
    return replace(results[amounts.argmax()], notes=notes, metal=masks)


def reduce_image_artifacts(
    hounsfield: Values,
    pixel_size: float | tuple[float, float] | tuple[float, float, float] = 1.0,
    *,
    method: ImageMethod | None = None,
    threshold: float | None = None,
    **options: Unpack[ImageOptions],
) -> Result:
    """Reduce the streaks in a CT image, or in each slice of a volume. For research, not for diagnosis.

    The metal's pixels are kept, and a slice without metal comes back unchanged.

    Parameters
    ----------
    hounsfield : array
        In HU, as ``[x, y]`` or ``[x, y, z]``. Values with air at 0 and water at 1000 are recognised, and stay so.
    pixel_size : float, or one for each axis
        In mm.
    method : {"learned", "tv", "thesis", "nmar", "li"}
        By default ``"learned"``, the trained model; but ``"tv"`` where ``strength``, ``niter`` or ``tol`` is given.
    threshold : float, optional
        Take the pixels of at least this value as metal.
    **options
        ``metal``, ``strength``, ``niter``, ``tol`` and ``callback``, as in `reduce_metal_artifacts`.
        ``model_folder`` holds weights from ``tvmar train``.
    """
    metal = options.pop("metal", None)
    reduction = ImageReduction(method, threshold, **options)
    values = np.array(to_numpy(hounsfield), dtype=np.float32, order="C")
    space = _space_for(values.shape, pixel_size)
    require_finite("hounsfield", values)
    given = None if metal is None else np.atleast_3d(checked_mask("metal", metal, space))
    scale = scale_of([values])
    sides = tuple(space.cell_sides[:2].tolist())

    results = []
    for index, image in enumerate(np.moveaxis(np.atleast_3d(values), -1, 0)):
        result = reduction.of_slice(image, sides, None if given is None else given[..., index], scale.offset)
        image[:] = result.image
        results.append(replace(result, image=None))

    result = results[0] if values.ndim == 2 else _stacked(results)
    if values.ndim == 2:
        result.notes.insert(0, how_much_metal(result.metal))
    if scale.doubt:
        result.notes.append(scale.doubt)
        warnings.warn(scale.doubt, stacklevel=2)
    result.image = space.element(values)
    return result
