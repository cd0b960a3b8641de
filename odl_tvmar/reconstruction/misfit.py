"""The check after solving: does the image explain the data, and if not, why not?"""

import warnings
from dataclasses import dataclass

import numpy as np
import odl
import scipy.ndimage

from ..operators.middle_plane import planar
from ..operators.panels import Layout, is_helix, layout_of
from ..operators.redundancy import is_full_turn
from ..scan import Scan, ScanGeometry
from ..scan.alignment import confirmed_centre
from ..scan.counts import looks_like_counts
from ..scan.gaps import fill_gaps
from ..scan.mending import mend
from ..scan.symmetry import find_turn
from .field import needed_margin
from .noise import estimate_noise
from .result import Result

DOUBT = "the image may be wrong"
_OVER_NOISE = 3.0
_OVERALL, _IN_A_FEW_VIEWS = 0.035, 0.09
"""As shares of the data's spread. Hardening, scatter and rings leave good scans up to about half of each."""
_LEAST_ITERATIONS, _MOST_ROWS = 25, 16
_CALMING = 1.5
"""In views and bins. Smoothing so much keeps noise from hiding what all views share."""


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
    width, within_view = max(sinogram.shape[1] / 200, 1.0), tuple(range(1, sinogram.ndim))
    smooth = scipy.ndimage.gaussian_filter1d(residual * judged, width, axis=1)
    spread = float(np.std(sinogram[judged], dtype=float)) or np.inf
    by_view = np.square(smooth / spread).sum(axis=within_view, dtype=float) / np.maximum(
        judged.sum(axis=within_view), 1
    )
    noise = estimate_noise(residual, judged.astype(np.float32)) / np.sqrt(2 * np.sqrt(np.pi) * width) / spread
    return Misfit(float(np.sqrt(by_view.mean())), float(np.sqrt(np.percentile(by_view, 99))), float(noise))


def _likely_cause(radon: odl.Operator, sinogram: np.ndarray, residual: np.ndarray, is_extended: bool) -> str:
    if sinogram.ndim == 3:
        if layout_of(radon.geometry) != Layout() or is_helix(radon.geometry):
            return "check the geometry, or else the object moved"
        middle = sinogram.shape[2] // 2
        radon, sinogram, residual = planar(radon), sinogram[..., middle], residual[..., middle]
    rays, found = ScanGeometry.from_odl(radon.geometry), mend(sinogram, ("frames", "zingers", "drift"))
    if looks_like_counts(sinogram):
        return "the values look like raw counts; give `flats`, or set `values`"
    if found.frames or found.zingers or found.drift:
        return "it has bad frames, zingers or an unsteady beam, which `mend` removes"
    if rays is not None and rays.beam == "parallel":
        turn, is_full = find_turn(sinogram), is_full_turn(rays.angles)
        if (turn.is_full, turn.is_half) == (not is_full, is_full):
            return f"the views look like {'half a' if is_full else 'a full'} turn; check `arc` or `angles`"
    if rays is not None and (centre := confirmed_centre(Scan(sinogram, rays))) is not None:
        return f"the rotation axis seems to be at bin {centre:.1f}, not {rays.axis_bin:.1f}; check `centre`"
    if not is_extended and needed_margin(radon, sinogram):
        return "the object reaches beyond the image or the detector; use `extend`"
    squares, calm = np.square(residual, dtype=float), scipy.ndimage.gaussian_filter(residual.astype(float), _CALMING)
    if np.sum(calm.mean(axis=0) ** 2) > 0.5 * np.sum(np.mean(calm**2, axis=0)):
        return "the same bins are off in every view; try `rings`, `subtract_air` or other `flats`"
    if np.sum(squares[sinogram > np.percentile(sinogram, 90)]) > 0.5 * np.sum(squares):
        return "the deepest rays fit worst, as with metal; try metal artifact reduction, or `hardening`"
    outer = np.concatenate([squares[:, : len(squares.T) // 5], squares[:, -(len(squares.T) // 5) :]], axis=1)
    if is_extended and outer.mean() > squares.mean():
        return "parts of the object lie too far beyond the detector to be placed, and leave streaks"
    if rays is not None and rays.beam != "parallel":
        return (
            "check `clockwise`, `flip_detector`, `arc`, `centre` and the source's distances, or else the object moved"
        )
    return "check `arc`, `angles`, `centre` and `beam`, or else the object moved"


def checked_rows(rays: np.ndarray) -> np.ndarray:
    """Return the part of a sinogram that `check_fit` needs."""
    if rays.ndim == 2:
        return rays
    step = -(-rays.shape[2] // _MOST_ROWS)
    return np.ascontiguousarray(rays[..., step // 2 :: step])


def check_fit(
    result: Result,
    radon: odl.Operator,
    sinogram: np.ndarray,
    residual: np.ndarray,
    judged: np.ndarray,
    leniency: float = 1.0,
) -> None:
    """Warn, and add a note, if the misfit of the ``judged`` rays is far more than noise and small flaws explain."""
    sinogram, residual, judged = (checked_rows(array) for array in (sinogram, residual, judged))
    is_finished = result.stop_reason == "converged" or result.niter >= _LEAST_ITERATIONS
    if (
        not is_finished
        or judged.sum() < 2
        or not (misfit := measure_misfit(sinogram, residual, judged)).is_bad(leniency)
    ):
        return
    filled, is_extended = fill_gaps(sinogram, ~judged), bool(result.parameters.get("extend"))
    cause = _likely_cause(radon, filled, residual * judged, is_extended)
    size = f"{misfit.overall:.0%} overall and {misfit.worst_views:.0%} in the worst views (noise: {misfit.noise:.1%})"
    cast_doubt(result, f", as it misses the data by {size}: {cause}", stacklevel=3)


def cast_doubt(result: Result, reason: str, stacklevel: int) -> None:
    """Warn, and keep the warning in the notes. It is `DOUBT`, by which reports know it, continued by ``reason``."""
    result.notes.append(DOUBT + reason)
    warnings.warn(DOUBT + reason, stacklevel=stacklevel + 1)
