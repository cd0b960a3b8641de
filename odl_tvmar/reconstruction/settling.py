"""Ending a run once its image is near the minimiser.

Small residuals do not show that where the data says little, and one quiet iteration does not either. So the distance
that is left is extrapolated from the way that the image has come.
"""

import math
from typing import TypeAlias

import numpy as np

from ..arrays import Element, Space, native, to_numpy
from ..geometry.completeness import elements_met
from ..geometry.orbit import upright_orbit
from ..operators import Projector
from ..operators.kernels.sums import dot
from ..solvers import History
from ..solvers.loop import Callback
from .field import Field

Pixels: TypeAlias = tuple[np.ndarray, ...]
"""Their indices along each axis."""

_WATCHED = 16384
"""So many pixels, drawn at random, stand for the image."""
_SAMPLED_VIEWS = 60
_WELL_MEASURED = 0.75
"""A watched pixel has at least this share of the usable rays that a typical one has."""
_WELL_SEEN_PERCENTILE = 90
_STRETCH = 0.25
"""The share of the run so far over which a move is measured."""
_SLOWEST = 0.8
"""Moves that shrink less than this from one stretch to the next are taken to shrink so much."""
_NEAR = 2.0
"""In multiples of ``tol``: the most distance that may be left."""
_LENIENCY = {("spdhg", 2): 50.0, ("spdhg", 3): 50.0, ("pdrq1", 2): 2.0, ("pdrq1", 3): 50.0}
"""In multiples of ``tol``, by solver and dimension: how far the residuals of a well-posed problem lag behind its image.
A volume's include the voxels that no ray meets."""


def _views_through(radon: Projector, pixels: Pixels, usable: np.ndarray | None = None) -> np.ndarray:
    """Count for some pixels how many of some views have a ray through them, or a ``usable`` one."""
    vectors = radon.vectors
    assert vectors is not None
    views = np.arange(0, len(vectors), len(vectors) // _SAMPLED_VIEWS + 1)
    points = np.column_stack([axis[own] for axis, own in zip(radon.domain.grid.coord_vectors, pixels, strict=True)])
    elements, is_hit = elements_met(vectors[views], points)
    if usable is not None:
        is_hit &= usable.reshape(vectors.shape)[(views[:, None], *elements)]
    return is_hit.sum(axis=0)


def _in_field_of_view(field: Field, pixels: Pixels) -> np.ndarray:
    """Say which pixels lie in the given grid and within the detector's reach, or else in nearly the most views."""
    given = field.original.domain
    if (orbit := upright_orbit(field.original.vectors)) is not None:
        return field.pixels(np.broadcast_to(orbit.field_of_view(given), given.shape))[pixels]
    is_given = field.pixels(np.broadcast_to(True, given.shape))[pixels]
    counts = _views_through(field.radon, pixels) * is_given
    return is_given & (counts >= _WELL_MEASURED * np.percentile(counts, _WELL_SEEN_PERCENTILE))


def watched_pixels(space: Space, field: Field | None, usable: np.ndarray | None) -> tuple[Pixels, float]:
    """Return pixels drawn from what the ``usable`` rays see well, and the share of the field that they do not see.

    The others, such as the corners that some views miss, creep on for long and show nothing.
    """
    drawn = np.unique(np.random.default_rng(0).integers(space.size, size=_WATCHED))
    pixels = np.unravel_index(drawn, space.shape)
    if field is None or field.radon.vectors is None:
        return pixels, 0.0
    if (is_inside := _in_field_of_view(field, pixels)).any():
        pixels = tuple(axis[is_inside] for axis in pixels)
    if usable is None or usable.all():
        return pixels, 0.0
    counts = _views_through(field.radon, pixels)
    shares = np.where(counts, _views_through(field.radon, pixels, usable) / np.maximum(counts, 1), 1)
    is_measured = shares >= _WELL_MEASURED * np.median(shares)
    return tuple(axis[is_measured] for axis in pixels), float(np.mean(shares == 0))


def _norm(values: np.ndarray) -> float:
    return math.sqrt(dot(values, values))


class Settling:
    """A callback that passes each image on, and stops the solver when it has converged."""

    def __init__(
        self, watched: Pixels, history: History, tol: float, solver: str | None, callback: Callback | None
    ) -> None:
        """``solver`` is given only for a well-posed problem with the automatic steps."""
        self._watched = watched
        self._history = history
        self._tol = tol
        self._most_residual = _LENIENCY.get((solver or "", len(watched)), 1.0) * tol
        self._callback = callback
        self._images: list[np.ndarray] = []
        self.has_converged = False

    def _distance_left(self) -> float:
        """Return it as a share of the image, by summing the geometric series of the last two stretches' moves."""
        stretch = max(round(_STRETCH * len(self._images)), 2)
        if len(self._images) <= 2 * stretch:
            return math.inf
        now, before, earlier = (self._images[-1 - n * stretch].astype(float) for n in range(3))
        move = _norm(now - before)
        if not move:
            return 0.0
        ratio = min(move / (_norm(before - earlier) or move), _SLOWEST)
        return move * ratio / (1 - ratio) / (_norm(now) or move)

    def __call__(self, image: Element) -> None:
        if self._callback is not None:
            self._callback(image)
        if not self._tol:
            return
        self._images.append(to_numpy(native(image)[self._watched]))
        history = self._history
        residual = max(history.primal_residual[-1], history.dual_residual[-1])
        is_balanced = residual <= self._most_residual and history.violation[-1] <= self._tol
        self.has_converged = is_balanced and self._distance_left() <= _NEAR * self._tol
        if self.has_converged:
            raise StopIteration
