"""A scan's noise, measured from the scan itself: its size, its colour, and how it grows with attenuation."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from ..arrays import as_lines, block_means

_ORDER = 4
_PATCH = 24
NARROW, WIDE = np.array([1, -4, 6, -4, 1]) / math.sqrt(70), np.array([1, 0, -2, 0, 1]) / math.sqrt(6)
"""Filters that keep white noise at its size. One passes periods of about two bins, the other of four."""
_MEDIAN_OF_UNIT_NOISE = 0.6745
_MOST_RAYS = 2**18
"""A sample of views with so many rays is enough."""
_BANDS = 8
_COLOUR_ROWS = 5
_LEAST_RAYS = 200
_USUAL_DEPTH = 5.0
"""Of a typical ray through a body, in natural-log units."""
_TILE = 20
"""In views and bins: the side of the tiles in which the colour is measured."""
_WHITE_RATIO, _MOST_COLOUR = 1.2, 12.0
"""The range of colours that is accepted."""
_QUIET_PERCENT = 8
"""Of the tiles, which are taken as pure noise."""
_LEAST_TILES = 30
_WEIGHT_POWER = -1.2
"""Of a ray's noise. Weights flatter than the inverse variance keep the resolution even."""
_THINNEST = 0.4
"""As a share of a typical ray. Thinner ones weigh no more."""
_STILL = 5e-5
"""As a share of a typical ray."""
_LEAST_GROWTH = 0.35
"""From air to a typical ray, the logarithm of the noise must grow by this much for weights to help."""


