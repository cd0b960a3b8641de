"""Anatomy that public slices lack and that must not be taken for metal or streaks: teeth, iodine, gaps and lesions."""

import numpy as np
import scipy.ndimage

from ..metal.scanner import box_around
from ..operators.kernels.filters import smoothed
from . import outlines
from .anatomy import BONE, Window
from .draws import Draws

_TOOTH_WIDTHS = 5.5, 6.5, 7.0, 7.0, 7.0, 10.5, 10.0, 9.5
"""In mm along the arch, from the front."""


def _cover(window: Window, outline: np.ndarray) -> np.ndarray:
    return outlines.coverage(outline / window.pixel_size, len(window.image))


def _blur(draws: Draws, window: Window) -> float:
    """Return a scanner's resolution, in pixels."""
    return max(draws.uniform(0.3, 0.9), draws.uniform(0.2, 0.7) / window.pixel_size)


def _arch(draws: Draws, middle: complex) -> list[tuple[complex, complex, float]]:
    """Return each tooth's place, direction along the arch, and width."""
    front = draws.direction()
    scale = draws.uniform(0.85, 1.2)
    teeth = []
    for side in -1, 1:
        place = middle + 22 * front
        for number, width in enumerate(_TOOTH_WIDTHS[: draws.integers(6, 9)]):
            along = front * np.exp(1j * side * (np.pi / 2 + min(0.12 + 0.36 * number, 1.36)))
            teeth.append((place + along * width * scale / 2, along, width * scale))
            place += along * width * scale
    return teeth


def draw_teeth(draws: Draws, window: Window) -> list[complex]:
    """Draw a row of crowns or roots, and return their places."""
    teeth = _arch(draws, window.place_in_tissue(draws) * 0.6)
    painted = window.image.copy()

    def paint(outline: np.ndarray, value: float) -> None:
        box = box_around(cover := _cover(window, outline), 0)
        painted[box] += cover[box] * (value - painted[box])

    beds = [(8.0, draws.uniform(0.03, 0.1))] * draws.chance(0.7)
    if draws.chance(0.4):
        beds += [(6.5, draws.uniform(0.8, 1.6)), (5.0, draws.uniform(0.3, 0.8))]
    elif draws.chance(0.3):
        beds += [(6.0, -0.95)]
    for radius, value in beds:
        for place, _, _ in teeth:
            paint(place + outlines.rounded_box(radius, radius), value)
    dentine = draws.uniform(1.2, 2.0)
    enamel = dentine + draws.uniform(0.6, 1.6)
    fullness = draws.uniform(0.65, 1.05)
    for place, along, width in teeth:
        if draws.chance(0.08):
            continue
        shape = outlines.rounded_box(width / 2, width / 2 * draws.uniform(0.6, 1.25), draws.uniform(2, 3))
        shape = shape * along * fullness * draws.uniform(0.9, 1.05) * np.abs(outlines.blob(draws, 1, 0.1)) ** 0.4
        paint(place + shape, enamel * draws.uniform(0.9, 1.05) if fullness > 0.8 else dentine)
        paint(place + shape * draws.uniform(0.3, 0.9), dentine * draws.uniform(0.9, 1.1))
        if draws.chance(0.5):
            paint(place + shape * draws.uniform(0.1, 0.3), draws.uniform(0.1, 0.8))
    window.image += smoothed(painted - window.image, _blur(draws, window))
    return [place for place, _, _ in teeth]


def draw_contrast_agent(draws: Draws, window: Window) -> np.ndarray:
    """Draw vessels, bowel, cement or stones as bright as faint metal, and return what was added."""
    added = np.zeros_like(window.image)
    for _ in range(draws.integers(1, 4)):
        outline = window.place_in_tissue(draws) + outlines.blob(draws, draws.log_uniform(2.5, 16), 0.4)
        added = np.maximum(added, _cover(window, outline) * draws.uniform(0.4, 2.9))
    added *= 1 + draws.uniform(0, 0.15) * draws.texture(added.shape, draws.uniform(2, 6) / window.pixel_size)
    added = smoothed(added, _blur(draws, window) * draws.uniform(1, 1.6))
    added *= np.clip(1 - window.image, 0, 1)
    window.image += added
    return added


