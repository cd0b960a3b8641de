"""Projection and its inverse on bare arrays, as every method here needs them."""

import math
from functools import cached_property

import numpy as np
import odl
import scipy.ndimage

from ..arrays import Space, inner_weights, to_numpy
from ..operators import FilteredBackProjection, RadonTransform
from ..operators.fbp import Filter
from ..operators.geometry import resampled
from ..operators.kernels.filters import smoothed
from ..operators.linear import as_native
from ..operators.panels import in_plane, plane_of
from ..operators.radon import impl_of, quickest
from ..operators.redundancy import field_of_view, ray_offsets
from ..scan import ScanGeometry

_GRAZING = 0.05
"""In pixels: the least path that counts as passing through."""
_COARSE_SIDE, _LEVEL_ROWS = 128, 4


def _evenly_weighted(radon: odl.Operator) -> odl.Operator:
    """Return the operator with a range in which every ray weighs the same, as `DriftingFit` needs."""
    weights = inner_weights(radon.range)
    if isinstance(weights, float):
        return radon
    tensors = odl.rn(radon.range.shape, radon.range.dtype, weighting=float(weights.mean()))
    even = odl.DiscretizedSpace(odl.uniform_partition([0] * tensors.ndim, tensors.shape, tensors.shape), tensors)
    interpolation = getattr(radon, "interpolation", "joseph")
    return RadonTransform(radon.domain, radon.geometry, impl_of(radon), interpolation, proj_space=even)


class Scanner:
    """A ray transform with a geometry, on NumPy arrays."""

    def __init__(self, radon: odl.Operator) -> None:
        self.radon, self.pixel = (
            _evenly_weighted(quickest(radon)),
            math.prod(radon.domain.cell_sides[:2].tolist()) ** 0.5,
        )
        self.rays = self.radon.range
        self.impl = impl_of(radon)
        self._boxes: dict[tuple[int, ...], RadonTransform] = {}

    @cached_property
    def ray_spacing(self) -> float:
        """The mean distance between neighbouring rays, at the axis."""
        geometry = in_plane(self.radon.geometry)
        return float(np.abs(np.diff(ray_offsets(geometry, geometry.det_partition.cell_boundary_vecs[0]))).mean())

    def well_seen(self) -> np.ndarray:
        """Return the pixels whose values FBP gets right. A volume's rims lie outside the cone in some views."""
        space, geometry = self.radon.domain, self.radon.geometry
        if space.ndim == 2 or not hasattr(geometry, "src_radius"):
            return np.ones((1,) * space.ndim, bool)
        x, y, z = (axis - middle for axis, middle in zip(space.meshgrid, geometry.translation, strict=True))
        nearest = (geometry.src_radius - np.hypot(x, y)) / (geometry.src_radius + geometry.det_radius)
        panel, z = geometry.det_partition, z - geometry.offset_along_axis
        return field_of_view(space, geometry) & (z >= nearest * panel.min_pt[1]) & (z <= nearest * panel.max_pt[1])

    def project(self, image: np.ndarray) -> np.ndarray:
        return to_numpy(self.radon(as_native(image, self.radon.domain)))

    @cached_property
    def _inverse(self) -> FilteredBackProjection:
        return FilteredBackProjection(self.radon)

    def invert(self, sinogram: np.ndarray, filter: Filter = "ram-lak") -> np.ndarray:
        return to_numpy(self._inverse.with_filter(filter)(sinogram))

    def within(self, box: tuple[slice, ...]) -> RadonTransform:
        """Return the projector for a box of pixels. The last few are kept, since a fan's is slow to set up."""
        space, (low, high) = self.radon.domain, np.array([(side.start, side.stop) for side in box]).T
        if (key := (*low, *high)) not in self._boxes:
            corners = (space.min_pt + index * space.cell_sides for index in (low, high))
            grid = odl.uniform_discr(*corners, high - low, space.dtype)
            radon = RadonTransform(grid, self.radon.geometry, self.impl)
            self._boxes = dict(list(self._boxes.items())[-1:]) | {key: radon}
        return self._boxes[key]

    def trace_of(self, mask: np.ndarray) -> np.ndarray:
        """Return the rays that pass through the marked pixels, by forward projection."""
        if not mask.any():
            return np.zeros(self.rays.shape, bool)
        window = Window(self, mask)
        return window.project(mask[window.box]) > _GRAZING * self.pixel


