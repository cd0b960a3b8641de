"""Ending a run once its picture no longer changes."""

import numpy as np

from ..arrays import Element, Tensor, beside, native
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

    def __init__(self, field: Field, tol: float, callback: Callback | None) -> None:
        self._limit = _SHARE_OF_TOL * tol
        self._callback = field.cropping(callback)
        self._field = field
        space = field.original.domain
        orbit = field.original.orbit
        seen = orbit.field_of_view(space) if tol and orbit is not None else True
        self._sample = (slice(None, None, 2 if space.ndim == 3 else 1),) * space.ndim
        self._seen = np.broadcast_to(seen, space.shape)[self._sample].copy()
        self._count = 0
        self._earlier: Tensor | None = None
        self.has_settled = False

    def __call__(self, image: Element) -> None:
        if self._callback is not None:
            self._callback(image)
        self._count += 1
        if self._count % _SPAN or not self._limit:
            return
        values = self._field.crop_pixels(native(image))[self._sample]
        seen = values * beside(values, self._seen)
        if self._earlier is not None and (size := float(abs(seen).max())):
            change, whole = (float(((part / size) ** 2).sum()) for part in (seen - self._earlier, seen))
            self.has_settled = change < self._limit**2 * whole
        self._earlier = seen
        if self.has_settled:
            raise StopIteration
