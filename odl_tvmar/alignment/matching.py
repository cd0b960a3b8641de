"""Projection matching: reconstruct, project, and fit each view's motion to what is left."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import odl

from ..arrays import Space, to_numpy
from ..geometry.vectors import VectorGeometry
from ..operators import RadonTransform
from ..operators.derivative import detector_slopes
from ..operators.fbp import inverse_if_any
from ..operators.kernels.filters import smoothed
from ..reconstruction.inverse import least_squares_image
from ..reconstruction.truncation import past_the_detector
from .motion import ROWS, TURN, displacements, steadied, undetermined_motions

_FINEST, _BROADEST = 0.8, 4.0
"""In pixels: the band of detail that is matched. Finer is noise, and broader is hardening or scatter."""
_RIM = 3
"""In pixels: the detector's edges, where a moved picture has no values, do not count."""
_OUTLYING = 4.0
"""In root mean squares: a misfit beyond this, as behind metal, counts less."""
_DAMPING = 2e-3
"""Of a view's system, as a share of its largest entry, so that a motion which the picture does not show stays zero."""
_SETTLED = 0.004
"""In pixels."""
_MEMORY = 10
"""Anderson's method mixes so many earlier steps."""
_STEPS_PER_CONTROL = 8
_HARMLESS = 0.04
"""In pixels: so much motion may be found in a steady scan."""
_LEAST_GAIN = 0.1
"""A motion must save this share of the misfit, or of what it changes in the pictures if that is less."""


class Match(NamedTuple):
    motion: np.ndarray
    clarity: np.ndarray
    """For each part: how strongly the pictures show it, as a share of the clearest."""
    error: np.ndarray
    """For each part: the standard error of one view's value."""


