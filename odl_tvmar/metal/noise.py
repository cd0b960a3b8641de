"""How a scan's noise grows with attenuation, measured from the scan itself."""

from dataclasses import dataclass

import numpy as np

from ..reconstruction.scales import estimate_noise

_BANDS = 8
_LEAST_RAYS = 200
_USUAL_DEPTH = 5.0
"""Of a typical ray through a body, in natural-log units."""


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
    offsets, logs = points[:, 0] - typical, np.log(points[:, 1])
    growth = float(np.clip(np.polyfit(offsets, logs, 1)[0], 0, 4 / typical))
    return NoiseModel(typical, float(np.exp(np.median(logs - growth * offsets))), growth)
