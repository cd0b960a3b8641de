"""A 3-D scan on any trajectory. It is read a view at a time, and cut into slabs by the views that see them."""

from dataclasses import replace
from typing import NoReturn, cast

import numpy as np
import scipy.sparse

from ..arrays import Values, to_numpy
from ..geometry.circle import MatrixGeometry, ScanGeometry
from ..geometry.conversion import lengths
from ..geometry.coverage import share_of_the_axis, well_seen_heights
from ..geometry.orbit import upright_orbit
from ..geometry.vectors import VectorGeometry
from ..options import positive
from .cone import slice_heights
from .measurements import ByViews, Repair, finite_or_nan
from .scan import Scan
from .stack import Stack, map_slices


class VectorScan(Scan):
    """Line integrals as ``[view, column, row]``, with a 3-D `VectorGeometry`. Its result is a volume around the z axis.

    Parameters
    ----------
    data : array
        Entries that are not finite are unusable.
    geometry : VectorGeometry
    unit, size, pixel_size, notes
        As in `Scan`.
    span : (float, float), optional
        The range of z to reconstruct. By default, what is seen from all sides.
    water : float, optional
        Its attenuation, for output in HU.
    """

    geometry: VectorGeometry
    _values: ByViews

    def __init__(
        self,
        data: Values | Stack,
        geometry: VectorGeometry,
        unit: str = "mm",
        *,
        size: int | None = None,
        pixel_size: float | None = None,
        notes: list[str] | None = None,
        span: tuple[float, float] | None = None,
        water: float | None = None,
    ) -> None:
        if not isinstance(geometry, VectorGeometry) or geometry.ndim != 3:
            raise TypeError(f"`geometry` must be a 3-D VectorGeometry, got {geometry!r}")
        data = data if isinstance(data, Stack) else to_numpy(data)
        if tuple(data.shape) != geometry.shape:
            raise ValueError(f"the data has shape {data.shape}, but the geometry needs {geometry.shape}")
        if span is not None and not -np.inf < span[0] < span[1] < np.inf:
            raise ValueError(f"`span` must go from a lower to a higher z, got {span}")
        self._values = ByViews(map_slices(data, finite_or_nan))
        self.geometry = geometry
        self.hand = geometry.hand
        self.unit = unit
        self.size = size
        self.pixel_size = pixel_size
        self.notes = list(notes or [])
        self.span = span or well_seen_heights(geometry)
        if span is None and (share := share_of_the_axis(geometry)) < 1:
            self.notes.append(
                f"the default volume holds only {share:.0%} of the scan's length, as the source would pass through "
                "a larger one; choose other parts with `z` and `middle`"
            )
        self.water = None if water is None else positive("water", water)
        self.cone = self.planes = self.positions = None
        self.first_position = 0.0
        self.slice_spacing = self._spacing_and_field()[0]
        self._centre_on(geometry)

    @property
    def is_volume(self) -> bool:
        return True

    def __len__(self) -> int:
        return self.geometry.detector_shape[1]

    def __getitem__(self, index: int | slice) -> NoReturn:
        raise ValueError("a scan with vectors for each view has no single slices; choose a range of `z`")

    def heights(self, pixel_size: float | None = None) -> np.ndarray:
        return slice_heights(*self.span, pixel_size or self.grid()[1])

    def _slices_by_rows(self) -> tuple[float, np.ndarray]:
        across, along = (lengths(step).mean() for step in self._in_order().geometry.steps)
        spacing = float(self._spacing_and_field()[0] * along / across)
        return spacing, self.heights(spacing)

    def changed(
        self,
        data: Values | Stack,
        geometry: ScanGeometry | MatrixGeometry | VectorGeometry | None = None,
        note: str | None = None,
    ) -> "VectorScan":
        """Return the same volume's scan with other data, and perhaps other vectors."""
        checked = VectorScan(
            data, cast(VectorGeometry, self.geometry if geometry is None else geometry), span=self.span
        )
        return self._with_values(checked._values, note)._with_geometry(checked.geometry)

    def _cut(self, views: range, rows: range, span: tuple[float, float]) -> "VectorScan":
        part = self._with_values(self._values.cut(views, rows))
        if (orbit := upright_orbit(self.geometry)) is not None:
            # A part may be too short to show the whole's axis.
            pivot = np.array([(*orbit.centre, 0), orbit.frame[2]])
            chosen = replace(self.geometry[views], pivot=pivot)
            part.geometry = chosen.padded((0, 0), (-rows.start, rows.stop - len(self)))
        part.span = span
        return part

    def projections(self) -> np.ndarray:
        """Read all views."""
        return self._values.read()

    def mapped(self, function: Repair, note: str | None = None) -> "VectorScan":
        """Return the scan with a picklable function applied to each view."""
        return self._with_values(self._values.each_view(function), note)

    def _bin_geometry(self, shape: tuple[int, int, int], binning: int, view_step: int) -> None:
        means = scipy.sparse.kron(scipy.sparse.eye_array(shape[0]), np.full((1, view_step), 1 / view_step))
        averaged = self.geometry[: shape[0] * view_step]._mixed(means)
        self.geometry = averaged.with_detector(shape[1:], (binning - 1) / 2, binning)
