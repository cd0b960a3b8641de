"""From helical frames to sinograms of single slices."""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from ...geometry.circle import ScanGeometry
from ..planes import TiltedPlanes
from ..scan import Scan
from ..stack import Stack
from .helical import HelicalScan

# A plane that serves half a turn strays least from the helix if it meets it this far to either side.
_ATTACHMENT = math.acos((1 + math.cos(math.pi / 2)) / 2)


def _warn_unless_steady(scan: HelicalScan) -> None:
    """Slices are placed as if the table moved steadily. Means over a turn take out the jerks of its record."""
    strays = scipy.ndimage.uniform_filter1d(scan.heights - scan.height_at(scan.fan.angles), scan.frames_per_turn)
    if (furthest := np.abs(strays).max() / scan.row_width) > 1:
        problem = f"the table's speed changes, which misplaces slices by up to {furthest:.1f} rows"
        warnings.warn(f"the image may be wrong, as {problem}", stacklevel=4)


def _heights(scan: HelicalScan, heights: ArrayLike | None, turn: float, clearance: float = 0.0) -> np.ndarray:
    """Check heights, or choose them a row apart, so that each has ``turn`` radians of frames on both sides."""
    _warn_unless_steady(scan)
    ends = np.array([scan.fan.angles.min() + turn, scan.fan.angles.max() - turn])
    low, high = np.sort(scan.height_at(ends)) + (clearance, -clearance)
    if ends[0] > ends[1] or low > high:
        raise ValueError(
            f"the scan turns by {np.degrees(np.ptp(scan.fan.angles)):.0f}°, which is too little for a slice"
        )
    if heights is None:
        if (high - low) / scan.row_width > scan.rows * len(scan.heights):
            raise ValueError(f"the table moves by {scan.feed:g} in a turn, far more than the detector covers")
        return np.arange(low, high + 1e-9, scan.row_width)
    heights = np.atleast_1d(np.asarray(heights, dtype=float))
    if not (heights.size and low - 1e-6 <= heights.min() and heights.max() <= high + 1e-6):
        raise ValueError(f"slices can be taken from z = {low:.2f} to {high:.2f} only")
    return heights


def _widest_fan_angle(fan: ScanGeometry) -> float:
    return float(np.abs(fan.fan_angles([0, fan.bins - 1])).max())


def _simple_sinogram(scan: HelicalScan, angles: np.ndarray, heights: np.ndarray, index: int) -> np.ndarray:
    height = heights[index]
    half_detector = scan.rows * scan.row_width / 2
    turns = int(min(half_detector / abs(scan.feed) + 0.5, np.ptp(scan.fan.angles) / (2 * np.pi) + 1))
    nearest = angles + 2 * np.pi * np.rint((scan.angle_at(height) - angles) / (2 * np.pi))
    total, count = np.zeros((2, len(angles), scan.fan.bins), np.float32)
    for turn in range(-turns, turns + 1):
        sources = (nearest + 2 * np.pi * turn)[:, None]
        values = scan.sample(sources, height - scan.height_at(sources), np.arange(scan.fan.bins, dtype=float))
        total += np.nan_to_num(values)
        count += np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return total / count


def extract_slices(scan: HelicalScan, heights: ArrayLike | None = None, unit: str = "mm") -> Scan:
    """Return fan-beam sinograms by the simple method, which treats the rows as a stack of parallel fans.

    Each view is interpolated between the rows that cross the axis at the slice's height, and averaged over the turns
    that have such rows. Views that no turn has are unusable. By default all complete slices are taken, a row apart.
    """
    heights = _heights(scan, heights, np.pi / 2 + _widest_fan_angle(scan.fan))
    angles = scan.fan.angles[0] % (2 * np.pi) + np.arange(scan.frames_per_turn) * 2 * np.pi / scan.frames_per_turn
    fan = replace(scan.fan, angles=angles)
    return Scan(
        Stack((len(heights), *fan.shape), partial(_simple_sinogram, scan, angles, heights)),
        fan,
        unit,
        positions=heights,
    )


def _tilt(scan: HelicalScan) -> float:
    """Return tan γ."""
    return scan.feed * _ATTACHMENT / (2 * np.pi * scan.fan.source_origin * math.sin(_ATTACHMENT))


def _tilted_sinogram(scan: HelicalScan, parallel: ScanGeometry, heights: np.ndarray, index: int) -> np.ndarray:
    middle = scan.angle_at(heights[index])
    # Each view is taken from within a quarter turn of the plane's middle, mirrored if that takes an odd half turn.
    half_turns = np.rint((parallel.angles - middle) / np.pi)[:, None]
    views = parallel.angles[:, None] - middle - np.pi * half_turns
    offsets = (-1.0) ** half_turns * (np.arange(parallel.bins) - parallel.axis_bin) * parallel.bin_width
    fan_angles = np.arcsin(offsets / scan.fan.source_origin)
    sources = views + fan_angles
    # The chosen ray crosses the plane where it comes nearest to the axis.
    rises = (offsets * np.cos(views) * _tilt(scan) - scan.feed * sources / (2 * np.pi)) / np.cos(fan_angles)
    return scan.sample(middle + sources, rises, scan.fan.bins_at(fan_angles))


def rebin_assr(scan: HelicalScan, heights: ArrayLike | None = None, unit: str = "mm") -> Scan:
    """Return parallel sinograms of tilted planes, by advanced single-slice rebinning (Kachelrieß et al., 2000).

    Each plane follows half a turn of the helix. Rays are scaled to their length in plan, so a plane's image lies on
    the usual ``(x, y)`` grid. The result has enough planes around ``heights`` for ``planes.to_axial`` to interpolate
    axial slices there; volume runs do so by themselves.
    """
    fan = scan.fan
    widest = _widest_fan_angle(scan.fan)
    radius = fan.source_origin * float(np.sin(np.abs(fan.fan_angles([0, fan.bins - 1])).min()))
    # Planes at most 20° apart, so that neighbours stay close at the edge of the field too.
    spacing = min(scan.row_width, abs(scan.feed) / 18)
    clearance = radius * abs(_tilt(scan)) + spacing
    targets = _heights(scan, heights, np.pi / 2 + widest, clearance)
    if np.ptp(targets) + clearance > 100 * spacing * len(scan.heights):
        raise ValueError(f"the table moves by {scan.feed:g} in a turn, which does not fit the rows' width")
    planes = np.arange(targets.min() - clearance, targets.max() + clearance + 1e-9, spacing)
    after = np.searchsorted(np.sort(targets), planes - clearance - 1e-9)
    planes = planes[np.append(np.sort(targets), np.inf)[after] <= planes + clearance + 1e-9]

    views = max(scan.frames_per_turn // 2, 1)
    parallel = ScanGeometry(np.arange(views) * np.pi / views, 2 * int(radius / fan.resolution) + 1, fan.resolution)
    middles = np.array([scan.angle_at(height) for height in planes])
    gradients = _tilt(scan) * np.column_stack([np.cos(middles), np.sin(middles)])
    data = Stack((len(planes), *parallel.shape), partial(_tilted_sinogram, scan, parallel, planes))
    return Scan(data, parallel, unit, positions=planes, planes=TiltedPlanes(planes, gradients, targets))
