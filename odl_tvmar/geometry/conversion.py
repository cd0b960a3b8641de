"""From ODL's geometries and ASTRA's dictionaries to the fields of a `VectorGeometry`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from odl.applications import tomo

from ..arrays import Geometry
from ..options import one_of

_ODL_GEOMETRIES = tomo.ParallelBeamGeometry, tomo.FanBeamGeometry, tomo.ConeBeamGeometry
_FLAT = tomo.Flat1dDetector, tomo.Flat2dDetector
_CURVED = tomo.CircularDetector, tomo.CylindricalDetector
_ASTRA_DIMENSIONS = {"parallel": 2, "fanflat": 2, "parallel3d": 3, "cone": 3}
_GOLDEN_STEPS = 0.618034, 0.763932, 1.236068, 0.381966
"""In half turns."""


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / lengths(vectors)[..., None]


def looks_like_degrees(angles: np.ndarray) -> bool:
    """Say whether angles run over more turns than any 2-D scan, yet within one turn if read as degrees."""
    ordered = np.sort(angles)
    # Golden-angle scans turn many times too, in steps of more than 1.9 radians that are no round number of degrees.
    step = np.median(np.diff(ordered)) if len(ordered) > 1 else 0.0
    is_golden = min(abs(step - np.pi * share) for share in _GOLDEN_STEPS) < 2e-3
    return bool(6 * np.pi < np.ptp(ordered) <= 361 and not is_golden)


def _check_odl(geometry: Geometry) -> None:
    if not isinstance(geometry, tomo.Geometry):
        raise TypeError(f"`geometry` must be an ODL geometry or a VectorGeometry, got {type(geometry).__name__}")
    for part, kinds in (geometry, _ODL_GEOMETRIES), (geometry.detector, _FLAT + _CURVED):
        if not isinstance(part, kinds):
            names = ", ".join(kind.__name__ for kind in kinds)
            raise ValueError(f"{type(part).__name__} is not supported; use one of {names}")
    if not geometry.det_partition.extent.min() > 0:
        raise ValueError("the detector has no width; give its partition `min_pt` and `max_pt`")


def _parameter(values: np.ndarray) -> Any:
    """Return one value or array for each axis as ODL's methods take them."""
    return values[0] if len(values) == 1 else tuple(values)


def fields_of_odl(geometry: Geometry) -> dict[str, Any]:
    _check_odl(geometry)
    ndim = geometry.ndim
    detector = geometry.detector
    partition = geometry.det_partition
    motion = _parameter(geometry.motion_grid.points().T)
    turns = np.reshape(geometry.rotation_matrix(motion), (-1, ndim, ndim))

    middle = (partition.grid.min_pt + partition.grid.max_pt) / 2
    spans = np.subtract(partition.shape, 1)
    pitches = np.where(spans > 0, partition.grid.extent / np.maximum(spans, 1), partition.extent)
    on_surface = detector.surface(_parameter(middle))
    tangents = np.reshape(detector.surface_deriv(_parameter(middle)), (ndim - 1, ndim)) * pitches[:, None]
    centres = np.reshape(geometry.det_refpoint(motion), (-1, ndim)) + turns @ on_surface
    fields = {"detector_shape": partition.shape, "centres": centres, "column_steps": turns @ tangents[0]}
    if ndim == 3:
        fields["row_steps"] = turns @ tangents[1]
    if not partition.is_uniform:
        fields["column_places"] = (partition.coord_vectors[0] - middle[0]) / pitches[0]
    if not isinstance(geometry, tomo.Parallel3dEulerGeometry):
        fields["pivot"] = np.array([geometry.translation, geometry.axis] if ndim == 3 else [geometry.translation])

    if isinstance(geometry, tomo.ParallelBeamGeometry):
        normal = np.cross(tangents[1], tangents[0]) if ndim == 3 else tangents[0, ::-1] * (-1, 1)
        return fields | {"directions": turns @ normal}
    fields["sources"] = np.reshape(geometry.src_position(motion), (-1, ndim))
    if isinstance(detector, _CURVED):
        # With a reversed axis, ODL's arc bends away from the source.
        to_arc_centre = turns[0] @ (detector.translation - on_surface)
        if ndim == 3:
            to_arc_centre -= (up := unit(fields["row_steps"][0])) * (to_arc_centre @ up)
        fields["radius"] = float(np.copysign(detector.radius, to_arc_centre @ (fields["sources"][0] - centres[0])))
    return fields


def _astra_circle(given: Mapping[str, Any], is_parallel: bool, ndim: int) -> np.ndarray:
    """Return the table of vectors for a geometry that is given by its angles."""
    angles = np.ravel(given["ProjectionAngles"]).astype(float)
    across = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, :ndim]
    outward = np.column_stack([np.sin(angles), -np.cos(angles), 0 * angles])[:, :ndim]
    if is_parallel:
        vectors = [outward, 0 * outward]
    else:
        vectors = [given["DistanceOriginSource"] * outward, -given["DistanceOriginDetector"] * outward]
    if ndim == 2:
        return np.hstack([*vectors, given["DetectorWidth"] * across])
    up = np.tile((0, 0, given["DetectorSpacingY"]), (len(angles), 1))
    return np.hstack([*vectors, given["DetectorSpacingX"] * across, up])


def _fields_of_cylinder(given: Mapping[str, Any]) -> dict[str, Any]:
    """Its table is that of ``cone_vec``, with the radius as a 13th number."""
    table = np.array(given.get("Vectors", []), float, ndmin=2)
    if table.shape[1] != 13 or np.ptp(table[:, -1]):
        raise ValueError(
            f"'Vectors' of 'cyl_cone_vec' needs 13 columns that end in one radius, got shape {table.shape}"
        )
    return fields_of_astra({**given, "type": "cone_vec", "Vectors": table[:, :-1]}) | {"radius": float(table[0, -1])}


def fields_of_astra(given: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"`projection_geometry` must be ASTRA's dictionary, got {type(given).__name__}")
    if given.get("type") == "cyl_cone_vec":
        return _fields_of_cylinder(given)
    kinds = [*_ASTRA_DIMENSIONS, *(f"{name}_vec" for name in _ASTRA_DIMENSIONS), "cyl_cone_vec"]
    kind = one_of("type", given.get("type"), kinds)
    ndim = _ASTRA_DIMENSIONS[kind.removesuffix("_vec")]
    is_parallel = kind.startswith("parallel")
    try:
        shape = [given["DetectorCount"]] if ndim == 2 else [given["DetectorColCount"], given["DetectorRowCount"]]
        table = given["Vectors"] if kind.endswith("_vec") else _astra_circle(given, is_parallel, ndim)
    except KeyError as error:
        raise ValueError(f"ASTRA's {kind!r} geometry needs the entry {error}") from None
    if np.shape(table)[1:] != (ndim * (ndim + 1),):
        raise ValueError(f"'Vectors' of {kind!r} needs {ndim * (ndim + 1)} columns, got shape {np.shape(table)}")
    first, centres, *steps = np.split(np.asarray(table, float), ndim + 1, axis=1)
    fields = {
        "detector_shape": shape,
        "centres": centres,
        **dict(zip(("column_steps", "row_steps"), steps, strict=False)),
    }
    # ASTRA's parallel rays point to where a source would be.
    return fields | ({"directions": -first} if is_parallel else {"sources": first})
