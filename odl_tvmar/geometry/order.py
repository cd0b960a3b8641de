"""The one order in which rays are worked on: views follow the scanner's path, and columns cross its axis."""

from typing import NamedTuple

import numpy as np

from ..arrays import Tensor
from .conversion import lengths
from .orbit import Orbit, orbit_of
from .vectors import VectorGeometry

_SHORTER = 0.3
"""Views are sorted if that leaves less than this share of their path, as sorting two circles into one does not."""
_ROUNDING = 1e-6
"""In radians."""


def _path_length(vectors: VectorGeometry, views: np.ndarray) -> float:
    ends = vectors.centres, vectors.centres - vectors.headings
    return sum(float(lengths(np.diff(points[views], axis=0)).sum()) for points in ends)


def round_the_circle(angles: np.ndarray) -> np.ndarray:
    """Return the views by their angle, from 0, or from the end of a missing arc."""
    angles = (angles + _ROUNDING) % (2 * np.pi)
    views = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[views], prepend=angles[views[-1]] - 2 * np.pi)
    return np.roll(views, -np.argmax(gaps > gaps.max() - _ROUNDING))


def _views_along(orbit: Orbit) -> np.ndarray | None:
    views = np.argsort(orbit.angles) if orbit.feed else round_the_circle(orbit.angles)
    given = np.arange(len(views))
    return views if _path_length(orbit.vectors, views) < _SHORTER * _path_length(orbit.vectors, given) else None


class Order(NamedTuple):
    """The way from a scan's own order to that one. ``views`` is ``None`` if they stay as they are."""

    views: np.ndarray | None = None
    is_swapped: bool = False

    @classmethod
    def of(cls, vectors: VectorGeometry | None) -> "Order":
        orbit = orbit_of(vectors)
        return cls() if orbit is None else cls(_views_along(orbit), orbit.is_swapped)

    @property
    def changes_nothing(self) -> bool:
        return self.views is None and not self.is_swapped

    def geometry(self, vectors: VectorGeometry) -> VectorGeometry:
        if self.views is not None:
            vectors = vectors[self.views]
        return vectors.swapped() if self.is_swapped else vectors

    def arranged(self, values: Tensor) -> Tensor:
        if self.views is not None:
            values = values[self.views]
        return values.swapaxes(1, 2) if self.is_swapped else values

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Undo `arranged`."""
        views = None if self.views is None else np.argsort(self.views)
        return Order(views, self.is_swapped).arranged(values)


def in_order(vectors: VectorGeometry) -> VectorGeometry:
    return Order.of(vectors).geometry(vectors)


def about_z(vectors: VectorGeometry) -> VectorGeometry | None:
    """Return the rays in order, and turned so that their axis is z, if each row is then much like a 2-D scan."""
    ordered = in_order(vectors)
    orbit = orbit_of(ordered)
    if orbit is None or not orbit.has_slices:
        return None
    return ordered.in_frame(orbit.frame)
