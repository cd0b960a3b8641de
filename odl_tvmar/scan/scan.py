"""Measured line integrals with their geometry."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import odl
import scipy.sparse
from numpy.typing import ArrayLike

from ..arrays import Values, block_means, to_numpy
from ..geometry.circle import MatrixGeometry, ScanGeometry
from ..geometry.conversion import unit as unit_vectors
from ..geometry.coverage import field_of_view, unseen_parts
from ..geometry.orbit import Orbit, orbit_of, upright_orbit
from ..geometry.order import Order
from ..geometry.slabs import seeing
from ..geometry.vectors import HANDS, Hand, VectorGeometry
from ..operators import MatrixTransform, RadonTransform
from ..operators.backends import why_no_gpu
from ..operators.kernels.threads import run_over_memory
from ..operators.radon import Impl, Interpolation, is_fourier_faster
from ..options import one_of, positive, whole_number
from .cone import Cone
from .measurements import ByRows, Measurements, Repair, finite_or_nan
from .planes import TiltedPlanes
from .stack import Stack, choose_slices, map_slices

MOST_PIXELS = 16384
"""Along one side of an image."""
_WIDEST_AVERAGE = np.radians(4)


def _clean(places: np.ndarray | None, unusable: np.ndarray | None, sinogram: np.ndarray) -> np.ndarray:
    """Return float32 views in their places, with repeats averaged and NaN for rays that cannot be used."""
    values = finite_or_nan(sinogram)
    if unusable is not None:
        values[unusable] = np.nan
    if places is None:
        return values
    if places.max() == len(places) - 1:
        return values[np.argsort(places)]
    usable = ~np.isnan(values)
    gather = scipy.sparse.csr_array((np.ones(len(places), np.float32), (places, np.arange(len(places)))))
    with np.errstate(invalid="ignore"):
        return (gather @ np.where(usable, values, 0)) / (gather @ usable.astype(np.float32))


class Scan:
    """One slice, a stack of slices that share a geometry, or the rows of a cone beam.

    The views are put in ascending order, and views of the same angle are averaged.

    Parameters
    ----------
    data : array
        Line integrals, as ``[angle, bin]`` or ``[slice, angle, bin]``. Entries that are not finite are unusable.
    geometry : ScanGeometry, or a 2-D VectorGeometry
        For 3-D vectors, see `VectorScan`.
    unit : str
        Of the geometry's lengths: ``"mm"``, or ``"pixel"`` where they are not known. Images come out per unit.
    unusable : boolean array, optional
        More rays to leave out, as ``[angle, bin]``.
    size, pixel_size : optional
        The image grid that `operator` takes by default.
    positions : array, optional
        Each slice's place along the axis.
    planes : TiltedPlanes, optional
        Where the slices lie, if they are not perpendicular to the axis.
    notes : list of str
        What was assumed or repaired while reading.
    cone : Cone, optional
        Makes the slices the rows of a flat panel, which are reconstructed together as a volume.
    slice_spacing, first_position : float, optional
        Where the slices lie if there are no ``positions``. By default they are as far apart as the rays.
    hand : {"right", "left"}, optional
        Of the real directions that x, y and z stand for. Files with a place in space are written so that they are
        no mirror images.

    Examples
    --------
    >>> scan = Scan([[1, 2], [3, np.nan]], ScanGeometry([1.0, 0.0], bins=2))
    >>> scan.data.tolist(), scan.unusable.tolist()
    ([[3.0, nan], [1.0, 2.0]], [[False, True], [False, False]])
    """

    water: float | None = None
    """Its attenuation, where the file gives it."""
    middle: tuple[float, float] = 0.0, 0.0
    """The x and y of the middle of the images that `operator` takes."""

    def __init__(
        self,
        data: Values | Stack,
        geometry: ScanGeometry | MatrixGeometry | VectorGeometry,
        unit: str = "pixel",
        *,
        unusable: ArrayLike | None = None,
        size: int | None = None,
        pixel_size: float | None = None,
        positions: ArrayLike | None = None,
        planes: TiltedPlanes | None = None,
        notes: list[str] | None = None,
        cone: Cone | None = None,
        slice_spacing: float | None = None,
        first_position: float = 0.0,
        hand: Hand | None = None,
    ) -> None:
        if len(geometry.shape) != 2:
            raise TypeError("a scan with 3-D vectors is a VectorScan")
        self.hand: Hand = one_of("hand", hand or getattr(geometry, "hand", "right"), HANDS)
        data = data if isinstance(data, Stack) else to_numpy(data)
        if len(data.shape) not in (2, 3) or tuple(data.shape[-2:]) != geometry.shape or 0 in data.shape:
            hint = "; it may be transposed" if tuple(data.shape[-2:]) == geometry.shape[::-1] else ""
            views, bins = geometry.shape
            raise ValueError(
                f"the data has shape {data.shape}, but the geometry has {views} views of {bins} bins{hint}"
            )
        if unusable is not None:
            unusable = np.broadcast_to(np.asarray(unusable, dtype=bool), geometry.shape)
        places = None
        if isinstance(geometry, ScanGeometry):
            geometry, places = geometry.in_order()
            if np.array_equal(places, np.arange(len(places))):
                places = None
        self._values: Measurements = ByRows(map_slices(data, partial(_clean, places, unusable), geometry.shape))
        self.geometry = geometry
        self.unit = unit
        self.planes = planes
        self.notes = list(notes or [])
        self.size, self.pixel_size = size, pixel_size
        self.positions = None if positions is None else np.asarray(positions, dtype=float)
        if self.positions is not None and self.positions.shape != (len(self),):
            raise ValueError(f"there are {len(self)} slices, but `positions` has shape {self.positions.shape}")
        if cone is not None and not (self.is_stack and getattr(geometry, "beam", None) == "flat"):
            raise ValueError("a cone beam needs data as [row, angle, bin], and a geometry with `beam` 'flat'")
        self.cone = cone
        self.first_position = first_position
        self.slice_spacing = self._spacing_and_field()[0] if slice_spacing is None else slice_spacing
        if isinstance(geometry, VectorGeometry):
            self._centre_on(geometry)

    @property
    def data(self) -> Any:
        """The line integrals in the order in which they were given: an array for one slice, and else a `Stack`."""
        return self._values.stored

    @data.setter
    def data(self, values: Any) -> None:
        self._values = type(self._values)(values)

    def _centre_on(self, vectors: VectorGeometry) -> None:
        x, y = field_of_view(vectors).middle[:2].tolist()
        self.middle = x, y

    def _spacing_and_field(self) -> tuple[float, float]:
        """Return the distance between rays at the axis, and the width of the default image."""
        if isinstance(self.geometry, MatrixGeometry):
            return 1.0, self.geometry.size
        if isinstance(self.geometry, VectorGeometry):
            return field_of_view(self.geometry)[1:]
        return self.geometry.resolution, self.geometry.field_width

    @property
    def is_volume(self) -> bool:
        """Whether its rows are reconstructed together."""
        return self.cone is not None

    @property
    def vectors(self) -> VectorGeometry:
        """Where its rays run: in 3-D for a cone beam, and else in one slice."""
        if isinstance(self.geometry, VectorGeometry):
            # The same object keeps the orbit and the field that were measured from it.
            return self.geometry if self.geometry.hand == self.hand else replace(self.geometry, hand=self.hand)
        plane = self.rays.to_vectors()
        return replace(plane if self.cone is None else self.cone.to_vectors(len(self), plane), hand=self.hand)

    @property
    def _known_vectors(self) -> VectorGeometry | None:
        """The `vectors`, or ``None`` for a matrix."""
        return None if isinstance(self.geometry, MatrixGeometry) else self.vectors

    @property
    def is_stack(self) -> bool:
        return len(self.data.shape) == 3

    @property
    def unusable(self) -> np.ndarray:
        """The rays of one slice that reconstructions leave out."""
        if self.is_stack:
            raise ValueError(f"this scan has {len(self)} slices; choose one with scan[index]")
        return np.isnan(self.data)

    @property
    def rays(self) -> ScanGeometry:
        """The geometry, for work that needs to know where the rays run."""
        if isinstance(self.geometry, MatrixGeometry):
            raise ValueError("this needs angles and a detector, but the scan's geometry is only a matrix")
        if isinstance(self.geometry, VectorGeometry):
            raise ValueError("this needs a scan that is given by angles and distances, not by vectors for each view")
        return self.geometry

    @property
    def panel(self) -> Cone:
        """The cone, for work that needs one."""
        if self.cone is None:
            raise ValueError("this needs a cone-beam scan")
        return self.cone

    def heights(self, pixel_size: float | None = None) -> np.ndarray:
        """Return the z of each slice of the result. A cone beam's slices are a pixel apart."""
        if self.cone is not None:
            return self.cone.heights(len(self), self.rays, pixel_size or self.grid()[1])
        if self.planes is not None:
            return self.planes.targets
        return (
            self.first_position + self.slice_spacing * np.arange(len(self))
            if self.positions is None
            else self.positions
        )

    def between(self, bottom: float, top: float) -> "Scan":
        """Return the scan of a range of z. It reads only the rays that see that range.

        A volume's slices at its ends that no view sees are left out, with a warning.
        """
        if not self.is_volume:
            return self._slices_between(bottom, top)
        part = self._slab(bottom, top)
        spacing = self.grid()[1]
        heights = part.heights(spacing)
        seen = heights[~unseen_parts(self.vectors, part._space(*self.grid())).all(axis=(0, 1))]
        if not seen.size:
            raise ValueError(f"no view sees z from {bottom:g} to {top:g}")
        if np.ptp(seen) == np.ptp(heights):
            return part
        low, high = seen[0] - spacing / 2, seen[-1] + spacing / 2
        warnings.warn(f"the scan sees only z from {low:.4g} to {high:.4g} of that range", stacklevel=2)
        return self._slab(low, high)

    def _slices_by_rows(self) -> tuple[float, np.ndarray]:
        """Return the spacing and the z of a volume's slices, if they were as thick as its rows at the axis."""
        heights = np.array([self.panel.height_of(row, self.rays) for row in range(len(self) + 1)])
        return heights[1] - heights[0], heights[:-1]

    def _slices_between(self, bottom: float, top: float) -> "Scan":
        heights = self.heights()
        if self.planes is not None:
            raise ValueError("tilted planes are needed together; choose their range of `z` when rebinning")
        inside = np.flatnonzero((bottom <= heights) & (heights <= top))
        if not inside.size:
            reach = f"they lie from {heights.min():g} to {heights.max():g}"
            raise ValueError(f"no slice lies at z from {bottom:g} to {top:g}; {reach}")
        return self[inside[0] : inside[-1] + 1]

    def _slab(self, bottom: float, top: float) -> "Scan":
        """Return a volume's scan of a range of z. If the panel is upright, only the rays that see it are read."""
        span = float(bottom), float(top)
        ordered = self._in_order()
        if (orbit := upright_orbit(ordered.vectors)) is None:
            return ordered._cut(range(len(self.vectors)), range(len(ordered)), span)
        views, rows = seeing(orbit, *span, self._spacing_and_field()[1], self.cone.tilt if self.cone else 0.0)
        if not rows:
            reach = orbit.row_heights(0)
            raise ValueError(
                f"no ray sees z from {bottom:g} to {top:g}; they reach from {reach.min():g} to {reach.max():g}"
            )
        return ordered._cut(views, rows, span)

    def _cut(self, views: range, rows: range, span: tuple[float, float]) -> "Scan":
        """A circle keeps all its views."""
        part = self[rows.start : rows.stop]
        part.cone = replace(part.panel, span=span)
        return part

    def projections(self) -> np.ndarray:
        """Read a cone beam's rows as ``[angle, bin, row]``, with the panel turned upright."""
        cone = self.panel
        values = self._values.read()

        def turn(begin: int, end: int) -> None:
            for view in range(begin, end):
                values[view] = cone.upright(values[view], self.rays)

        if cone.tilt:
            run_over_memory(turn, len(values), values.size)
        return values

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some views and rows from all over a volume's scan, and their values as ``[view, bin, row]``."""
        return self._values.sample()

    def __len__(self) -> int:
        return len(self.data) if self.is_stack else 1

    def __getitem__(self, index: int | slice) -> "Scan":
        """Read one slice, or choose a range of them."""
        chosen = range(len(self))[index]
        part = copy.copy(self)
        if isinstance(chosen, range) and not chosen:
            raise ValueError(f"no slice lies in that range; the scan has slices 0 to {len(self) - 1}")
        if self.is_stack:
            part.data = choose_slices(self.data, chosen) if isinstance(chosen, range) else self.data[chosen]
            part.positions = None if self.positions is None else np.atleast_1d(self.positions[index])
            part.planes = None
            if self.planes is not None and isinstance(chosen, range):
                part.planes = self.planes.part(chosen, self.rays.field_width / 2)
            first, step = (chosen.start, chosen.step) if isinstance(chosen, range) else (chosen, 1)
            part.first_position = self.first_position + first * self.slice_spacing
            part.slice_spacing = step * self.slice_spacing
            part.cone = None
            if self.cone is not None and isinstance(chosen, range):
                if step != 1:
                    raise ValueError("a cone beam's `slices` cannot be skipped; `binning` makes them fewer")
                part.cone = replace(self.cone, centre_row=self.cone.centre_row - first)
        return part

    def changed(
        self,
        data: Values | Stack,
        geometry: ScanGeometry | MatrixGeometry | VectorGeometry | None = None,
        note: str | None = None,
    ) -> "Scan":
        """Return the same slices with other data, and perhaps another geometry."""
        other = Scan(
            data,
            geometry or self.geometry,
            self.unit,
            size=self.size,
            pixel_size=self.pixel_size,
            positions=self.positions,
            planes=self.planes,
            notes=self.notes + ([note] if note else []),
            cone=self.cone,
            slice_spacing=self.slice_spacing,
            first_position=self.first_position,
            hand=self.hand,
        )
        other.water = self.water
        other.middle = self.middle
        return other

    def _noted(self, *notes: str | None) -> Self:
        other = copy.copy(self)
        other.notes = [*self.notes, *filter(None, notes)]
        return other

    def _with_values(self, values: Measurements, note: str | None = None) -> Self:
        other = self._noted(note)
        other._values = values
        return other

    @property
    def _order(self) -> Order:
        return Order.of(self._known_vectors)

    def _in_order(self) -> Self:
        """Return the scan with its views along their path, and its columns across the axis."""
        if (order := self._order).changes_nothing:
            return self
        return self._with_values(self._values.in_order(order))._with_geometry(order.geometry(self.vectors))

    def _each_sinogram(self, repair: Repair, note: str | None = None) -> Self:
        """Return the scan with a function applied to the ``[view, bin]`` of each row, as `_in_order` has them."""
        return self._with_values(self._values.each_sinogram(repair, self._order), note)

    def _each_ray(self, repair: Repair, note: str | None = None) -> Self:
        """As `_each_sinogram`, for a function that treats each value on its own."""
        return self._with_values(self._values.each_ray(repair), note)

    def _middle_sinogram(self) -> np.ndarray:
        ordered = self._in_order()
        return ordered._values.sinograms([len(ordered) // 2])[0]

    def _orbit(self, purpose: str) -> Orbit:
        if (orbit := orbit_of(self._in_order().vectors)) is None:
            raise ValueError(f"{purpose} needs an axis of rotation, but this scan's views turn about none")
        return orbit

    def _axis_column(self) -> float:
        """Return the place across the axis, in bins, onto which it projects on average."""
        return float(self._orbit("`centre`").axis_columns().mean())

    def _with_geometry(self, geometry: ScanGeometry | VectorGeometry, note: str | None = None) -> Self:
        """Return the same values, in the same order, along other rays."""
        other = self._noted(note)
        other.geometry = geometry
        return other

    def _with_centre(self, column: float, note: str | None = None) -> Self:
        """Return the scan with its detector moved, so that the axis projects onto this column."""
        if not isinstance(self.geometry, VectorGeometry):
            return self._with_geometry(replace(self.rays, centre=column), note)
        shape = self.geometry.detector_shape
        across = int(self._order.is_swapped)
        if not -0.5 <= column <= shape[across] - 0.5:
            raise ValueError(f"`centre` must be a bin on the detector, from 0 to {shape[across] - 1}, got {column}")
        shift = np.zeros(len(shape))
        shift[across] = self._axis_column() - column
        return self._with_geometry(self.geometry.with_detector(shape, shift), note)

    def binned(self, binning: int = 1, view_step: int = 1) -> Self:
        """Average blocks of so many columns and rows of a volume's scan, and runs of so many views."""
        if not self.is_volume:
            raise ValueError("`binning` needs a cone-beam scan")
        shape = self.vectors.shape
        view_step = whole_number("view_step", view_step, least=1)
        binning = whole_number("binning", binning, least=1)
        views, columns, rows = shape[0] // view_step, shape[1] // binning, shape[2] // binning
        if min(views, columns, rows) < 2:
            raise ValueError(f"`binning` and `view_step` leave under 2 views, columns or rows of {shape}")
        runs = unit_vectors(self.vectors.headings[: views * view_step]).reshape(views, view_step, 3)
        if np.vecdot(runs, runs[:, :1]).min() < np.cos(_WIDEST_AVERAGE):
            raise ValueError(f"`view_step` {view_step} would average views that are over 4° apart")
        note = "averaged from {} views of {} × {}".format(*shape)
        other = self._with_values(self._values.binned(binning, view_step), note)
        other._bin_geometry((views, columns, rows), binning, view_step)
        other.slice_spacing = binning * self.slice_spacing
        return other

    def _bin_geometry(self, shape: tuple[int, int, int], binning: int, view_step: int) -> None:
        fan, cone = self.rays, self.panel
        angles = block_means(fan.angles, [view_step])
        centre, centre_row = ((place + 0.5) / binning - 0.5 for place in (fan.axis_bin, cone.centre_row))
        self.geometry = replace(fan, angles=angles, bins=shape[1], bin_width=binning * fan.bin_width, centre=centre)
        self.cone = replace(cone, row_height=binning * cone.row_height, centre_row=centre_row)

    def grid(self, size: int | None = None, pixel_size: float | None = None) -> tuple[int, float]:
        """Complete an image grid. What is not given is chosen so that the image covers the field of view."""
        if isinstance(self.geometry, MatrixGeometry):
            if size not in (None, self.geometry.size):
                raise ValueError(f"the scan's matrix fixes the image size at {self.geometry.size}, not {size}")
            return self.geometry.size, 1.0
        spacing, field = self._spacing_and_field()
        usual = self.pixel_size or (field / self.size if self.size else spacing)
        width = self.size * usual if self.size else field
        if self.cone is not None and not self.size:
            width = max(width, self.rays.bins * spacing)
        if pixel_size is not None:
            pixel_size = positive("pixel_size", pixel_size)
        if size is None:
            pixel_size = pixel_size or usual
            size = max(round(min(width / pixel_size, 1e12)), 1)
        if whole_number("size", size, least=1) > MOST_PIXELS:
            raise ValueError(f"an image of {size} pixels a side is beyond the limit of {MOST_PIXELS}")
        return int(size), pixel_size or width / size

    def _space(self, size: int, pixel_size: float) -> odl.DiscretizedSpace:
        square = square_grid(size, pixel_size, self.middle)
        if not self.is_volume:
            return square
        heights = self.heights(pixel_size)
        along = odl.uniform_partition(heights[0] - pixel_size / 2, heights[-1] + pixel_size / 2, len(heights))
        return odl.uniform_discr_frompartition(square.partition.append(along), "float32")

    def operator(
        self,
        size: int | None = None,
        pixel_size: float | None = None,
        impl: Impl = "auto",
        interpolation: Interpolation | Literal["auto"] = "auto",
    ) -> odl.Operator:
        """Return the projector from a square float32 image around `middle` to this scan's sinograms.

        ``impl`` and ``interpolation`` are as in `RadonTransform`. By default, the fastest for this size is taken.
        For a cone beam, it takes a volume of cubes to the array of `projections`.
        """
        size, pixel_size = self.grid(size, pixel_size)
        if isinstance(self.geometry, MatrixGeometry):
            # MATLAB's pixel (row, column) is our [column, size - 1 - row].
            upright = np.arange(size * size).reshape(size, size)[:, ::-1].ravel()
            return MatrixTransform(
                scipy.sparse.csc_array(self.geometry.matrix)[:, upright], (size, size), self.geometry.shape
            )
        space = self._space(size, pixel_size)
        if isinstance(self.geometry, VectorGeometry):
            geometry = self.vectors
        else:
            geometry = self.geometry.to_odl() if self.cone is None else self.cone.to_odl(len(self), self.geometry)
        if interpolation == "auto":
            is_on_cpu = impl == "cpu" or (impl == "auto" and why_no_gpu() is not None)
            interpolation = "fourier" if is_on_cpu and is_fourier_faster(space, self.vectors) else "joseph"
        return RadonTransform(space, geometry, impl, interpolation)


def square_grid(size: int, pixel_size: float, middle: tuple[float, float] = (0.0, 0.0)) -> odl.DiscretizedSpace:
    half = size * pixel_size / 2
    return odl.uniform_discr(np.subtract(middle, half), np.add(middle, half), (size, size), dtype="float32")
