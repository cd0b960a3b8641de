"""Guessing why an image does not explain its data."""

import numpy as np
import scipy.ndimage

from ..geometry.coverage import is_full_turn
from ..geometry.orbit import planar_orbit
from ..operators import Projector
from ..scan import Scan, ScanGeometry
from ..scan.calibration.counts import looks_like_counts
from ..scan.examining.alignment import confirmed_centre
from ..scan.examining.repairs import repair
from ..scan.examining.symmetry import find_turn
from ..scan.shadow import typical_index
from .field import needed_margin

_CALMING = 1.5
"""In views and bins. Smoothing so much keeps noise from hiding what all views share."""
_REPAIRED = 0.2
"""A repair explains a misfit only if it changes the data by this share of it, in squares."""
_LONE = 0.5
"""As a share of the data's spread: how far a lone ray is from its neighbours."""


def _is_repairable(sinogram: np.ndarray, squares: np.ndarray) -> bool:
    found = repair(sinogram, ("frames", "zingers", "drift"))
    return bool(found.frames or np.nansum(np.square(found.sinogram - sinogram)) > _REPAIRED * squares.sum())


def _are_lone_rays_off(sinogram: np.ndarray, squares: np.ndarray) -> bool:
    """Say whether rays unlike their neighbours can make up the misfit. The noise behind metal does not count."""
    usual = scipy.ndimage.median_filter(sinogram, (1, 5))
    is_lone = (np.abs(sinogram - usual) > _LONE * usual.std()) & (usual < np.percentile(usual, 90))
    return bool(np.square(sinogram - usual)[is_lone].sum() > 0.5 * squares.sum())


def likely_cause(radon: Projector, sinogram: np.ndarray, residual: np.ndarray, is_extended: bool) -> str:
    """Return the first explanation that fits, with what to do about it."""
    if planar_orbit(radon.vectors) is None:
        return "check the geometry, try `align` if the object moved, or else it reaches beyond the image"
    is_wider = not is_extended and needed_margin(radon, sinogram) > 0
    row = typical_index(sinogram)
    sinogram = np.atleast_3d(sinogram)[..., row]
    residual = np.atleast_3d(residual)[..., row]
    rays = ScanGeometry.from_orbit(radon.orbit)
    squares = np.square(residual, dtype=float)
    if looks_like_counts(sinogram):
        return "the values look like raw counts; give `flats`, or set `values`"
    if _is_repairable(sinogram, squares):
        return "it has bad frames, zingers or an unsteady beam, which `mend` removes"
    if _are_lone_rays_off(sinogram, squares):
        return "single rays or bins lie far from their neighbours; make them NaN in the scan, or try `rings`"
    if rays is not None and rays.beam == "parallel":
        turn = find_turn(sinogram)
        is_full = is_full_turn(rays.angles)
        if (turn.is_full, turn.is_half) == (not is_full, is_full):
            return f"the views look like {'half a' if is_full else 'a full'} turn; check `arc` or `angles`"
    if rays is not None and (centre := confirmed_centre(Scan(sinogram, rays))) is not None:
        return f"the rotation axis seems to be at bin {centre:.1f}, not {rays.axis_bin:.1f}; check `centre`"
    if is_wider:
        return "the object reaches beyond the image or the detector; use `extend`"
    calm = scipy.ndimage.gaussian_filter(residual.astype(float), _CALMING)
    if np.sum(calm.mean(axis=0) ** 2) > 0.5 * np.sum(np.mean(calm**2, axis=0)):
        return "the same bins are off in every view; try `rings`, `subtract_air` or other `flats`"
    if np.sum(squares[sinogram > np.percentile(sinogram, 90)]) > 0.5 * np.sum(squares):
        return "the deepest rays fit worst, as with metal; try metal artifact reduction, or `hardening`"
    outer = np.concatenate([squares[:, : len(squares.T) // 5], squares[:, -(len(squares.T) // 5) :]], axis=1)
    if is_extended and outer.mean() > squares.mean():
        return "parts of the object lie too far beyond the detector to be placed, and leave streaks"
    if radon.domain.ndim == 3:
        return "check `centre_row` if the rows were cropped, `tilt`, `centre` and the distances, or try `align`"
    if rays is not None and rays.beam != "parallel":
        return (
            "check `clockwise`, `flip_detector`, `arc`, `centre`, the source's distances and whether `beam` should be "
            "'cone', or try `align` if the object moved"
        )
    return "check `arc`, `angles`, `centre` and `beam` ('flat', 'curved' or 'cone'), or try `align` if the object moved"
