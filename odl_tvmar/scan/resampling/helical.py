"""Helical cone-beam data on a cylindrical detector, and the z-flying focal spot."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.ndimage

from ...geometry.circle import ScanGeometry
from ...options import positive

_FRAMES_AT_ONCE = 64
ANODE_ANGLE = math.radians(7)


@dataclass(frozen=True, eq=False)
class HelicalScan:
    """Frames taken along a helix.

    Attributes
    ----------
    read : callable
        ``read(begin, end)`` returns those frames as line integrals, indexed ``[frame, row, channel]``.
    fan : ScanGeometry
        Curved. Its angles are those of the frames, and keep counting from turn to turn.
    heights : array
        Each frame's recorded position along the axis.
    rows : int
    row_width : float
        At the axis. Rows are centred on the source's height, and ascend with it.
    """

    read: Callable[[int, int], np.ndarray]
    fan: ScanGeometry
    heights: np.ndarray
    rows: int
    row_width: float

    def __post_init__(self) -> None:
        steps = np.diff(self.fan.angles)
        if self.fan.beam != "curved" or len(self.heights) != len(self.fan.angles):
            raise ValueError("a helical scan needs a curved detector, and an angle and a height for each frame")
        if len(steps) < 2 or not (np.all(steps > 0) or np.all(steps < 0)):
            raise ValueError("the frames' angles must keep turning one way")
        positive("row_width", self.row_width)

    @cached_property
    def _line(self) -> tuple[float, float]:
        """Height against angle by regression, since recorded table positions move in jerks."""
        slope, intercept = np.polynomial.Polynomial.fit(self.fan.angles, self.heights, 1).convert().coef[::-1]
        if abs(slope) * np.ptp(self.fan.angles) < 1e-3 * self.row_width:
            raise ValueError("the table does not move, so the scan is not helical")
        return float(slope), float(intercept)

    @property
    def feed(self) -> float:
        """How far the source rises as its angle grows by one turn."""
        return 2 * np.pi * self._line[0]

    @property
    def frames_per_turn(self) -> int:
        return max(round(2 * np.pi * (len(self.heights) - 1) / np.ptp(self.fan.angles)), 1)

    def height_at(self, angles: np.ndarray) -> np.ndarray:
        return self._line[0] * angles + self._line[1]

    def angle_at(self, height: float) -> float:
        return (height - self._line[1]) / self._line[0]

    def sample(self, angles: np.ndarray, rises: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Interpolate the rays that rise by ``rises`` on their way to the axis, and scale them to their length in plan.

        Rays that were not measured are NaN. Only a few frames are in memory at a time.
        """
        angles, rises, channels = np.broadcast_arrays(angles, rises, channels)
        direction = np.sign(self.fan.angles[1] - self.fan.angles[0])
        count = len(self.heights)
        frames = np.interp(direction * angles, direction * self.fan.angles, np.arange(count), np.nan, np.nan)
        rows = rises / self.row_width + (self.rows - 1) / 2
        seen = np.abs(rises) <= self.rows * self.row_width / 2 * (1 + 1e-9)
        seen &= np.isfinite(frames) & (np.abs(channels - (self.fan.bins - 1) / 2) <= self.fan.bins / 2)
        batches = np.where(seen, frames // _FRAMES_AT_ONCE, -1)
        values = np.full(angles.shape, np.nan, np.float32)
        for batch in np.unique(batches[seen]):
            begin = int(batch) * _FRAMES_AT_ONCE
            chosen = batches == batch
            block = self.read(begin, min(begin + _FRAMES_AT_ONCE + 1, count))
            places = frames[chosen] - begin, rows[chosen], channels[chosen]
            values[chosen] = scipy.ndimage.map_coordinates(block, places, order=1, mode="nearest")
        return values / np.hypot(1, rises / self.fan.source_origin)


def focal_spot_radial_step(fan: ScanGeometry, row_width: float) -> float:
    """Return ΔR: how much further from the axis one focal spot is than the other, on a 7° anode.

    Examples
    --------
    >>> siemens = ScanGeometry([0], 736, 1.2858, beam="curved", source_origin=595, source_detector=1085.6)
    >>> round(focal_spot_radial_step(siemens, row_width=0.6), 1)
    5.4
    """
    if fan.source_detector <= fan.source_origin:
        raise ValueError("a flying focal spot needs the detector beyond the axis")
    return row_width / 2 * fan.source_detector / (fan.source_detector - fan.source_origin) / math.tan(ANODE_ANGLE)


def _from_nominal_spot(frames: np.ndarray, fan: ScanGeometry, outward: float) -> np.ndarray:
    """Resample channels measured from a spot further out, so that each passes the axis at its nominal distance."""
    seen_at = np.arcsin(np.sin(fan.fan_angles(np.arange(fan.bins))) * fan.source_origin / (fan.source_origin + outward))
    places = np.clip(fan.bins_at(seen_at + np.arcsin(outward * np.sin(seen_at) / fan.source_detector)), 0, fan.bins - 1)
    low = places.astype(int)
    share = (places % 1).astype(np.float32)
    return frames[..., low] * (1 - share) + frames[..., np.minimum(low + 1, fan.bins - 1)] * share


def _interleaved(scan: HelicalScan, first_is_high: bool, radial_step: float, begin: int, end: int) -> np.ndarray:
    first = max(begin - 1, 0)
    last = min(end + 1, len(scan.heights))
    frames = np.array(scan.read(first, last), np.float32)
    is_high = (np.arange(first, last) % 2 == 0) == first_is_high
    if radial_step:
        for spot, outward in (is_high, radial_step / 2), (~is_high, -radial_step / 2):
            frames[spot] = _from_nominal_spot(frames[spot], scan.fan, outward)
    # The other spot's rows come from the frames before and after, whose mean has this frame's angle and height.
    around = np.pad(frames, ((1, 1), (0, 0), (0, 0)), mode="reflect")
    others = (around[:-2] + around[2:]) / 2
    high = is_high[:, None, None]
    woven = np.stack([np.where(high, others, frames), np.where(high, frames, others)], axis=2)
    return woven.reshape(len(frames), 2 * scan.rows, -1)[begin - first : end - first]


def interleave_focal_spots(
    scan: HelicalScan, first_is_high: bool = True, radial_step: float | None = None
) -> HelicalScan:
    """Turn frames from a z-flying focal spot into frames with twice the rows, half as wide.

    Parameters
    ----------
    first_is_high : bool
        Whether the even frames are those taken from the higher spot.
    radial_step : float, optional
        How much further from the axis the higher spot is: `focal_spot_radial_step` by default. Zero skips the radial
        correction.
    """
    step = focal_spot_radial_step(scan.fan, scan.row_width) if radial_step is None else radial_step
    if not abs(step) < scan.fan.source_origin / 10:
        raise ValueError(f"`radial_step` must be small against the distance to the source, got {step:g}")
    read = partial(_interleaved, scan, first_is_high, step)
    return replace(scan, read=read, rows=2 * scan.rows, row_width=scan.row_width / 2)
