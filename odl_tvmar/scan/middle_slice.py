"""The one slice from which a scan's centre, hardening and preview are taken."""

from dataclasses import replace

import numpy as np

from ..geometry.order import about_z
from ..geometry.slabs import crossing_the_axis, level_with_a_source
from .scan import Scan
from .vector_scan import VectorScan

_PURPOSE = "finding a number from one slice"


def _turned_upright(scan: Scan) -> Scan:
    ordered = scan._in_order()
    if ordered._orbit(_PURPOSE).is_upright:
        return ordered
    if (vectors := about_z(ordered.vectors)) is None:
        raise ValueError(
            "this scan's rays cross many slices, so none can be reconstructed alone; "
            "give `hardening` as a number, and leave the centre to `align`"
        )
    return VectorScan(ordered.data, vectors, scan.unit, notes=scan.notes)._with_values(ordered._values)


def middle_slice(scan: Scan) -> Scan:
    """Return a 2-D scan across the axis of rotation, which stands for the whole.

    For a volume, each view gives the rays that cross the axis at one height, as in single-slice rebinning.
    """
    if not scan.is_volume:
        return scan[len(scan) // 2]
    scan = _turned_upright(scan)
    orbit = scan._orbit(_PURPOSE)
    height = level_with_a_source(orbit, scan.heights().mean())
    half = scan.grid()[1] / 2
    thin = scan._slab(height - half, height + half)
    orbit = thin._orbit(_PURPOSE)
    views, rows = crossing_the_axis(orbit, height)
    pictures = thin.projections()
    below = pictures[views, :, np.floor(rows).astype(int)]
    above = pictures[views, :, np.ceil(rows).astype(int)]
    sinogram = below + (above - below) * (rows % 1)[:, None]
    plane = replace(orbit.plane[views], pivot=orbit.centre[None])
    one = Scan(sinogram, plane, scan.unit, size=scan.size, pixel_size=scan.pixel_size, notes=scan.notes)
    one.middle = scan.middle
    return one
