"""Metal artifact reduction from a reconstructed image, for those who have no raw data."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

import numpy as np
import odl

from ...arrays import Space, Values, checked_mask, require_finite, to_numpy
from ...options import one_of, positive
from ...reconstruction import Result
from ...reconstruction.misfit import DOUBT, doubts_among
from ...solvers.loop import Callback
from ..case import Case
from ..from_sinograms import thesis
from ..from_sinograms.reduce import METHODS, NO_METAL, Method, solve
from ..learned.method import Correction, clipped_share
from ..learned.networks import FAINTEST_METAL, Networks
from ..learned.series import LearnedSeries, Slice
from ..padding import find_padding
from ..scanner import Scanner, dilate, parallel_scanner
from ..settings import Settings
from . import clipped
from .hounsfield import scale_of
from .restoration import restore

ImageMethod: TypeAlias = Literal["learned"] | Method
PixelSize: TypeAlias = float | tuple[float, ...]
_ITERATING = "strength", "niter", "tol"
_PADDED = np.float32(-1e6)
"""Stands for any padding while a slice is treated."""
_VIEWS_PER_PIXEL = 45 / 32
_HIDDEN_NOISE = 2
"""The first reconstruction has smoothed the noise, which hides half of it from the estimate."""
_SWAMPED = 0.1
"""Where the streaks that are clipped white have this share of the metal's area, the two cannot be told apart."""
_NOTED_CLIPPING, _DOUBTED_CLIPPING = 0.02, 0.1
"""Shares of the tissue near the metal."""
_DOUBTED_DEVIATION = 100.0
"""In HU: the median uncertainty of that tissue at which fat can no longer be told from muscle."""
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
    padding = original <= _PADDED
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
        result.notes.append(DOUBT + _HIDDEN_BY_CLIPPING + advice)
    return result


def _assessed(correction: Correction, pixel_size: float) -> Result:
    """Return the learned method's result, with notes on how far it can be trusted. Its image is a bare array."""
    result = Result(correction.after, metal=correction.metal, uncertainty=correction.uncertainty)
    if not correction.metal.any():
        if count := np.count_nonzero(correction.before >= clipped.METAL):
            bright = f"{count} pixels reach {clipped.METAL:g} HU, but were not taken for metal"
            result.notes.append(f"{bright}; if they are, give `threshold` or `metal`")
        return result
    if correction.before[correction.metal].max() < 1000 * FAINTEST_METAL:
        result.notes.append(f"{DOUBT}, as nothing in `metal` is as bright as metal; the mask may be misplaced")
    near = correction.tissue_near_metal(pixel_size)
    if not near.any():
        return result
    share = clipped_share(correction.before, near)
    if share > _DOUBTED_CLIPPING:
        advice = "it is filled in from its surroundings; start from the sinogram if you have it"
        result.notes.append(DOUBT + _HIDDEN_BY_CLIPPING + advice)
    elif (typical := np.median(correction.deviation[near])) > _DOUBTED_DEVIATION:
        result.notes.append(f"{DOUBT} near the metal, where the tissue is uncertain by {typical:.0f} HU")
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
    """A method with its options, checked once for any number of series."""

    def __init__(self, method: str | None = None, threshold: float | None = None, **options: Any) -> None:
        for name in options:
            one_of("option", name, ImageOptions.__annotations__)
        self.method = choose_method(method, options)
        self.threshold = threshold
        self.networks = Networks(options.pop("model_folder", None))
        self.settings = Settings(**options)


class SeriesReduction:
    """Treats the slices of one series on demand. ``read`` gives a slice, whose values lie ``offset`` above HU."""

    def __init__(self, how: ImageReduction, read: Callable[[int], Slice], count: int, offset: float) -> None:
        self._how = how
        self._offset = np.float32(offset)
        self._read = partial(_checked_slice, read, how.threshold, self._offset)
        self._learned = LearnedSeries(self._read, count, how.networks)

    def of_slice(self, index: int, image: np.ndarray, pixel_size: PixelSize, callback: Callback | None) -> Result:
        """Return the result for a slice with these values. Its image is a bare array, and its doubts are notes."""
        plane = _space_for(image.shape, pixel_size)
        method = self._how.method
        if method == "learned":
            after_pass = None if callback is None else lambda image: callback(plane.element(1 + image / 1000))
            result = _assessed(self._learned.corrected(index, after_pass), float(min(plane.cell_sides)))
        else:
            result = _by_rules(plane, *self._read(index), method, replace(self._how.settings, callback=callback))
        is_kept = (result.image == image - self._offset) | (result.image <= _PADDED)
        result.image = np.where(is_kept, image, result.image + self._offset)
        result.parameters = {"method": method, **result.parameters}
        return result


