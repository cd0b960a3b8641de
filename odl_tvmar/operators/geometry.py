"""From ODL's spaces and geometries to the bare tables that kernels read."""

import numpy as np
import odl
from odl.applications import tomo

from ..arrays import Geometry, Space
from .kernels.views import FanViews, ParallelViews

_SUPPORTED = tomo.Parallel2dGeometry, tomo.FanBeamGeometry, tomo.Parallel3dAxisGeometry, tomo.ConeBeamGeometry


_CONE_NUMBERS = (
    *("src_radius", "det_radius", "pitch", "axis", "offset_along_axis", "translation"),
    *("src_to_det_init", "det_axes_init", "src_shift_func", "det_shift_func"),
)


def check_supported(space: Space, geometry: Geometry) -> None:
    """Refuse, by name, what the projectors cannot do."""
    if not isinstance(geometry, tomo.Geometry):
        raise TypeError(f"`geometry` must be an ODL geometry, got {type(geometry).__name__}")
    if not isinstance(geometry, _SUPPORTED):
        names = ", ".join(kind.__name__ for kind in _SUPPORTED)
        raise ValueError(f"{type(geometry).__name__} is not supported; use one of {names}")
    if not isinstance(space, odl.DiscretizedSpace):
        raise TypeError(f"`space` must be a DiscretizedSpace, as from odl.uniform_discr, got {type(space).__name__}")
    if space.ndim != geometry.ndim or not space.is_uniform:
        raise ValueError(
            f"for {type(geometry).__name__}, `space` must be a uniform {geometry.ndim}-D grid, got {space!r}"
        )
    if space.dtype_identifier not in ("float32", "float64", "complex64", "complex128"):
        raise ValueError(f"`space` must have dtype float32 or float64, or be complex, got {space.dtype_identifier}")
    if geometry.ndim == 3 and not isinstance(geometry.detector, tomo.Flat2dDetector):
        raise ValueError(f"{type(geometry.detector).__name__} is not supported; a cone beam needs a flat panel")
    if not isinstance(geometry, tomo.FanBeamGeometry) and not geometry.det_partition.is_uniform:
        raise ValueError("only a fan beam's detector may have uneven bins; they are not supported for this one")
    if not geometry.det_partition.extent.min() > 0:
        raise ValueError("the detector has no width; give its partition `min_pt` and `max_pt`")


def looks_like_degrees(angles: np.ndarray) -> bool:
    """Say whether angles run over more turns than any 2-D scan, yet within one turn if read as degrees."""
    ordered = np.sort(angles)
    # Golden-angle scans turn many times too, in steps of more than 1.9 radians that are no round number of degrees.
    step = np.median(np.diff(ordered)) if len(ordered) > 1 else 0.0
    is_golden = min(abs(step - np.pi * share) for share in (0.618034, 0.763932, 1.236068, 0.381966)) < 2e-3
    return bool(6 * np.pi < np.ptp(ordered) <= 361 and not is_golden)


def projection_space(space: Space, geometry: Geometry) -> Space:
    """Return the space that ODL's ``RayTransform`` would choose as its range."""
    partition, weighting = geometry.partition, None
    if space.is_weighted:
        if not np.isclose(getattr(space.weighting, "const", np.nan), space.cell_volume):
            raise ValueError("`space` is not weighted by its cell volume, so `proj_space` must be given")
        # A lone view may have no angular extent, and ODL refuses a weight of zero.
        weighting = float(np.prod([extent or 1.0 for extent in partition.extent])) / partition.size
    tensors = space.tspace_type(partition.shape, weighting=weighting, dtype=space.dtype, device=space.device)
    labels = ["$s$"] if geometry.ndim == 2 else ["$u$", "$v$"]
    return odl.DiscretizedSpace(partition, tensors, axis_labels=["$\\varphi$", *labels])


