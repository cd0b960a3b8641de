"""Beam hardening in an object of one material, which makes its middle look less dense than its rim."""

from functools import partial
from typing import Literal

import numpy as np
import scipy.ndimage

from ...geometry.coverage import open_ends, spans_half_a_turn
from ...operators.fbp import FilteredInverse
from ...options import one_of, positive
from ..examining.repairs import repair
from ..gaps import fill_gaps
from ..samples import fullness, sampled_slices, typical_slice
from ..scan import Scan

_SIDE = 256
_ROUNDS = 10
_STRONGEST = 2.0
"""The most that the correction adds to the deepest ray, as a multiple of it."""
_MOST_AT_AN_END = 0.1
"""The mean ray at the detector's end, as a share of the deepest. So much adds about a fifth to the strength."""


def straightened(strength: float, sinogram: np.ndarray) -> np.ndarray:
    return sinogram + np.float32(strength) * np.maximum(sinogram, 0) ** 2


def _material_and_air(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels well inside the material, and those in the air near it."""
    level = float(np.percentile(image, 99))
    for _ in range(_ROUNDS):
        level = float(np.median(image[image >= level / 2]))
    is_solid = image > level / 2
    depth, distance = (scipy.ndimage.distance_transform_edt(mask) for mask in (is_solid, ~is_solid))
    return depth > 2.5, (distance > 2.5) & (distance < len(image) / 10)


def find_hardening(one: Scan) -> float:
    """Return the strength that makes the material most even and the air around it most empty.

    FBP is linear, so this is a fit of two images (Kachelrieß, Sourbelle and Kalender, 2006). Its weights ignore
    pores and inclusions.
    """
    orbit = one._orbit("`hardening` auto")
    if not spans_half_a_turn(orbit.angles):
        raise ValueError("hardening can only be found from a scan of 180° or more; give `hardening` as a number")
    # The fit would flatten the streaks of zingers in place of the cupping.
    sinogram = repair(fill_gaps(one.data), {"zingers"}).sinogram
    deepest = float(np.percentile(sinogram, 99.5))
    if np.any(sinogram[:, [0, -1]].mean(axis=0) * open_ends(orbit) > _MOST_AT_AN_END * abs(deepest)):
        raise ValueError(
            "the detector's ends are not in air, which looks like hardening; "
            "give `hardening` as a number, or use `subtract_air` if they are"
        )
    size = min(one.grid()[0], _SIDE)
    invert = FilteredInverse(one.operator(size), "hann", min(size / sinogram.shape[1], 1))
    plain, squared = (invert(values).data for values in (sinogram, np.maximum(sinogram, 0) ** 2))
    material, air = _material_and_air(plain) if deepest > 0 and plain.max() > 0 else np.zeros((2, 0), bool)
    if material.sum() < 50:
        raise ValueError("`hardening` needs an object that is solid over more than a few pixels")
    judged = material | air
    # The deepest ray stays as it is, or else noise would favour whatever makes the image faint.
    terms = np.column_stack([(plain - squared / deepest)[judged], material[judged] * plain[material].mean()])
    wanted = plain[judged].astype(float)
    weights = np.ones(len(terms))
    for _ in range(_ROUNDS):
        factors = np.linalg.lstsq(terms * weights[:, None], wanted * weights)[0]
        misfit = np.abs(wanted - terms @ factors)
        weights = 1 / np.hypot(1, misfit / (2 * np.median(misfit) + 1e-30))
    share = float(np.clip(factors[0], 0, _STRONGEST / (1 + _STRONGEST)))
    return share / (1 - share) / deepest


def correct_hardening(scan: Scan, strength: float | Literal["auto"] = "auto") -> Scan:
    """Replace each line integral ``f`` by ``f + strength · f²``, which removes cupping in one material.

    The image then shows the attenuation of a thin piece. ``"auto"`` finds one strength, from the fullest of a few
    slices, or from a volume's middle plane.
    """
    if isinstance(strength, str):
        one_of("hardening", strength, ["auto"])
        samples = [typical_slice(scan)] if scan.is_volume else [one for _, one in sampled_slices(scan)]
        strength = find_hardening(max(samples, key=fullness))
    strength = positive("hardening", strength, or_zero=True)
    note = f"hardening corrected with strength {strength:.4g}"
    return scan._each_ray(partial(straightened, strength), note)
