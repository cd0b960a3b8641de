"""The one slice from which a scan's centre, hardening and preview are taken."""

from dataclasses import replace

import numpy as np

from ..geometry.slabs import crossing_the_axis, level_with_a_source
from .scan import Scan

_PURPOSE = "finding a number from one slice"


def middle_slice(scan: Scan) -> Scan:
    """Return a 2-D scan that stands for the whole.

    For a volume, each view gives the rays that cross the axis at one height, as in single-slice rebinning.
    """
    if not scan.is_volume:
        return scan[len(scan) // 2]
    if not (orbit := scan._orbit(_PURPOSE)).is_upright:
        raise ValueError(
            "this scan's rays cross many slices, so none can be reconstructed alone; "
            "give `hardening` as a number, and leave the centre to `align`"
        )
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
