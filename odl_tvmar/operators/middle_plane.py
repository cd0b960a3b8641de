"""The 2-D scan in a cone beam's middle plane. It shows cheaply what the whole does to an image across the axis."""

from typing import NamedTuple

import numpy as np
import odl

from ..arrays import inner_weights
from ..geometry.orbit import planar_orbit
from .grid import Grid, data_space, on_host
from .kernels.views import DEPTH, PER_ROW, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z
from .panels import Layout, upright_views
from .radon import RadonTransform

_NEAR_SHARE = 0.2
"""A voxel is near the source in about this share of its views."""


class MiddlePlane(NamedTuple):
    operator: RadonTransform
    row: int
    """The one that is level with the source. It may lie off the panel."""
    gain: float
    """How much stronger ``R*R`` can be in 3-D than in this plane."""
    slope: float
    """Of the steepest ray."""
    height: float
    """How far the furthest slice lies from the source's plane, in slices."""


def _most_weight(rows_per_voxel: float) -> float:
    """Return the largest sum of interpolation weights that one slice gets from the rows."""
    rows = np.arange(-np.ceil(rows_per_voxel), np.ceil(rows_per_voxel) + 1)
    return float(np.maximum(1 - np.abs(rows) / rows_per_voxel, 0).sum())


def _middle_plane(radon: RadonTransform) -> MiddlePlane | None:
    orbit = planar_orbit(radon.vectors)
    found = upright_views(Grid.of(radon.domain), radon.vectors)
    if orbit is None or found is None or found[1] != Layout():
        return None
    volume_weight = inner_weights(radon.domain)
    if not isinstance(volume_weight, float) or not isinstance(inner_weights(radon.range), float):
        return None
    space = on_host(radon.domain, 2)
    data = data_space(orbit.plane.shape, odl.rn(1, space.dtype_identifier, weighting=inner_weights(radon.range)))
    plane = RadonTransform(space, orbit.plane, "cpu", radon.interpolation, proj_space=data)
    views = found[0]
    table = views.table
    depths = table[:, DEPTH : DEPTH + 3] @ (1, (views.shape[0] - 1) / 2, (views.shape[1] - 1) / 2)
    rise = (1 - _NEAR_SHARE) * np.max(table[:, ROWS_PER_VOXEL] / depths) + _NEAR_SHARE * views.extremes()[1][1]
    slope = np.abs((np.array([[0], [views.rows]]) - table[:, SOURCE_ROW]) * table[:, PER_ROW]).max()
    gain = inner_weights(space) / volume_weight * _most_weight(rise) * (1 + slope**2)
    height = np.abs(table[:, [SOURCE_Z]] - (0, views.shape[2])).max()
    return MiddlePlane(plane, round(table[:, SOURCE_ROW].mean()), float(gain), float(slope), float(height))


def middle_plane(radon: odl.Operator) -> MiddlePlane | None:
    """Return ``None`` unless this is our operator of a circular scan with an upright flat panel."""
    if type(radon) is not RadonTransform or radon.domain.ndim != 3 or radon.oversample != 1:
        return None
    if "_middle_plane" not in vars(radon):
        radon._middle_plane = _middle_plane(radon)
    return radon._middle_plane
