"""The usual baselines: linear interpolation of the trace (Kalender, 1987) and its normalised form (Meyer, 2010)."""

import numpy as np

from ..operators.kernels.filters import smoothed
from ..scan.gaps import fill_gaps
from .scanner import Scanner


def linear_interpolation(scanner: Scanner, sinogram: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """Return the image without its metal."""
    return scanner.image_of(fill_gaps(sinogram, trace))


def tissue_prior(image: np.ndarray, metal: np.ndarray, water: float) -> np.ndarray:
    """Return air below −500 HU, bone as it is above 300 HU, and water in between and in place of the metal."""
    smooth = smoothed(image, 1.0)
    prior = np.where(smooth < 0.5 * water, 0, np.where(smooth > 1.3 * water, smooth, water))
    return np.where(metal, water, prior)


def normalised_fill(sinogram: np.ndarray, trace: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Interpolate the sinogram's ratio to an expected one.

    An offset keeps the ratio calm in air. Without it, metal on the skin draws a bright band along the body's outline.
    """
    offset = 0.2 * float(np.percentile(expected, 99)) or 1.0
    expected = np.maximum(expected, 0) + offset
    filled = fill_gaps((sinogram + offset) / expected, trace)
    filled *= expected
    filled -= offset
    np.copyto(filled, sinogram, where=~trace)
    return filled


def nmar(scanner: Scanner, sinogram: np.ndarray, trace: np.ndarray, metal: np.ndarray, water: float) -> np.ndarray:
    """Return the image without its metal."""
    prior = tissue_prior(linear_interpolation(scanner, sinogram, trace), metal, water)
    return scanner.image_of(normalised_fill(sinogram, trace, scanner.project(prior)))