def parallel_scanner(space: Space, views_per_pixel: float) -> Scanner:
    """Return half a turn of parallel rays that cover the image."""
    views = math.ceil(max(space.shape) * views_per_pixel)
    side = float(min(space.cell_sides))
    bins = 2 * math.ceil(np.hypot(*space.domain.extent) / 2 / side) + 4
    angles = (np.arange(views) + 0.5) * np.pi / views
    return Scanner(RadonTransform(space, ScanGeometry(angles, bins, side).to_odl()))


class Coarse:
    """A scanner's scan at about `_COARSE_SIDE` pixels a side, which is enough to judge what is smooth."""

    def __init__(self, scanner: Scanner) -> None:
        space, geometry = plane_of(scanner.radon.domain), in_plane(scanner.radon.geometry)
        (views, bins), edges = scanner.rays.shape[:2], geometry.det_partition.cell_boundary_vecs[0]
        self._steps = max(views // (2 * _COARSE_SIDE), 1), max(round(bins / (1.5 * _COARSE_SIDE)), 1)
        self._shape = views // self._steps[0], bins // self._steps[1]
        angles = geometry.angles[: self._shape[0] * self._steps[0]].reshape(self._shape[0], -1).mean(axis=1)
        detector = odl.uniform_partition(edges[0], edges[self._shape[1] * self._steps[1]], self._shape[1])
        shape = [max(round(n / max(max(space.shape) / _COARSE_SIDE, 1)), 2) for n in space.shape]
        grid = odl.uniform_discr(space.min_pt, space.max_pt, shape, space.dtype)
        coarse = resampled(geometry, odl.nonuniform_partition(angles), detector)
        self._scanner = Scanner(RadonTransform(grid, coarse, scanner.impl))
        self._rows = None
        if scanner.rays.ndim == 3:
            nearest = np.argsort(np.abs(scanner.radon.geometry.det_partition.coord_vectors[1]))
            self._rows = nearest[:_LEVEL_ROWS]

    def rays(self, sinogram: np.ndarray) -> np.ndarray:
        """Return means over neighbouring views and bins, and over the rows of a panel that are most nearly level."""
        sinogram = sinogram if self._rows is None else sinogram[..., self._rows].mean(axis=2)
        (views, bins), (view_step, bin_step) = self._shape, self._steps
        blocks = sinogram[: views * view_step, : bins * bin_step].reshape(views, view_step, bins, bin_step)
        return blocks.mean(axis=(1, 3), dtype=np.float32)

    def inconsistent(self, sinogram: np.ndarray, measured: np.ndarray | float = 1.0, rounds: int = 2) -> np.ndarray:
        """Return the smooth part of a coarse sinogram that is the projection of no image.

        The second round takes out what the first one's blur left of the image. Rays that are not ``measured`` follow
        the image from then on, so each further round leaves less of their errors.
        """
        left = smoothed(sinogram, 1.0)
        for _ in range(rounds):
            left = (left - self._scanner.project(self._scanner.invert(left))) * measured
        return smoothed(left, 1.0)


class Window:
    """A scanner's projector for the box around some pixels, which costs as much less as the box is smaller."""

    def __init__(self, scanner: Scanner, mask: np.ndarray) -> None:
        self.box = box_around(mask, 0)
        self._radon = scanner.within(self.box)

    def project(self, image: np.ndarray) -> np.ndarray:
        return self._radon(image).data

    def back_project(self, sinogram: np.ndarray) -> np.ndarray:
        return self._radon.adjoint(sinogram).data

    def share_of(self, rays: np.ndarray) -> np.ndarray:
        """Return, for each pixel, the share of its rays that are marked."""
        return self.back_project(rays) / self._all_rays

    @cached_property
    def _all_rays(self) -> np.ndarray:
        return np.maximum(self.back_project(np.ones(self._radon.range.shape)), 1e-30)


def box_around(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    """Return the smallest box that holds the marked pixels and a margin; an empty mask gets its first corner."""
    spans = [np.flatnonzero(mask.any(axis=tuple(np.delete(range(mask.ndim), axis)))) for axis in range(mask.ndim)]
    return tuple(slice(max(s[0] - margin, 0), s[-1] + margin + 1) if s.size else slice(0, 1) for s in spans)


def dilate(mask: np.ndarray, radius: float) -> np.ndarray:
    """Add the pixels within ``radius`` of the mask."""
    box, grown = box_around(mask, int(radius)), np.zeros(mask.shape, bool)
    offsets = np.indices((2 * int(radius) + 1,) * mask.ndim) - int(radius)
    grown[box] = scipy.ndimage.binary_dilation(mask[box], np.sum(offsets**2, axis=0) <= radius**2)
    return grown