def fan_rays(geometry: Geometry, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each view's source, and the vectors from it to detector positions, which may lie off the detector."""
    detector, angles = geometry.detector, geometry.angles
    if geometry.det_curvature_radius is None:
        unbounded = tomo.Flat1dDetector(detector.partition, detector.axis, check_bounds=False)
    else:
        unbounded = tomo.CircularDetector(detector.partition, detector.axis, detector.radius, check_bounds=False)
    sources = np.reshape(geometry.src_position(angles), (-1, 2))
    to_centres = np.reshape(geometry.det_refpoint(angles), (-1, 2)) - sources
    # One product turns and moves all rays, which is far quicker than adding along an axis of two.
    moves = np.hstack([np.swapaxes(geometry.rotation_matrix(angles), 1, 2), to_centres[:, None]])
    return sources, np.column_stack([unbounded.surface(positions), np.ones(len(positions))]) @ moves


def flat_fan_table(space: Space, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of `FlatFanBackProjector`, and each view's distance to the detector times a bin's width."""
    detector = geometry.det_partition
    sources, rays = fan_rays(geometry, detector.coord_vectors[0][0] + np.array([0, detector.cell_sides[0]]))
    first, step = rays[:, 0], rays[:, 1] - rays[:, 0]
    area = first[:, 0] * step[:, 1] - first[:, 1] * step[:, 0]
    normals = (first[:, ::-1] * (-1, 1) / area[:, None], step[:, ::-1] * (1, -1) / area[:, None])
    parts = [[np.sum((space.grid.min_pt - sources) * normal, axis=1), normal * space.cell_sides] for normal in normals]
    return np.column_stack([*parts[0], *parts[1]]), np.abs(area)


def resampled(geometry: Geometry, angles: odl.RectPartition, detector: odl.RectPartition) -> Geometry:
    """Return the same scanner with other views or bins."""
    if isinstance(geometry, tomo.Parallel3dAxisGeometry):
        position, axes = geometry.det_pos_init - geometry.translation, geometry.det_axes_init
        shared = {"det_pos_init": position, "det_axes_init": axes, "translation": geometry.translation}
        return tomo.Parallel3dAxisGeometry(angles, detector, geometry.axis, **shared)
    if isinstance(geometry, tomo.ConeBeamGeometry):
        return tomo.ConeBeamGeometry(angles, detector, **{name: getattr(geometry, name) for name in _CONE_NUMBERS})
    shared = {"det_axis_init": geometry.det_axis_init, "translation": geometry.translation}
    if isinstance(geometry, tomo.Parallel2dGeometry):
        return tomo.Parallel2dGeometry(angles, detector, geometry.det_pos_init - geometry.translation, **shared)
    radii = geometry.src_radius, geometry.det_radius, geometry.det_curvature_radius
    shifts = geometry.src_shift_func, geometry.det_shift_func
    return tomo.FanBeamGeometry(angles, detector, *radii, geometry.src_to_det_init, *shifts, **shared)


def bare_views(space: Space, geometry: Geometry, oversample: int = 1, extra_bins: int = 0) -> ParallelViews | FanViews:
    """Describe a geometry over a grid ``oversample`` times finer, with ``extra_bins`` at both ends of the detector."""
    sides = np.asarray(space.cell_sides, dtype=float) / oversample
    first_pixel = space.grid.min_pt - sides * (oversample - 1) / 2
    shape = (space.shape[0] * oversample, space.shape[1] * oversample)
    detector = geometry.det_partition
    centres = detector.coord_vectors[0]
    pitch = float(np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else detector.extent[0])

    if isinstance(geometry, tomo.Parallel2dGeometry):
        axes = np.reshape(geometry.det_axis(geometry.angles), (-1, 2))
        to_pixel = first_pixel - np.reshape(geometry.det_refpoint(geometry.angles), (-1, 2))
        origin = (np.sum(to_pixel * axes, axis=1) - centres[0]) / pitch + extra_bins
        return ParallelViews(shape, len(centres) + 2 * extra_bins, origin, axes * sides / pitch, sides.prod() / pitch)

    beyond = pitch * np.arange(1, extra_bins + 2)
    centres = np.concatenate([centres[0] - beyond[::-1], centres, centres[-1] + beyond])
    sources, directions = fan_rays(geometry, centres[1:-1])
    edges = fan_rays(geometry, (centres[1:] + centres[:-1]) / 2)[1]
    to_pixels = np.diag(1 / sides)
    views = FanViews(shape, sides, (sources - first_pixel) / sides, directions @ to_pixels, edges @ to_pixels)
    _check_fan(views)
    return views


def _check_fan(views: FanViews) -> None:
    size = np.array(views.shape)
    if (np.abs(views.sources - (size - 1) / 2) <= size / 2 + 1).all(axis=1).any():
        raise ValueError("the source passes through the image; check `src_radius` and the units of the image's extent")
    edges = views.edges.view(complex)[..., 0]
    # As complex numbers, whose angles are the turns from each edge to the next, and from the first edge.
    turns, swept = edges[:, 1:] * edges[:, :-1].conj(), edges[:, 1:] * edges[:, :1].conj()
    way = np.sign(turns[:, :1].imag)
    if not np.all((way * turns.imag > 0) & (np.abs(turns.imag) <= turns.real) & (way * swept.imag > 0)):
        raise ValueError(
            "the rays must sweep less than 180° in one direction, at most 45° to a bin; "
            "the partition of a curved detector is in radians"
        )
