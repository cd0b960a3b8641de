"""One simulated slice with its ground truth, as a scanner would export it. Values are in HU / 1000."""

from dataclasses import dataclass

import numpy as np

from ..metal.learned.inputs import HIGHEST, LOWEST
from ..metal.learned.networks import FAINTEST_METAL
from ..metal.scanner import dilate
from ..operators.kernels.filters import smoothed
from . import findings, hardware
from .anatomy import AIR, Slice, Window, random_window
from .draws import Draws
from .outlines import coverage
from .streaks import Gantry, hardening_streaks, metal_streaks

_AS_BRIGHT_AS_METAL = 2.6


@dataclass(frozen=True)
class Case:
    image: np.ndarray
    truth: np.ndarray
    """The slice without streaks. Pixels that the metal fills in part are a mix of both."""
    metal: np.ndarray
    """The pixels that show metal."""
    share: np.ndarray
    """The share of each pixel that the metal's outlines cover."""
    lesions: np.ndarray
    """What gaps and spots add to the truth."""
    twin: np.ndarray
    """The image without them."""
    pixel_size: float


def as_exported(draws: Draws, images: np.ndarray) -> np.ndarray:
    """Clip, crop and resample a stack of images alike."""
    floor = draws.one_of([-1.024, -1.0, LOWEST], [55, 25, 20])
    ceiling = draws.one_of([3.071, draws.uniform(2.5, 4.1), HIGHEST], [50, 12, 38])
    images = np.clip(images, floor, ceiling)
    size = images.shape[-1]
    if draws.chance(0.2):
        axis = np.arange(size) - (size - 1) / 2
        images[:, np.hypot(axis[:, None], axis) > size / 2] = AIR
    if draws.chance(0.12):
        width = draws.uniform(0.4, 0.8)
        images = np.array([smoothed(image, width) for image in images])
        if draws.chance(0.5):
            images = np.array([2 * image - smoothed(image, width) for image in images])
    return images


def _with_dense_anatomy(draws: Draws, gantry: Gantry, window: Window, is_likely: bool) -> list[complex]:
    """Add teeth or contrast agent to some windows, and return the places of the teeth."""
    if draws.chance(0.5 if is_likely or gantry.is_zoomed else 0.15):
        return findings.draw_teeth(draws, window)
    if draws.chance(0.8 if is_likely else 0.12):
        window.image += hardening_streaks(draws, gantry, findings.draw_contrast_agent(draws, window))
    return []


def _already_reduced(draws: Draws, streaks: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return the metal with few streaks or none, as a scanner's own reduction or a high energy leaves it."""
    left = draws.one_of([0.0, draws.uniform(0, 0.4)])
    return left * streaks + draws.log_uniform(3, 12) * smoothed(share, draws.uniform(0.2, 0.7))


def metal_share(layers: list[list[hardware.Piece]], window: Window) -> np.ndarray:
    share = np.zeros_like(window.image)
    for layer in layers:
        for piece in layer:
            np.maximum(share, coverage(piece.outline / window.pixel_size, len(share)), out=share)
    return share


def random_case(draws: Draws, people: list[list[Slice]], gantry: Gantry, has_metal: bool = True) -> Case:
    size = gantry.scanner.radon.domain.shape[0]
    window = random_window(draws, people, size, gantry.is_zoomed)
    teeth = _with_dense_anatomy(draws, gantry, window, is_likely=not has_metal)
    share = np.zeros_like(window.image)
    lesions = streaks = np.zeros_like(window.image)
    if has_metal:
        pieces = hardware.dental_work(draws, teeth) if teeth else hardware.random_hardware(draws, window)
        layers = hardware.through_the_slice(draws, pieces)
        share = metal_share(layers, window)
        if np.any(share > 0.2):
            lesions = findings.draw_lesions(draws, window, share > 0.2)
            streaks = metal_streaks(draws, gantry, window, layers)
            if draws.chance(0.09):
                streaks = _already_reduced(draws, streaks, share)
    if draws.chance(0.4):
        findings.draw_noise(draws, window)
    streaked = window.image + streaks
    image, twin, anatomy = as_exported(draws, np.array([streaked, streaked - lesions, window.image]))
    is_inside = (share > 0.4) & (streaks > 0.7) & (image > FAINTEST_METAL)
    is_blooming = dilate(share > 0.1, 1.5) & (streaks > 1.2) & (image > min(_AS_BRIGHT_AS_METAL, 0.9 * image.max()))
    truth = anatomy + share * np.maximum(image - anatomy, 0)
    return Case(image, truth, is_inside | is_blooming, share, lesions, twin, window.pixel_size)
