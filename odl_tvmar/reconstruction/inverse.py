"""An approximate inverse for projectors that have no filtered back-projection."""

import numpy as np

from ..arrays import Element, to_numpy
from ..operators import Projector
from ..operators.arithmetic import combine, inner
from ..operators.fbp import Filter
from ..operators.kernels.filters import smoothed
from ..preconditioners.symbols import cosine_filter, probe

_STEPS = 12
_BLUR = {"ram-lak": 0.0, "shepp-logan": 0.3, "cosine": 0.5, "hamming": 0.65, "hann": 0.7}
"""In pixels: the Gaussian that smooths about as much as each filter."""


def least_squares_image(radon: Projector, sinogram: np.ndarray, filter: Filter = "ram-lak") -> np.ndarray:
    """Return a few steps of conjugate gradients, with the inverse of the measured symbol of ``R*R`` as the ramp."""
    symbol = probe(radon).cosine_symbol
    ramp = (1 / np.maximum(symbol, 1e-6 * symbol.max())).astype(radon.domain.dtype_identifier)
    image = radon.domain.zero()
    direction = radon.domain.zero()
    residual: Element = radon.range.element(np.array(sinogram, radon.range.dtype_identifier))
    earlier = np.inf
    for _ in range(_STEPS):
        gradient = radon.adjoint(residual)
        sharpened = radon.domain.element(cosine_filter(to_numpy(gradient).copy(), ramp))
        if (energy := inner(gradient, sharpened)) <= 0:
            break
        combine(direction, (1.0, sharpened), (energy / earlier, direction))
        change = radon(direction)
        length = energy / inner(change, change)
        combine(image, (1.0, image), (length, direction))
        combine(residual, (1.0, residual), (-length, change))
        earlier = energy
    return smoothed(to_numpy(image), _BLUR[filter])
