"""Ending a run once its picture no longer changes."""

import numpy as np
import odl

from ..arrays import Element, to_numpy
from ..operators.kernels.sums import dot
from ..operators.redundancy import field_of_view
from ..solvers.loop import Callback
from .field import Field

_SPAN = 4
"""In iterations."""
_SHARE_OF_TOL = 0.5
"""An image that moves by this share of ``tol`` in one span is about ``tol`` from the minimiser."""


class Settling:
    """A callback that passes each image on, and stops the solver when the images have settled.

    Only the field of view is watched. Corners that some views miss creep on for long, and show nothing.
    """

    def __init__(self, radon: odl.Operator, tol: float, callback: Callback | None, field: Field) -> None:
        self._limit, self._callback, self._field = _SHARE_OF_TOL * tol, field.cropping(callback), field
        space = radon.domain
        seen = field_of_view(space, radon.geometry) if tol and hasattr(radon, "geometry") else True
        self._sample = (slice(None, None, 2 if space.ndim == 3 else 1),) * space.ndim
        self._seen = np.broadcast_to(seen, space.shape)[self._sample]
        self._count, self.has_settled = 0, False
        self._earlier: np.ndarray | None = None

    def __call__(self, image: Element) -> None:
        if self._callback is not None:
            self._callback(image)
        self._count += 1
        if self._count % _SPAN or not self._limit:
            return
        earlier, self._earlier = (
            self._earlier,
            (seen := self._field.crop_pixels(to_numpy(image))[self._sample] * self._seen),
        )
        if earlier is not None:
            earlier -= seen
            self.has_settled = dot(earlier, earlier) < self._limit**2 * dot(seen, seen)
        if self.has_settled:
            raise StopIteration
