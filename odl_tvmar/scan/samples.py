"""The few slices from which a scan's centre, hardening, parameters and preview are taken."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ..geometry.orbit import Orbit
from ..geometry.order import about_z
from ..geometry.slabs import crossing_the_axis, level_with_a_source
from .gaps import fill_gaps
from .scan import Scan
from .shadow import nearest_full, typical_index
from .vector_scan import VectorScan

_PURPOSE = "finding a number from one slice"
_SAMPLES = 5


def spread_over(count: int) -> list[int]:
    """Return a few of so many slices, with the middle one among them."""
    return np.unique((np.arange(_SAMPLES) + 0.5) * count // _SAMPLES).astype(int).tolist()


def sampled_slices(scan: Scan) -> Iterator[tuple[int, Scan]]:
    """Read a few slices from all over a stack. Others stand in for unusable ones, which are reported in their turn."""
    spread = spread_over(len(scan))
    lacking = len(spread)
    problem = ValueError("no slice has a usable ray")
    for index in dict.fromkeys([*spread, *range(len(scan))]):
        try:
            one = scan[index]
        except ValueError as error:
            problem = error
            continue
        if len(scan) == 1 or not one.unusable.all():
            yield index, one
            lacking -= 1
        if not lacking:
            return
    if lacking == len(spread):
        raise problem


def fullness(one: Scan) -> float:
    return float(np.mean(np.square(fill_gaps(one.data), dtype=float)))


def typical_of(samples: Mapping[int, Scan]) -> tuple[int, Scan]:
    """Return the most central of the `sampled_slices` that holds the object."""
    index = list(samples)[typical_index(np.dstack([one.data for one in samples.values()]))]
    return index, samples[index]


def along_z(orbit: Orbit, views: np.ndarray, rows: np.ndarray, values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Take a number for each view and row of `Scan.sample` to its mean around these heights on the axis."""
    crossings = orbit.row_heights(0)[0][np.ix_(views, rows)].ravel()
    order = np.argsort(crossings)
    return np.interp(heights, crossings[order], scipy.ndimage.uniform_filter1d(values.ravel()[order], len(views)))


def _typical_height(scan: Scan, orbit: Orbit) -> float:
    """Opposite rays agree best level with the source, if the object is there."""
    level = level_with_a_source(orbit, scan.heights().mean())
    heights = np.append(level, scan.heights())
    views, rows, values = scan.sample()
    variances = along_z(orbit, views, rows, fill_gaps(values).var(axis=1, dtype=float), heights)
    return float(nearest_full(heights, variances, level)[0])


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


def typical_slice(scan: Scan) -> Scan:
    """Return a 2-D scan across the axis of rotation, which stands for the whole.

    For a volume, each view gives the rays that cross the axis at one height, as in single-slice rebinning.
    """
    if not scan.is_volume:
        return typical_of(dict(sampled_slices(scan)))[1]
    scan = _turned_upright(scan)
    height = _typical_height(scan, scan._orbit(_PURPOSE))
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
