"""Finding the scale of water, and the metal."""

import numpy as np
import scipy.ndimage

from ..operators.kernels.filters import smoothed
from ..scan.gaps import fill_gaps
from .scanner import Scanner, Window, box_around, dilate

METAL_CORE, METAL_EDGE = 4.0, 3.0
"""In multiples of water. Metal reaches 3000 HU somewhere, which bone does not, and extends down to 2000 HU."""
GLOW_REACH = 4
"""In pixels: how far from the metal `without_glow` looks."""

_MARROW, _DENSEST_SHELL = 1.8, 6.5
"""In multiples of water: the most that fills a hollow implant, and the densest shell."""
_DENSEST_SKULL = 2.6
"""In multiples of water. A denser shell is the wall of a porous part."""
_OVER_SKULL = (1.35, 1.6)
_OVER_WALL = (1.8, 2.3)
"""Metal's edge and core lie so many times above such a shell."""
_BLURS_ACROSS = 200
"""The image's side over the blur that takes its noise away."""
_BINS_PER_OCTAVE = 16
_PEAK_WIDTH = 0.25
"""In octaves: the standard deviation of a material's values."""
_DENSITY_POWER = 2 / 3
"""A pixel counts with this power of its value. By area alone haze in the air would win, and by mass the metal."""
_BEYOND_DOUBT = 2
_MOST_ROUNDS = 5
_SAMPLED_SLICES = 12
_OCTAVES = 10
"""Of the shadows' depth that are told apart."""
_FEW_RAYS = 0.05
"""The share of a pixel's rays that may show less of a shadow."""
_HALO_WIDTH = 15
"""In pixels."""
_HALO_OCTAVES = 4
"""A halo's faintest shadow is so much fainter than that of the metal beside it."""


def _commonest(values: np.ndarray) -> float:
    """Return the highest peak in a logarithmic histogram. Negative values count against it, which cancels noise."""
    sizes = np.abs(values)
    largest = float(sizes.max())
    bins = (_BINS_PER_OCTAVE * (np.log2(largest) - np.log2(sizes))).astype(int)
    histogram = np.bincount(bins, np.sign(values) * sizes**_DENSITY_POWER)
    peak = scipy.ndimage.gaussian_filter1d(histogram, _PEAK_WIDTH * _BINS_PER_OCTAVE, mode="constant").argmax()
    return largest / 2 ** (peak / _BINS_PER_OCTAVE)


