"""Projection matching: reconstruct, project, and fit each view's motion to what is left."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import odl

from ..arrays import Space, to_numpy
from ..geometry.coverage import is_full_turn
from ..geometry.orbit import orbit_of
from ..geometry.vectors import VectorGeometry
from ..operators import RadonTransform
from ..operators.derivative import detector_slopes
from ..operators.fbp import inverse_if_any
from ..operators.kernels.filters import smoothed
from ..reconstruction.inverse import least_squares_image
from ..reconstruction.truncation import past_the_detector
from .motion import ROWS, displacements, steadied, undetermined_motions

_FINEST, _BROADEST = 0.8, 4.0
"""In pixels: the band of detail that is matched. Finer is noise, and broader is hardening or scatter."""
_RIM = 3
"""In pixels: the detector's edges, where a moved picture has no values, do not count."""
_OUTLYING = 4.0
"""In root mean squares: a misfit beyond this, as behind metal, counts less."""
_DAMPING = 2e-3
"""Of a view's system, as a share of its largest entry, so that a motion which the picture does not show stays zero."""
_MEMORY = 10
"""Anderson's method mixes so many earlier steps."""
_SETTLED = 0.004
"""In pixels."""
_LEVEL = 0.05
"""A source that rises by less than this share of the detector's height stays on one circle."""
_ROUNDS_PER_CONTROL = 8
"""The control holds a part of any motion that is still there, so it is renewed after so many rounds."""


class Match(NamedTuple):
    motion: np.ndarray
    clarity: np.ndarray
    """For each part: how strongly the pictures show it, as a share of the clearest."""
    error: np.ndarray
    """For each part: the standard error of one view's value."""


def _distance(motion: np.ndarray, other: np.ndarray) -> float:
    return float(np.sqrt(np.mean((motion - other) ** 2)))


def _fills_a_circle(vectors: VectorGeometry) -> bool:
    orbit = orbit_of(vectors)
    if orbit is None or orbit.climb > _LEVEL:
        return False
    opposite_views_agree = vectors.sources is None and orbit.has_slices
    return is_full_turn(2 * orbit.angles if opposite_views_agree else orbit.angles)


