"""A stored matrix as an ODL operator between images and sinograms."""

import math
from typing import Literal

import numpy as np
import odl
import scipy.sparse

from ..arrays import Element, Space, inner_weights, require_finite, to_numpy, writing
from ..options import one_of
from .linear import LinearOperator


class MatrixTransform(LinearOperator):
    """A SciPy sparse (or dense) matrix acting on flattened images.

    Unlike ``odl.MatrixOperator``, it keeps the shapes of image and sinogram, and its adjoint respects their weights.

    Parameters
    ----------
    matrix : sparse matrix or array
        One row per ray and one column per pixel.
    domain, range : space or shape
        A shape stands for a float32 grid of unit pixels.
    order : {"C", "F"}
        How images and sinograms are flattened. MATLAB's matrices use ``"F"``.

    Examples
    --------
    >>> sums = MatrixTransform(scipy.sparse.csr_array([[1, 1, 0, 0], [0, 0, 1, 1]]), (2, 2), (2,))
    >>> sums([[1, 2], [3, 4]]).data.tolist()
    [3.0, 7.0]
    """

    def __init__(
        self,
        matrix: scipy.sparse.sparray | scipy.sparse.spmatrix | np.ndarray,
        domain: Space | tuple[int, ...],
        range: Space | tuple[int, ...],
        order: Literal["C", "F"] = "C",
    ) -> None:
        super().__init__(_as_space(domain), _as_space(range))
        one_of("order", order, ("C", "F"))
        self._order = order
        if matrix.shape != (needed := (math.prod(self.range.shape), math.prod(self.domain.shape))):
            raise ValueError(f"`matrix` has shape {matrix.shape}, but these spaces need {needed}")
        self.matrix = scipy.sparse.csr_array(matrix, dtype=self.domain.dtype_identifier)
        require_finite("matrix.data", self.matrix.data)

    def _call(self, x: Element, out: Element) -> None:
        with writing(out) as array:
            array[...] = (self.matrix @ to_numpy(x).ravel(self._order)).reshape(array.shape, order=self._order)

    def _call_adjoint(self, y: Element, out: Element) -> None:
        weighted = np.ravel(to_numpy(y) * inner_weights(self.range), self._order)
        with writing(out) as array:
            array[...] = (self.matrix.T @ weighted).reshape(array.shape, order=self._order) / inner_weights(self.domain)


def _as_space(space_or_shape: Space | tuple[int, ...]) -> Space:
    if isinstance(space_or_shape, odl.LinearSpace):
        return space_or_shape
    half = np.divide(space_or_shape, 2)
    return odl.uniform_discr(-half, half, space_or_shape, dtype="float32")
