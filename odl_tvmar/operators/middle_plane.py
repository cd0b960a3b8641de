"""The 2-D scan in a cone beam's middle plane. It shows cheaply what the whole does to an image across the axis."""

from typing import NamedTuple

import numpy as np
import odl

from ..arrays import inner_weights
from .kernels.views import DEPTH, PER_ROW, ROWS_PER_VOXEL, SOURCE_ROW, SOURCE_Z, ConeViews
from .panels import Layout, in_plane, is_helix, layout_of, panel_views, plane_of
from .radon import RadonTransform

_OPTIONS = "interpolation", "oversample"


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


def planar(radon: odl.Operator) -> odl.Operator:
    """Return a 2-D operator as it is, and of an upright 3-D one that of a slice."""
    if radon.domain.ndim == 2:
        return radon
    if "_odl_tvmar_planar" not in vars(radon):
        space, options = (
            plane_of(radon.domain),
            {name: getattr(radon, name) for name in _OPTIONS if hasattr(radon, name)},
        )
        radon._odl_tvmar_planar = RadonTransform(space, in_plane(radon.geometry), "cpu", **options)
    return radon._odl_tvmar_planar


def _most_weight(rows_per_voxel: float) -> float:
    """Return the largest sum of interpolation weights that one slice gets from the rows."""
    rows = np.arange(-np.ceil(rows_per_voxel), np.ceil(rows_per_voxel) + 1)
    return float(np.maximum(1 - np.abs(rows) / rows_per_voxel, 0).sum())


def middle_plane(radon: odl.Operator) -> MiddlePlane | None:
    """Return ``None`` unless this is our operator of a circular scan with the usual axes."""
    if not isinstance(radon, RadonTransform) or radon.domain.ndim != 3 or radon.oversample != 1:
        return None
    if layout_of(radon.geometry) != Layout() or is_helix(radon.geometry) or radon.geometry.axis[2] < 0:
        return None
    plane, views = planar(radon), panel_views(radon.domain, radon.geometry)
    weights = [inner_weights(space) for space in (radon.range, radon.domain, plane.range, plane.domain)]
    if not isinstance(views, ConeViews) or not all(isinstance(weight, float) for weight in weights):
        return None
    table = views.table
    depths = table[:, DEPTH : DEPTH + 3] @ (1, (views.shape[0] - 1) / 2, (views.shape[1] - 1) / 2)
    # A voxel is near the source in a few of its views only.
    rise = 0.8 * np.max(table[:, ROWS_PER_VOXEL] / depths) + 0.2 * views.extremes()[1][1]
    slope = np.abs((np.array([[0], [views.rows]]) - table[:, SOURCE_ROW]) * table[:, PER_ROW]).max()
    gain = weights[0] / weights[1] * weights[3] / weights[2] * _most_weight(rise) * (1 + slope**2)
    return MiddlePlane(
        plane,
        round(table[:, SOURCE_ROW].mean()),
        float(gain),
        float(slope),
        float(np.abs(table[:, [SOURCE_Z]] - (0, views.shape[2])).max()),
    )
