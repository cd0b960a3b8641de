"""Ending a run once its picture no longer changes."""

from ..arrays import Element
from ..operators.vectors import combine_many
from ..solvers.loop import Callback

_SPAN = 4
"""In iterations."""
_SHARE_OF_TOL = 0.5
"""An image that moves by this share of ``tol`` in one span is about ``tol`` from the minimiser."""


class Settling:
    """A callback that passes each image on, and stops the solver when the images have settled."""

    def __init__(self, tol: float, callback: Callback | None) -> None:
        self._limit, self._callback = _SHARE_OF_TOL * tol, callback
        self._count, self._earlier, self.has_settled = 0, None, False

    def __call__(self, image: Element) -> None:
        if self._callback is not None:
            self._callback(image)
        self._count += 1
        if self._count % _SPAN:
            return
        if self._earlier is None:
            self._earlier = image.copy()
            return
        size, change = combine_many([self._earlier], [[(1.0, image)], [(1.0, image), (-1.0, self._earlier)]])
        if change < self._limit * size:
            self.has_settled = True
            raise StopIteration
