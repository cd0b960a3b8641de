"""The check after solving: does the image explain the data?"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..arrays import Space, to_numpy
from ..geometry.coverage import detector_ends, is_offset
from ..geometry.orbit import Orbit
from ..geometry.unmeasured import guessed_slices, unmeasured_share, what_fbp_lacks
from ..operators import Projector
from ..scan import ScanGeometry
from ..scan.examining.direction import turns_the_other_way
from ..scan.gaps import fill_gaps
from ..scan.shadow import covered_ends, deepest_rays, typical_row
from .causes import likely_cause
from .noise import estimate_noise
from .result import Result

DOUBT = "the image may be wrong"
_OVER_NOISE = 3.0
_OVERALL = 0.035
_IN_A_FEW_VIEWS = 0.09
"""As shares of the data's spread. Hardening, scatter and rings leave good scans up to about half of each."""
_LEAST_ITERATIONS = 25
_MOST_ROWS = 16
_UNMEASURED_IN_TV = 0.05
"""The share of the lines through the object that an offset may take from TV."""
_AREA_BEYOND, _MASS_BEYOND = 0.5, 0.2
"""The shares of an image that may lie beyond the detector's reach. The usual one's corners have an area of 0.21."""


@dataclass(frozen=True)
class Misfit:
    """Root mean squares, as shares of the data's spread."""

    overall: float
    worst_views: float
    noise: float

    def is_bad(self, leniency: float = 1.0) -> bool:
        floor = _OVER_NOISE * self.noise
        return self.overall > max(leniency * _OVERALL, floor) or self.worst_views > max(
            leniency * _IN_A_FEW_VIEWS, floor
        )


def measure_misfit(sinogram: np.ndarray, residual: np.ndarray, judged: np.ndarray) -> Misfit:
    """Smoothing along the views leaves out most of the noise, and the detail that TV gave up on purpose."""
    width = max(sinogram.shape[1] / 200, 1.0)
    within_view = tuple(range(1, sinogram.ndim))
    smooth = scipy.ndimage.gaussian_filter1d(residual * judged, width, axis=1)
    spread = float(np.std(sinogram[judged], dtype=float)) or np.inf
    by_view = np.square(smooth / spread).sum(axis=within_view, dtype=float) / np.maximum(
        judged.sum(axis=within_view), 1
    )
    noise = estimate_noise(residual, judged.astype(np.float32)) / np.sqrt(2 * np.sqrt(np.pi) * width) / spread
    return Misfit(float(np.sqrt(by_view.mean())), float(np.sqrt(np.percentile(by_view, 99))), float(noise))


def checked_rows(rays: np.ndarray) -> np.ndarray:
    """Return the part of a sinogram that `check_fit` needs."""
    if rays.ndim == 2:
        return rays
    step = -(-rays.shape[2] // _MOST_ROWS)
    return np.ascontiguousarray(rays[..., step // 2 :: step])


def _check_direction(result: Result, radon: Projector, sinogram: np.ndarray) -> bool:
    """Warn, and say so, if the scan turned the other way. A short scan fits such data well, with a distorted image."""
    fan = ScanGeometry.from_orbit(radon.orbit)
    if fan is None or not turns_the_other_way([typical_row(sinogram)], fan, is_centre_known=True):
        return False
    cast_doubt(result, ", as opposite rays show that the scan turns the other way; check `clockwise`", stacklevel=3)
    return True


def _check_offset(result: Result, orbit: Orbit, sinogram: np.ndarray) -> None:
    """Warn if an offset detector misses much. The image then fits its data well, with false shading on one side."""
    reaches = detector_ends(orbit) * [[-1], [1]]
    if is_offset(reaches.min(), reaches.max()) and (share := unmeasured_share(orbit, sinogram)) > _UNMEASURED_IN_TV:
        reason = f", as the detector's offset leaves {share:.0%} of the lines through the object unmeasured"
        cast_doubt(result, reason, stacklevel=3)


def _check_region(result: Result, space: Space, orbit: Orbit, sinogram: np.ndarray) -> None:
    """Warn if the image shows what only some views see. It then fits its data well, and may still be invented."""
    image = to_numpy(result.image)
    if guessed := guessed_slices(orbit.vectors, space, image):
        cast_doubt(result, f", as {guessed}", stacklevel=3)
    if not orbit.has_slices or not any(covered_ends(deepest_rays(sinogram))):
        return
    is_beyond = ~orbit.field_of_view(space)
    if is_beyond.mean() > _AREA_BEYOND and image.sum(where=is_beyond) >= _MASS_BEYOND * image.sum():
        reason = f", as {is_beyond.mean():.0%} of it lies beyond the detector's reach, where the object is only guessed"
        cast_doubt(result, reason, stacklevel=3)


def check_filtered(result: Result, radon: Projector, sinogram: np.ndarray) -> None:
    """Warn, and add a note, if FBP cannot be right. It takes the lines that no view measures for empty."""
    if _check_direction(result, radon, sinogram) or radon.orbit is None:
        return
    _check_region(result, radon.domain, radon.orbit, sinogram)
    if lack := what_fbp_lacks(radon.orbit, sinogram):
        cast_doubt(result, f", as {lack}, which FBP needs; `method` tv does without", stacklevel=3)


def check_fit(
    result: Result,
    radon: Projector,
    sinogram: np.ndarray,
    residual: np.ndarray,
    judged: np.ndarray,
    leniency: float = 1.0,
) -> None:
    """Warn, and add a note, if the misfit of the ``judged`` rays is far more than noise and small flaws explain.

    ``sinogram`` holds the `checked_rows` alone.
    """
    residual = checked_rows(residual)
    judged = checked_rows(judged)
    filled = fill_gaps(sinogram, ~judged)
    if _check_direction(result, radon, filled):
        return
    if radon.orbit is not None:
        _check_offset(result, radon.orbit, filled)
        _check_region(result, radon.domain, radon.orbit, filled)
    is_finished = result.stop_reason == "converged" or result.niter >= _LEAST_ITERATIONS
    if not is_finished or judged.sum() < 2:
        return
    misfit = measure_misfit(sinogram, residual, judged)
    if not misfit.is_bad(leniency):
        return
    is_extended = bool(result.parameters.get("extend"))
    cause = likely_cause(radon, filled, residual * judged, is_extended)
    size = f"{misfit.overall:.0%} overall and {misfit.worst_views:.0%} in the worst views (noise: {misfit.noise:.1%})"
    cast_doubt(result, f", as it misses the data by {size}: {cause}", stacklevel=3)


def doubts_among(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if note.startswith(DOUBT)]


def cast_doubt(result: Result, reason: str, stacklevel: int) -> None:
    """Warn, and keep the warning in the notes. It is `DOUBT`, by which reports know it, continued by ``reason``."""
    result.notes.append(DOUBT + reason)
    warnings.warn(DOUBT + reason, stacklevel=stacklevel + 1)