class Matcher:
    """Pictures with the geometry that they are taken to have, on a grid that holds the field of view."""

    def __init__(self, pictures: np.ndarray, vectors: VectorGeometry, space: Space) -> None:
        self._pictures = pictures
        self._vectors = vectors
        self._radon = RadonTransform(space, vectors, "cpu")
        self._fields = displacements(vectors)
        if vectors.ndim == 3 and vectors.detector_shape[1] <= _RIM:
            self._fields[ROWS:] = 0  # So few rows are all edge.
        self._is_inner = np.zeros(vectors.detector_shape, np.float32)
        self._is_inner[tuple(slice(rim := min(_RIM, side // 4), side - rim) for side in vectors.detector_shape)] = 1

    @cached_property
    def _continued(self) -> tuple[odl.Operator | None, np.ndarray, int]:
        """FBP if there is one, its views with their continuation past the detector, and the first measured column."""
        wider, wide = past_the_detector(self._radon, self._pictures)
        assert wider.vectors is not None
        first = round(float(wider.vectors[:1].locate(self._vectors[:1].points(0)[0])[0, 0, 0]))
        return inverse_if_any(wider), wide, first

    def _explained(self, pictures: np.ndarray, is_remainder: bool = False) -> np.ndarray:
        """Return the projection of the image that the pictures give. A remainder is not continued."""
        invert, wide, first = self._continued
        if invert is None:
            return to_numpy(self._radon(least_squares_image(self._radon, pictures)))
        if wide is not self._pictures:
            wide = wide * np.float32(not is_remainder)
            wide[:, first : first + pictures.shape[1]] = pictures
            pictures = wide
        return to_numpy(self._radon(invert(pictures)))

    def _own_error(self, motion: np.ndarray) -> np.ndarray:
        """Return what `_explained` gets wrong in a control: a steady scan of the least-squares image."""
        image = least_squares_image(self._radon, self._steadied(motion))
        control = to_numpy(self._radon(image))
        return self._explained(control) - control

    def _steadied(self, motion: np.ndarray) -> np.ndarray:
        return steadied(self._pictures, self._fields, motion) if motion.any() else self._pictures

    def _band(self, pictures: np.ndarray) -> np.ndarray:
        fine = smoothed(pictures, (0, _FINEST))
        fine -= smoothed(fine, (0, _BROADEST))
        return fine

    def _compared(self, model: np.ndarray, pictures: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the model's detail, what it exceeds the pictures' by, and each ray's weight."""
        model = self._band(model)
        misfit = model - self._band(pictures)
        squares = misfit * misfit
        weights = self._is_inner / (1 + squares / (_OUTLYING**2 * float(np.mean(squares * self._is_inner)) + 1e-30))
        return model, misfit, weights

    def misfit(self, motion: np.ndarray) -> float:
        """Return the mean square of what no image explains. A second pass takes out most of FBP's own error."""
        pictures = self._steadied(motion)
        model = self._explained(pictures)
        model += self._explained(pictures - model, is_remainder=True)
        _, misfit, weights = self._compared(model, pictures)
        return float(np.mean(weights * misfit * misfit))

    def _step(self, motion: np.ndarray, own_error: np.ndarray | None) -> Match:
        """Return the least-squares change of each view's motion."""
        pictures = self._steadied(motion)
        model = self._explained(pictures)
        if own_error is not None:
            model -= own_error
        model, misfit, weights = self._compared(model, pictures)
        slopes = detector_slopes(model - misfit / 2)
        changes = [np.add.reduce([*map(np.multiply, slopes, field)]) for field in self._fields]
        terms = np.stack([each.reshape(len(motion), -1) for each in (*changes, misfit)], axis=1)
        products = ((terms * weights.reshape(len(motion), 1, -1)) @ terms.swapaxes(1, 2)).astype(float)
        normal, wanted, squares = products[:, :-1, :-1], products[:, :-1, -1:], products[:, -1, -1]
        diagonal = np.diagonal(normal, axis1=1, axis2=2).mean(axis=0) + 1e-30
        damping = _DAMPING * diagonal.max()
        change = np.linalg.solve(normal + damping * np.eye(len(diagonal)), wanted)[..., 0]
        independent = self._is_inner.sum() / (2 * np.sqrt(np.pi) * _FINEST) ** self._is_inner.ndim
        return Match(change, diagonal / diagonal.max(), np.sqrt(squares.mean() / independent / (diagonal + damping)))

    def match(self, motion: np.ndarray, rounds: int) -> Match:
        """Refine a motion.

        Unless the views fill a circle, the reconstruction's own error differs from view to view and looks like motion.
        It is then measured on a control and taken out.
        """
        if _fills_a_circle(self._vectors):
            return self._iterated(motion, rounds)
        for _ in range(rounds // _ROUNDS_PER_CONTROL + 1):
            found = self._iterated(motion, _ROUNDS_PER_CONTROL, self._own_error(motion))
            moved_by = _distance(found.motion, motion)
            motion = found.motion
            if moved_by < _SETTLED:
                break
        return found

    def _iterated(self, motion: np.ndarray, rounds: int, own_error: np.ndarray | None = None) -> Match:
        """The volume takes up slow drifts, so plain steps would be slow, and they are extrapolated."""
        free = undetermined_motions(self._vectors, self._radon.domain.domain.mid_pt)
        places: list[np.ndarray] = []
        steps: list[np.ndarray] = []
        for _ in range(rounds):
            found = self._step(motion, own_error)
            step = found.motion.ravel()
            step -= free @ np.linalg.lstsq(free, step, rcond=1e-6)[0]
            places = [*places[-_MEMORY:], motion.ravel() + step]
            steps = [*steps[-_MEMORY:], step]
            mix = np.linalg.lstsq(np.diff(steps, axis=0).T, step, rcond=1e-3)[0]
            following = (places[-1] - mix @ np.diff(places, axis=0)).reshape(motion.shape)
            moved_by = _distance(following, motion)
            motion = following
            if moved_by < _SETTLED and len(steps) > 2:
                break
        return found._replace(motion=motion)
