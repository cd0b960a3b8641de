"""What a 3-D scan's reconstruction usually costs. ``examples/benchmarks/cone_solve.py`` measures it."""

from typing import NamedTuple

import numpy as np

from ..geometry.coverage import view_weights
from ..geometry.vectors import VectorGeometry
from ..operators.backends import why_no_gpu
from ..options import one_of
from ..reconstruction.subsets import takes_subsets
from .jobs import Recipe

_FOR_PDRQ = {"regularizer", "nonnegative", "solver", "preconditioner", "steps", "trace", "fit"}
"""Options with which the model may not be solved in subsets."""
_NEARLY_HALF_A_TURN = 0.9 * np.pi
_PIXELS_PER_VIEW = 5
"""Fewer views than one for so many pixels of a side may not see enough of the spectrum for subsets."""


class Cost(NamedTuple):
    copies: tuple[float, float]
    """How many arrays of the volume's and of the projections' size it holds at its peak."""
    pairs: float
    """Its time, in that of projecting and back-projecting once."""


_PLAIN = {"fbp": Cost((2, 4), 1.5), "tv": Cost((12, 12), 55)}
_METAL = {"li": Cost((6, 8), 4), "nmar": Cost((6, 8), 5), "tv": Cost((12, 14), 90), "thesis": Cost((12, 14), 240)}
_PLAIN_IN_SUBSETS = Cost((6, 5), 20)
_METAL_IN_SUBSETS = Cost((9, 11), 60)


def _is_in_subsets(recipe: Recipe, vectors: VectorGeometry, size: int) -> bool:
    """Foresee `Model.best_solver`, which needs the data."""
    is_on_cpu = recipe.impl == "cpu" or why_no_gpu() is not None
    if recipe.options.get("method", "tv") != "tv" or not is_on_cpu or not takes_subsets(vectors):
        return False
    azimuths = np.arctan2(vectors.normals[:, 1], vectors.normals[:, 0])
    arc = view_weights(azimuths, np.pi).sum()
    is_complete = arc > _NEARLY_HALF_A_TURN and len(vectors) * _PIXELS_PER_VIEW >= size
    return recipe.mar or (is_complete and not recipe.options.keys() & _FOR_PDRQ)


def cost_of(recipe: Recipe, vectors: VectorGeometry, size: int) -> Cost:
    if _is_in_subsets(recipe, vectors, size):
        return _METAL_IN_SUBSETS if recipe.mar else _PLAIN_IN_SUBSETS
    by_method = _METAL if recipe.mar else _PLAIN
    return by_method[one_of("method", recipe.options.get("method", "tv"), by_method)]
