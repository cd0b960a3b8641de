"""The images that can be left of metal's streaks, as a linear map. Lengths are in pixels."""

import functools

import numpy as np
import odl
import scipy.fft

from ...operators.fbp import ramp_response
from ...operators.kernels.filters import smoothed
from ..scanner import parallel_scanner

_FINE_WIDTHS = 0.85, 1.7
"""In views and bins: how far the error on the trace is correlated."""
_BROAD_WIDTH, _BROAD_POWER = 4.4, 1.25
"""The same for its broad part, without which the fit takes long to find a glow; and that part's relative power."""
_FILLING_WIDTH, _FILLING_POWER = 2.1, 0.002
"""The same for the error of what was filled into clipped pixels."""


class _Inverse:
    """Parallel FBP on a grid of unit pixels, with its transpose."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        half = np.array(shape) / 2
        self.scanner = parallel_scanner(odl.uniform_discr(-half, half, shape, dtype="float32"), 1.0)
        views, self._bins = self.scanner.rays.shape
        self._length = scipy.fft.next_fast_len(3 * self._bins // 2, real=True)
        self._ramp = (ramp_response(self._length) * np.pi / views).astype(np.float32)

    def _filtered(self, sinogram: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.rfft(sinogram, self._length) * self._ramp
        return np.ascontiguousarray(scipy.fft.irfft(spectrum, self._length)[:, : self._bins])

    def apply(self, sinogram: np.ndarray) -> np.ndarray:
        return self.scanner.radon.adjoint(self._filtered(sinogram)).data

    def transpose(self, image: np.ndarray) -> np.ndarray:
        return self._filtered(self.scanner.project(image))


_inverse_for = functools.lru_cache(maxsize=2)(_Inverse)


class Streaks:
    """Maps ``(e, c)`` to ``FBP(path · e) + clipped · c``, where ``path`` is that through the metal.

    The second term holds what clipping did. A band that was cut off at black lacks part of its streak, which becomes a
    bright bridge once the streak is taken out.
    """

    def __init__(self, metal: np.ndarray, clipped: np.ndarray) -> None:
        self._inverse = _inverse_for(metal.shape)
        paths = self._inverse.scanner.project(smoothed(metal, 0.5))
        self._depth = paths / paths.max()
        self._clipped = clipped if clipped.any() else None
        self.size = paths.size + (0 if self._clipped is None else clipped.size)

    def _parts(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        on_trace = errors[: self._depth.size].reshape(self._depth.shape)
        return on_trace, None if self._clipped is None else errors[self._depth.size :].reshape(self._clipped.shape)

    def apply(self, errors: np.ndarray) -> np.ndarray:
        on_trace, in_image = self._parts(errors)
        image = self._inverse.apply(self._depth * on_trace)
        return image if in_image is None else image + self._clipped * in_image

    def transpose(self, image: np.ndarray) -> np.ndarray:
        on_trace = self._depth * self._inverse.transpose(image)
        return on_trace.ravel() if self._clipped is None else np.append(on_trace, self._clipped * image)

    def covariance_times(self, errors: np.ndarray) -> np.ndarray:
        """As a preconditioner, this lets the likely errors be found first."""
        on_trace, in_image = self._parts(errors)
        on_trace = smoothed(on_trace, _FINE_WIDTHS) + _BROAD_POWER * smoothed(on_trace, _BROAD_WIDTH)
        if in_image is None:
            return on_trace.ravel()
        return np.append(on_trace, _FILLING_POWER * smoothed(in_image, _FILLING_WIDTH))