def estimate_water(image: np.ndarray) -> float:
    """Return the value of the material that makes up most of the object, metal aside."""
    sample = image if image.ndim == 2 else image[..., :: image.shape[2] // _SAMPLED_SLICES + 1]
    blur = max(image.shape) / _BLURS_ACROSS
    sample = smoothed(sample, (blur, blur, 0))
    # Erosion leaves little of streaks, noise and small pieces of metal.
    width = 2 * max(round(blur), 1) + 1
    eroded = np.sign(sample) * scipy.ndimage.minimum_filter(np.abs(sample), width, axes=(0, 1))
    if eroded.max() <= 0:
        return 0.0
    level = _commonest(eroded[eroded != 0])
    values = sample[(sample > level / METAL_EDGE) & (sample < level * METAL_EDGE)]
    if not values.size:
        return level
    return float(np.percentile(values, 50, weights=values, method="inverted_cdf"))


def _connected_to(seeds: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    labels, _ = scipy.ndimage.label(candidates, np.ones((3,) * candidates.ndim))
    return np.isin(labels, np.unique(labels[seeds & candidates]))


def _densest_metal(image: np.ndarray, edge: float, core: float, well_seen: np.ndarray) -> np.ndarray:
    """Return the metal that is not far weaker than the strongest, without the blur and the streaks around it."""
    peak = float(image.max())
    metal = np.zeros(image.shape, bool)
    least = max(edge, 0.12 * peak)
    part = image[box := box_around(image > least, 0)]
    level = np.maximum(0.35 * scipy.ndimage.maximum_filter(part, 7), least)
    is_sure = np.broadcast_to(well_seen, image.shape)[box] | (part > _BEYOND_DOUBT * core)
    metal[box] = _connected_to(is_sure & (part > max(core, 0.3 * peak)), part > level)
    return metal


def _shell_level(image: np.ndarray, water: float) -> float:
    """Return the value of a skull or a wall: a denser shell around most of the object. Else zero."""
    if image.ndim == 3:
        slices = np.linspace(0, image.shape[2], _SAMPLED_SLICES, endpoint=False).astype(int)
        return float(np.percentile([_shell_level(image[..., n], water) for n in slices], 75, method="lower"))
    labels = scipy.ndimage.label(image > 1.5 * water, np.ones((3, 3)))[0]
    shell = labels == 1 + np.argmax(np.bincount(labels.ravel(), minlength=2)[1:])
    inside = scipy.ndimage.binary_fill_holes(shell) & ~shell
    body = smoothed(image, 2) > 0.4 * water
    if inside.sum() <= 0.5 * body.sum():
        return 0.0
    level = float(np.percentile(image[shell], 85))
    return level if level < _DENSEST_SHELL * water else 0.0


def find_metal(scanner: Scanner, sinogram: np.ndarray, water: float, threshold: float | None = None) -> np.ndarray:
    """Return the metal's pixels.

    The streaks of gold are brighter than titanium. So the densest metal is taken first, its trace is interpolated
    away, and the search goes on in the cleaner image.
    """
    metal = np.zeros(scanner.radon.domain.shape, bool)
    remaining = sinogram
    first = scanner.image_of(sinogram, "cosine")
    well_seen = scanner.well_seen() | (threshold is not None)
    for _ in range(_MOST_ROUNDS):
        image = np.where(dilate(metal, 1.5), 0, scanner.image_of(remaining, "cosine")) if metal.any() else first
        shell = _shell_level(image, water)
        over_edge, over_core = _OVER_SKULL if shell < _DENSEST_SKULL * water else _OVER_WALL
        levels = max(METAL_EDGE * water, over_edge * shell), max(METAL_CORE * water, over_core * shell)
        edge, core = levels if threshold is None else (threshold, threshold)
        found = _densest_metal(image, edge, core, well_seen)
        if not found.any():
            break
        metal |= found
        remaining = fill_gaps(sinogram, scanner.trace_of(dilate(metal, 1)))
    if not metal.any():
        return metal
    metal = _without_halo(scanner, metal, sinogram - remaining)
    return without_hollows(metal, first, water)


def without_hollows(metal: np.ndarray, image: np.ndarray, water: float) -> np.ndarray:
    """Fill what scatter and capped rays have hollowed out. Unlike the inside of a tube, it is denser than marrow."""
    whole = metal.copy()
    box = box_around(metal, 4)
    metal, image = metal[box], image[box]
    closed = scipy.ndimage.binary_erosion(_filled(dilate(metal, 1)))
    holes, count = scipy.ndimage.label(closed & ~scipy.ndimage.binary_closing(metal))
    levels = np.array([0, *scipy.ndimage.median(image, holes, range(1, count + 1))])
    in_dense_hole = (levels[holes] > _MARROW * water) & (holes > 0)
    is_enclosed_metal = _filled(metal) & (image > METAL_EDGE * water)
    whole[box] |= (dilate(in_dense_hole, 2) & closed) | is_enclosed_metal
    return whole


def _filled(mask: np.ndarray) -> np.ndarray:
    """Fill the holes in each slice."""
    cross = scipy.ndimage.generate_binary_structure(2, 1)
    return scipy.ndimage.binary_fill_holes(mask, cross if mask.ndim == 2 else cross[..., None])


def _without_halo(scanner: Scanner, metal: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Drop the bright halo that scatter puts around metal. Unlike the metal, it casts no shadow in some views."""
    window = Window(scanner, metal)
    deepest = np.percentile(excess[excess != 0], 95) if excess.any() else 0.0
    # How deep each pixel's faintest shadows are, in octaves.
    octaves = np.zeros(metal[window.box].shape, int)
    for octave in range(1, _OCTAVES):
        is_faint = excess < deepest / 2**octave
        octaves += window.share_of(is_faint) < _FEW_RAYS
    octaves *= metal[window.box]
    best_nearby = scipy.ndimage.maximum_filter(octaves, _HALO_WIDTH)
    kept = metal.copy()
    kept[window.box] &= octaves > best_nearby - _HALO_OCTAVES
    return kept


def without_glow(metal: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Drop the pixels of the rim that are less than half-way from their surroundings to the metal beside them."""
    whole = np.zeros_like(metal)
    box = box_around(metal, GLOW_REACH)
    metal, image = metal[box], image[box]
    outside = ~dilate(metal, 1)
    total, count = (scipy.ndimage.uniform_filter(a, 7) for a in (image * outside, np.float32(outside)))
    half_way = (np.maximum(total / np.maximum(count, 1e-3), 0) + scipy.ndimage.maximum_filter(image, 5)) / 2
    whole[box] = scipy.ndimage.binary_erosion(metal) | (metal & (image >= half_way))
    return whole


def metal_within(scanner: Scanner, trace: np.ndarray) -> np.ndarray:
    """Return the pixels whose rays all lie in the trace."""
    return Window(scanner, np.ones(scanner.radon.domain.shape, bool)).share_of(trace) > 0.97