def _gap(draws: Draws, window: Window, metal: np.ndarray) -> np.ndarray:
    """Return a lucent line along the metal, or a cavity that touches it."""
    box = box_around(metal, round(12 / window.pixel_size))
    distance = scipy.ndimage.distance_transform_edt(~metal[box]) * window.pixel_size
    places = window.places()[box]
    radius = draws.uniform(1.5, 5)
    beside = np.abs(distance - radius - draws.uniform(-0.5, 2)) < window.pixel_size
    from_middle = np.abs(places - draws.one_of(places[beside] if beside.any() else places.ravel()))
    region = np.zeros_like(window.image)
    if draws.chance(0.7):
        region[box] = from_middle < radius
    else:
        region[box] = (distance < draws.uniform(1.5, 7)) & (from_middle < draws.log_uniform(6, 60))
    if draws.chance(0.5):
        return -draws.log_uniform(0.08, 0.7) * region * np.clip(window.image + 1, 0, 1)
    filling = draws.one_of([draws.uniform(-0.1, 0.06), -0.95], [6, 1])
    return region * np.minimum(filling - smoothed(window.image, 1.0), 0)


def _bone_around(draws: Draws, window: Window, metal: np.ndarray) -> np.ndarray:
    """Return bone or cement that holds the metal, since most slices have too little bone to hold a large implant."""
    nearness = smoothed(metal, draws.uniform(2, 5) / window.pixel_size)
    nearness *= np.exp(0.6 * draws.texture(metal.shape, 6 / window.pixel_size))
    outer = nearness > draws.log_uniform(0.005, 0.1) * nearness.max()
    inner = smoothed(outer, draws.uniform(1, 3) / window.pixel_size) > 0.85
    marrow = draws.uniform(0.1, 0.6) * (1 + 0.3 * draws.texture(metal.shape, draws.uniform(0.7, 2)))
    bone = np.where(inner, marrow, draws.uniform(0.4, 1.6) * outer)
    return np.maximum(bone - np.maximum(window.image, 0), 0) * (window.image > -0.5)


def _spot(draws: Draws, window: Window, place: complex) -> np.ndarray:
    outline = place + outlines.blob(draws, draws.log_uniform(1.5, 8), draws.uniform(0, 0.3))
    contrast = draws.one_of([-1, 1]) * draws.log_uniform(0.02, 0.1 if draws.chance(0.6) else 0.6)
    return contrast * _cover(window, outline)


def draw_lesions(draws: Draws, window: Window, metal: np.ndarray, has_gaps: bool = False) -> np.ndarray:
    """Draw gaps beside the metal and spots around it, and return what was added. Either may be left out by chance."""
    blur = _blur(draws, window)
    if draws.chance(0.06) and np.mean(window.image[metal] > BONE) < 0.5:
        window.image += smoothed(_bone_around(draws, window, metal), blur)
    added = np.zeros_like(window.image)
    if draws.chance(0.7) or has_gaps:
        for _ in range(draws.integers(1, 4)):
            added = np.minimum(added, _gap(draws, window, metal))
    if draws.chance(0.75):
        pieces = window.places()[metal]
        for _ in range(draws.integers(2, 9)):
            place = draws.one_of(pieces) + draws.direction() * draws.uniform(8, 45)
            added += _spot(draws, window, place) * np.clip(2 * window.image + 1.6, 0, 1)
    added = smoothed(added, blur)
    window.image += added
    return added


def draw_noise(draws: Draws, window: Window) -> None:
    noise = draws.texture(window.image.shape, draws.uniform(0.3, 1.0))
    window.image += draws.log_uniform(0.003, 0.05) * noise * np.clip(window.image + 1.4, 0.4, 1)
