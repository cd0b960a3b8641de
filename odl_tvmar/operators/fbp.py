"""Filtered back-projection for parallel, fan and cone beams."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import odl
import scipy.fft
from odl.applications import tomo

from ..arrays import Element, Geometry, require_finite, to_numpy, writing
from ..options import one_of, positive
from .feldkamp import Feldkamp
from .geometry import bare_views, check_supported, flat_fan_table
from .kernels.fan import FanProjector
from .kernels.flat_fan import FlatFanBackProjector
from .kernels.fourier import FOURIER_FROM, FourierProjector
from .kernels.pixel import PixelProjector
from .kernels.threads import get_num_threads
from .kernels.views import FanViews, ParallelViews
from .linear import LinearOperator
from .redundancy import fan_weights, parallel_weights

Filter: TypeAlias = Literal["ram-lak", "shepp-logan", "cosine", "hamming", "hann"]
# Each window is a function of the frequency, as a share of the cut-off.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


class FilteredBackProjection(LinearOperator):
    """An approximate inverse of a ray transform, in the image's own units.

    Each view counts for the angle it covers, so half turns, full turns and uneven angles all come out at the right
    scale. Fan-beam scans of less than a full turn get short-scan weights, and an offset detector gets
    weights that blend the two sides of a full turn. On a circular cone beam, this is FDK.

    Parameters
    ----------
    radon : RadonTransform or RayTransform
        Only its spaces and geometry are used.
    filter : {"ram-lak", "shepp-logan", "cosine", "hamming", "hann"}
        From the sharpest to the smoothest.
    cutoff : float
        The highest frequency kept, as a share of the detector's Nyquist frequency.

    Examples
    --------
    >>> from odl_tvmar import RadonTransform
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (64, 64))
    >>> radon = RadonTransform(space, odl.applications.tomo.parallel_beam_geometry(space))
    >>> disc = space.element(lambda x: 3.0 * (x[0] ** 2 + x[1] ** 2 < 0.5))
    >>> round(float(FilteredBackProjection(radon)(radon(disc)).data[28:36, 28:36].mean()), 1)
    3.0
    """

    def __init__(self, radon: odl.Operator, filter: Filter = "ram-lak", cutoff: float = 1.0) -> None:
        if not hasattr(radon, "geometry"):
            raise TypeError(f"filtered back-projection needs an operator with a geometry, got {type(radon).__name__}")
        space, geometry = radon.domain, radon.geometry
        check_supported(space, geometry)
        if not geometry.det_partition.is_uniform:
            raise ValueError("filtered back-projection needs evenly spaced bins")
        if not space.is_real:
            raise ValueError("filtered back-projection needs a real space; apply it to each part")
        super().__init__(radon.range, space)
        # The filtered views reach past the detector. Keeping those tails keeps the image's corners at zero.
        self._cone = Feldkamp(space, geometry) if space.ndim == 3 else None
        if self._cone is None:
            bins, step = radon.range.shape[1], self._set_up_plane(geometry)
        else:
            bins, step, self._extra_bins = self._cone.bins, 0.0, self._cone.extra_bins
        self._length = scipy.fft.next_fast_len(2 * (bins + self._extra_bins), real=True)
        distances = np.abs(scipy.fft.fftfreq(self._length, 1 / self._length)).round()
        ramp = np.where(distances % 2 == 1, -1 / (np.pi * np.maximum(distances, 1)) ** 2, (distances == 0) / 4)
        self._ramp = scipy.fft.rfft(ramp / np.sinc(np.minimum(distances * step / np.pi, 0.9)) ** 2).real
        self._response = self._windowed(filter, cutoff)

    def _set_up_plane(self, geometry: Geometry) -> float:
        """Prepare the weights and the back-projection of a 2-D scan. Return a bin's angle on a curved detector."""
        space, dtype = self.range, self.range.dtype_identifier
        self._back: Callable[[np.ndarray, np.ndarray], None]
        if isinstance(geometry, tomo.FanBeamGeometry) and geometry.det_curvature_radius is None:
            (table, areas), bins = flat_fan_table(space, geometry), geometry.det_partition.size
            if (flat := FlatFanBackProjector(table, space.shape, dtype)).is_clear:
                self._extra_bins = math.ceil(np.clip(max(-flat.places.min(), flat.places.max() - bins) + 2, 0, bins))
                self._weights = (fan_weights(geometry) / areas[:, None]).astype(dtype)
                self._back = partial(flat.back, -self._extra_bins)
                return 0.0
        self._extra_bins = _bins_to_corners(bare_views(space, geometry))
        wide = bare_views(space, geometry, extra_bins=self._extra_bins)
        if isinstance(wide, ParallelViews):
            self._weights = (parallel_weights(geometry) / space.cell_volume).astype(dtype)
            is_large = min(space.shape) >= FOURIER_FROM
            self._back = (FourierProjector(wide, dtype, per_bin=True) if is_large else PixelProjector(wide, dtype)).back
            return 0.0
        self._weights = (fan_weights(geometry) / space.cell_volume).astype(dtype)
        self._back = partial(FanProjector(wide, dtype).back, per_distance=True)
        return 0.0 if geometry.det_curvature_radius is None else _fan_angle_per_bin(wide)

    def _windowed(self, filter: str, cutoff: float) -> np.ndarray:
        if positive("cutoff", cutoff) > 1:
            raise ValueError(f"`cutoff` must be at most 1, got {cutoff}")
        window, shares = WINDOWS[one_of("filter", filter, WINDOWS)], 2 * scipy.fft.rfftfreq(self._length) / cutoff
        return (self._ramp * window(shares) * (shares <= 1)).astype(self.range.dtype_identifier)

    def with_filter(self, filter: Filter, cutoff: float = 1.0) -> "FilteredBackProjection":
        """Return the operator with another filter, without setting up its geometry again."""
        other = object.__new__(type(self))
        other.__dict__.update(vars(self), _response=self._windowed(filter, cutoff))
        return other

    def _filtered(self, views: np.ndarray) -> np.ndarray:
        bins, extra, workers = views.shape[1], self._extra_bins, get_num_threads()
        padded = np.zeros((len(views), self._length, *views.shape[2:]), views.dtype)
        padded[:, extra : extra + bins] = views
        spectrum = scipy.fft.rfft(padded, axis=1, workers=workers)
        spectrum *= self._response.reshape(-1, *[1] * (views.ndim - 2))
        return np.ascontiguousarray(scipy.fft.irfft(spectrum, self._length, 1, workers=workers)[:, : bins + 2 * extra])

    def _call(self, x: Element, out: Element) -> None:
        sinogram = to_numpy(x)
        require_finite("sinogram", sinogram)
        with writing(out) as image:
            if self._cone is None:
                self._back(self._filtered(sinogram * self._weights), image)
            else:
                self._cone.invert(sinogram, self._filtered, image)

    @property
    def adjoint(self) -> odl.Operator:
        raise odl.OpNotImplementedError("FilteredBackProjection has no adjoint")


def _signed_angles(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return np.arctan2(start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0], np.sum(start * end, axis=-1))


def _fan_angle_per_bin(views: FanViews) -> float:
    edges = views.edges[0] * views.cell_sides
    return float(np.abs(_signed_angles(edges[:-1], edges[1:])).mean())


def _bins_to_corners(views: ParallelViews | FanViews) -> int:
    """Return how many bins the detector lacks, at either end, to see the whole image; at most its own width."""
    bins = views.sinogram_shape[1]
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * (np.array(views.shape) - 1)
    if isinstance(views, ParallelViews):
        places = views.origin[:, None] + views.steps @ corners.T
        return min(bins, math.ceil(max(-places.min(), places.max() - bins, 0) + 1))
    step, middle = _fan_angle_per_bin(views), views.edges[:, bins // 2, None] * views.cell_sides
    widest = np.abs(_signed_angles(middle, (corners - views.sources[:, None]) * views.cell_sides)).max()
    # The factor allows for flat detectors, whose outer bins cover less angle.
    lacking = 1.5 * (widest / step - bins / 2) + 2
    return int(np.clip(min(lacking, np.pi / 3 / step - bins / 2), 0, bins))