def _checked_slice(read: Callable[[int], Slice], threshold: float | None, offset: np.float32, index: int) -> Slice:
    """Return a slice in HU, with the metal that the user has chosen."""
    image, metal = read(index)
    padding = find_padding(image)
    image = np.where(padding, _PADDED, image)
    require_finite("hounsfield", image)
    if metal is not None:
        metal = checked_mask("metal", metal, _space_for(image.shape, 1.0))
    elif threshold is not None:
        metal = image >= threshold
    return Slice(np.ascontiguousarray(image - offset), metal)


def how_much_metal(mask: np.ndarray | None) -> str:
    amount = 0 if mask is None else np.count_nonzero(mask)
    return f"{amount} pixels of metal" if amount else f"{NO_METAL}, so the image is unchanged"


def in_ranges(numbers: list[int], step: int = 1) -> str:
    """Return a list such as ``3, 9 to 12``."""
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) != step) + 1)
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs)


def name_slices(numbers: list[int], step: int = 1) -> str:
    return f"slice{'s' if len(numbers) > 1 else ''} {in_ranges(numbers, step)}"


def where_metal_is(slices: list[int], count: int, step: int = 1) -> str:
    """Return a summary such as ``metal in 4 of 20 slices (9 to 12)``."""
    if not slices:
        return f"{NO_METAL} in any of {count} slices, so they are unchanged"
    return f"metal in {len(slices)} of {count} slices ({in_ranges(slices, step)})"


def _stacked(results: list[Result]) -> Result:
    """Return a volume's result, without its image. The history is that of the slice with the most metal."""
    masks = np.stack([np.asarray(result.metal) for result in results], axis=-1)
    amounts = masks.sum(axis=(0, 1))
    notes = [where_metal_is(np.flatnonzero(amounts).tolist(), len(results))]
    notes += [f"slice {index}: {note}" for index, result in enumerate(results) for note in result.notes]
    result = replace(results[amounts.argmax()], notes=notes, metal=masks)
    if result.uncertainty is not None:
        result.uncertainty = np.stack([np.asarray(each.uncertainty) for each in results], axis=-1)
    return result


def _warn_of_doubts(results: list[Result], is_volume: bool) -> None:
    doubted = [index for index, result in enumerate(results) if doubts_among(result.notes)]
    if doubted:
        where = f" (do not trust {name_slices(doubted)})" if is_volume else ""
        warnings.warn(doubts_among(results[doubted[0]].notes)[0] + where, stacklevel=3)


def reduce_image_artifacts(
    hounsfield: Values,
    pixel_size: float | tuple[float, float] | tuple[float, float, float] = 1.0,
    *,
    method: ImageMethod | None = None,
    threshold: float | None = None,
    **options: Unpack[ImageOptions],
) -> Result:
    """Reduce the streaks in a CT image, or in a volume. For research, not for diagnosis.

    The metal's pixels are kept, and a slice without metal comes back unchanged. The learned method treats
    neighbouring slices together, and its result has an ``uncertainty``. A warning names the slices not to trust.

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
    given = None if metal is None else np.atleast_3d(checked_mask("metal", metal, space))
    scale = scale_of([values])
    sides = tuple(space.cell_sides[:2].tolist())

    slices = np.atleast_3d(values)
    cleaned = np.empty_like(slices)

    def read(index: int) -> Slice:
        return Slice(slices[..., index], None if given is None else given[..., index])

    series = SeriesReduction(reduction, read, slices.shape[2], scale.offset)
    results = []
    for index in range(slices.shape[2]):
        result = series.of_slice(index, slices[..., index], sides, reduction.settings.callback)
        cleaned[..., index] = result.image
        results.append(replace(result, image=None))
    _warn_of_doubts(results, values.ndim == 3)

    result = results[0] if values.ndim == 2 else _stacked(results)
    if values.ndim == 2:
        result.notes.insert(0, how_much_metal(result.metal))
    if scale.doubt:
        result.notes.append(scale.doubt)
        warnings.warn(scale.doubt, stacklevel=2)
    result.image = space.element(cleaned.reshape(values.shape))
    return result
