"""The data terms of the thesis."""

from types import EllipsisType
from typing import Literal, TypeAlias, get_args

import numpy as np

from ..arrays import Space, Values, checked_array, checked_mask, require_finite
from ..options import one_of
from .quadratic import BoundedQuadratic

Fit: TypeAlias = Literal["off_trace", "everywhere", "exact"]


def _can_be_shared(data: Values, space: Space) -> bool:
    if type(data) is not np.ndarray or data.flags.writeable or not data.flags.c_contiguous:
        return False
    return bool(data.shape == space.shape and data.dtype == space.dtype_identifier)


class DataFit(BoundedQuadratic):
    """How well a sinogram ``z`` explains the data: ``½ Σ weights·(z − data)²``, with a special rule on the trace.

    ================================  ====================  ====================
    Arguments                         Off the trace         On the trace
    ================================  ====================  ====================
    none                              least squares
    ``trace``                         least squares         ignored
    ``trace, bound``                  least squares         ``z ≥ bound``
    ``trace, bound, "everywhere"``    least squares         both
    ``trace, bound, "exact"``         ``z = data``          ``z ≥ bound``
    ================================  ====================  ====================

    Parameters
    ----------
    space : odl tensor space
        The range of the projector.
    data : array-like
        Must be finite wherever it is fitted. It is copied, unless it is a read-only array that can be used as it is.
    weights : float or array-like, optional
        Non-negative. A ray of weight zero is not fitted.
    trace : boolean array-like, optional
        The rays through metal.
    bound : float or array-like, optional
        The least value of each ray of the trace. ``-inf`` leaves a ray free.
    fit : {"off_trace", "everywhere", "exact"}

    Examples
    --------
    >>> import odl
    >>> term = DataFit(odl.rn(2), [1, 9], trace=[False, True], bound=4)
    >>> term([3, 5]), term([3, 2])
    (2.0, inf)
    """

    def __init__(
        self,
        space: Space,
        data: Values,
        *,
        weights: Values | None = None,
        trace: Values | None = None,
        bound: Values | None = None,
        fit: Fit = "off_trace",
    ) -> None:
        self.fit: Fit = one_of("fit", fit, get_args(Fit))
        self.is_exact = fit == "exact"
        is_shared = _can_be_shared(data, space)
        target = np.asarray(data) if is_shared else checked_array("data", data, space, finite=False)
        factors = np.ones_like(target) if weights is None else checked_array("weights", weights, space, scalar=True)
        if factors.min() < 0:
            raise ValueError(f"`weights` must not be negative, got {factors.min():g}")
        if trace is None and bound is not None:
            raise ValueError("`bound` applies to the rays of `trace`, but no `trace` was given")
        self.trace = np.broadcast_to(False, space.shape) if trace is None else checked_mask("trace", trace, space)
        if trace is not None and fit != "everywhere":
            factors[self.trace] = 0
        self.fitted = factors > 0
        if self.fitted.all():
            self.fitted = np.broadcast_to(True, space.shape)
        else:
            target = np.require(target, requirements="W")
            target[~self.fitted] = 0
        require_finite("data", target)

        lower = upper = None
        if bound is not None:
            lower = checked_array("bound", bound, space, scalar=True, finite=False)
            lower[~self.trace] = -np.inf
            require_finite("bound", np.where(lower == -np.inf, 0, lower))
        if self.is_exact:
            infinity = np.full_like(target, np.inf)
            lower = np.where(self.fitted, target, -infinity if lower is None else lower)
            upper = np.where(self.fitted, target, infinity)
            factors = np.zeros_like(target)
        if lower is not None and not np.isfinite(lower).any():
            lower = None
        super().__init__(space, target, None if (factors == 1).all() else factors, lower, upper)

    @property
    def plain_weights(self) -> np.ndarray:
        """The weights of the rays off the trace, with ones standing in for an exact fit."""
        return self.plain_weights_of((...,))

    def plain_weights_of(self, rays: tuple[EllipsisType | int, ...]) -> np.ndarray:
        """Return ``plain_weights[rays]``, without making all of them."""
        weights = self.target.dtype.type(1) if self.is_exact or self.weights is None else self.weights[rays]
        return np.where(self.fitted[rays] & ~self.trace[rays], weights, np.float32(0))
