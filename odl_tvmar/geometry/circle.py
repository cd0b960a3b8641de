"""A scanner's geometry as plain numbers, which can be stored, compared and turned into ODL's."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import odl
import scipy.sparse
from numpy.typing import ArrayLike
from odl.applications import tomo

from ..options import one_of, positive, whole_number
from .conversion import lengths, looks_like_degrees, unit
from .coverage import TURN, is_full_turn, joins_sides
from .orbit import Orbit, orbit_of
from .order import round_the_circle
from .vectors import Hand, VectorGeometry

Beam: TypeAlias = Literal["parallel", "flat", "curved"]
BEAMS: tuple[Beam, ...] = get_args(Beam)
_STEADY = 0.05
"""In bins: a centre that moves less from view to view is one number."""


def assumed_hand(hand: Hand) -> str:
    other = "left" if hand == "right" else "right"
    return f"the scan is assumed to be {hand}-handed; if the volume is a mirror image, set `hand` to {other}"


@dataclass(frozen=True, eq=False)
class ScanGeometry:
    """Where each ray of a 2-D scan runs.

    At angle ``β`` the detector's axis points along ``(cos β, sin β)``, and a fan's source is at
    ``source_origin · (sin β, −cos β)``.

    Attributes
    ----------
    angles : array
        In radians, one for each view.
    bins : int
    bin_width : float
        Measured on the detector; along the arc if it is curved.
    centre : float, optional
        The bin, counted from 0, onto which the rotation axis projects. The middle by default.
    beam : {"parallel", "flat", "curved"}
        A curved detector is an arc around the source.
    source_origin, source_detector : float
        The distances from the source to the axis and to the detector. Fan beams only.
    """

    angles: np.ndarray
    bins: int
    bin_width: float = 1.0
    centre: float | None = None
    beam: Beam = "parallel"
    source_origin: float = 0.0
    source_detector: float = 0.0

    def __post_init__(self) -> None:
        angles = np.array(self.angles, dtype=float)
        if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
            raise ValueError(f"the angles must be a list of finite numbers, got an array of shape {angles.shape}")
        if looks_like_degrees(angles):
            raise ValueError(f"the angles span {np.ptp(angles):g} and look like degrees, but radians are expected")
        object.__setattr__(self, "angles", angles)
        whole_number("bins", self.bins, least=1)
        positive("bin_width", self.bin_width)
        if not -0.5 <= self.axis_bin <= self.bins - 0.5:
            raise ValueError(f"`centre` must be a bin on the detector, from 0 to {self.bins - 1}, got {self.centre}")
        if one_of("beam", self.beam, BEAMS) == "parallel":
            if self.source_origin or self.source_detector:
                raise ValueError(
                    "`source_origin` and `source_detector` need a fan: set `beam` to 'flat', 'curved' or 'cone'"
                )
        elif not 0 < self.source_origin <= self.source_detector < np.inf:
            raise ValueError(
                "a fan beam needs `source_origin` above 0 and `source_detector` at least as large, "
                f"got {self.source_origin:g} and {self.source_detector:g}"
            )
        elif self.beam == "curved" and self.bins * self.bin_width >= np.pi * self.source_detector:
            raise ValueError(f"with `bin_width` {self.bin_width:g} the curved detector would span more than 180°")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.angles), self.bins

    @property
    def axis_bin(self) -> float:
        return (self.bins - 1) / 2 if self.centre is None else self.centre

    @property
    def resolution(self) -> float:
        """The distance between neighbouring rays at the rotation axis."""
        return self.bin_width * (1 if self.beam == "parallel" else self.source_origin / self.source_detector)

    def fan_angles(self, bins: ArrayLike) -> np.ndarray:
        """Return the angle between the central ray and the rays through these bins."""
        ratio = (np.asarray(bins) - self.axis_bin) * self.bin_width / self.source_detector
        return np.arctan(ratio) if self.beam == "flat" else ratio

    def bins_at(self, fan_angles: np.ndarray) -> np.ndarray:
        """The inverse of `fan_angles`."""
        ratio = np.tan(fan_angles) if self.beam == "flat" else fan_angles
        return self.axis_bin + ratio * self.source_detector / self.bin_width

    @property
    def field_width(self) -> float:
        """The diameter of the circle that is seen. Unless a full turn uses an offset, that of a centred detector."""
        reach = self.bins / 2
        reaches = (self.axis_bin + 0.5, self.bins - 0.5 - self.axis_bin)
        if joins_sides(reaches, self.angles):
            reach = max(reaches)
        if self.beam == "parallel":
            return 2 * reach * self.bin_width
        return float(2 * self.source_origin * np.sin(self.fan_angles(self.axis_bin + reach)))

    def to_odl(self) -> tomo.Geometry:
        """Return ODL's form of this geometry. The angles must ascend, as those of a `Scan` do."""
        step = self.bin_width / (self.source_detector if self.beam == "curved" else 1)
        first = -(self.axis_bin + 0.5) * step
        angles = odl.nonuniform_partition(self.angles)
        detector = odl.uniform_partition(first, first + self.bins * step, self.bins)
        if self.beam == "parallel":
            return tomo.Parallel2dGeometry(angles, detector)
        radius = self.source_detector if self.beam == "curved" else None
        return tomo.FanBeamGeometry(
            angles, detector, self.source_origin, self.source_detector - self.source_origin, radius
        )

    def to_vectors(self) -> VectorGeometry:
        """Return the same rays as vectors. The angles may come in any order."""
        across = np.column_stack([np.cos(self.angles), np.sin(self.angles)])
        inward = across[:, ::-1] * (-1, 1)
        centres = (self.source_detector - self.source_origin) * inward
        beam: dict[str, Any] = {"directions": inward}
        if self.beam != "parallel":
            radius = self.source_detector if self.beam == "curved" else None
            beam = {"sources": -self.source_origin * inward, "radius": radius}
        on_axis = VectorGeometry((1,), centres, self.bin_width * across, pivot=np.zeros((1, 2)), **beam)
        return on_axis.with_detector([self.bins], -self.axis_bin)

    @classmethod
    def from_orbit(cls, orbit: Orbit | None) -> "ScanGeometry | None":
        """Return the numbers of a 2-D scan or of a cone's middle plane, or ``None`` if no such numbers describe it."""
        if orbit is None or not orbit.is_planar or orbit.plane.column_places is not None:
            return None
        centres = orbit.axis_columns()
        [bins] = orbit.plane.detector_shape
        if bins < 2 or not 0 <= centres[0] <= bins - 1 or np.ptp(centres) > _STEADY:
            return None
        on_axis = orbit.plane.with_detector([1], centres[0])
        is_square = np.allclose(np.vecdot(unit(on_axis.column_steps), orbit.tangents[:, :2]), 1)
        if not is_square or np.any(np.diff(orbit.angles) <= 0) or np.ptp(orbit.angles) >= 2 * np.pi:
            return None
        return nearest_circle(orbit, orbit.angles)

    @classmethod
    def from_odl(cls, geometry: tomo.Geometry) -> "ScanGeometry | None":
        """Return the numbers of a 2-D geometry, up to a rotation, or ``None`` if it is not of `to_odl`'s form."""
        found = cls.from_orbit(orbit_of(VectorGeometry.from_odl(geometry)))
        return None if found is None else replace(found, angles=geometry.angles)

    def with_bins(self, bins: int) -> "ScanGeometry":
        """Return the same detector, divided into another number of bins."""
        factor = self.bins / bins
        return replace(self, bins=bins, bin_width=self.bin_width * factor, centre=(self.axis_bin + 0.5) / factor - 0.5)

    def over_many_turns(self, angles: np.ndarray) -> "ScanGeometry":
        """Return this geometry at the angles of a helix, which turns so often that radians would look like degrees."""
        geometry = copy.copy(self)
        object.__setattr__(geometry, "angles", np.array(angles, dtype=float))
        return geometry

    def in_order(self) -> tuple["ScanGeometry", np.ndarray]:
        """Return the geometry with distinct, ascending angles within one turn, and where each view belongs in it."""
        first = self.angles.min()
        same = 1e-5
        angles = self.angles - 2 * np.pi * np.floor((self.angles - first + same) / (2 * np.pi))
        angles = _after_the_missing_arc(angles)
        order = np.argsort(angles, kind="stable")
        is_new = np.diff(angles[order], prepend=-np.inf) > same
        places = np.empty(len(angles), int)
        places[order] = np.cumsum(is_new) - 1
        return replace(self, angles=angles[order][is_new]), places