def _distance(motion: np.ndarray, other: np.ndarray) -> float:
    return float(np.sqrt(np.mean((motion - other) ** 2)))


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

    def _fitted(self, pictures: np.ndarray) -> np.ndarray:
        """Return the projection of the least-squares image."""
        return to_numpy(self._radon(least_squares_image(self._radon, pictures)))

    def _explained(self, pictures: np.ndarray, is_remainder: bool = False) -> np.ndarray:
        """Return the projection of the image that the pictures give. A remainder is not continued."""
        invert, wide, first = self._continued
        if invert is None:
            return self._fitted(pictures)
        if wide is not self._pictures:
            wide = wide * np.float32(not is_remainder)
            wide[:, first : first + pictures.shape[1]] = pictures
            pictures = wide
        return to_numpy(self._radon(invert(pictures)))

    def _changes(self, detail: np.ndarray) -> list[np.ndarray]:
        """Return, for each part, how one pixel of it changes the pictures' detail."""
        slopes = detector_slopes(detail)
        return [np.add.reduce([*map(np.multiply, slopes, field)]) for field in self._fields]

    def _steadied(self, motion: np.ndarray) -> np.ndarray:
        return steadied(self._pictures, self._fields, motion) if motion.any() else self._pictures

    def _band(self, pictures: np.ndarray) -> np.ndarray:
        fine = smoothed(pictures, (0, _FINEST))
        fine -= smoothed(fine, (0, _BROADEST))
        return fine

    def _weighted(self, difference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a difference's detail, and each ray's weight."""
        misfit = self._band(difference)
        squares = misfit * misfit
        weights = self._is_inner / (1 + squares / (_OUTLYING**2 * float(np.mean(squares * self._is_inner)) + 1e-30))
        return misfit, weights

    def _mean_square(self, difference: np.ndarray) -> float:
        misfit, weights = self._weighted(difference)
        return float(np.mean(weights * misfit * misfit))

    def misfit(self, motion: np.ndarray) -> float:
        """Return the mean square of what no image explains. A second pass takes out most of FBP's own error."""
        pictures = self._steadied(motion)
        remainder = pictures - self._explained(pictures)
        return self._mean_square(remainder - self._explained(remainder, is_remainder=True))

    def control(self, motion: np.ndarray) -> tuple[np.ndarray, float]:
        """Return a steady scan of the least-squares image, and the mean square by which it misses the pictures."""
        pictures = self._steadied(motion)
        control = self._fitted(pictures)
        return control, self._mean_square(control - pictures)

    def _step(self, motion: np.ndarray, own_error: np.ndarray | float) -> np.ndarray:
        """Return the least-squares change of each view's motion."""
        pictures = self._steadied(motion)
        misfit, weights = self._weighted(self._explained(pictures) - own_error - pictures)
        changes = self._changes(self._band(pictures) + misfit / 2)
        terms = np.stack([each.reshape(len(motion), -1) for each in (*changes, misfit)], axis=1)
        products = ((terms * weights.reshape(len(motion), 1, -1)) @ terms.swapaxes(1, 2)).astype(float)
        normal, wanted = products[:, :-1, :-1], products[:, :-1, -1:]
        damping = _DAMPING * np.diagonal(normal, axis1=1, axis2=2).mean(axis=0).max() + 1e-30
        return np.linalg.solve(normal + damping * np.eye(len(changes)), wanted)[..., 0]

    def _iterated(self, motion: np.ndarray, most_steps: int, own_error: np.ndarray | float = 0.0) -> np.ndarray:
        """The volume takes up slow drifts, so plain steps would be slow, and they are extrapolated."""
        free = undetermined_motions(self._vectors, self._radon.domain.domain.mid_pt)
        places: list[np.ndarray] = []
        steps: list[np.ndarray] = []
        for _ in range(most_steps):
            step = self._step(motion, own_error).ravel()
            step -= free @ np.linalg.lstsq(free, step, rcond=1e-6)[0]
            places = [*places[-_MEMORY:], motion.ravel() + step]
            steps = [*steps[-_MEMORY:], step]
            mix = np.linalg.lstsq(np.diff(steps, axis=0).T, step, rcond=1e-3)[0]
            following = (places[-1] - mix @ np.diff(places, axis=0)).reshape(motion.shape)
            moved_by = _distance(following, motion)
            motion = following
            if moved_by < _SETTLED and len(steps) > 2:
                break
        return motion

    def _with_errors(self, motion: np.ndarray, model: np.ndarray, misfit: float) -> Match:
        """The model's detail tells how clearly a motion shows. In the pictures, noise would pass for detail."""
        changes = self._changes(self._band(model))
        shown = np.array([np.mean(self._is_inner * change**2, dtype=float) for change in changes]) + 1e-30
        independent = self._is_inner.sum() / (2 * np.sqrt(np.pi) * _FINEST) ** self._is_inner.ndim
        return Match(motion, shown / shown.max(), np.sqrt(misfit / independent / (shown + _DAMPING * shown.max())))

    def match(self, start: np.ndarray, most_steps: int) -> Match:
        """Refine a motion."""
        motion = self._iterated(start, most_steps)
        pictures = self._steadied(motion)
        model = self._explained(pictures)
        return self._with_errors(motion, model, self._mean_square(model - pictures))

    def invents_motion(self) -> bool:
        """Say whether the reconstruction's own error passes for motion, as on an arc or in a half fan."""
        still = np.zeros((len(self._pictures), len(self._fields)))
        steady = Matcher(self._fitted(self._pictures), self._vectors, self._radon.domain)
        shifts = steady._iterated(still, _STEPS_PER_CONTROL)[:, :TURN]
        return _distance(shifts, still[:, :TURN]) > _HARMLESS


class ControlledMatcher(Matcher):
    """One that measures the reconstruction's own error on a steady control scan, and takes it out.

    The control holds a part of any motion that is still there. So it is renewed often, and drifts are found less well.
    """

    def match(self, start: np.ndarray, most_steps: int) -> Match:
        """Refine a motion for as long as an image then fits the pictures clearly better."""
        motion = start
        control, misfit = self.control(motion)
        for _ in range(most_steps // _STEPS_PER_CONTROL + 1):
            trial = self._iterated(motion, _STEPS_PER_CONTROL, self._explained(control) - control)
            next_control, next_misfit = self.control(trial)
            change = np.einsum("vp,pv...->v...", trial - motion, self._changes(self._band(control)))
            if misfit - next_misfit < _LEAST_GAIN * min(misfit, np.mean(self._is_inner * change**2)):
                break
            motion, control, misfit = trial, next_control, next_misfit
        return self._with_errors(motion, control, misfit)
