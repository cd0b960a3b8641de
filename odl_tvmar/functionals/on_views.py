"""A data term on some of its views."""

import numpy as np

from ..arrays import Element, Space
from .base import ProximableFunctional
from .drifting_fit import DriftingFit
from .quadratic import BoundedQuadratic


class OnViews(ProximableFunctional):
    """It cuts its arrays out of the whole term when they are needed. So it takes no memory, and follows changes."""

    def __init__(self, whole: BoundedQuadratic | DriftingFit, views: np.ndarray, space: Space) -> None:
        super().__init__(space)
        self._whole = whole
        self._views = views

    def cut_out(self) -> ProximableFunctional:
        return self._whole.on_views(self._views, self.domain)

    def value_and_violation(self, x: Element) -> tuple[float, float]:
        return self.cut_out().value_and_violation(x)

    def _conjugate_value(self, y: Element) -> float:
        return self.cut_out()._conjugate_value(y)

    def _proximal(self, sigma: float, x: Element, out: Element, conjugate: bool) -> None:
        self.cut_out()._proximal(sigma, x, out, conjugate)
