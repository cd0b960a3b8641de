"""A better start for a volume, from the same problem on a grid that is coarse across the axis.

A cone beam misses the frequencies that are low across the axis and high along it. Only TV fills them in, a little with
each pass, and passes over the coarse grid cost a small part of those over the fine one.
"""

import numpy as np
import odl

from ..arrays import to_numpy
from ..functionals import DataFit
from ..operators import RadonTransform
from ..operators.kernels.products import times
from .model import Model
from .subsets import LEAST_VIEWS, views_per_voxel

_FACTOR = 6
_LEAST_COARSE, _LEAST_FINE = 12, 48
"""In voxels along a side. On a smaller grid, fine passes are as cheap as coarse ones."""
_VIEWS_PER_SIDE = 1.5
_NITER = 50


def _interpolation(fine: int, coarse: int) -> np.ndarray:
    """Return the matrix that smooths a coarse line by one cell, and samples it finely."""
    places = (np.arange(fine) + 0.5) * coarse / fine - 0.5
    weights = np.exp(-0.5 * np.subtract.outer(places, np.arange(coarse)) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def _averaging(fine: int, coarse: int) -> np.ndarray:
    """Return the matrix that takes the mean over each coarse cell."""
    edges = np.arange(coarse + 1) * fine / coarse
    return np.diff(np.clip(np.subtract.outer(edges, np.arange(fine)), 0, 1), axis=0) * coarse / fine


def _coarse_model(model: Model) -> Model:
    radon = model.operators[0]
    fit = model.data_terms[0]
    space = model.space
    shape = *(max(side // _FACTOR, _LEAST_COARSE) for side in space.shape[:2]), space.shape[2]
    enough_views = max(_VIEWS_PER_SIDE * max(shape[:2]), LEAST_VIEWS)
    views = slice(None, None, max(int(views_per_voxel(radon) / enough_views), 1))
    columns = radon.vectors.detector_shape[0]
    fewer = max(columns * shape[0] // space.shape[0], 1)
    vectors = radon.vectors[views]._with_columns(fewer)
    grid = odl.uniform_discr(space.min_pt, space.max_pt, shape, space.dtype_identifier)
    operator = RadonTransform(grid, vectors, "cpu")
    averaging = _averaging(columns, fewer)
    data = times(averaging, fit.target[views], 1)
    weights = None if fit.weights is None else times(averaging, fit.weights[views], 1)
    if not fit.fitted.all():
        weights *= times(averaging, (~fit.fitted[views]).astype(data.dtype), 1) == 0
    return Model([operator], [DataFit(operator.range, data, weights=weights)])


def improve_start(model: Model) -> None:
    """Correct the low frequencies of a plain TV model's start, in place."""
    start = model.start
    if start is None or min(start.shape[:2]) < _LEAST_FINE:
        return
    coarse = _coarse_model(model)
    if not coarse.data_terms[0].fitted.any() or coarse.best_solver() != "spdhg":
        return
    along_x, along_y = zip(start.shape[:2], coarse.space.shape, strict=False)
    coarse.start = times(_averaging(*along_x), times(_averaging(*along_y), start, 1), 0)
    coarse.lam = model.lam * coarse.scales.lam_unit / model.scales.lam_unit
    x = coarse.unknown()
    coarse.run(x, _NITER, coarse.steps("spdhg"), "spdhg")
    change = to_numpy(x) - coarse.start
    times(_interpolation(*along_y), times(_interpolation(*along_x), change, 0), 1, start)
