"""Taking out of the data what a widened grid cannot hold."""

from contextlib import suppress

import numpy as np
import scipy.ndimage

from ..arrays import Space, to_numpy
from ..geometry.completeness import drawn_views
from ..geometry.conversion import lengths, unit
from ..geometry.coverage import field_of_view, open_ends, whole_field
from ..geometry.orbit import Orbit, has_upright_panel
from ..geometry.redundancy import fade
from ..geometry.vectors import VectorGeometry
from ..operators import Projector, RadonTransform
from ..operators.arithmetic import inner
from ..operators.fbp import FilteredInverse
from .hull import hull_across
from .inverse import least_squares_image
from .truncation import WIDEST, continued_and_inverted, continued_far, room_for

CLEAR_OF_SOURCE = 0.65
"""A widened grid stays within this share of the source's distance."""
_MOST_VOXELS = 2**24
_WIDEST_HULL = 2.0
"""In widths of the field of view."""
_SMOOTH = 0.02
"""As a share of the detector's width."""
_LEAST_FADE = 0.1
"""As a share of the radius at which the guessed object ends."""
_FITTED_VIEWS = 128
_FITTED_RAYS = 256
"""Of each view."""
_TRIED_RADII = np.geomspace(0.25, WIDEST, 96)
"""In radii of the field of view."""


