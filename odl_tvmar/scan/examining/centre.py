"""Finding the rotation centre from the data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from ...geometry.circle import ScanGeometry, nearest_circle
from ...geometry.coverage import TURN, covered_arc, spans_half_a_turn
from ...geometry.vectors import VectorGeometry
from ...operators.kernels.filters import smoothed
from ..calibration.counts import rim_width
from ..gaps import fill_gaps
from ..resampling.rebinning import FanToParallel
from ..samples import typical_slice
from ..scan import Scan
from .symmetry import Match

_STEPS_PER_BIN = 32
_CALMING = 2.0
"""In views and bins."""
_MEDIAN_STEP = 0.954
"""The median size of a difference of unit noise."""
_ABOVE_NOISE = 2.0
"""A shadow is at least so many times the noise."""
_RUNS, _VIEWS_IN_A_RUN = 8, 16
_TRUNCATED = 0.03
"""The share of the views' ends that may lie in shadow."""
_AIR = 0.04
"""As a share of a typical view's deepest ray."""
_NOTICEABLE = 0.5
"""In bins: the least doubt of a sine's middle."""
_DOUBT_PER_SCATTER = 4.0
"""What that gains for each bin by which the views steadily stray."""


def find_centre(scan: Scan) -> float:
    """Return the bin onto which the rotation axis projects, from a typical slice of a scan of 180° or more.

    A view and the mirror image of the opposite view are the same. A full turn holds both, and they are matched
    directly. Half a turn is continued by its own mirror image, and only the right centre joins the two without a
    seam (Vo, Drakopoulos, Atwood and Reinhard, 2014). A fan beam is rebinned to parallel rays first.
    """
    return centre_by(_centre_of, scan)


def centre_by(method: Callable[[Scan], float], scan: Scan) -> float:
    """Apply a method for one slice on a circle to any scan, and return the stored column."""
    one = typical_slice(scan)
    if not isinstance(one.geometry, VectorGeometry):
        return method(one)
    orbit = one._orbit("`centre`")
    columns = np.arange(one.geometry.shape[1])
    # What the vectors know of the detector's moves is taken out, which leaves the one unknown shift.
    moves = orbit.axis_columns() - one._axis_column()
    steady = np.array([np.interp(columns + move, columns, line) for move, line in zip(moves, one.data, strict=True)])
    circle = nearest_circle(orbit, orbit.angles % TURN)
    if orbit.is_reversed:
        return columns[-1].item() - method(Scan(steady[:, ::-1], circle))
    return method(Scan(steady, circle))


def why_no_centre(one: Scan) -> str | None:
    if not spans_half_a_turn(one.rays.angles):
        return "the rotation centre can only be found from a scan of 180° or more"
    runs = np.arange(len(one.data)) // _VIEWS_IN_A_RUN
    calm, noise = _calmed(fill_gaps(one.data[runs % (runs[-1] // _RUNS + 1) == 0]))
    # So many independent values would span a little less than this.
    if np.median(np.ptp(calm, axis=1)) < 2 * np.sqrt(2 * np.log(one.rays.bins)) * noise:
        return "the slices that were sampled for the rotation centre show only noise"
    return None


def _calmed(sinogram: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a smoothed copy, and the noise that is left in it."""
    noise = np.median(np.abs(np.diff(sinogram, axis=1))) / _MEDIAN_STEP
    return smoothed(sinogram, _CALMING), float(noise / (2 * np.sqrt(np.pi) * _CALMING))


def _centre_of(single: Scan) -> float:
    if problem := why_no_centre(single):
        raise ValueError(f"{problem}; give `centre`")
    geometry = single.rays
    sinogram = fill_gaps(single.data)
    if geometry.beam == "parallel":
        return _parallel_centre(sinogram, geometry)
    for _ in range(3):
        rebin = FanToParallel(geometry)
        shift = _parallel_centre(rebin(sinogram).data, rebin.parallel) - rebin.parallel.axis_bin
        geometry = replace(geometry, centre=geometry.axis_bin + shift)
    return geometry.axis_bin


def centre_of_mass_axis(sinogram: np.ndarray, geometry: ScanGeometry) -> Match | None:
    """Return the middle of the sine that parallel views' centres of mass follow, if all hold the whole object."""
    if geometry.beam != "parallel":
        return None
    rim = 2 * rim_width(geometry.bins)
    values = sinogram - np.median(np.hstack([sinogram[:, :rim], sinogram[:, -rim:]]))
    calm, noise = _calmed(values)
    level = max(_AIR * np.median(calm.max(axis=1)), _ABOVE_NOISE * noise)
    if not level > 0 or np.mean(np.abs(calm[:, [0, -1]]) > 2 * level) > _TRUNCATED:
        return None
    # The air's noise would weigh much, as it lies far from the middle. Lone specks of it are no shadow.
    pieces = scipy.ndimage.label(calm > level)[0]
    is_long = np.array(
        [False, *(box[0].stop - box[0].start > len(calm) / 4 for box in scipy.ndimage.find_objects(pieces))]
    )
    is_shadow = scipy.ndimage.maximum_filter1d(is_long[pieces], 7)
    masses = np.sum(values * is_shadow, axis=1)
    is_whole = np.abs(masses - np.median(masses)) < np.median(masses) / 2
    if is_whole.mean() < 0.5:
        return None
    centres = (values * is_shadow)[is_whole] @ np.arange(geometry.bins) / masses[is_whole]
    angles = geometry.angles[is_whole]
    terms = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    factors = np.linalg.lstsq(terms, centres)[0]
    strays = scipy.ndimage.gaussian_filter1d(centres - terms @ factors, len(centres) / 20)
    return Match(float(factors[0]), 0.0, _NOTICEABLE + _DOUBT_PER_SCATTER * float(strays.std()))


def _parallel_centre(sinogram: np.ndarray, geometry: ScanGeometry) -> float:
    """A plate that is edge-on at the seam misleads the mirror images, but not the centres of mass."""
    mirrored = _mirrored_centre(sinogram, geometry)
    sine = centre_of_mass_axis(sinogram, geometry)
    return sine.place if sine is not None and abs(sine.place - mirrored) > sine.doubt else mirrored


def _mirrored_centre(sinogram: np.ndarray, geometry: ScanGeometry) -> float:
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
