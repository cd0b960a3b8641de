"""What reconstruction asks of a ray transform, beyond its values and its adjoint."""

import numpy as np
import odl

from ..arrays import Space, Values, to_numpy
from ..geometry.orbit import Orbit, orbit_of
from ..geometry.vectors import VectorGeometry, Views
from .fbp import Filter, FilteredBackProjection
from .linear import LinearOperator


class Projector(LinearOperator):
    """A linear operator from images to ``[view, column]`` or ``[view, column, row]``, which has variants.

    `as_projector` makes one of any linear operator. A variant that it cannot give raises ``ValueError``.

    Attributes
    ----------
    vectors : VectorGeometry or None
        Where its rays run, if that is known.
    gain : float
        Its values over the line integrals along those rays.
    """

    vectors: VectorGeometry | None
    gain = 1.0

    @property
    def orbit(self) -> Orbit | None:
        """The circle or helix that the views follow, if they do."""
        return orbit_of(self.vectors)

    @property
    def given(self) -> odl.Operator:
        """The operator as its user made it, unless its data had to be rearranged."""
        return self

    def on_grid(self, pads: np.ndarray) -> "Projector":
        """Return it on a grid with so many more pixels, or fewer, at ``[axis, end]``."""
        raise NotImplementedError

    def with_columns(self, before: int, after: int) -> "Projector":
        """Return it with a detector that has more columns at its ends."""
        raise NotImplementedError

    def for_views(self, views: Views) -> "Projector":
        """Return it for some of its views."""
        raise NotImplementedError

    def with_range(self, space: Space) -> "Projector":
        """Return it with another inner product for the data."""
        raise NotImplementedError

    def quickest(self) -> "Projector":
        """Return itself, or a faster twin that differs only in its interpolation."""
        return self

    def inverse(self, filter: Filter = "ram-lak") -> FilteredBackProjection:
        """Return its filtered back-projection."""
        return FilteredBackProjection(self, filter)

    def arranged(self, values: Values) -> np.ndarray:
        """Return an array with an entry for each ray of the user's operator in this one's order."""
        return to_numpy(values)

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Undo `arranged`."""
        return values