def without_exterior(
    wide: Projector, orbit: Orbit, sinogram: np.ndarray, extra: tuple[int, int], margin: int
) -> np.ndarray:
    """Return the sinogram on the ``wide`` operator's detector, less the smooth share of what lies beyond its grid.

    No grid that is worth solving on could hold such an object. FBP of far-continued views shows what lies inside.
    ``orbit`` is that of the measured rays.
    """
    space = wide.domain
    bins = sinogram.shape[1]
    count = max(room_for(wide, (WIDEST - 1) * bins // 2), *extra)
    left, right = (count * is_open for is_open in open_ends(orbit))
    far = wide.with_columns(left - extra[0], right - extra[1])
    [offsets] = orbit.offsets(np.arange(-left, bins + right))
    image = to_numpy(FilteredInverse(far, "hann")(continued_far(sinogram, (left, right), offsets)))
    seen = np.abs(orbit.edges()).max()
    guessed = np.abs(orbit.offsets([-extra[0] - 0.5, bins + extra[1] - 0.5])).max()
    within_reach = fade(guessed - _radii(space, orbit.centre), max(guessed - seen, _LEAST_FADE * guessed))
    image *= np.minimum(within_reach, _within(space, space, margin))
    inside = to_numpy(wide(image)).copy()
    measured = inside[:, extra[0] : extra[0] + bins]
    measured[...] = sinogram - _smooth_part(sinogram - measured)
    return inside


def _smooth_part(misfit: np.ndarray) -> np.ndarray:
    """Return what an image leaves of truncated views because it holds too little or too much beyond the field."""
    return scipy.ndimage.gaussian_filter1d(misfit, _SMOOTH * misfit.shape[1], axis=1, mode="nearest")


def _radii(space: Space, centre: np.ndarray) -> np.ndarray:
    """Return how far each pixel lies from a line along z."""
    return np.hypot(space.meshgrid[0] - centre[0], space.meshgrid[1] - centre[1])


def _within(space: Space, held: Space, pixels: float) -> np.ndarray:
    """Return weights that rise from 0 at the sides of the ``held`` grid to 1, so many of its pixels inside."""
    x, y = (
        np.minimum(axis - a, b - axis) for axis, a, b in zip(space.meshgrid[:2], held.min_pt, held.max_pt, strict=False)
    )
    return fade(np.minimum(x, y), pixels * min(held.cell_sides[:2]))


def cylinder_width(vectors: VectorGeometry, sinogram: np.ndarray) -> float:
    """Return the width, in fields of view, of the even cylinder along z whose chords fit the data best.

    It is zero where the rays run too steeply to tell.
    """
    if vectors.ndim == 3 and not has_upright_panel(vectors):
        return 0.0
    middle, _, width = field_of_view(vectors)
    views = drawn_views(len(vectors), _FITTED_VIEWS)
    elements = np.random.default_rng(0).integers(vectors.detector_shape, size=(_FITTED_RAYS, vectors.ndim - 1)).T
    some = vectors[views]
    x, y = np.moveaxis(some.points(*elements)[..., :2] - middle[:2], 2, 0)
    rays = unit(some.rays(*elements))[..., :2]
    level = lengths(rays)
    distances = (x * rays[..., 1] - y * rays[..., 0]) / level / (width / 2)
    values = sinogram[(views[:, None], *elements)] * level
    chords = np.sqrt(np.maximum(_TRIED_RADII[:, None] ** 2 - distances.ravel() ** 2, 0))
    explained = chords @ values.ravel() / (np.linalg.norm(chords, axis=1) + np.finfo(float).tiny)
    return float(_TRIED_RADII[np.argmax(explained)])


def _widening(vectors: VectorGeometry, held: Space, sinogram: np.ndarray, least: float) -> float:
    """Return how many times as wide as the field of view the object may be, short of the source."""
    middle, _, width = field_of_view(vectors)
    room = np.inf
    if vectors.sources is not None:
        room = 2 * CLEAR_OF_SOURCE * lengths(vectors.sources - held.domain.mid_pt).min() / width
    points, spacing = hull_across(vectors, sinogram, held, min(_WIDEST_HULL, room))
    reach = np.abs(points - middle[:2]).max(initial=0) + spacing
    widening = max(min(2 * reach / width, _WIDEST_HULL), least)
    return float(max(min(widening, room), 1))


def _explaining_image(radon: Projector, sinogram: np.ndarray, radius: float) -> np.ndarray:
    """Return an image whose projection is near the data. FBP's streaks in the grid's corners would add to that.

    Truncated views leave the level open. Without an upright FBP, it comes from a cylinder of this radius.
    """
    space = radon.domain
    orbit = radon.orbit
    # FBP gets the level of an object beyond the field only from views that it can continue.
    if orbit is not None and orbit.is_about_z and (any(open_ends(orbit)) or radius <= orbit.reach()):
        with suppress(ValueError):
            image = to_numpy(continued_and_inverted(radon, sinogram, "hann"))
            return image * (_radii(space, space.domain.mid_pt) <= space.domain.extent[0] / 2)
    cylinder = fitted_cylinder(radon, sinogram, radius)
    return cylinder + least_squares_image(radon, sinogram - to_numpy(radon(cylinder)))


def fitted_cylinder(radon: Projector, sinogram: np.ndarray, radius: float, margin: int = 0) -> np.ndarray:
    """Return the even cylinder around the field that fits the data best. It fades out within a grid's ``margin``."""
    space = radon.domain
    assert radon.vectors is not None
    inside = (radius - _radii(space, field_of_view(radon.vectors).middle)) / space.cell_sides[0] + 0.5
    cylinder = np.broadcast_to(np.clip(inside, 0, 1), space.shape).astype(space.dtype_identifier)
    if margin:
        cylinder *= _within(space, space, margin / 2)
    chords = radon(cylinder)
    return cylinder * (inner(chords, radon.range.element(sinogram)) / (inner(chords, chords) or 1))


def without_surroundings(
    vectors: VectorGeometry, held: Space, sinogram: np.ndarray, margin: int, cylinder: float
) -> np.ndarray:
    """Return the sinogram less the projection of what lies around a grid, as an image of the whole shows it.

    That part fades in over the outer half of the grid's ``margin``, which is in pixels.
    ``cylinder`` is the `cylinder_width`.
    """
    space = whole_field(vectors, held.dtype_identifier, _MOST_VOXELS, _widening(vectors, held, sinogram, cylinder))
    whole = RadonTransform(space, vectors, "cpu")
    image = _explaining_image(whole, sinogram, cylinder * field_of_view(vectors).width / 2)
    if cylinder > 1:
        sinogram = sinogram - _smooth_part(sinogram - to_numpy(whole(image)))
    image *= 1 - _within(space, held, margin / 2)
    return sinogram - to_numpy(whole(image))
