"""Each view's motion within its detector's plane.

A motion is ``[view, part]``. Its parts are the shift along the columns and, in 3-D, that along the rows and the turn.
All count in detector pixels: a turn by how far it moves the last column. The rays that the geometry has at an element
were measured at that element plus its displacement.
"""

from dataclasses import replace

import numpy as np

from ..geometry.conversion import lengths, unit
from ..geometry.vectors import VectorGeometry
from ..operators.kernels.cubic import cubic_table, interpolate
from ..operators.kernels.threads import run_over_memory

COLUMNS, ROWS, TURN = range(3)
_NUDGE = 1e-3
"""In pixels."""


def count_of_parts(vectors: VectorGeometry) -> int:
    """A curved detector cannot turn within its surface."""
    if vectors.ndim == 2:
        return 1
    return 3 if vectors.radius is None else 2


def _turning(vectors: VectorGeometry) -> np.ndarray:
    """Return the matrix from an element's place beside the middle to its displacement by one unit of turn."""
    width, height = (lengths(step).mean() for step in vectors.steps)
    return np.array([[0, -height / width], [width / height, 0]]) / (vectors.detector_shape[0] / 2)


def displacements(vectors: VectorGeometry) -> np.ndarray:
    """Return how one unit of each part moves each element, as ``[part, detector axis, column(, row)]``."""
    shape = vectors.detector_shape
    fields = [np.multiply.outer(axis, np.ones(shape)) for axis in np.eye(len(shape))]
    if count_of_parts(vectors) > TURN:
        places = np.indices(shape) - (np.reshape(shape, (2, 1, 1)) - 1) / 2
        fields.append(np.tensordot(_turning(vectors), places, 1))
    return np.array(fields, np.float32)


def moved(vectors: VectorGeometry, motion: np.ndarray) -> VectorGeometry:
    """Return the vectors along which the elements really measured."""
    steps = vectors.steps
    if motion.shape[1] > TURN:
        turning = _turning(vectors)
        rate = np.sqrt(-turning[0, 1] * turning[1, 0])
        angles = rate * motion[:, [TURN]]
        turned = np.tensordot(turning.T / rate, steps, 1)
        steps = [np.cos(angles) * step - np.sin(angles) * other for step, other in zip(steps, turned, strict=True)]
    centres = vectors.centres - sum(motion[:, [axis]] * step for axis, step in enumerate(steps))
    if vectors.radius is not None:
        # The detector slides along its own arc.
        angles = -motion[:, [COLUMNS]] * lengths(steps[0])[:, None] / vectors.radius
        aside = vectors.radius * ((np.sin(angles) - angles) * steps[0] / lengths(steps[0])[:, None])
        centres = centres + aside + vectors.radius * (1 - np.cos(angles)) * vectors.normals
        steps = [np.cos(angles) * steps[0] + np.sin(angles) * lengths(steps[0])[:, None] * vectors.normals, *steps[1:]]
    return replace(vectors, centres=centres, column_steps=steps[0], row_steps=steps[1] if vectors.ndim == 3 else None)


def steadied(pictures: np.ndarray, fields: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Return the pictures as a steady scanner would have taken them. ``fields`` are the `displacements`."""
    out = np.empty_like(pictures)
    views, targets = np.atleast_3d(pictures), out.reshape(len(out), -1)
    table = cubic_table(pictures.dtype)
    elements = np.indices(views.shape[1:], np.float32).reshape(2, -1)
    fields = fields.reshape(*fields.shape[:2], -1)

    def run(begin: int, end: int) -> None:
        for view in range(begin, end):
            places = elements.copy()
            for amount, field in zip(motion[view].tolist(), fields, strict=True):
                places[: len(field)] += amount * field
            targets[view] = interpolate(views[view], places, table)

    run_over_memory(run, len(out), out.size)
    return out


def undetermined_motions(vectors: VectorGeometry, middle: np.ndarray) -> np.ndarray:
    """Return, as columns, the flattened motions that only shift or tip the whole volume, which no scan can tell."""
    nudge = _NUDGE * lengths(vectors.column_steps).mean()
    places = vectors.locate(middle + nudge * np.vstack([np.zeros(vectors.ndim), np.eye(vectors.ndim)]))[:-1]
    motions = np.zeros((vectors.ndim, len(vectors), count_of_parts(vectors)))
    motions[..., : vectors.ndim - 1] = (places[..., 1:] - places[..., :1]).T / _NUDGE
    if count_of_parts(vectors) > TURN:
        tipping = np.zeros((2, *motions.shape[1:]))
        tipping[..., TURN] = unit(vectors.headings)[:, :2].T
        motions = np.concatenate([motions, tipping])
    return motions.reshape(len(motions), -1).T
