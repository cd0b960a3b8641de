"""A thin part of a cone-beam scan that shows the strongest response of the whole.

At the source's height, opposite rays coincide and rows line up with slices. Elsewhere, both effects average out.
"""

import math
from typing import NamedTuple

import numpy as np
import odl

from ..arrays import inner_weights
from ..operators import RadonTransform
from ..operators.geometry import resampled
from ..operators.kernels.views import PER_ROW, SOURCE_ROW, SOURCE_Z, ConeViews
from ..operators.panels import Layout, layout_of, panel_views


class Slab(NamedTuple):
    operator: odl.Operator
    slices: range
    rows: range
    """Both count as in the whole scan, and may lie outside it."""
    steepness: float
    """The square of how much longer the whole scan's steepest ray is than a level one."""


def middle_slab(radon: odl.Operator, count: int, is_inner: bool = False) -> Slab | None:
    """Return so many slices at the source's height, or ``None`` unless this is a circular scan of many more.

    The slab has all rows that meet it, or with ``is_inner`` only those whose rays stay within it.
    """
    if not isinstance(radon, RadonTransform) or radon.domain.ndim != 3:
        return None
    space, geometry = radon.domain, radon.geometry
    if layout_of(geometry) != Layout() or getattr(geometry, "pitch", 0) or space.shape[2] <= 2 * count:
        return None
    views = panel_views(space, geometry)
    assert isinstance(views, ConeViews)
    table, panel, (least_rise, most_rise) = views.table, geometry.det_partition, views.extremes()[1]
    first, middle = round(table[:, SOURCE_Z].mean() - (count - 1) / 2), round(table[:, SOURCE_ROW].mean())
    reach = (
        max(math.floor((count / 2 - 1) * least_rise - 0.5), 0) if is_inner else math.ceil((count / 2 + 2) * most_rise)
    )
    slices, rows = range(first, first + count), range(middle - reach, middle + reach + 1)
    thin, band = _part(space.partition, slices), _part(panel, rows)
    thin = odl.uniform_discr_frompartition(thin, space.dtype_identifier)
    options = radon.impl, radon.interpolation, radon.oversample
    slab = RadonTransform(thin, resampled(geometry, geometry.motion_partition, band), *options)
    weights = [(inner_weights(own.domain), inner_weights(own.range)) for own in (slab, radon)]
    if not (all(isinstance(w, float) for w in weights[1]) and np.allclose(weights[0], weights[1], atol=0)):
        return None
    slope = np.abs((np.array([[0], [views.rows]]) - table[:, SOURCE_ROW]) * table[:, PER_ROW]).max()
    return Slab(slab, slices, rows, 1 + float(slope) ** 2)


def _part(partition: odl.RectPartition, cells: range) -> odl.RectPartition:
    """Return these cells along the last axis."""
    low, high = partition.min_pt.copy(), partition.max_pt.copy()
    low[-1], high[-1] = low[-1] + np.array([cells.start, cells.stop]) * partition.cell_sides[-1]
    return odl.uniform_partition(low, high, (*partition.shape[:-1], len(cells)))
