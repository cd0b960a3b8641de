"""Guessing what a detector that is too narrow has missed."""

import numpy as np
import scipy.ndimage

from ..arrays import Element, as_lines, from_lines, percentile, to_numpy
from ..geometry.conversion import lengths
from ..geometry.coverage import open_ends
from ..operators import Projector
from ..operators.fbp import Filter, FilteredInverse
from ..operators.kernels.threads import map_in_threads
from ..scan.shadow import covered_ends, rim_of
from .inverse import least_squares_image

_INTERIOR = 0.7
"""A scan is of an object's inside if both ends of the usual view are above this share of its middle."""
_WIDEST_HALF_FAN = 1.1
"""In radians."""
_ROWS_AT_ONCE = 16
_SAMPLED_VIEWS = 96
_WIDEST_METAL = 0.2
"""As a share of the detector."""
WIDEST = 4
"""An object is taken to be at most so many times as wide as the detector."""


def _some_views(sinogram: np.ndarray) -> np.ndarray:
    return sinogram[:: len(sinogram) // _SAMPLED_VIEWS + 1]


def _depth_without_metal(sinogram: np.ndarray) -> float:
    """Return the value of the deepest rays, apart from narrow peaks."""
    broad = scipy.ndimage.minimum_filter1d(_some_views(sinogram), int(_WIDEST_METAL * sinogram.shape[1]) + 1, axis=1)
    return max(float(percentile(broad, 99)), 1e-30)


def continued(sinogram: np.ndarray, count: int, fades: bool = False) -> np.ndarray:
    """Continue each view past its last bin as the projection of a cylinder with the same height and slope."""
    rim = as_lines(sinogram[:, -rim_of(sinogram) :]).astype(float)
    steps = np.arange(rim.shape[1]) - (rim.shape[1] - 1) / 2
    slope = np.minimum(rim @ steps / max(steps @ steps, 1), 0)[:, None]
    height = np.maximum(rim.mean(axis=1, keepdims=True) + slope * steps[-1], 0)
    per_bin = _depth_without_metal(sinogram) / sinogram.shape[1]
    beyond = np.arange(1, count + 1)
    squares = np.maximum(height**2 + 2 * height * slope * beyond - (2 * per_bin * beyond) ** 2, 0)
    return from_lines(np.sqrt(squares * np.minimum(np.linspace(4, 0, count), 1) ** (2 * fades)), sinogram).astype(
        sinogram.dtype
    )


def _usual_view(sinogram: np.ndarray) -> np.ndarray:
    """Return the mean view without narrow peaks, such as those of metal or bone."""
    views = np.atleast_3d(_some_views(sinogram)).mean(axis=2, dtype=float)
    width = int(_WIDEST_METAL * views.shape[1]) // 2 * 2 + 1
    calm = scipy.ndimage.uniform_filter1d(views, width // 8 * 2 + 1, axis=1, mode="nearest")
    return scipy.ndimage.grey_opening(calm, (1, width), mode="nearest").mean(axis=0)


def is_interior(sinogram: np.ndarray) -> bool:
    """Say whether the object is far wider than the detector."""
    rim = rim_of(sinogram)
    view = _usual_view(sinogram)
    middle = view[len(view) // 3 : len(view) - len(view) // 3].mean()
    return bool(middle > 0 and min(view[:rim].mean(), view[-rim:].mean()) > _INTERIOR * middle)


def continued_far(sinogram: np.ndarray, counts: tuple[int, int], offsets: np.ndarray) -> np.ndarray:
    """Continue the ends by so many bins, as a cylinder around the axis that fits the usual view.

    ``offsets`` are the distances from the axis of all bins, old and new.
    """
    bins = sinogram.shape[1]
    view = _usual_view(sinogram)
    before, squares, after = np.split(offsets**2, [counts[0], counts[0] + bins])
    inner = np.argsort(squares)[: bins // 3]
    rim = rim_of(sinogram)
    outer = np.r_[:rim, bins - rim : bins]
    # The squares of its chords fall in step with the squares of their distances.
    kept = np.mean(view[outer] ** 2) / np.mean(view[inner] ** 2)
    curvature = (1 - kept) / (squares[outer].mean() - kept * squares[inner].mean())
    # The cylinder reaches at least about a bin beyond the detector.
    curvature = np.clip(curvature, 1 / (WIDEST**2 * squares.max()), 1 / (squares.max() * (1 + 4 / bins)))

    def continuation(views: np.ndarray, edge: float, beyond: np.ndarray) -> np.ndarray:
        fall = np.sqrt(np.maximum(1 - curvature * beyond, 0) / (1 - curvature * edge))
        fall *= np.minimum(np.linspace(4, 0, len(beyond)), 1)
        fall = fall.astype(views.dtype).reshape(-1, *[1] * (views.ndim - 2))
        return views[:, -2:].mean(axis=1, keepdims=True) * fall

    left = continuation(sinogram[:, ::-1], squares[0], before[::-1])
    right = continuation(sinogram, squares[-1], after)
    return np.hstack([left[:, ::-1], sinogram, right])


def room_for(radon: Projector, count: int) -> int:
    """Return so many bins, or as many as a curved detector can gain at each end."""
    vectors = radon.vectors
    if vectors is None or vectors.radius is None:
        return count
    spare = _WIDEST_HALF_FAN * abs(vectors.radius) / lengths(vectors.column_steps[0]) - vectors.detector_shape[0] / 2
    return max(min(count, int(spare)), 1)


def _continued_at(sinogram: np.ndarray, ends: list[bool], count: int, offsets: np.ndarray) -> np.ndarray:
    if any(ends) and is_interior(sinogram):
        return continued_far(sinogram, (count, count), offsets)
    left, right = (
        continued(side, count, fades=True) if is_covered else np.zeros((len(side), count), side.dtype)
        for side, is_covered in zip((sinogram[:, ::-1], sinogram), ends, strict=True)
    )
    return np.hstack([left[:, ::-1], sinogram, right])


def past_the_detector(radon: Projector, sinogram: np.ndarray) -> tuple[Projector, np.ndarray]:
    """Return the projector and the views, continued where the object runs off the detector, for FBP.

    Each row of a panel is judged by itself, so that a part of a scan comes out as it does within the whole.
    """
    orbit = radon.orbit
    if orbit is None or orbit.vectors.column_places is not None:
        return radon, sinogram
    panel = np.atleast_3d(sinogram)
    is_open = open_ends(orbit)
    blocks = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, panel.shape[2], _ROWS_AT_ONCE)]
    work = _ROWS_AT_ONCE * panel[..., 0].size

    def rows_of(block: slice) -> np.ndarray:
        """Rows are strided in memory, so several are copied at once."""
        return np.ascontiguousarray(np.moveaxis(panel[..., block].copy(), 2, 0))

    covered = map_in_threads(lambda block: [covered_ends(row) for row in rows_of(block)], blocks, work)
    ends = np.logical_and(np.concatenate(covered), is_open).tolist()
    if not np.any(ends):
        return radon, sinogram
    axis = float(np.clip(np.median(orbit.axis_columns()), 0, sinogram.shape[1] - 1))
    reach = max(axis + 0.5, sinogram.shape[1] - 0.5 - axis)
    # A panel's copy would be too large at the width that suits a slice.
    count = room_for(radon, round((WIDEST - 1 if sinogram.ndim == 2 else 1) * reach))
    extra = count * is_open[0], count * is_open[1]
    views, bins, rows = panel.shape
    wide = np.zeros((views, bins + sum(extra), rows), panel.dtype)
    wide[:, extra[0] : extra[0] + bins] = panel
    first = count - extra[0]
    [offsets] = orbit.offsets(np.arange(-count, bins + count))

    def continue_rows(block: slice) -> None:
        if np.any(ends[block]):
            pairs = zip(rows_of(block), ends[block], strict=True)
            longer = np.stack([_continued_at(row, own_ends, count, offsets) for row, own_ends in pairs])
            wide[..., block] = np.moveaxis(longer[..., first : first + wide.shape[1]], 0, 2)

    map_in_threads(continue_rows, blocks, work)
    return radon.with_columns(*extra), wide.reshape(wide.shape[: sinogram.ndim])


def continued_and_inverted(radon: Projector, sinogram: np.ndarray, filter: Filter = "ram-lak") -> Element:
    """Return the FBP of the views, continued `past_the_detector`."""
    wider, wide = past_the_detector(radon, sinogram)
    return FilteredInverse(wider, filter)(wide)


def first_look(radon: Projector, sinogram: np.ndarray) -> np.ndarray:
    """Return FBP, or a short least-squares fit where there is none."""
    try:
        return to_numpy(continued_and_inverted(radon, sinogram))
    except ValueError:
        return least_squares_image(radon, sinogram)
