"""The automatic choice of λ.

It is a power law in dimensionless numbers, fitted to searches over phantoms and clinical slices.
``examples/benchmarks/lam.py`` checks it against such searches.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import to_numpy
from ..functionals import DataFit
from ..operators.kernels.filters import smoothed
from ..operators.middle_plane import middle_plane
from .model import Model
from .noise import WIDE, estimate_noise, noise_colour, sample
from .scales import Scales, importance
from .steps import choose_steps

_EDGE = 0.04
"""As a share of the object's value, from one pixel to the next."""
_ABSORBED = 1.2
"""A pilot image takes up some of the noise at long periods."""
_PILOT_ROUNDS = 4
_PILOT_ITERATIONS = 12
_FAIR_PART = 0.3
"""The middle plane speaks for a volume if its rays are at least this share of a typical row's."""


def _pixel_noise(scales: Scales, noises: list[float]) -> float:
    """Return the noise in one pixel as a share of the contrast, given each scan's noise in a ray of typical weight."""
    return math.hypot(*(noise * gain for noise, gain in zip(noises, scales.noise_gains, strict=True))) / scales.contrast


@dataclass(frozen=True)
class Pilot:
    """What a short reconstruction shows. All but the first two are dimensionless."""

    image: np.ndarray | None
    noise: float
    """In a ray of typical weight."""
    level: float
    """The object's typical value, over the image's contrast."""
    pixel_noise: float
    """Over the object's typical value."""
    detail: float
    """The share of the object's pixels in which it changes by more than its noise would explain."""
    edges: float
    """The share of the image's pixels in which it changes by `_EDGE` or more."""


def _inspect(image: np.ndarray, scales: Scales, noises: list[float]) -> Pilot:
    smooth = smoothed(image, 2) / np.float32(scales.contrast)
    mass = np.abs(smooth)
    level = float(np.sum(mass * mass, dtype=float) / np.sum(mass, dtype=float)) if mass.any() else 1.0
    noise = _pixel_noise(scales, noises) / level
    squares = sum(np.diff(smooth, axis=axis, append=smooth.take([-1], axis)) ** 2 for axis in range(image.ndim))
    above_noise, edges = (
        float(np.mean(squares / (squares + (level * step) ** 2), dtype=float)) for step in (noise / 2 + 0.005, _EDGE)
    )
    filled = float(np.mean(np.minimum(2 * mass / level, 1), dtype=float)) or 1.0
    return Pilot(image, max(noises), level, noise, above_noise / filled, edges)


class _Law(NamedTuple):
    """``λ = factor · content^power · (σ^noise_power + least_noise)``, in `Scales.lam_unit` at the object's value."""

    factor: float
    content_power: float
    noise_power: float
    least_noise: float

    def lam(self, scales: Scales, pilot: Pilot, content: float) -> float:
        noise = pilot.pixel_noise**self.noise_power + self.least_noise
        return self.factor * content**self.content_power * noise * pilot.level * scales.lam_unit


_PILOT_LAW = _Law(factor=0.3, content_power=-0.77, noise_power=0.87, least_noise=0.0015)
_FINAL_LAW = _Law(factor=0.345, content_power=-0.75, noise_power=1.0, least_noise=0.003)
_USUAL_DETAIL = 0.4
_COVERAGE_POWER = -0.7
_SAMPLING_POWER = -0.17


def _pilot_lam(scales: Scales, pilot: Pilot) -> float:
    """Return a λ at which a short run takes the edges out of the data, but leaves the noise in."""
    detail = min(max(pilot.detail / _USUAL_DETAIL, 0.25), 2.0)
    of_whole_grid = scales.coverage * scales.in_view**2
    return _PILOT_LAW.lam(scales, pilot, detail) * max(of_whole_grid, 0.4) ** _COVERAGE_POWER


def _lam(scales: Scales, pilot: Pilot) -> float:
    """Return the λ with about the least squared error. The less detail an image has, the less TV can harm."""
    sampling = min(max(scales.rays_per_pixel, 0.05), 10.0)
    return _FINAL_LAW.lam(scales, pilot, max(pilot.edges, 0.05)) * sampling**_SAMPLING_POWER


def _plain(fit: DataFit) -> DataFit:
    return DataFit(fit.domain, fit.target, weights=fit.plain_weights) if fit.is_exact or fit.trace.any() else fit


def _middle_part(model: Model) -> Model | None:
    """Return a volume's problem in the plane of the source, if that holds a fair part of the object."""
    fit = model.data_terms[0]
    plane = middle_plane(model.operators[0])
    if len(model.data_terms) > 1 or plane is None or not 0 <= plane.row < fit.target.shape[2]:
        return None
    masses = np.abs(fit.target[:: len(fit.target) // 8 + 1]).sum(axis=(0, 1))
    weights = fit.plain_weights_of((..., plane.row))
    if not weights.any() or masses[plane.row] <= _FAIR_PART * np.average(masses, weights=masses + 1e-30):
        return None
    return Model([plane.operator], [DataFit(plane.operator.range, fit.target[..., plane.row], weights=weights)])


def choose_lam(model: Model, start: np.ndarray | None = None) -> tuple[float, Pilot]:
    """Return λ, and what it is based on. ``start`` is improved in place.

    Sharp edges pass for noise in a sinogram. So a short reconstruction takes them out, and the noise is estimated
    again from what is left, until that makes little difference. That image also shows how much detail there is.
    """
    if (part := _middle_part(model)) is not None:
        pilot = choose_lam(part)[1]
        own = part.scales
        whole = model.scales
        level = pilot.level * own.contrast / whole.contrast
        noise = pilot.noise * own.weight / whole.weight
        pilot = Pilot(start, noise, level, _pixel_noise(whole, [noise]) / level, pilot.detail, pilot.edges)
        return _lam(whole, pilot), pilot
    scales, fits = model.scales, model.data_terms
    colour = min(noise_colour(fit.target, fit.fitted & ~fit.trace) for fit in fits)
    weights = [sample(fit.plain_weights) / scales.weight for fit in fits]

    def noises_of(sinograms: Iterable[np.ndarray]) -> list[float]:
        # TV has to hold back the noise that the weights let through, which is that of weight times ray.
        found = []
        for values, w, fit in zip(sinograms, weights, fits, strict=True):
            arguments = sample(values), w * w, importance(sample(fit.target))
            narrow = estimate_noise(*arguments)
            found.append(narrow if colour == 1 else min(colour * narrow, _ABSORBED * estimate_noise(*arguments, WIDE)))
        return found

    noises = noises_of(fit.target for fit in fits)
    # Until there is an image, take it to be like a head phantom.
    pilot = Pilot(start, max(noises), 1.5, _pixel_noise(scales, noises) / 1.5, 60 / scales.size, 30 / scales.size)
    if not any(w.any() for w in weights):
        return _lam(scales, pilot), pilot
    plain = Model(model.operators, [_plain(fit) for fit in fits])
    for _ in range(_PILOT_ROUNDS):
        earlier = noises
        plain.lam = _pilot_lam(scales, pilot)
        x = plain.unknown(pilot.image)
        plain.run(x, _PILOT_ITERATIONS, choose_steps(scales, plain.lam, is_exact=model.is_exact))
        residuals = (to_numpy(part(x)) - fit.target for part, fit in zip(model.operators, fits, strict=True))
        noises = list(map(min, noises, noises_of(residuals)))
        pilot = _inspect(to_numpy(x), scales, noises)
        if max(noises) >= 0.75 * max(earlier):
            break
    return _lam(scales, pilot), pilot
