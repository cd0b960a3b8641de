"""RTK's geometry in XML with projections in one volume file, which is the way in for Varian's and Elekta's scanners."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import defusedxml.ElementTree
import numpy as np
import scipy

from ...operators import VectorGeometry
from ...scan import VectorScan
from ...scan.stack import Stack
from ..archives import version_of
from ..errors import blaming, check_bytes, check_readable, check_shape
from .volumes import read_volume
from .voxels import LPS_TO_RAS, Voxels

_ROOT = "rtkthreedcirculargeometry"
_VERSIONS = ("2", "3")
_NAMES = (
    *("SourceToIsocenterDistance", "SourceToDetectorDistance", "GantryAngle", "OutOfPlaneAngle", "InPlaneAngle"),
    *("SourceOffsetX", "SourceOffsetY", "ProjectionOffsetX", "ProjectionOffsetY", "RadiusCylindricalDetector"),
)
_BY_LOWER_CASE = {name.lower(): name for name in _NAMES} | {"angle": "GantryAngle"}
_MOST_XML_BYTES = 2**28
_MATRIX_TOLERANCE = 0.05
"""In mm on the detector."""
_TO_OUR_FRAME = np.array([(1.0, 0, 0), (0, 0, 1), (0, 1, 0)])
"""From IEC 61217 to x left, y front and z up, for a patient who lies on the back, head first. It is left-handed."""


def _numbers_in(element: Element, count: int) -> list[float]:
    try:
        numbers = [float(word) for word in (element.text or "").split()]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"{element.tag} must be {count} finite numbers, got {(element.text or '').strip()[:40]!r}")
    return numbers


def _values_in(element: Element) -> dict[str, float]:
    """As RTK does, this skips the elements that it does not know."""
    values = {}
    for child in element:
        if child.tag.lower() in _BY_LOWER_CASE:
            [values[_BY_LOWER_CASE[child.tag.lower()]]] = _numbers_in(child, 1)
    return values


def _read_xml(path: Path) -> tuple[dict[str, np.ndarray], dict[int, list[float]]]:
    """Return each parameter for each view, and the matrices of the views that have one."""
    check_readable(path)
    check_bytes(path.stat().st_size, _MOST_XML_BYTES)
    try:
        root = defusedxml.ElementTree.fromstring(path.read_bytes().lstrip())
    except SyntaxError as error:
        raise ValueError(f"this is not valid XML: {error}") from None
    if root.tag.lower() != _ROOT or root.get("version") not in _VERSIONS:
        raise ValueError("this is not an RTKThreeDCircularGeometry of version 2 or 3")
    projections = [child for child in root if child.tag.lower() == "projection"]
    if not projections:
        raise ValueError("it lists no Projection")
    shared = _values_in(root)
    views = [shared | _values_in(projection) for projection in projections]
    stated = set().union(*views)
    for index, (view, projection) in enumerate(zip(views, projections, strict=True)):
        unknown = [child.tag for child in projection if child.tag.lower() not in (*_BY_LOWER_CASE, "matrix")]
        if unknown and (lacking := sorted(stated - view.keys())):
            raise ValueError(
                f"{unknown[0][:40]} is no part of RTK's geometry, and Projection {index} lacks {lacking[0]}"
            )
    if len(views) > 1 and all(view == views[0] for view in views):
        raise ValueError(f"all its views are the same; RTK's values are {', '.join(_NAMES)}")
    matrices = {
        index: _numbers_in(child, 12)
        for index, projection in enumerate(projections)
        for child in projection
        if child.tag.lower() == "matrix"
    }
    return {name: np.array([view.get(name, 0.0) for view in views]) for name in _NAMES}, matrices


def read_geometry(path: Path) -> VectorGeometry:
    """Return, in RTK's own frame, a detector of one element at ``(u, v) = (0, 0)``, with steps of 1 mm."""
    with blaming(path):
        values, matrices = _read_xml(path)
        near, far, gantry, out_of_plane, in_plane, source_x, source_y, panel_x, panel_y, radii = values.values()
        is_parallel = not far.any()
        if not is_parallel and (near * far).min() <= 0:
            raise ValueError("SourceToIsocenterDistance and SourceToDetectorDistance must both be above 0, or below")
        if np.ptp(radii) or (is_parallel and radii[0]):
            raise ValueError("RadiusCylindricalDetector must be the same in every view, and needs a cone beam")
        turns = scipy.spatial.transform.Rotation.from_euler(
            "YXZ", np.column_stack([gantry, out_of_plane, in_plane]), degrees=True
        )
        across, up, outward = (turns.apply(axis) for axis in np.eye(3))
        centres = turns.apply(np.column_stack([panel_x, panel_y, 0 * near if is_parallel else near - far]))
        if is_parallel:
            return VectorGeometry((1, 1), centres, across, up, directions=-outward)
        sources = turns.apply(np.column_stack([source_x, source_y, near]))
        for view, matrix in matrices.items():
            u, v, depth = np.reshape(matrix, (3, 4)) @ np.append(centres[view], 1)
            if not np.hypot(u, v) <= _MATRIX_TOLERANCE * abs(depth):
                raise ValueError(f"the Matrix of Projection {view} does not agree with its other values")
        if radius := float(radii[0]):
            # A cylinder's offset runs along its arc.
            angles = (panel_x / radius)[:, None]
            centres += radius * (np.sin(angles) - angles) * across + radius * (1 - np.cos(angles)) * outward
            across = np.cos(angles) * across + np.sin(angles) * outward
        return VectorGeometry((1, 1), centres, across, up, sources, radius=radius or None)


