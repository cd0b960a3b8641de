"""Filtered back-projection for parallel, fan and cone beams, helices and laminography."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Literal, Self, TypeAlias

import numpy as np
import odl
import scipy.fft

from ..arrays import Element, Tensor, is_tensor, require_finite, to_numpy, writing
from ..geometry.coverage import TURN, view_weights
from ..geometry.orbit import orbit_of
from ..geometry.order import Order
from ..geometry.unmeasured import guessed_slices, what_fbp_lacks
from ..options import one_of, positive
from .grid import Grid, checked_vectors
from .inversion.feldkamp import Feldkamp
from .inversion.helix import Helix
from .inversion.plane import Inversion, Plane
from .kernels.threads import get_num_threads
from .linear import LinearOperator

Filter: TypeAlias = Literal["ram-lak", "shepp-logan", "cosine", "hamming", "hann"]
# Each window is a function of the frequency, as a share of the cut-off.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_LIMITED_ANGLE = np.radians(135)
"""So short an arc is meant to be incomplete, as in tomosynthesis."""


def ramp_response(length: int, angle_per_column: float = 0.0) -> np.ndarray:
    """Return the real FFT of the ramp filter for unit bins, which may lie on an arc."""
    distances = np.abs(scipy.fft.fftfreq(length, 1 / length)).round()
    ramp = np.where(distances % 2 == 1, -1 / (np.pi * np.maximum(distances, 1)) ** 2, (distances == 0) / 4)
    on_an_arc = np.sinc(np.minimum(distances * angle_per_column / np.pi, 0.9)) ** 2
    return scipy.fft.rfft(ramp / on_an_arc).real


class FilteredInverse(LinearOperator):
    """`FilteredBackProjection` without its warning, for work that needs a rough image or judges the coverage itself."""

    def __init__(self, radon: odl.Operator, filter: Filter = "ram-lak", cutoff: float = 1.0) -> None:
        geometry = getattr(radon, "vectors", getattr(radon, "geometry", None))
        if not isinstance(radon, odl.Operator) or not (hasattr(radon, "geometry") or hasattr(radon, "vectors")):
            raise TypeError(f"filtered back-projection needs an operator with a geometry, got {type(radon).__name__}")
        if geometry is None:
            raise ValueError("filtered back-projection needs angles and a detector, but the operator has no geometry")
        space = radon.domain
        vectors = checked_vectors(space, geometry)
        if vectors.column_places is not None:
            raise ValueError("filtered back-projection needs evenly spaced bins")
        if not space.is_real:
            raise ValueError("filtered back-projection needs a real space; apply it to each part")
        self._order = Order.of(vectors)
        if (orbit := orbit_of(self._order.geometry(vectors))) is None:
            raise ValueError("filtered back-projection needs views on a circle or a helix; `method` tv takes any")
        if orbit.climbs and not orbit.feed:
            raise ValueError(
                "filtered back-projection needs a circle or a helix, and has no formula for a source that moves along "
                "the axis in another way, as between several circles; `method` tv takes any trajectory"
            )
        super().__init__(radon.range, space)
        self._shape = vectors.shape
        self._orbit = orbit
        kind = Plane if space.ndim == 2 else Helix if orbit.feed else Feldkamp
        self._steps: Inversion = kind(Grid.of(space), self._orbit, space.dtype_identifier)

        self._length = scipy.fft.next_fast_len(2 * (self._steps.columns + self._steps.extra_columns), real=True)
        gain = radon.gain if hasattr(radon, "vectors") else 1.0
        self._ramp = ramp_response(self._length, self._steps.angle_per_column) / gain
        self._response = self._windowed(filter, cutoff)

    def _windowed(self, filter: str, cutoff: float) -> np.ndarray:
        if positive("cutoff", cutoff) > 1:
            raise ValueError(f"`cutoff` must be at most 1, got {cutoff}")
        window = WINDOWS[one_of("filter", filter, WINDOWS)]
        shares = 2 * scipy.fft.rfftfreq(self._length) / cutoff
        return (self._ramp * window(shares) * (shares <= 1)).astype(self.range.dtype_identifier)

    def with_filter(self, filter: Filter, cutoff: float = 1.0) -> Self:
        """Return the operator with another filter, without setting up its geometry again."""
        other = object.__new__(type(self))
        other.__setstate__({**vars(self), "_response": self._windowed(filter, cutoff)})
        return other

    def _filtered(self, views: np.ndarray) -> np.ndarray:
        bins = views.shape[1]
        extra = self._steps.extra_columns
        workers = get_num_threads()
        padded = np.zeros((len(views), self._length, *views.shape[2:]), views.dtype)
        padded[:, extra : extra + bins] = views
        spectrum = scipy.fft.rfft(padded, axis=1, workers=workers)
        spectrum *= self._response.reshape(-1, *[1] * (views.ndim - 2))
        return np.ascontiguousarray(scipy.fft.irfft(spectrum, self._length, 1, workers=workers)[:, : bins + 2 * extra])

    def _in_order(self, sinogram: Tensor) -> Tensor:
        return self._order.arranged(sinogram.reshape(self._shape))

    def _matrix_times(self, x: Tensor) -> Tensor:
        import torch

        from .inversion import helix_on_device, on_device

        extra = self._steps.extra_columns
        ramp = partial(on_device.filtered, response=self._response, length=self._length, extra=extra)
        with torch.autocast(x.device.type, enabled=False):
            if isinstance(self._steps, Helix):
                return helix_on_device.invert_helix(self._steps, self._in_order(x), ramp)
            return on_device.invert(self._in_order(x), Grid.of(self.range), self._orbit, ramp, extra)

    def _transpose_times(self, y: Tensor) -> Tensor:
        from .inversion.on_device import transposed

        return transposed(self._matrix_times, self.domain.shape, y)

    def _call(self, x: Element, out: Element) -> None:
        if is_tensor(x.data):
            if not x.data.isfinite().all():
                require_finite("sinogram", to_numpy(x))
            out.data[...] = self._matrix_times(x.data)
            return
        sinogram = to_numpy(x)
        require_finite("sinogram", sinogram)
        with writing(out) as image:
            self._steps.invert(self._in_order(sinogram), self._filtered, image)

    @property
    def adjoint(self) -> odl.Operator:
        raise odl.OpNotImplementedError("FilteredBackProjection has no adjoint")


class FilteredBackProjection(FilteredInverse):
    """An approximate inverse of a ray transform, in the image's own units.

    Each view counts for the angle it covers, so half turns, full turns and uneven angles all come out at the right
    scale. Fan-beam scans of less than a full turn get short-scan weights, and an offset detector gets
    weights that blend the two sides of a full turn. On a circular cone beam and in laminography this is FDK, and on a
    helix it is weighted FBP. Other trajectories have no filtered inverse, and are refused. On NumPy arrays, the first
    call warns if an arc of 135° or more leaves lines through the object unmeasured, or if the object reaches into
    slices that only some sides see.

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

    _is_judged = False

    def _call(self, x: Element, out: Element) -> None:
        super()._call(x, out)
        if self._is_judged or is_tensor(x.data):
            return
        self._is_judged = bool(x.data.any())
        if view_weights(self._orbit.angles, TURN).sum() < _LIMITED_ANGLE:
            return
        if lack := what_fbp_lacks(self._orbit, self._in_order(x.data)):
            problem = f"the image may be wrong, as {lack}, which FBP needs"
            warnings.warn(f"{problem}; `reconstruct` does without", stacklevel=2)
        elif guessed := guessed_slices(self._orbit.vectors, self.range, out.data):
            warnings.warn(f"the image may be wrong, as {guessed}", stacklevel=2)


def inverse_if_any(radon: odl.Operator, filter: Filter = "ram-lak") -> FilteredInverse | None:
    """Return ``None`` for a scan that FBP has no formula for."""
    try:
        return FilteredInverse(radon, filter)
    except ValueError:
        return None
