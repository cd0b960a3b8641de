"""An approximate inverse for projectors that have no filtered back-projection."""

import numpy as np
import odl

from ..arrays import to_numpy
from ..operators import Projector
from ..operators.arithmetic import combine, inner
from ..operators.fbp import Filter
from ..operators.kernels.filters import smoothed
from ..preconditioners.symbols import cosine_filter, laplace_symbol, probe

_STEPS = 12
_SMOOTHNESS = 0.1
"""α over the mean of the symbol. Rays hardly see the finest patterns, and without it noise becomes a checkerboard."""
_LEAST_SEEN = 0.2
"""As a share of the most rays that meet a pixel."""
_BLUR = {"ram-lak": 0.0, "shepp-logan": 0.3, "cosine": 0.5, "hamming": 0.65, "hann": 0.7}
"""In pixels: the Gaussian that smooths about as much as each filter."""


def _boost(radon: Projector, used: np.ndarray | bool) -> np.ndarray:
    """Return larger steps for the pixels that few rays meet. While they lag, their neighbours are too bright."""
    seen = np.abs(to_numpy(radon.adjoint(used * np.ones(radon.range.shape, radon.range.dtype_identifier))))
    return np.maximum(seen / (seen.max() or 1), _LEAST_SEEN) ** -0.5


def least_squares_image(
    radon: Projector, sinogram: np.ndarray, filter: Filter = "ram-lak", used: np.ndarray | bool = True
) -> np.ndarray:
    """Run conjugate gradients on ``‖R u − f‖² + α ‖∇u‖²``, preconditioned by the measured symbol of ``R*R``.

    Only the ``used`` rays count.
    """
    space = radon.domain
    symbol = probe(radon).cosine_symbol
    unit_pixels = odl.rn(space.shape, space.dtype_identifier)
    roughness = laplace_symbol(unit_pixels, np.ix_(*(np.arange(side) / (2 * side) for side in space.shape)))
    penalty = (_SMOOTHNESS * symbol.mean() * roughness).astype(space.dtype_identifier)
    ramp = (1 / np.maximum(symbol + penalty, 1e-6 * symbol.max())).astype(space.dtype_identifier)
    boost = _boost(radon, used)
    image = space.zero()
    direction = space.zero()
    gradient = radon.adjoint(radon.range.element(np.asarray(used * sinogram, radon.range.dtype_identifier)))
    earlier = np.inf
    for _ in range(_STEPS):
        sharpened = space.element(boost * cosine_filter(boost * to_numpy(gradient), ramp))
        if (energy := inner(gradient, sharpened)) <= 0:
            break
        combine(direction, (1.0, sharpened), (energy / earlier, direction))
        change = radon.adjoint(used * to_numpy(radon(direction)))
        change += space.element(cosine_filter(to_numpy(direction).copy(), penalty))
        length = energy / inner(direction, change)
        combine(image, (1.0, image), (length, direction))
        combine(gradient, (1.0, gradient), (-length, change))
        earlier = energy
    return smoothed(to_numpy(image), _BLUR[filter])
