"""Projection and its inverse on bare arrays, as every method here needs them."""

import math
from functools import cached_property

import numpy as np
import odl
import scipy.ndimage

from ..arrays import Space, block_means, inner_weights, to_numpy
from ..geometry.orbit import Orbit, upright_orbit
from ..operators import Projector, RadonTransform, as_projector
from ..operators.fbp import Filter, FilteredInverse, inverse_if_any
from ..operators.gradient import cell_sides
from ..operators.grid import data_space
from ..operators.kernels.filters import smoothed
from ..operators.linear import as_native
from ..reconstruction.inverse import least_squares_image
from ..reconstruction.truncation import continued_and_inverted
from ..scan import ScanGeometry

_GRAZING = 0.05
"""In pixels: the least path that counts as passing through."""
_COARSE_SIDE = 128
_LEVEL_ROWS = 4
_ENOUGH_VIEWS = 120
_WIDEST_VIEW_STEP = 6
"""A helix sees each voxel in only a few of its views."""


class Scanner:
    """A projector on NumPy arrays. Every ray weighs the same in its range, as `DriftingFit` needs."""

    def __init__(
        self,
        radon: odl.Operator,
        backdrop: np.ndarray | None = None,
        explained: np.ndarray | bool = True,
        has_open_views: bool = False,
    ) -> None:
        """All but ``radon`` are those of a `Field`."""
        self._has_open_views = has_open_views
        self._explained = explained
        self._backdrop = backdrop
        self.radon = as_projector(radon).quickest()
        if not isinstance(inner_weights(self.radon.range), float):
            self.radon = self.radon.with_range(data_space(self.radon.range.shape, self.radon.range))
        self.pixel = math.prod(cell_sides(radon.domain)[:2]) ** 0.5
        self.rays = self.radon.range
        self._boxes: dict[bytes, Projector] = {}

    @cached_property
    def rays_per_pixel(self) -> float:
        """How many rays of a view lie side by side in one pixel."""
        orbit = upright_orbit(self.radon.vectors)
        if orbit is None:
            return self.rays.shape[1] / max(self.radon.domain.shape[:2])
        return self.pixel / float(np.abs(np.diff(orbit.edges())).mean())

    @cached_property
    def _one_pixel(self) -> float:
        """What a ray gets from crossing one pixel of value 1."""
        if self.radon.vectors is not None:
            return self.radon.gain * self.pixel
        return float(self.project(np.ones(self.radon.domain.shape)).max()) / math.hypot(*self.radon.domain.shape[:2])

    def well_seen(self) -> np.ndarray:
        """Return the pixels whose values FBP gets right. A volume's rims lie outside the cone in some views."""
        space = self.radon.domain
        return np.ones((1,) * space.ndim, bool) if self.radon.orbit is None else self.radon.orbit.always_seen(space)

    def project(self, image: np.ndarray) -> np.ndarray:
        return to_numpy(self.radon(as_native(image, self.radon.domain)))

    def mean_over_rays(self, values: np.ndarray) -> np.ndarray:
        """Return, for each pixel, the mean value of the rays through it. Some of the views are enough for that."""
        views, radon = self._some_views
        total = to_numpy(radon.adjoint(values[views].astype(radon.range.dtype_identifier)))
        most, shares = self._rays_through
        total /= most
        return np.divide(total, shares, out=total, where=shares > 0)

    @cached_property
    def _rays_through(self) -> tuple[float, np.ndarray]:
        """The most that `_some_views` have in a pixel, and each pixel's share of that, in half precision."""
        radon = self._some_views[1]
        counts = to_numpy(radon.adjoint(radon.range.one()))
        most = float(counts.max()) or 1.0
        return most, (counts / most).astype(np.float16)

    @cached_property
    def _some_views(self) -> tuple[slice, Projector]:
        step = min(max(self.rays.shape[0] // _ENOUGH_VIEWS, 1), _WIDEST_VIEW_STEP)
        views = slice(None, None, step)
        try:
            return views, self.radon.for_views(views)
        except ValueError:
            return slice(None), self.radon

    @cached_property
    def filtered_inverse(self) -> FilteredInverse | None:
        return inverse_if_any(self.radon)

    def invert(self, sinogram: np.ndarray, filter: Filter = "ram-lak") -> np.ndarray:
        if self.filtered_inverse is None:
            return least_squares_image(self.radon, sinogram, filter, self._explained)
        return to_numpy(self.filtered_inverse.with_filter(filter)(sinogram))

    def image_of(self, sinogram: np.ndarray, filter: Filter = "ram-lak") -> np.ndarray:
        """As `invert`, for the rays of the whole object."""
        if self._has_open_views and self.filtered_inverse is not None:
            return to_numpy(continued_and_inverted(self.radon, sinogram, filter))
        if self._backdrop is None:
            return self.invert(sinogram, filter)
        return self._backdrop + self.invert(sinogram - self.project(self._backdrop), filter)

    def within(self, box: tuple[slice, ...]) -> Projector:
        """Return the projector for a box of pixels. The last few are kept, since a fan's is slow to set up."""
        pads = np.array([(-side.start, side.stop - n) for side, n in zip(box, self.radon.domain.shape, strict=True)])
        if (key := pads.tobytes()) not in self._boxes:
            self._boxes = dict(list(self._boxes.items())[-1:]) | {key: self.radon.on_grid(pads)}
        return self._boxes[key]

    def trace_of(self, mask: np.ndarray) -> np.ndarray:
        """Return the rays that pass through the marked pixels, by forward projection."""
        if not mask.any():
            return np.zeros(self.rays.shape, bool)
        window = Window(self, mask)
        return window.project(mask[window.box]) > _GRAZING * self._one_pixel


def parallel_scanner(space: Space, views_per_pixel: float) -> Scanner:
    """Return half a turn of parallel rays that cover the image."""
    views = math.ceil(max(space.shape) * views_per_pixel)
    side = float(min(space.cell_sides))
    bins = 2 * math.ceil(np.hypot(*space.domain.extent) / 2 / side) + 4
    angles = (np.arange(views) + 0.5) * np.pi / views
    return Scanner(RadonTransform(space, ScanGeometry(angles, bins, side).to_odl()))


class Coarse:
    """A scanner's scan at about `_COARSE_SIDE` pixels a side, which is enough to judge what is smooth."""

    def __init__(self, space: Space, orbit: Orbit) -> None:
        views, bins = orbit.plane.shape
        view_step = max(views // (2 * _COARSE_SIDE), 1)
        bin_step = max(round(bins / (1.5 * _COARSE_SIDE)), 1)
        self._steps = view_step, bin_step
        fewer = orbit.plane[view_step // 2 : views // view_step * view_step : view_step]
        shape = [max(round(n / max(max(space.shape[:2]) / _COARSE_SIDE, 1)), 2) for n in space.shape[:2]]
        grid = odl.uniform_discr(space.min_pt[:2], space.max_pt[:2], shape, space.dtype_identifier)
        coarse = fewer.with_detector([bins // bin_step], (bin_step - 1) / 2, bin_step)
        self._scanner = Scanner(RadonTransform(grid, coarse, "cpu"))
        self._rows = None
        if space.ndim == 3:
            low, high = orbit.row_heights(1)[:, 0]
            self._rows = np.argsort(high - low, kind="stable")[:_LEVEL_ROWS]

    def rays(self, sinogram: np.ndarray) -> np.ndarray:
        """Return means over neighbouring views and bins, and over the rows of a panel that are most nearly level."""
        sinogram = sinogram if self._rows is None else sinogram[..., self._rows].mean(axis=2)
        return block_means(sinogram, self._steps).astype(np.float32, copy=False)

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
        return to_numpy(self._radon(image))

    def back_project(self, sinogram: np.ndarray) -> np.ndarray:
        return to_numpy(self._radon.adjoint(sinogram))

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
    box = box_around(mask, int(radius))
    grown = np.zeros(mask.shape, bool)
    offsets = np.indices((2 * int(radius) + 1,) * mask.ndim) - int(radius)
    grown[box] = scipy.ndimage.binary_dilation(mask[box], np.sum(offsets**2, axis=0) <= radius**2)
    return grown