def sample(array: np.ndarray) -> np.ndarray:
    """Return some of the views, or of 3-D data some rows of some views, with the bins last."""
    if array.ndim == 3:
        step = math.isqrt(array.size // _MOST_RAYS) + 1
        return as_lines(array[::step, :, min(step, array.shape[2]) // 2 :: step])
    return array[:: array.size // _MOST_RAYS + 1] if array.ndim > 1 else array


def _filtered(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return scipy.ndimage.correlate1d(values, taps)[..., _ORDER // 2 : -(_ORDER // 2)]


def estimate_noise(
    values: np.ndarray, weights: np.ndarray, importance: np.ndarray | None = None, taps: np.ndarray = NARROW
) -> float:
    """Return the standard deviation of ``sqrt(weights) * values``, from differences along the bins.

    Medians over small patches ignore edges. Their mean square, by the rays' ``importance``, then follows noise that
    varies from ray to ray. It leaves out patches without any, such as simulated air.
    """
    values = sample(values).astype(float)
    weights = sample(weights)
    if (length := values.shape[-1]) <= _ORDER:
        return 0.0
    windows = [(..., slice(n, length - _ORDER + n)) for n in range(_ORDER + 1)]
    valid = np.logical_and.reduce([weights[window] > 0 for window in windows])
    middle = windows[_ORDER // 2]
    differences = np.abs(_filtered(values, taps) * np.sqrt(weights[middle]))[valid] / _MEDIAN_OF_UNIT_NOISE
    size = min(_PATCH, len(differences))
    if not size:
        return 0.0
    whole = len(differences) // size * size
    levels = np.median(differences[:whole].reshape(-1, size), axis=1)
    shares = np.ones(len(levels)) if importance is None else sample(importance)[middle][valid][size // 2 : whole : size]
    levels, shares = levels[levels > 0], shares[levels > 0]
    if not levels.size:
        return 0.0
    most = np.percentile(levels, 85, weights=shares, method="inverted_cdf")
    return float(np.sqrt(np.average(np.minimum(levels, most) ** 2, weights=shares)))


def noise_colour(sinogram: np.ndarray, usable: np.ndarray) -> float:
    """Return how much stronger the noise is over a few bins than `estimate_noise` sees it. That is 1 for white noise.

    Scintillators and rebinning blur the noise along the detector. This is measured in the quietest tiles,
    after differences between views have taken out most of the object.
    """
    if sinogram.ndim == 3:
        rows = np.linspace(0, sinogram.shape[2], _COLOUR_ROWS + 2, endpoint=False)[1:].astype(int)
        sinogram, usable = (np.vstack([array[..., row] for row in np.unique(rows)]) for array in (sinogram, usable))
    if sinogram.ndim != 2 or min(sinogram.shape) < _TILE + _ORDER:
        return 1.0
    changes = np.diff(np.where(usable, sinogram / (np.abs(sinogram).max() or 1), np.nan), 2, axis=0)
    wide = _filtered(changes, WIDE)
    narrow = _filtered(changes, NARROW)
    wide, narrow = (block_means(np.square(part), (_TILE, _TILE)) for part in (wide, narrow))
    if (is_noisy := narrow > 1e-12).sum() < _LEAST_TILES:
        return 1.0
    wide, narrow = wide[is_noisy], narrow[is_noisy]
    is_quiet = wide + narrow <= np.percentile(wide + narrow, _QUIET_PERCENT)
    ratio = float(np.median(np.sqrt(wide / narrow)[is_quiet]))
    return 1.0 if ratio < _WHITE_RATIO else min(ratio, _MOST_COLOUR)


@dataclass(frozen=True)
class NoiseModel:
    """A ray of value ``f`` has the standard deviation ``level · exp(growth · (f − typical))``.

    Photon noise has a growth of ½ per natural-log unit, so fitting it makes the data's own unit irrelevant.
    """

    typical: float
    level: float
    growth: float

    @property
    def unit(self) -> float:
        """About one natural-log unit for a body, in whatever unit the data has."""
        return self.typical / _USUAL_DEPTH

    def relative(self, sinogram: np.ndarray) -> np.ndarray:
        """Return each ray's noise over that of a typical ray."""
        return np.exp(np.clip(self.growth * (sinogram - self.typical), -20, 20))

    def weights(self, sinogram: np.ndarray, power: float) -> np.ndarray:
        """Return each ray's `relative` noise to this power."""
        return self.relative(np.maximum(sinogram, _THINNEST * self.typical)) ** power

    def per_photon(self, sinogram: np.ndarray) -> np.ndarray:
        """Return one over the number of photons that got through in each ray."""
        return (2 * self.growth * self.level * self.relative(sinogram)) ** 2

    def value_at(self, photons: float) -> float:
        """Return the value of a ray that so many photons get through."""
        if self.growth * self.level <= 0:
            return np.inf
        return self.typical - float(np.log(2 * self.growth * self.level * np.sqrt(photons))) / self.growth


def fit_noise(sinogram: np.ndarray, usable: np.ndarray) -> NoiseModel:
    """Estimate the noise in bands of attenuation, and fit its logarithm by a line."""
    sinogram = sample(sinogram)
    usable = sample(usable)
    values = sinogram[usable] if usable.any() else sinogram
    body = values[values > 0.1 * np.percentile(values, 95)]
    typical = float(np.percentile(body, 65)) if body.size else 1.0
    smooth = (np.roll(sinogram, 3, axis=1) + np.roll(sinogram, -3, axis=1)) / 2
    edges = np.linspace(0.3, 1.3, _BANDS + 1) * typical
    bands = [usable & (smooth >= low) & (smooth < high) for low, high in zip(edges[:-1], edges[1:], strict=True)]
    points = np.array([(sinogram[b].mean(), estimate_noise(sinogram, b)) for b in bands if b.sum() >= _LEAST_RAYS])
    points = points.reshape(-1, 2)[points.reshape(-1, 2)[:, 1] > 0]
    if len(points) < 3:
        return NoiseModel(typical, estimate_noise(sinogram, usable), 0.0)
    offsets = points[:, 0] - typical
    logs = np.log(points[:, 1])
    growth = float(np.clip(np.polyfit(offsets, logs, 1)[0], 0, 4 / typical))
    return NoiseModel(typical, float(np.exp(np.median(logs - growth * offsets))), growth)


def noise_weights(sinogram: np.ndarray, usable: np.ndarray) -> np.ndarray | None:
    """Return weights that are lower for noisier rays, or ``None`` if all rays are about as noisy."""
    return weights_by(fit_photon_noise(sinogram, usable), sinogram)


def fit_photon_noise(sinogram: np.ndarray, usable: np.ndarray) -> NoiseModel:
    """As `fit_noise`, but without growth if the air is still. Then the edges of a simulation passed for noise."""
    noise = fit_noise(sinogram, usable)
    values = sample(sinogram)
    is_air = scipy.ndimage.maximum_filter1d(values, 5)[:, 1:-1] < 0.05 * noise.typical
    jumps = np.abs(np.diff(values, 2))[is_air]
    is_still = len(jumps) >= _LEAST_RAYS and np.percentile(jumps, 75) < _STILL * noise.typical
    return replace(noise, growth=0.0) if is_still else noise


def weights_by(noise: NoiseModel, sinogram: np.ndarray) -> np.ndarray | None:
    if noise.growth * noise.typical < _LEAST_GROWTH:
        return None
    # A weight that followed its own ray's noise would bias the fit.
    return noise.weights(scipy.ndimage.uniform_filter1d(sinogram, 5, axis=1), _WEIGHT_POWER)
