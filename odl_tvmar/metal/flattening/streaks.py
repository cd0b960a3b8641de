"""The images that can be left of metal's streaks, as a linear map. Lengths are in pixels."""

import functools

import numpy as np
import odl
import scipy.fft

from ...operators.fbp import ramp_response
from ...operators.kernels.filters import smoothed
from ..scanner import parallel_scanner

_FINE_WIDTHS, _BROAD_WIDTHS = (0.6, 1.2), (4.0, 4.0)
"""In views and bins: the error on the trace has a part that is smooth over each."""
_BROAD_SIZE = 0.5
"""Of the broad part, for one unit of the fine one. Without it, the fit takes long to find a glow."""
_FILLING_WIDTH = 1.5
"""The error of what was filled into clipped pixels is smooth over this."""
_FILLING_SIZE = 0.045
"""Of that error, for one unit of the error on the trace."""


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


def _smooth(error: np.ndarray) -> np.ndarray:
    return smoothed(error, _FINE_WIDTHS) + _BROAD_SIZE * smoothed(error, _BROAD_WIDTHS)


class Streaks:
    """Maps ``(e, c)`` to ``FBP(path · smooth(e)) + clipped · smooth(c)``, where ``path`` is that through the metal.

    The second term holds what clipping did. A band that was cut off at black lacks part of its streak, which becomes a
    bright bridge once the streak is taken out.
    """

    def __init__(self, metal: np.ndarray, clipped: np.ndarray) -> None:
        self._inverse = _inverse_for(metal.shape)
        paths = self._inverse.scanner.project(smoothed(metal, 0.5))
        self._depth = paths / paths.max()
        self._clipped = _FILLING_SIZE * clipped if clipped.any() else None
        self.size = paths.size + (0 if self._clipped is None else clipped.size)

    def apply(self, unknown: np.ndarray) -> np.ndarray:
        on_trace, in_image = np.split(unknown, [self._depth.size])
        image = self._inverse.apply(self._depth * _smooth(on_trace.reshape(self._depth.shape)))
        if self._clipped is not None:
            image += self._clipped * smoothed(in_image.reshape(image.shape), _FILLING_WIDTH)
        return image

    def transpose(self, image: np.ndarray) -> np.ndarray:
        parts = [_smooth(self._depth * self._inverse.transpose(image))]
        if self._clipped is not None:
            parts.append(smoothed(self._clipped * image, _FILLING_WIDTH))
        return np.concatenate([part.ravel() for part in parts])