def nearest_circle(orbit: Orbit, angles: np.ndarray) -> ScanGeometry:
    """Return the mean numbers of an orbit's middle row. If its columns run backwards, they are counted in reverse."""
    plane = orbit.plane
    [bins] = plane.detector_shape
    pitch = float(lengths(plane.column_steps).mean())
    centres, depths = plane.locate(orbit.centre[None])[..., 0].mean(axis=1).tolist()
    centre = bins - 1 - centres if orbit.is_reversed else centres
    if plane.is_parallel:
        return ScanGeometry(angles, bins, pitch, centre)
    distance = float(lengths(plane.rays(centres)).mean())
    beam: Beam = "flat" if plane.radius is None else "curved"
    return ScanGeometry(angles, bins, pitch, centre, beam, min(depths, 1) * distance, distance)


def exact_circle(orbit: Orbit) -> ScanGeometry | None:
    """Return the `nearest_circle` of a 2-D scan if it has the same rays, and else ``None``."""
    plane = orbit.plane
    circle = nearest_circle(orbit, orbit.angles % TURN)
    columns = np.arange(circle.bins)
    counted = columns[::-1] if orbit.is_reversed else columns
    on_detector = plane.points(columns)
    vectors = circle.to_vectors()
    for points in on_detector, on_detector - plane.rays(columns) / 2:
        if not np.abs(vectors.locate(points)[0] - counted).max() <= _STEADY:
            return None
    return circle


def _after_the_missing_arc(angles: np.ndarray) -> np.ndarray:
    """Return angles within one turn so that a short scan through 0° runs on without a jump."""
    if is_full_turn(angles) or len(angles) <= 2:
        return angles
    first = angles[round_the_circle(angles - angles.min())[0]]
    return np.where(angles < first, angles + 2 * np.pi, angles)


@dataclass(frozen=True, eq=False)
class MatrixGeometry:
    """A geometry given as a sparse matrix on square images, flattened by columns as MATLAB does."""

    matrix: scipy.sparse.sparray
    shape: tuple[int, int]
    """Views and bins."""

    @property
    def size(self) -> int:
        return round(self.matrix.shape[1] ** 0.5)

    def __post_init__(self) -> None:
        if self.size**2 != self.matrix.shape[1] or self.matrix.shape[0] != self.shape[0] * self.shape[1]:
            raise ValueError(f"a matrix of shape {self.matrix.shape} does not map a square image to {self.shape} rays")
