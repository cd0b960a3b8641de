"""Resampling sinograms from fan to parallel rays."""

from functools import partial

import numpy as np
import odl
import scipy.sparse

from ...geometry.circle import ScanGeometry, exact_circle
from ...geometry.coverage import are_missing_arcs, covered_arc
from ...geometry.orbit import orbit_of
from ...geometry.vectors import VectorGeometry
from ...operators import MatrixTransform
from ..scan import Scan
from ..stack import map_slices


def _is_closed(angles: np.ndarray) -> bool:
    """Say whether the first view follows the last as the others follow each other."""
    return len(angles) > 2 and 2 * np.pi - np.ptp(angles) <= 1.5 * np.diff(angles).max()


class FanToParallel(MatrixTransform):
    """Bilinear interpolation from a fan-beam sinogram to a parallel one, as a linear operator with an adjoint.

    A parallel ray that the fan measured only in the opposite direction is taken from there.

    Parameters
    ----------
    fan : ScanGeometry
        Flat or curved, with ascending angles.
    parallel : ScanGeometry, optional
        By default it has the fan's sampling at the axis, over a full turn if the fan has one and half a turn if not.

    Attributes
    ----------
    parallel : ScanGeometry
    measured : boolean array
        The parallel rays that the fan covers. The others come out as zero.
    """

    def __init__(self, fan: ScanGeometry, parallel: ScanGeometry | None = None) -> None:
        if fan.beam == "parallel" or (parallel is not None and parallel.beam != "parallel"):
            raise ValueError("rebinning takes a fan-beam geometry to a parallel one")
        if min(fan.shape) < 2 or not np.all(np.diff(fan.angles) > 0):
            raise ValueError("rebinning needs two or more bins, and two or more ascending angles")
        self.parallel = parallel = parallel or _like(fan)
        offsets = (np.arange(parallel.bins) - parallel.axis_bin) * parallel.bin_width
        fan_angles = np.arcsin(np.clip(offsets / fan.source_origin, -1, 1))
        direct = _places(fan, parallel.angles[:, None] + fan_angles, fan_angles)
        opposite = _places(fan, parallel.angles[:, None] + np.pi - fan_angles, -fan_angles)
        places = np.where(np.isfinite(direct).all(axis=0), direct, opposite)
        self.measured = np.isfinite(places).all(axis=0)

        rays = np.flatnonzero(self.measured)
        view, bin_ = places[:, self.measured]
        columns, weights = [], []
        for next_view, next_bin in (0, 0), (0, 1), (1, 0), (1, 1):
            views = (view.astype(int) + next_view) % len(fan.angles)
            bins = bin_.astype(int) + next_bin
            columns.append(views * fan.bins + np.minimum(bins, fan.bins - 1))
            weights.append(np.abs(1 - next_view - view % 1) * np.abs(1 - next_bin - bin_ % 1))
        entries = np.concatenate(weights), (np.tile(rays, 4), np.concatenate(columns))
        matrix = scipy.sparse.csr_array(entries, shape=(self.measured.size, len(fan.angles) * fan.bins))
        spaces = (
            odl.uniform_discr_frompartition(_partition(geometry), dtype="float32") for geometry in (fan, parallel)
        )
        super().__init__(matrix, *spaces)


def _partition(geometry: ScanGeometry) -> odl.RectPartition:
    """Return an even partition of the geometry's views and bins."""
    partition = geometry.to_odl().partition
    return odl.uniform_partition(
        partition.min_pt, partition.min_pt + np.where(partition.extent, partition.extent, 1), geometry.shape
    )


def _like(fan: ScanGeometry) -> ScanGeometry:
    if _is_closed(fan.angles):
        angles = fan.angles[0] + np.arange(len(fan.angles)) * 2 * np.pi / len(fan.angles)
    else:
        count = round(len(fan.angles) * np.pi / covered_arc(fan.angles))
        angles = (fan.angles[0] + fan.angles[-1]) / 2 + (np.arange(count) - (count - 1) / 2) * np.pi / count
    low, high = fan.source_origin * np.sin(fan.fan_angles([0, fan.bins - 1])) / fan.resolution
    return ScanGeometry(angles, int(high) - int(low) + 1, fan.resolution, centre=-int(low))


def _places(fan: ScanGeometry, angles: np.ndarray, fan_angles: np.ndarray) -> np.ndarray:
    """Return the fractional views and bins of rays, or NaN where the fan has none."""
    known = fan.angles - fan.angles[0]
    if _is_closed(fan.angles):
        known = np.append(known, 2 * np.pi)
    views = np.interp((angles - fan.angles[0] + 1e-9) % (2 * np.pi), known, np.arange(len(known)), right=np.nan)
    before = np.nan_to_num(views).astype(int)
    views[np.append(are_missing_arcs(np.diff(known)), False)[before] & (views - before > 1e-6)] = np.nan
    bins = fan.bins_at(fan_angles)
    bins = np.where(np.abs(bins - (fan.bins - 1) / 2) <= (fan.bins - 1) / 2 + 1e-9, np.abs(bins), np.nan)
    return np.array(np.broadcast_arrays(views, bins))


def _rebinned(rebin: FanToParallel, sinogram: np.ndarray) -> np.ndarray:
    return np.where(rebin.measured, rebin(sinogram).data, np.nan)


def _on_a_circle(scan: Scan) -> Scan:
    if not isinstance(scan.geometry, VectorGeometry):
        return scan
    orbit = orbit_of(scan.geometry)
    if orbit is None or (circle := exact_circle(orbit)) is None:
        raise ValueError("only a fan that circles the origin, with a steady and even detector, can be rebinned")
    return scan.changed(map_slices(scan.data, np.fliplr) if orbit.is_reversed else scan.data, circle)


def to_parallel(scan: Scan) -> Scan:
    """Rebin a fan-beam scan. Rays that draw on an unusable ray, or on none, are unusable."""
    if scan.is_volume:
        raise ValueError("a cone beam cannot be rebinned to parallel rays")
    scan = _on_a_circle(scan)
    rebin = FanToParallel(scan.rays)
    data = map_slices(scan.data, partial(_rebinned, rebin), rebin.parallel.shape)
    return scan.changed(data, rebin.parallel, "rebinned to parallel rays")
