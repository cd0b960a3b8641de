"""The open beam on a whole panel, from counts that come without flats. Pictures are ``[view, row, bin]``."""

import numpy as np
import scipy.ndimage

from .counts import DEEPEST, rim_width, warn_unless_air
from .fields import lit_bins

_OPEN = 0.8
"""What has less than this share of the brightest air is shaded: by the object, or by the field's edge."""
_LIT = 0.4
"""The share of the brightest air down to which a field that darkens towards its edge is used."""
_SIDE = 96
"""The beam is fitted to about so many samples along each side."""
_CORNER = 0.05
"""As a share of each side."""
_ON_THE_BEAM, _SHADOW = 0.93, 0.7
"""As shares of the fitted beam."""


def _brightest(counts: np.ndarray) -> np.ndarray:
    """Return each pixel when the object shades it least, without hot and dead pixels."""
    return scipy.ndimage.median_filter(np.percentile(np.nan_to_num(counts), 90, axis=0), 3)


def _has_dark_corners(bright: np.ndarray) -> bool:
    rows, bins = (max(round(_CORNER * side), 1) for side in bright.shape)
    corners = [np.median(bright[::down, ::across][:rows, :bins]) for down in (1, -1) for across in (1, -1)]
    return min(bright.shape) >= 16 and max(corners) < _OPEN * np.percentile(bright, 99)


def _dome_over(bright: np.ndarray) -> np.ndarray:
    """Return the least concave surface above the lit pixels, and NaN outside their convex hull.

    A beam that falls off towards the field's edge is concave, and the object only dents it.
    """
    step = max(bright.shape) // _SIDE + 1
    top = np.percentile(bright, 99)
    samples = scipy.ndimage.uniform_filter(bright, step)[::step, ::step] / top
    is_lit = samples > _LIT
    places = step * np.argwhere(is_lit)
    points = np.column_stack([places, samples[is_lit]])
    floor = np.column_stack([places, np.zeros(len(places))])
    hull = scipy.spatial.ConvexHull(np.vstack([points, floor]), qhull_options="QJ")
    # The surface is the lowest of the hull's upper planes.
    planes = hull.equations[hull.equations[:, 2] > 0.1]
    heights = np.min(-(places @ planes[:, :2].T + planes[:, 3]) / planes[:, 2], axis=1)
    return top * scipy.interpolate.griddata(places, heights, tuple(np.indices(bright.shape)))


def shows_a_lit_field(pictures: np.ndarray) -> bool:
    """Say whether these are counts in a round or darkening field: a smooth dome, with a shadow cut into it."""
    if not np.nanmax(pictures) > DEEPEST or not _has_dark_corners(bright := _brightest(pictures)):
        return False
    if np.mean(bright > _LIT * np.percentile(bright, 99)) < 0.25:
        return False
    dome = _dome_over(bright)
    shares = (np.median(pictures, axis=0) / dome)[np.isfinite(dome)]
    darkest = (pictures.min(axis=0) / dome)[np.isfinite(dome)]
    return bool(np.mean(shares > _ON_THE_BEAM) > 0.5 and np.mean(darkest < _SHADOW) > 0.02)


def _from_row_ends(counts: np.ndarray) -> np.ndarray:
    """Return each row's level, from the air at its brighter end."""
    rim = 3 * rim_width(counts.shape[2])
    bright = np.nanpercentile(counts, 70, axis=0)
    ends = np.stack([bright[:, :rim].mean(axis=1), bright[:, -rim:].mean(axis=1)])
    levels = np.where(ends.min(axis=0) > 0.9 * ends.max(axis=0), ends.mean(axis=0), ends.max(axis=0))
    if not (is_open := levels > _OPEN * np.nanpercentile(levels, 75)).any():
        raise ValueError("the counts are not above zero, so there is no open beam")
    warn_unless_air(np.nanmean(counts[:, levels >= np.nanpercentile(levels, 90)], axis=1))
    return np.interp(np.arange(len(levels)), np.flatnonzero(is_open), levels[is_open])


def open_panel(counts: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the open beam, with NaN outside the field, and a note on where it comes from."""
    columns = lit_bins(np.nanpercentile(counts, 90, axis=1))
    rows = lit_bins(np.nanpercentile(counts[..., columns], 97, axis=2))
    beam = np.full(counts.shape[1:], np.nan)
    if _has_dark_corners(bright := _brightest(counts[:, rows, columns])):
        beam[rows, columns] = _dome_over(bright)
        origin = "a smooth dome over the lit field"
    else:
        beam[rows, columns] = _from_row_ends(counts[..., columns])[rows, None]
        origin = "from each row's ends"
    return beam, f"counts without flats: the open beam, about {np.nanmean(beam):.5g}, is {origin}"
