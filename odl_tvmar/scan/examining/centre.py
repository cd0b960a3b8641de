"""Finding the rotation centre from the data."""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.interpolate

from ..gaps import fill_gaps
from ..geometry import ScanGeometry
from ..resampling.rebinning import FanToParallel, covered_arc
from ..scan import Scan

_STEPS_PER_BIN = 32


def find_centre(scan: Scan) -> float:
    """Return the bin onto which the rotation axis projects, from the middle slice of a scan of 180° or more.

    A view and the mirror image of the opposite view are the same. A full turn holds both, and they are matched
    directly. Half a turn is continued by its own mirror image, and only the right centre joins the two without a
    seam (Vo, Drakopoulos, Atwood and Reinhard, 2014). A fan beam is rebinned to parallel rays first.
    """
    geometry = scan.rays
    single = scan[len(scan) // 2]
    sinogram = fill_gaps(single.data, single.unusable)
    if len(geometry.angles) < 4 or covered_arc(geometry.angles) < np.pi * 0.97:
        raise ValueError("the rotation centre can only be found from a scan of 180° or more; give `centre`")
    if geometry.beam == "parallel":
        return _parallel_centre(sinogram, geometry)
    for _ in range(3):
        rebin = FanToParallel(geometry)
        shift = _parallel_centre(rebin(sinogram).data, rebin.parallel) - rebin.parallel.axis_bin
        geometry = replace(geometry, centre=geometry.axis_bin + shift)
    return geometry.axis_bin


def _parallel_centre(sinogram: np.ndarray, geometry: ScanGeometry) -> float:
    # Slopes carry no offset, and end at zero even where the object runs off the detector.
    slopes = np.diff(sinogram, axis=1).astype(float)
    places = np.arange(geometry.bins - 1) + 0.5
    centre = _best_match(slopes, geometry)
    # What is seen from one side only has no mirror image, so fade it out.
    for _ in range(3):
        reach = max(min(centre, geometry.bins - 1 - centre), 2)
        centre = _best_match(
            slopes * np.sin(np.pi / 2 * np.clip(4 * (1 - np.abs(places - centre) / reach), 0, 1)) ** 2, geometry
        )
    return centre


def _best_match(slopes: np.ndarray, geometry: ScanGeometry) -> float:
    angles, bins = geometry.angles, geometry.bins
    arc = covered_arc(angles)
    count = max(round(len(angles) * np.pi / arc), 2)
    length = scipy.fft.next_fast_len(2 * bins)
    spectra = scipy.fft.rfft(slopes, length)
    views = scipy.interpolate.make_interp_spline(angles, spectra, k=1)
    half_turn = angles[0] + np.arange(count) * np.pi / count
    frequencies = 2 * np.pi * scipy.fft.rfftfreq(length)

    paired = half_turn[half_turn + np.pi <= angles[-1] + 1e-9]
    if len(paired) >= max(count // 8, 2):
        agreement = -np.sum(views(paired) * views(paired + np.pi), axis=0)
    else:
        own = scipy.fft.fft(views(half_turn), 2 * count, axis=0)
        harmonics = scipy.fft.fftfreq(2 * count, 1 / (2 * count))[:, None]
        # No object that is not far wider than the detector has energy at these harmonics; a seam has.
        beyond = np.abs(harmonics) > 0.7 * bins * frequencies + 4
        opposite = np.roll(own[::-1], 1, axis=0) * (-1.0) ** np.rint(harmonics)
        agreement = np.sum(beyond * own * opposite, axis=0)
    # Undo most of the slopes' emphasis on noise.
    agreement *= np.exp(-(frequencies**2)) / (frequencies + 8 / bins)
    scores = scipy.fft.irfft(agreement, length * _STEPS_PER_BIN // 2)[: (bins - 1) * _STEPS_PER_BIN]
    if not np.ptp(scores) > 0:
        return (bins - 1) / 2
    return float(np.argmax(scores) / _STEPS_PER_BIN + 0.5)