@functools.lru_cache(maxsize=1)
def _opened(path: Path, version: tuple[int, ...]) -> Voxels:
    return read_volume(path).voxels


@dataclass(frozen=True)
class _Pictures:
    path: Path

    def __call__(self, index: int) -> np.ndarray:
        with blaming(self.path):
            voxels = _opened(self.path, version_of(self.path))
            return np.array(voxels.stored[..., index], np.float32) * voxels.slope + voxels.intercept


def _on_pictures(at_origin: VectorGeometry, shape: tuple[int, int], affine: np.ndarray) -> VectorGeometry:
    """Return the detector of pictures whose indices this matrix takes to ``(u, v)``."""
    steps = affine[:2, :2]
    if not np.allclose(affine[:2, 2], 0, atol=1e-6):
        raise ValueError("its TransformMatrix mixes the views with the pictures' axes")
    if np.allclose(steps, np.diag(np.diag(steps)), atol=1e-6):
        return at_origin.with_detector(shape, affine[:2, 3], np.diag(steps))
    if at_origin.radius is not None:
        raise ValueError("its TransformMatrix turns the pictures, which needs a flat detector")
    middle = affine[:2, 3] + steps @ (np.array(shape) - 1) / 2
    across, up = np.tensordot(steps.T, at_origin.steps, 1)
    return replace(
        at_origin, detector_shape=shape, centres=at_origin.points(*middle)[:, 0], column_steps=across, row_steps=up
    )


def read_rtk(path: Path, geometry_path: Path) -> tuple[VectorScan, bool]:
    """Return the scan with its values as they are stored, and whether RTK would take them for counts."""
    at_origin = read_geometry(geometry_path)
    voxels = _opened(path, version_of(path))
    check_shape(voxels.stored.shape)
    columns, rows, *views = voxels.stored.shape
    if views != [len(at_origin)]:
        raise ValueError(f"it has shape {voxels.stored.shape}, but {geometry_path.name} lists {len(at_origin)} views")
    affine = LPS_TO_RAS @ voxels.affine
    vectors = _on_pictures(at_origin, (columns, rows), affine).in_frame(_TO_OUR_FRAME)
    notes = [f"RTK geometry of {len(vectors)} views; a patient is taken to lie on the back, head first"]
    scan = VectorScan(Stack(vectors.shape, _Pictures(path)), replace(vectors, hand="left"), notes=notes)
    return scan, voxels.stored.dtype.kind in "iu"
