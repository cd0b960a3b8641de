"""An image's grid as bare numbers, and the spaces that go with it."""

from typing import NamedTuple

import numpy as np
import odl

from ..arrays import Geometry, Space, inner_weights
from ..geometry.conversion import unit
from ..geometry.vectors import VectorGeometry


class Grid(NamedTuple):
    shape: tuple[int, ...]
    sides: np.ndarray
    origin: np.ndarray
    """The middle of the first pixel."""

    @classmethod
    def of(cls, space: Space, oversample: int = 1) -> "Grid":
        sides = np.asarray(space.cell_sides, dtype=float) / oversample
        origin = space.grid.min_pt - sides * (oversample - 1) / 2
        return cls(tuple(count * oversample for count in space.shape), sides, origin)

    def corners(self, margin: float = 0.0) -> np.ndarray:
        """Return the places of the outermost pixels, or of those so many pixels further out."""
        is_last = np.array(list(np.ndindex((2,) * len(self.shape))))
        return self.origin + self.sides * np.where(is_last, np.array(self.shape) - 1 + margin, -margin)

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Return by how many pixels points lie outside the grid and a rim of one pixel, along each axis."""
        shape = np.array(self.shape)
        return np.abs((points - self.origin) / self.sides - (shape - 1) / 2) - (shape / 2 + 1)

    def permuted(self, axes: tuple[int, ...]) -> "Grid":
        return Grid(tuple(self.shape[axis] for axis in axes), self.sides[list(axes)], self.origin[list(axes)])


def checked_vectors(space: Space, geometry: Geometry) -> VectorGeometry:
    """Return a geometry's vectors. What the projectors cannot do is refused by name."""
    vectors = VectorGeometry.from_odl(geometry)
    if not isinstance(space, odl.DiscretizedSpace):
        raise TypeError(f"`space` must be a DiscretizedSpace, as from odl.uniform_discr, got {type(space).__name__}")
    if space.ndim != vectors.ndim or not space.is_uniform:
        name = type(geometry).__name__
        raise ValueError(f"for {name}, `space` must be a uniform {vectors.ndim}-D grid, got {space!r}")
    if space.dtype_identifier not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"`space` must have dtype float32 or float64, or be complex, got {space.dtype_identifier}")
    if vectors.sources is not None and (Grid.of(space).clearance(vectors.sources) <= 0).all(axis=1).any():
        raise ValueError("the source passes through the image; check `src_radius` and the units of the image's extent")
    return vectors


def projection_space(space: Space, geometry: Geometry) -> Space:
    """Return the space that ODL's ``RayTransform`` would choose as its range."""
    partition = geometry.partition
    weighting = None
    if space.is_weighted:
        if not np.isclose(getattr(space.weighting, "const", np.nan), space.cell_volume):
            raise ValueError("`space` is not weighted by its cell volume, so `proj_space` must be given")
        # A lone view may have no angular extent, and ODL refuses a weight of zero.
        weighting = float(np.prod([extent or 1.0 for extent in partition.extent])) / partition.size
    tensors = space.tspace_type(partition.shape, weighting=weighting, dtype=space.dtype, device=space.device)
    of_detector = ["$s$"] if geometry.ndim == 2 else ["$u$", "$v$"]
    of_views = ["$\\varphi$", "$\\vartheta$", "$\\psi$"][: partition.ndim - len(of_detector)]
    return odl.DiscretizedSpace(partition, tensors, axis_labels=of_views + of_detector)


def data_space(shape: tuple[int, ...], like: Space) -> Space:
    """Return a space of another shape in which each entry weighs as much as those of ``like`` do on average."""
    weight = float(np.mean(inner_weights(like)))
    tensors = odl.tensor_space(shape, like.dtype_identifier, impl=like.impl, device=like.device, weighting=weight)
    return odl.DiscretizedSpace(odl.uniform_partition([0] * len(shape), shape, shape), tensors)


def padded_space(space: Space, pads: np.ndarray) -> Space:
    """Return a space with so many more pixels, or fewer, at ``[axis, end]``."""
    shape = tuple((space.shape + pads.sum(axis=1)).tolist())
    if not isinstance(space, odl.DiscretizedSpace):
        return odl.tensor_space(shape, space.dtype_identifier, impl=space.impl, device=space.device)
    before, after = pads.T * space.cell_sides
    options = {"impl": space.impl, "device": space.device}
    return odl.uniform_discr(space.min_pt - before, space.max_pt + after, shape, space.dtype_identifier, **options)


def on_host(space: Space, ndim: int) -> Space:
    """Return a space of NumPy arrays on the first axes of this one's grid."""
    return odl.uniform_discr(space.min_pt[:ndim], space.max_pt[:ndim], space.shape[:ndim], space.dtype_identifier)


def chords(space: Space, vectors: VectorGeometry, columns: np.ndarray) -> np.ndarray:
    """Return how far some of each view's rays run within a space's box."""
    points = vectors.points(columns)
    rays = unit(vectors.rays(columns)) + 1e-30
    near, far = np.sort([(corner - points) / rays for corner in (space.min_pt, space.max_pt)], axis=0)
    return np.maximum(far.min(axis=2) - near.max(axis=2), 0)
