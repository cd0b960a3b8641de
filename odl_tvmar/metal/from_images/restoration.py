"""The method "tv" for images, which starts from the input and takes out only what it can tell from anatomy.

1. The streaks that follow from the metal's outline are fitted and subtracted (`streaks`).
2. What is left is reprojected, and the tissue is reconstructed from the rays that miss the metal (`tissue`).
3. The rays through metal differ from that tissue by the anatomy which they alone show, and by streaks. A ray is
   kept unless its difference jumps from view to view or is larger than anatomy could make it, or dark streaks
   lie along it.
4. The tissue is reconstructed again with those weights. The rest of each ray is taken out of the image.
5. If all this has hardly made the image flatter, there were few streaks to find, and it stays nearer to the input.
"""

import numpy as np
import scipy.ndimage

from ...operators.kernels.filters import smoothed, smoothed_within
from ...reconstruction import Result
from ...reconstruction.noise import fit_noise
from ...scan.gaps import fill_gaps
from ..case import Case
from ..from_sinograms.tv import stage_lengths
from ..holes import Floor
from ..scanner import Scanner, dilate
from ..settings import Settings
from ..tissue import Tissue
from .streaks import fitted_streaks, gain_in_flatness

NITER = 30
_BLUR = 0.55
"""In pixels. The input is an FBP, which is less sharp than an exact inverse."""
_MARGIN = 2
"""In pixels, around the metal."""
_REACH = 3.0
"""In bins. A reprojection is too consistent to measure this from."""
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
_JUMP = 0.25
"""In water times the root of a pixel: a ray that jumps so much between views, for its trace's width, counts half."""
_DARKNESS = 0.02
"""In water: so does one that gathers this much of dark streaks for each pixel of that width."""
_ANATOMY = 0.6
"""In water: about the most that bone or air, averaged across the trace, differs from the tissue around it."""
_FAINT_STREAKS = 0.014
"""In water. Where less than this is taken out, the image keeps its own texture."""
_CONVINCING = 0.2
"""A correction is applied in full if it removes this share of the roughness near the metal."""


def _run_lengths(trace: np.ndarray) -> np.ndarray:
    """Return the width of the trace, in bins, at each of its rays."""
    labels = scipy.ndimage.label(trace, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
    return np.bincount(labels.ravel())[labels] * trace


def trace_weights(difference: np.ndarray, darkness: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """Return each ray's weight from 0 to 1. A wide trace hides more, so it is given up later.

    Both arrays are in water times pixels: how far a ray is from the tissue's, and its way through dark streaks.
    """
    widths = np.maximum(_run_lengths(trace), 1)
    smooth = smoothed_within(difference, trace, (1.5, 1.0))
    jumps = scipy.ndimage.convolve1d(difference, _FOURTH_DIFFERENCE, axis=0) ** 2 / (_JUMP**2 * widths)
    doubt = smoothed_within(jumps + (smooth / (_ANATOMY * widths)) ** 2, trace, (4, 2))
    doubt += smoothed_within(darkness / (_DARKNESS * widths), trace, (20, 4)) ** 2
    return (1 / (1 + doubt**2)).astype(difference.dtype)


def _on_trace(sinogram: np.ndarray, trace: np.ndarray) -> np.ndarray:
    return sinogram - fill_gaps(sinogram, trace)


def restore(scanner: Scanner, density: np.ndarray, metal: np.ndarray, usable: np.ndarray, settings: Settings) -> Result:
    """Return the image, in multiples of water, without its streaks. ``usable`` pixels are not clipped or padding."""
    support = dilate(metal, 1)
    trace = scanner.trace_of(dilate(metal, _MARGIN))
    gentle = np.where(metal, 1, density - fitted_streaks(scanner, density, metal, usable))
    sinogram = scanner.project(gentle)
    case = Case(scanner, sinogram, np.ones_like(sinogram), gentle, 1.0, metal, trace, is_detected=False)
    tissue = Tissue(case, sinogram, case.nmar, fit_noise(sinogram, ~trace), settings)
    first, second = stage_lengths(settings.iterations(NITER), 2)
    tissue.fit.reach.fill(_REACH)
    tissue.advance(first)

    # The fitted streaks must not dig holes that the input does not have.
    floor = Floor(tissue.image, metal, 1.0)
    gentle = np.minimum(gentle + floor.depth(gentle), np.maximum(gentle, density))
    gentle = np.where(support, np.maximum(gentle, np.minimum(density, tissue.image)), gentle)
    sinogram = scanner.project(np.where(metal, tissue.image, gentle))
    difference = _on_trace(sinogram - tissue.projection, trace)
    weights = trace_weights(difference / scanner.pixel, scanner.project(floor.depth(gentle)) / scanner.pixel, trace)
    if not tissue.was_stopped:
        tissue.fit.data[...] = sinogram
        tissue.weigh_trace(weights[trace])
        tissue.spare_detail()
        tissue.advance(second)

    result = tissue.finish(settings.iterations(NITER))
    solved = smoothed(result.image, _BLUR)
    streaks = scanner.invert((1 - weights) * _on_trace(sinogram - scanner.project(solved), trace))
    # Where the streaks were strong, so is what clipping left of them. There the reconstruction replaces the image.
    energy = smoothed_within(streaks**2, ~support, (3, 3)) / _FAINT_STREAKS**2
    image = (gentle - streaks + energy**2 * solved) / (1 + energy**2)
    share = float(np.clip(gain_in_flatness(density, image, metal, usable) / _CONVINCING, 0, 1))
    result.image = np.where(usable, density + share * (image - density), image)
    result.notes.append(
        f"{weights[trace].mean():.0%} of what the rays through metal show was kept from the input; the rest was bridged"
    )
    if share < 1:
        result.notes.append(f"the streaks are hard to tell from anatomy, so only {share:.0%} of the change was made")
    return result
