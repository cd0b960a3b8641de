"""How projections change with the geometry's vectors.

A ray's value depends on its two ends. Moving the end on the detector shows as the slope of the projection itself.
Moving both ends alike is moving the object the other way, so it shows as the projection of the image's gradient.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Space
from ..geometry.conversion import lengths, unit
from ..geometry.vectors import VectorGeometry


def _slope(values: np.ndarray, axis: int) -> np.ndarray:
    """Return central differences of fourth order, and of lower order at the ends."""
    slope = np.gradient(values, axis=axis) if values.shape[axis] > 1 else np.zeros_like(values)
    inner, lines = np.moveaxis(slope, axis, 0), np.moveaxis(values, axis, 0)
    inner[2:-2] = (4 * inner[2:-2] - (lines[4:] - lines[:-4]) / 4) / 3
    return slope


def detector_slopes(projections: np.ndarray) -> list[np.ndarray]:
    """Return each ray's change when its element moves by one column, and in 3-D by one row."""
    return [_slope(projections, axis) for axis in range(1, projections.ndim)]


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def _by_element(vectors: VectorGeometry, indices: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return one view's gradients with respect to its elements' places, as ``[ray, axis]``. None is along its ray."""
    column_step = np.zeros((len(indices), 1))
    column_step[0] = 0.5
    tangents = vectors.points(*(indices + column_step))[0] - vectors.points(*(indices - column_step))[0]
    moves = np.stack(np.broadcast_arrays(tangents, *vectors.steps[1:], vectors.rays(*indices)[0]), axis=1)
    changes = np.column_stack([*slopes, np.zeros(indices.shape[1])])
    return np.linalg.solve(moves, changes[..., None])[..., 0]


def vector_gradients(
    space: Space,
    vectors: VectorGeometry,
    project: Callable[[np.ndarray], np.ndarray],
    image: np.ndarray,
    weights: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the gradients of ``Σ weights · project(image)`` with respect to each array of vectors.

    They are those of the continuous transform, so they hold for images and projections that their grids resolve.
    """
    ndim = vectors.ndim
    weighted = np.reshape([weights * slope for slope in detector_slopes(project(image))], (ndim - 1, len(vectors), -1))
    indices = np.indices(vectors.detector_shape).reshape(ndim - 1, -1)
    from_middle = indices - (np.array(vectors.detector_shape)[:, None] - 1) / 2
    of_centres = np.zeros((len(vectors), ndim))
    of_steps = np.zeros((ndim - 1, len(vectors), ndim))
    torques = np.zeros((len(vectors), 3))
    for view in range(len(vectors)):
        one = vectors[[view]]
        pulls = _by_element(one, indices, weighted[:, view])
        of_centres[view] = pulls.sum(axis=0)
        of_steps[:, view] = from_middle @ pulls
        if vectors.is_parallel:
            torques[view] = np.cross(_in_3d(one.points(*indices)[0]), _in_3d(pulls)).sum(axis=0)
    gradients = {"centres": of_centres, **dict(zip(("column_steps", "row_steps"), of_steps, strict=False))}

    def by_view(fields: np.ndarray) -> np.ndarray:
        sums = [np.sum(weights * project(field), axis=tuple(range(1, ndim))) for field in np.moveaxis(fields, -1, 0)]
        return np.column_stack(sums)

    rises = np.stack([_slope(image, axis) / side for axis, side in enumerate(space.cell_sides)], axis=-1)
    if vectors.directions is None:
        return gradients | {"sources": by_view(rises) - of_centres}
    # Turning a whole view is turning the object the other way. What its elements do not explain is the direction's.
    places = np.stack(np.broadcast_arrays(*space.meshgrid), axis=-1)
    torques = by_view(np.cross(_in_3d(places), _in_3d(rises))) - torques
    of_directions = np.cross(torques, _in_3d(unit(vectors.directions)))[:, :ndim]
    return gradients | {"directions": of_directions / lengths(vectors.directions)[:, None]}
