"""Where every ray of a scan runs, as a few vectors for each view. All other geometries are ways to make this one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np
import odl
import scipy.sparse
from numpy.typing import ArrayLike

from ..arrays import Geometry, require_finite
from ..options import one_of, whole_number
from .conversion import fields_of_astra, fields_of_odl, lengths, unit

Hand: TypeAlias = Literal["right", "left"]
HANDS: tuple[Hand, ...] = get_args(Hand)
Views: TypeAlias = slice | Sequence[int] | np.ndarray
_Found = TypeVar("_Found")

PER_VIEW = "centres", "column_steps", "row_steps", "sources", "directions"
_DEGENERATE = 1e-9
"""The least volume that the unit vectors of a view must span."""
_RIGID = 1e-4
"""How far a curved detector's relative pitch, and the cosine between its axes, may vary."""


@dataclass(frozen=True, eq=False)
class VectorGeometry:
    """The rays of any 2-D or 3-D scan. Its data is ``[view, column]`` or ``[view, column, row]``.

    Each array of vectors is ``[view, axis]``. One vector serves all views. Slicing chooses views.

    Attributes
    ----------
    detector_shape : (columns,) or (columns, rows)
    centres : array
        The detector's middle.
    column_steps, row_steps : array
        From one element to the next. On a curved detector, ``column_steps`` is the tangent at the middle.
    sources, directions : array
        The focal spot, or else the direction of parallel rays.
    radius : float, optional
        Bends the detector across its columns, towards the source.
    hand : {"right", "left"}
        Of the real directions that the axes stand for.
    pivot : array, optional
        A point on the axis of rotation and, in 3-D, its direction. By default they are fitted to the views.
    column_places : array, optional
        For a fan with uneven columns: each one's distance from the middle, in steps.

    Examples
    --------
    >>> angles = np.linspace(0, np.pi, 90, endpoint=False)
    >>> across = np.column_stack([np.cos(angles), np.sin(angles)])
    >>> VectorGeometry((64,), centres=(0, 0), column_steps=across, directions=across @ [[0, 1], [-1, 0]]).shape
    (90, 64)
    """

    detector_shape: tuple[int, ...]
    centres: np.ndarray
    column_steps: np.ndarray
    row_steps: np.ndarray | None = None
    sources: np.ndarray | None = None
    directions: np.ndarray | None = None
    radius: float | None = None
    hand: Hand = "right"
    pivot: np.ndarray | None = None
    column_places: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = tuple(whole_number("detector_shape", count, least=1) for count in np.ravel(self.detector_shape))
        vars(self).update(detector_shape=shape)
        one_of("hand", self.hand, HANDS)
        if len(shape) != 1 + (self.row_steps is not None):
            raise ValueError(f"`detector_shape` is (columns, rows) with `row_steps`, else (columns,); got {shape}")
        if (self.sources is None) == (self.directions is None):
            raise ValueError("give either `sources` or, for parallel rays, `directions`")
        given = {name: np.array(vectors, float, ndmin=2) for name, vectors in self._per_view().items()}
        wanted = max(map(len, given.values())), self.ndim
        for name, vectors in given.items():
            if vectors.shape not in (wanted, (1, self.ndim)):
                raise ValueError(f"`{name}` must have shape {wanted}, a vector for each view, got {vectors.shape}")
            require_finite(name, vectors)
            vars(self)[name] = np.broadcast_to(vectors, wanted)
        self._check_detector()

    def _check_detector(self) -> None:
        with np.errstate(invalid="ignore"):
            volumes = np.abs(np.linalg.det(unit(np.stack([*self.steps, self.headings], axis=1))))
        if (bad := np.flatnonzero(~(volumes > _DEGENERATE))).size:
            raise ValueError(f"in view {bad[0]}, the detector has no extent, or the rays run along it")
        if self.column_places is not None and (self.ndim == 3 or self.is_parallel):
            raise ValueError("only a fan beam's detector may have uneven bins; they are not supported for this one")
        if self.radius is None:
            return
        if self.is_parallel or not 0 < abs(self.radius) < np.inf:
            raise ValueError(f"`radius` needs `sources`, and must be finite and not 0, got {self.radius}")
        pitches = lengths(self.column_steps)
        skew = 0 if self.row_steps is None else np.abs(np.vecdot(unit(self.column_steps), unit(self.row_steps))).max()
        if np.ptp(pitches) > _RIGID * pitches[0] or skew > _RIGID:
            raise ValueError("a curved detector needs one pitch in all views, and rows at right angles to its columns")

    def _per_view(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in PER_VIEW if getattr(self, name) is not None}

    @classmethod
    def from_astra(cls, projection_geometry: Mapping[str, Any]) -> "VectorGeometry":
        """Return the rays of a dictionary from ``astra.create_proj_geom``, in 2-D or 3-D.

        ASTRA's 3-D projections are ``[row, view, column]`` and its volumes ``[z, y, x]``, so ours are
        ``projections.transpose(1, 2, 0)`` and ``volume.T``. Its 2-D image is our ``image.T[::-1]``.
        """
        return cls(**fields_of_astra(projection_geometry))

    @classmethod
    def from_odl(cls, geometry: Geometry) -> "VectorGeometry":
        """Return the rays of an ODL geometry. The views of an Euler geometry are flattened."""
        return geometry if isinstance(geometry, cls) else cls(**fields_of_odl(geometry))

    @property
    def ndim(self) -> int:
        return len(self.detector_shape) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the data."""
        return len(self), *self.detector_shape

    @property
    def is_parallel(self) -> bool:
        return self.sources is None

    @property
    def steps(self) -> list[np.ndarray]:
        return [self.column_steps] if self.row_steps is None else [self.column_steps, self.row_steps]

    @property
    def headings(self) -> np.ndarray:
        """The ray to the detector's middle; a unit vector for parallel rays."""
        return self.centres - self.sources if self.directions is None else unit(self.directions)

    @cached_property
    def normals(self) -> np.ndarray:
        """The detector's unit normal at its middle, against the rays."""
        if self.row_steps is None:
            normals = unit(self.column_steps[:, ::-1] * (1, -1))
        else:
            normals = unit(np.cross(self.column_steps, self.row_steps))
        return normals * -np.sign(np.vecdot(normals, self.headings))[:, None]

    @property
    def partition(self) -> odl.RectPartition:
        """The views by their number, and the detector in the length unit."""
        halves = np.multiply(self.detector_shape, [lengths(step).mean() for step in self.steps]) / 2
        return odl.uniform_partition([-0.5, *-halves], [len(self) - 0.5, *halves], self.shape)

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, views: Views) -> "VectorGeometry":
        chosen: dict[str, Any] = {name: vectors[views] for name, vectors in self._per_view().items()}
        if not chosen["centres"].size:
            raise ValueError("no view is chosen")
        return replace(self, **chosen)

    def __repr__(self) -> str:
        beam = "parallel" if self.is_parallel else "flat" if self.radius is None else "curved"
        return f"<VectorGeometry: {len(self)} views of {' × '.join(map(str, self.detector_shape))}, {beam}>"

    def bend(self, columns: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return how far these columns lie from the middle: in column steps, and in length along the normal."""
        places = np.asarray(columns, float) - (self.detector_shape[0] - 1) / 2
        if self.column_places is not None:
            even = np.arange(len(self.column_places)) - (len(self.column_places) - 1) / 2
            places = places + np.interp(places, even, self.column_places - even)
        if self.radius is None:
            return places, np.zeros_like(places)
        angle_per_column = lengths(self.column_steps[0]) / self.radius
        angles = places * angle_per_column
        return np.sin(angles) / angle_per_column, self.radius * (1 - np.cos(angles))

    def points(self, columns: ArrayLike, rows: ArrayLike | None = None) -> np.ndarray:
        """Return places on the detector as ``[view, n, axis]``, by default in its middle row.

        Columns and rows count from 0. They may be fractions, and may lie off the detector.
        """
        return self._from(self.centres, columns, rows)

    def rays(self, columns: ArrayLike, rows: ArrayLike | None = None) -> np.ndarray:
        """As `points`, the vectors from the source to those places. Parallel rays are unit vectors."""
        if self.is_parallel:
            count = np.broadcast(columns, 0 if rows is None else rows).size
            return np.broadcast_to(self.headings[:, None], (len(self), count, self.ndim))
        return self._from(self.headings, columns, rows)

    def _from(self, middles: np.ndarray, columns: ArrayLike, rows: ArrayLike | None) -> np.ndarray:
        factors: list[ArrayLike] = [1.0, *self.bend(np.atleast_1d(columns))]
        vectors = [middles, self.column_steps, self.normals]
        if rows is not None and self.row_steps is not None:
            factors.append(np.asarray(rows) - (self.detector_shape[1] - 1) / 2)
            vectors.append(self.row_steps)
        return np.stack(np.broadcast_arrays(*factors), axis=-1) @ np.stack(vectors, axis=1)

    def matrices(self) -> np.ndarray:
        """Return, for each view of a flat detector, the matrix from ``(x, y[, z], 1)`` to ``depth·(column[, row], 1)``.

        The depth is 0 at the source and 1 at the detector, and always 1 for parallel rays.
        """
        to_first = -sum((count - 1) / 2 * step for count, step in zip(self.detector_shape, self.steps, strict=True))
        origins = self.centres + to_first if self.sources is None else self.sources
        last_axis = self.headings if self.sources is None else self.headings + to_first
        linear = np.linalg.inv(np.stack([*self.steps, last_axis], axis=2))
        if self.is_parallel:
            linear[:, -1] = 0
        matrices = np.concatenate([linear, -linear @ origins[..., None]], axis=2)
        matrices[:, -1, -1] += self.is_parallel
        return matrices

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Return the column, the row in 3-D, and the depth of points, as ``[those, view, n]``. It undoes `points`."""
        if self.radius is None:
            matrices = self.matrices()
            places = np.moveaxis(matrices[..., :-1] @ np.swapaxes(points, -1, -2) + matrices[..., -1:], 1, 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                places[:-1] /= places[-1]
            return places
        # As complex numbers in the arc's plane, with the arc's centre at 0 and its middle at `radius`.
        axes = 1j * unit(self.column_steps) - self.normals
        source = self.radius - np.sum(self.headings * axes, axis=1, keepdims=True)
        rays = points - (self.centres - self.headings)[:, None]
        in_plane = np.sum(rays * axes[:, None], axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            nearest = -(source / in_plane).real
            square = nearest**2 + (self.radius**2 - np.abs(source) ** 2) / np.abs(in_plane) ** 2
            stretch = nearest + np.sign(self.radius) * np.sqrt(square)
        offsets = [np.angle((source + stretch * in_plane) / self.radius) * self.radius / lengths(self.column_steps[0])]
        if self.row_steps is not None:
            per_row = self.row_steps / lengths(self.row_steps)[:, None] ** 2
            offsets.append(np.vecdot(stretch[..., None] * rays - self.headings[:, None], per_row[:, None]))
        indices = [offset + (count - 1) / 2 for offset, count in zip(offsets, self.detector_shape, strict=True)]
        return np.stack([*indices, 1 / stretch])

    def with_detector(self, shape: Sequence[int], first: ArrayLike = 0, pitch: ArrayLike = 1) -> "VectorGeometry":
        """Return another detector on the same surface. Its first element and its pitch count in this one's elements."""
        if self.column_places is not None:
            raise ValueError("a detector with uneven bins cannot be moved, widened or divided anew")
        pitches = np.broadcast_to(pitch, len(shape))
        middle = first + pitches * (np.array(shape) - 1) / 2
        tangents = self.column_steps
        if self.radius is not None:
            along, towards = self.bend(middle[0])
            sine = along * lengths(tangents[0]) / self.radius
            tangents = (1 - towards / self.radius) * tangents + sine * lengths(tangents[0]) * self.normals
        return replace(
            self,
            detector_shape=tuple(shape),
            centres=self.points(*middle)[:, 0],
            column_steps=pitches[0] * tangents,
            row_steps=None if self.row_steps is None else pitches[1] * self.row_steps,
        )

    def _with_columns(self, count: int) -> "VectorGeometry":
        """Return the same detector, divided into another number of columns."""
        columns, *rows = self.detector_shape
        if count == columns:
            return self
        pitches = np.array([columns / count, 1])[: self.ndim - 1]
        return self.with_detector((count, *rows), (pitches - 1) / 2, pitches)

    def _mixed(self, weights: scipy.sparse.sparray) -> "VectorGeometry":
        """Return weighted means of the views, one for each row of ``weights``. The detector keeps its pitch."""
        means: dict[str, Any] = {name: weights @ vectors for name, vectors in self._per_view().items()}
        for name in means.keys() & {"column_steps", "row_steps"}:
            means[name] = unit(means[name]) * (weights @ lengths(getattr(self, name)))[:, None]
        return replace(self, **means)

    def _with_rows(self, count: int, pitch: float, middle: float) -> "VectorGeometry":
        """Return a 2-D scan as a panel whose middle lies at that z. A source stays at z = 0."""
        lifted: dict[str, Any] = {name: np.pad(each, [(0, 0), (0, 1)]) for name, each in self._per_view().items()}
        up = np.array([0, 0, 1.0])
        lifted["centres"] = lifted["centres"] + middle * up
        shape = *self.detector_shape, count
        return replace(self, detector_shape=shape, row_steps=pitch * up, pivot=np.array([0 * up, pitch * up]), **lifted)

    def padded(self, columns: Sequence[int], rows: Sequence[int] = (0, 0)) -> "VectorGeometry":
        """Return the detector with more columns and rows before its first and after its last."""
        pads = np.array([columns, rows])[: self.ndim - 1]
        return self.with_detector(self.detector_shape + pads.sum(axis=1), -pads[:, 0]) if pads.any() else self

    def swapped(self) -> "VectorGeometry":
        """Return a flat panel with its rows as columns."""
        assert self.row_steps is not None and self.radius is None
        shape = self.detector_shape[::-1]
        return replace(self, detector_shape=shape, column_steps=self.row_steps, row_steps=self.column_steps)

    def in_frame(self, frame: np.ndarray) -> "VectorGeometry":
        """Return the vectors' parts along orthogonal unit axes. Two axes of three give the middle row's shadow."""
        turned: dict[str, Any] = {name: vectors @ frame.T for name, vectors in self._per_view().items()}
        if len(frame) < self.ndim:
            turned |= {"detector_shape": self.detector_shape[:1], "row_steps": None}
            if self.radius is not None:
                turned["column_steps"] = unit(turned["column_steps"]) * lengths(self.column_steps[0])
        pivot = None if self.pivot is None else np.atleast_2d(self.pivot)[: len(frame) - 1] @ frame.T
        return replace(self, pivot=pivot, **turned)


def measured_once(measure: Callable[[VectorGeometry], _Found]) -> Callable[[VectorGeometry], _Found]:
    """Keep a function's result with the vectors, which never change."""

    @wraps(measure)
    def kept(vectors: VectorGeometry) -> _Found:
        known = vars(vectors).setdefault("_measured", {})
        if measure.__name__ not in known:
            known[measure.__name__] = measure(vectors)
        return known[measure.__name__]

    return kept
