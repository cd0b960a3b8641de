"""What a cone beam adds to a stack of fans: how the panel's rows lie."""

import math
from dataclasses import dataclass

import numpy as np
import odl
import scipy.ndimage
from odl.applications import tomo

from ..arrays import Geometry
from ..geometry.circle import ScanGeometry
from ..geometry.orbit import Orbit
from ..geometry.slabs import seeing
from ..geometry.vectors import VectorGeometry
from ..options import positive
from .gaps import fill_gaps

_MOST_TILT = math.radians(10)


def slice_heights(bottom: float, top: float, pixel_size: float) -> np.ndarray:
    count = max(round((top - bottom) / pixel_size), 1)
    return (bottom + top) / 2 + (np.arange(count) - (count - 1) / 2) * pixel_size


@dataclass(frozen=True)
class Cone:
    """The slices of a scan as the rows of a flat panel, which ascend along z. The source circles at z = 0.

    Attributes
    ----------
    row_height : float
        Measured on the panel.
    centre_row : float
        The row, counted from 0, that is level with the source.
    tilt : float
        In radians: how far the rotation axis leans towards higher bins as the rows ascend.
    span : (float, float), optional
        The range of z to reconstruct. By default, all that the rows see on the axis.
    """

    row_height: float
    centre_row: float
    tilt: float = 0.0
    span: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        positive("row_height", self.row_height)
        if not math.isfinite(self.centre_row):
            raise ValueError(f"`centre_row` must be finite, got {self.centre_row}")
        if not abs(self.tilt) <= _MOST_TILT:
            limit = math.degrees(_MOST_TILT)
            raise ValueError(f"`tilt` must be within {limit:g}°, got {math.degrees(self.tilt):g}°")
        if self.span is not None and not -math.inf < self.span[0] < self.span[1] < math.inf:
            raise ValueError(f"`span` must go from a lower to a higher z, got {self.span}")

    def height_of(self, row: float, fan: ScanGeometry) -> float:
        """Return the z at which a row's rays cross the axis."""
        return (row - self.centre_row) * self.row_height * fan.source_origin / fan.source_detector

    def heights(self, rows: int, fan: ScanGeometry, pixel_size: float) -> np.ndarray:
        """Return the z of each slice of a volume of cubes."""
        return slice_heights(*(self.span or (self.height_of(-0.5, fan), self.height_of(rows - 0.5, fan))), pixel_size)

    def rows_between(self, bottom: float, top: float, rows: int, fan: ScanGeometry) -> range:
        """Return the rows whose rays meet a range of z within the field of view."""
        vectors = self.to_vectors(rows, fan.to_vectors())
        orbit = Orbit(vectors, np.eye(3), np.zeros(2), fan.angles)
        return seeing(orbit, bottom, top, fan.field_width, self.tilt)[1]

    def to_odl(self, rows: int, fan: ScanGeometry) -> Geometry:
        """Return ODL's geometry of the panel once it is turned upright."""
        plane = fan.to_odl()
        bottom = -(self.centre_row + 0.5) * self.row_height
        panel = plane.det_partition.append(odl.uniform_partition(bottom, bottom + rows * self.row_height, rows))
        return tomo.ConeBeamGeometry(plane.motion_partition, panel, plane.src_radius, plane.det_radius)

    def to_vectors(self, rows: int, fan: VectorGeometry) -> VectorGeometry:
        """As `to_odl`, from the vectors of the fan."""
        return fan._with_rows(rows, self.row_height, ((rows - 1) / 2 - self.centre_row) * self.row_height)

    def upright(self, picture: np.ndarray, fan: ScanGeometry) -> np.ndarray:
        """Turn a ``[bin, row]`` picture so that the rotation axis follows one bin. NaN stays NaN."""
        aspect = self.row_height / fan.bin_width
        cos = math.cos(self.tilt)
        sin = math.sin(self.tilt)
        matrix = np.array([[cos, sin * aspect], [-sin / aspect, cos]])
        pivot = np.array([fan.axis_bin, self.centre_row])
        offset = pivot - matrix @ pivot
        gaps = np.isnan(picture)
        turned = scipy.ndimage.affine_transform(fill_gaps(picture.T, gaps.T).T, matrix, offset, mode="nearest")
        if gaps.any():
            turned[scipy.ndimage.affine_transform(gaps, matrix, offset, order=0, mode="nearest")] = np.nan
        return turned
