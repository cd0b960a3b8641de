"""Any scan as views with vectors, and the way back."""

from dataclasses import replace

import numpy as np

from ..geometry.order import Order
from ..geometry.vectors import VectorGeometry
from ..scan import Cone, Scan, ScanGeometry, VectorScan
from ..scan.samples import typical_slice
from .motion import moved

_LEAST_ROWS = 16
"""A stack of fewer slices is aligned in its middle one."""


def _is_parallel_panel(scan: Scan) -> bool:
    """Say whether a stack's slices are the rows of pictures, between which a view can move."""
    is_parallel = isinstance(scan.geometry, ScanGeometry) and scan.geometry.beam == "parallel"
    return is_parallel and len(scan) >= _LEAST_ROWS and scan.positions is None


def _with_tilt(vectors: VectorGeometry, fan: ScanGeometry, cone: Cone) -> VectorGeometry:
    """Turn an upright panel about the source's foot, as the stored pictures have it."""
    motion = np.zeros((len(vectors), 3))
    motion[:, 2] = -cone.tilt * fan.bins / 2
    turned = moved(vectors, motion)
    foot = fan.axis_bin, cone.centre_row
    return replace(turned, centres=turned.centres + vectors.points(*foot)[:, 0] - turned.points(*foot)[:, 0])


def measured_views(scan: Scan) -> tuple[np.ndarray, VectorGeometry]:
    """Return the measured values as ``[view, column(, row)]``, and their vectors. Columns cross the axis."""
    if scan.cone is not None:
        return scan._values.read(), _with_tilt(scan.vectors, scan.rays, scan.cone)
    if scan.is_volume:
        # The views keep their order, in which the shifts are reported.
        order = Order(is_swapped=scan._order.is_swapped)
        return np.ascontiguousarray(order.arranged(scan.projections())), order.geometry(scan.vectors)
    if not _is_parallel_panel(scan):
        return typical_slice(scan).data, scan.vectors
    return scan._values.read(), scan.vectors._with_rows(len(scan), scan.slice_spacing, scan.heights().mean())


def with_vectors(scan: Scan, values: np.ndarray, vectors: VectorGeometry) -> Scan:
    """Return the scan of the same grid with the vectors of `measured_views` replaced."""
    size, pixel_size = scan.grid()
    if vectors.ndim == 2:
        other = scan.changed(scan.data, vectors)
    else:
        heights = scan.heights(pixel_size)
        span = heights.min() - pixel_size / 2, heights.max() + pixel_size / 2
        other = VectorScan(values, vectors, scan.unit, notes=scan.notes, span=span, water=scan.water)
    other.size, other.pixel_size = size, pixel_size
    other.middle = scan.middle
    return other
