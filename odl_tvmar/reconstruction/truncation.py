"""Guessing what a detector that is too narrow has missed, and taking out what a grid cannot hold."""

import numpy as np
import scipy.ndimage

from ..arrays import Element, Space, as_lines, from_lines, percentile, to_numpy
from ..geometry.conversion import lengths
from ..geometry.coverage import field_of_view, open_ends, whole_field
from ..geometry.vectors import VectorGeometry
from ..operators import Projector, RadonTransform
from ..operators.fbp import Filter
from ..operators.kernels.threads import map_in_threads
from .hull import ATTENUATING, hull_across
from .inverse import least_squares_image

RIM = 6
"""The bins at each end that tell how a view goes on."""
_INTERIOR = 0.7
"""A scan is of an object's inside if both ends of the mean view are above this share of its middle."""
_WIDEST_HALF_FAN = 1.1
"""In radians."""
_MOST_SURROUNDINGS = 2**24
"""In voxels."""
_WIDEST_SURROUNDINGS = 2.0
"""In widths of the field of view."""
CLEAR_OF_SOURCE = 0.65
"""A widened grid stays within this share of the source's distance."""
_ROWS_AT_ONCE = 16
_WIDEST = 4
"""An object is taken to be at most so many times as wide as the detector."""


def object_level(sinogram: np.ndarray) -> float:
    """Return the value above which a ray has met something, or zero if none has."""
    sample = sinogram[:: len(sinogram) // 128 + 1]
    level = ATTENUATING * float(percentile(sample, 90))
    if level <= 0 or sinogram.shape[1] < 4 * RIM:
        return 0.0
    return max(level, 2 * float(percentile(np.abs(np.diff(sample, 2)), 50)))


def covered_ends(sinogram: np.ndarray) -> list[bool]:
    """Say for each end of the detector whether the object runs off it."""
    level = object_level(sinogram)
    ends = sinogram[:, :RIM], sinogram[:, -RIM:]
    return [level > 0 and bool(np.mean(end.mean(axis=1) > level) > 0.05) for end in ends]


def continued(sinogram: np.ndarray, count: int, fades: bool = False) -> np.ndarray:
    """Continue each view past its last bin as the projection of a cylinder with the same height and slope."""
    rim = as_lines(sinogram[:, -RIM:]).astype(float)
    steps = np.arange(rim.shape[1]) - (rim.shape[1] - 1) / 2
    slope = np.minimum(rim @ steps / max(steps @ steps, 1), 0)[:, None]
    height = np.maximum(rim.mean(axis=1, keepdims=True) + slope * steps[-1], 0)
    per_bin = max(float(percentile(sinogram[:: len(sinogram) // 64 + 1], 99)), 1e-30) / sinogram.shape[1]
    beyond = np.arange(1, count + 1)
    squares = np.maximum(height**2 + 2 * height * slope * beyond - (2 * per_bin * beyond) ** 2, 0)
    return from_lines(np.sqrt(squares * np.minimum(np.linspace(4, 0, count), 1) ** (2 * fades)), sinogram).astype(
        sinogram.dtype
    )


def _middle_and_ends(sinogram: np.ndarray) -> tuple[float, float, float]:
    view = sinogram.mean(axis=(0, *range(2, sinogram.ndim)), dtype=float)
    return float(view[len(view) // 3 : -(len(view) // 3)].mean()), float(view[:RIM].mean()), float(view[-RIM:].mean())


def is_interior(sinogram: np.ndarray) -> bool:
    """Say whether the object is far wider than the detector."""
    if sinogram.shape[1] < 4 * RIM:
        return False
    middle, *ends = _middle_and_ends(sinogram)
    return middle > 0 and min(ends) > _INTERIOR * middle


def _continued_far(sinogram: np.ndarray, count: int) -> np.ndarray:
    """Continue both ends as a cylinder around the axis, whose radius follows from the mean view's curvature."""
    middle, *ends = _middle_and_ends(sinogram)
    radius = 1 / np.sqrt(max(1 - (np.mean(ends) / middle) ** 2, _WIDEST**-2))
    places = 1 + np.arange(1, count + 1) / (sinogram.shape[1] / 2)
    fall = np.sqrt(np.maximum(radius**2 - places**2, 0) / (radius**2 - 1)).astype(sinogram.dtype)
    fall *= np.minimum(np.linspace(4, 0, count), 1)
    fall = fall.reshape(-1, *[1] * (sinogram.ndim - 2))
    left, right = (end.mean(axis=1, keepdims=True) * fall for end in (sinogram[:, :2], sinogram[:, -2:]))
    return np.hstack([left[:, ::-1], sinogram, right])


def room_for(radon: Projector, count: int) -> int:
    """Return so many bins, or as many as a curved detector can gain at each end."""
    vectors = radon.vectors
    if vectors is None or vectors.radius is None:
        return count
    spare = _WIDEST_HALF_FAN * abs(vectors.radius) / lengths(vectors.column_steps[0]) - vectors.detector_shape[0] / 2
    return max(min(count, int(spare)), 1)


def _continued_at(sinogram: np.ndarray, ends: list[bool], count: int) -> np.ndarray:
    if all(ends) and is_interior(sinogram):
        return _continued_far(sinogram, count)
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
    # A panel's copy would be too large at the width that suits a slice.
    count = room_for(radon, (_WIDEST - 1 if sinogram.ndim == 2 else 1) * sinogram.shape[1] // 2)
    extra = count * is_open[0], count * is_open[1]
    views, bins, rows = panel.shape
    wide = np.zeros((views, bins + sum(extra), rows), panel.dtype)
    wide[:, extra[0] : extra[0] + bins] = panel
    first = count - extra[0]

    def continue_rows(block: slice) -> None:
        if np.any(ends[block]):
            pairs = zip(rows_of(block), ends[block], strict=True)
            longer = np.stack([_continued_at(row, own_ends, count) for row, own_ends in pairs])
            wide[..., block] = np.moveaxis(longer[..., first : first + wide.shape[1]], 0, 2)

    map_in_threads(continue_rows, blocks, work)
    return radon.with_columns(*extra), wide.reshape(wide.shape[: sinogram.ndim])


def continued_and_inverted(radon: Projector, sinogram: np.ndarray, filter: Filter = "ram-lak") -> Element:
    """Return the FBP of the views, continued `past_the_detector`."""
    wider, wide = past_the_detector(radon, sinogram)
    return wider.inverse(filter)._quiet()(wide)


def first_look(radon: Projector, sinogram: np.ndarray) -> np.ndarray:
    """Return FBP, or a short least-squares fit where there is none."""
    try:
        return to_numpy(continued_and_inverted(radon, sinogram))
    except ValueError:
        return least_squares_image(radon, sinogram)


def without_exterior(wide: Projector, sinogram: np.ndarray, extra: tuple[int, int], seen: float) -> np.ndarray:
    """Return the sinogram on the ``wide`` operator's detector, less the smooth share of what lies beyond its grid.

    No grid that is worth solving on could hold such an object. FBP of far-continued views shows what lies inside.
    ``seen`` is the radius of the measured field.
    """
    space = wide.domain
    bins = sinogram.shape[1]
    count = max(room_for(wide, (_WIDEST - 1) * bins // 2), *extra)
    far = wide.with_columns(count - extra[0], count - extra[1])
    image = to_numpy(far.inverse("hann")._quiet()(_continued_far(sinogram, count)))
    held = min(space.domain.extent[:2]) / 2
    x, y = (axis - middle for axis, middle in zip(space.meshgrid[:2], space.domain.mid_pt, strict=False))
    taper = np.sin(np.pi / 2 * np.clip((held - np.hypot(x, y)) / max(held - seen, held / 10), 0, 1)) ** 2
    inside = to_numpy(wide(image * taper)).copy()
    measured = inside[:, extra[0] : extra[0] + bins]
    exterior = scipy.ndimage.gaussian_filter1d(sinogram - measured, 0.02 * bins, axis=1, mode="nearest")
    measured[...] = sinogram - exterior
    return inside


def _widening(vectors: VectorGeometry, held: Space, sinogram: np.ndarray) -> float:
    """Return how many times as wide as the field of view the object may be, short of the source."""
    middle, _, width = field_of_view(vectors)
    most = _WIDEST_SURROUNDINGS
    if vectors.sources is not None:
        most = min(most, 2 * CLEAR_OF_SOURCE * lengths(vectors.sources - held.domain.mid_pt).min() / width)
    points, spacing = hull_across(vectors, sinogram, held, most)
    reach = np.abs(points - middle[:2]).max(initial=0) + spacing
    return float(np.clip(2 * reach / width, 1, max(most, 1)))


def _explaining_image(radon: Projector, sinogram: np.ndarray) -> np.ndarray:
    """Return an image whose projection is near the data. FBP's streaks in the grid's corners would add to that."""
    try:
        image = to_numpy(continued_and_inverted(radon, sinogram, "hann"))
    except ValueError:
        return least_squares_image(radon, sinogram)
    if radon.orbit is None or not radon.orbit.is_about_z:
        return image
    box = radon.domain.domain
    x, y = (axis - middle for axis, middle in zip(radon.domain.meshgrid[:2], box.mid_pt, strict=False))
    return image * (np.hypot(x, y) <= box.extent[0] / 2)


def without_surroundings(vectors: VectorGeometry, held: Space, sinogram: np.ndarray, margin: int) -> np.ndarray:
    """Return the sinogram less the projection of what lies around a zoomed grid, as an FBP of the whole shows it.

    That part fades in over the outer half of the grid's ``margin``, which is in pixels.
    """
    space = whole_field(vectors, held.dtype_identifier, _MOST_SURROUNDINGS, _widening(vectors, held, sinogram))
    whole = RadonTransform(space, vectors, "cpu")
    image = _explaining_image(whole, sinogram)
    x, y = (
        np.minimum(axis - a, b - axis) for axis, a, b in zip(space.meshgrid[:2], held.min_pt, held.max_pt, strict=False)
    )
    inside = np.clip(np.minimum(x, y) / (margin * min(held.cell_sides[:2]) / 2), 0, 1)
    return sinogram - to_numpy(whole(image * np.cos(np.pi / 2 * inside).astype(image.dtype) ** 2))
