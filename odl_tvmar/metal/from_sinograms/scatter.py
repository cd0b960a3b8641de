"""Scatter: light that reaches a bin without following its ray. It makes dark rays too bright."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import scipy.ndimage

from ...geometry.orbit import planar_orbit
from ...operators.kernels.filters import smoothed
from ...reconstruction.noise import NoiseModel
from ..case import Case
from ..interpolation import normalised_fill
from ..scanner import Coarse

_KERNEL = 0.4
"""The half-width of the triangle over which a ray's scatter spreads, as a share of the detector."""
_DARKEST = 0.01
"""The percentile of the rays whose light limits the scatter."""
_LEAST_PRIMARY = 0.1
"""The share of a ray's light that is never taken for scatter."""
_LEAST_GAIN = 0.04
"""A correction must make the views agree better by this share."""
_LEAST_OBJECTION = 0.005
"""A misfit that changes by less than this share in a stride says nothing either way."""
_STEPS = 10
"""The amounts that are tried, from no scatter to the most."""
_STRIDE = 2
"""In those steps, of the first search."""
_THOROUGH_ROUNDS = 16
"""Of projecting and inverting, when an amount is checked."""
_DEPTHS = 0.1, 12.0
"""Typical rays outside this range are no natural logarithms, and their unit is guessed."""


@dataclass(frozen=True)
class Scatter:
    """The last two arrays belong to the rays of the trace."""

    sinogram: np.ndarray
    """Without the scatter."""
    beside: float
    """As ``found``, in the darkest rays beside the metal. It is zero if no scatter was removed."""
    found: np.ndarray
    """The scatter that was removed, over the light that is left."""
    possible: np.ndarray
    """The most scatter that there can be, over the light that is left."""


def _profile(depth: np.ndarray) -> np.ndarray:
    """Return the scatter's shape: half of it even, half spread from rays by how much light they lose."""
    spread = np.maximum(depth, 0)
    spread *= np.exp(-spread)
    if depth.ndim == 3:
        spread = spread.mean(axis=2, keepdims=True)
    for _ in range(2):
        spread = scipy.ndimage.uniform_filter1d(spread, max(round(_KERNEL * depth.shape[1]), 1), axis=1)
    return 0.5 + 0.5 * spread / max(float(spread.mean()), 1e-30)


def _primary(light: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    return np.maximum(light - scatter, _LEAST_PRIMARY * light)


def _downhill(misfit: Callable[[int], float], step: int, stride: int, last: int, fall: float = 0.0) -> int:
    """Walk from ``step``, between zero and ``last``, for as long as the misfit falls by more than this share."""
    while 0 <= step + stride <= last and misfit(step + stride) < (1 - fall) * misfit(step):
        step += stride
    return min(range(max(step - 1, 0), min(step + 1, last) + 1), key=misfit)


def _most_consistent_share(case: Case, depth: np.ndarray, most: np.ndarray) -> float:
    """Return the share of the ``most`` scatter without which the views agree best with some image."""
    orbit = planar_orbit(case.scanner.radon.vectors)
    if orbit is None or case.scanner.filtered_inverse is None:
        return 0.0
    coarse = Coarse(case.scanner.radon.domain, orbit)
    light = np.exp(-coarse.rays(depth))
    most = coarse.rays(most)
    guessed = coarse.rays(case.trace | (case.weights < 1))
    is_judged = (guessed < 0.1) & (light < np.exp(-0.2 * np.percentile(depth, 90)))
    if not is_judged.any():
        return 0.0

    def misfit(step: int, measured: np.ndarray | float = 1.0, rounds: int = 2) -> float:
        corrected = -np.log(_primary(light, step / _STEPS * most))
        return float(np.mean(np.abs(coarse.inconsistent(corrected, measured, rounds))[is_judged]))

    quick = cache(misfit)
    best = _downhill(quick, 0, _STRIDE, _STEPS)
    if quick(best) >= (1 - _LEAST_GAIN) * quick(0):
        return 0.0
    # Poor guesses across the trace or beyond the detector can pass for scatter. Drop what the measured rays refute.
    thorough = cache(partial(misfit, measured=1 - guessed, rounds=_THOROUGH_ROUNDS))
    return _downhill(thorough, best, -_STRIDE, best, _LEAST_OBJECTION) / _STEPS


def _light_and_limit(case: Case, depth: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each ray's light, and the most scatter that the darkest rays allow."""
    light = np.exp(-np.clip(case.sinogram / unit, -10, 60))
    profile = _profile(depth / unit)
    darkest = np.percentile(smoothed(light, (2, 0.7)) / profile, _DARKEST, overwrite_input=True)
    return light, np.broadcast_to(profile * np.float32(darkest), light.shape)


def remove_scatter(case: Case, noise: NoiseModel) -> Scatter:
    """Estimate the scatter and take it out.

    No ray is darker than the scatter in it, so the metal's shadow sets a limit. Within that limit, the amount is the
    one that leaves the rays beside the metal most consistent.
    """
    depth = normalised_fill(case.sinogram, case.trace, case.nmar_projection)
    unit = 1.0 if _DEPTHS[0] < noise.typical < _DEPTHS[1] else noise.unit
    # Unlike the correction, the doubt must not depend on the data's unit.
    light, most = (array[case.trace] for array in _light_and_limit(case, depth, noise.unit))
    possible = most / light
    light, most = _light_and_limit(case, depth, unit)
    share = _most_consistent_share(case, depth / unit, most)
    del depth
    light /= _primary(light, share * most)
    beside = float(np.percentile(light[~case.trace], 99)) - 1 if share else 0.0
    return Scatter(case.sinogram + unit * np.log(light), beside, light[case.trace] - 1, possible * light[case.trace])
