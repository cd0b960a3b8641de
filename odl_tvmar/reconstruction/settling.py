"""Ending a run once its picture no longer changes."""

import numpy as np

from ..arrays import Element, Tensor, beside, native
from ..solvers.loop import Callback
from .field import Field

_SPANS = {"pdrq1": (4, 0.5), "spdhg": (1, 3.0)}
"""A solver's image has settled when, in so many iterations, it moves by less than this multiple of ``tol``."""


class Settling:
    """A callback that passes each image on, and stops the solver when the images have settled.

    Only the field of view is watched. Corners that some views miss creep on for long, and show nothing.
    """

    def __init__(self, field: Field, tol: float, callback: Callback | None, solver: str) -> None:
        self._span, share = _SPANS.get(solver, (1, 0.0))
        self._limit = share * tol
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
        if self._count % self._span or not self._limit:
            return
        values = self._field.crop_pixels(native(image))[self._sample]
        seen = values * beside(values, self._seen)
        if self._earlier is not None and (size := float(abs(seen).max())):
            change, whole = (float(((part / size) ** 2).sum()) for part in (seen - self._earlier, seen))
            self.has_settled = change < self._limit**2 * whole
        self._earlier = seen
        if self.has_settled:
            raise StopIteration
