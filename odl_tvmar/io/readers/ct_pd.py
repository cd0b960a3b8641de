"""DICOM-CT-PD, the open format of the Mayo Clinic's clinical projection data: one file for each view of a helix."""

import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom

from ...operators import VectorGeometry
from ...read_options import ReadOptions
from ...scan import VectorScan
from ...scan.stack import Stack
from ..errors import FileError, check_shape
from .dicom_files import SOURCE_ANGLE, candidates, is_collection, is_view, lenient, read_header, read_whole

_ROWS = 0x70291010
_CHANNELS = 0x70291011
_PITCH_ACROSS = 0x70291002
_PITCH_ALONG = 0x70291006
_SHAPE = 0x7029100B
_ARC_CENTRE = SOURCE_ANGLE, 0x70311002, 0x70311003
"""φ, z and ρ of the nominal source."""
_TO_DETECTOR = 0x70311031
_CENTRAL_ELEMENT = 0x70311033
_SPOT_SHIFTS = 0x7033100B, 0x7033100C, 0x7033100D
_SOURCE_INDEX = 0x70331063
_IS_LOGARITHM = 0x70391009
_WATER = 0x70411001, 0x00180061
_LARGEST_ANGLE_SHIFT = 0.02
"""In radians. A larger "angle" is a height, from a dictionary that has the two tags the other way round."""
_GE_CHANNELS = 888
_GE_WRONG_CENTRE = 444.75
_TO_OUR_FRAME = np.diag([1.0, -1.0, 1.0])
"""From LPS to x left, y front and z up, as in an upright slice. That frame is left-handed."""


def _numbers(header: pydicom.Dataset, tag: int, dtype: str, count: int = 1, is_needed: bool = True) -> list[float]:
    """In a file with implicit types, a private value is bare bytes."""
    value = header[tag].value if tag in header else None
    if value in (None, b"") and not is_needed:
        return [0.0] * count
    if isinstance(value, bytes) and len(value) == count * np.dtype(dtype).itemsize:
        value = np.frombuffer(value, dtype)
    numbers = np.zeros(0) if value is None or isinstance(value, bytes | str) else np.array(value, float, ndmin=1)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"its DICOM-CT-PD tag {pydicom.tag.Tag(tag)} is missing, or is not {count} finite numbers")
    return numbers.tolist()


def _text(header: pydicom.Dataset, tag: int) -> str:
    value = header[tag].value if tag in header else None
    return (value.decode("ascii", "replace") if isinstance(value, bytes) else str(value or "")).strip(" \0").upper()


def _holds_a_view(file: Path) -> bool:
    try:
        with lenient(file):
            return is_view(read_header(file))
    except FileError:
        return False


def _kinds_by_folder(path: Path) -> dict[Path, bool]:
    """Say for each folder of DICOM files whether it holds views, by its first file."""
    kinds: dict[Path, bool] = {}
    for file in candidates(path) if is_collection(path) else [path]:
        if file.parent not in kinds:
            kinds[file.parent] = _holds_a_view(file)
    return kinds


def has_projections(path: Path) -> bool:
    return any(_kinds_by_folder(path).values())


def has_only_projections(path: Path) -> bool:
    return set(_kinds_by_folder(path).values()) == {True}


class _Detector(NamedTuple):
    channels: int
    rows: int
    pitch_across: float
    pitch_along: float
    distance: float
    central_channel: float
    central_row: float
    """Both count from 1."""
    shape: str


class _View(NamedTuple):
    series: str
    source: int
    number: int
    path: Path
    detector: _Detector
    place: list[float]
    """`_ARC_CENTRE`, then `_SPOT_SHIFTS`."""


def _view_in(path: Path) -> _View:
    with lenient(path):
        header = read_header(path)
        counts = [int(*_numbers(header, tag, "<u2")) for tag in (_CHANNELS, _ROWS)]
        sizes = [float(*_numbers(header, tag, "<f4")) for tag in (_PITCH_ACROSS, _PITCH_ALONG, _TO_DETECTOR)]
        central = _numbers(header, _CENTRAL_ELEMENT, "<f4", 2)
        detector = _Detector._make([*counts, *sizes, *central, _text(header, _SHAPE) or "CYLINDRICAL"])
        place = [float(*_numbers(header, tag, "<f4")) for tag in _ARC_CENTRE]
        place += [float(*_numbers(header, tag, "<f4", is_needed=False)) for tag in _SPOT_SHIFTS]
        if min(*counts, *sizes, place[2]) <= 0 or sizes[2] <= place[2]:
            raise ValueError("its detector's sizes and distances must be above 0, with the detector beyond the axis")
        if _text(header, _IS_LOGARITHM) == "NO":
            raise ValueError("its values are not line integrals: the logarithm has not been taken")
        source = int(*_numbers(header, _SOURCE_INDEX, "<u2", is_needed=False))
        number = int(header.get("InstanceNumber") or 0)
        return _View(str(header.get("SeriesInstanceUID")), source, number, path, detector, place)


@dataclass(frozen=True, eq=False)
class _Pictures:
    paths: list[Path]
    shape: tuple[int, int]

    def __call__(self, index: int) -> np.ndarray:
        with lenient(self.paths[index]):
            file = read_whole(self.paths[index])
            shape = file.Rows, file.Columns
            if shape not in (self.shape, self.shape[::-1]):
                raise ValueError(f"its picture has shape {shape}, but its detector {self.shape}")
            if file.file_meta.TransferSyntaxUID.is_compressed:
                stored = file.pixel_array
            elif len(file.PixelData) != 2 * shape[0] * shape[1]:
                raise ValueError("its pixels are truncated, or are not of 16 bits")
            else:
                stored = np.frombuffer(file.PixelData, "<i2" if file.get("PixelRepresentation") else "<u2").reshape(
                    shape
                )
            if file.get("RescaleSlope") is None:
                raise ValueError("it has no RescaleSlope, which turns its values into line integrals")
            values = stored * np.float32(file.RescaleSlope) + np.float32(file.get("RescaleIntercept") or 0)
            return values if shape == self.shape else values.T


def _vectors(detector: _Detector, places: np.ndarray, z_sign: float) -> VectorGeometry:
    """``z_sign`` takes the tags' z to the patient's."""
    angle, z, radius, angle_shift, z_shift, radius_shift = places.T
    if np.abs(angle_shift).max() > _LARGEST_ANGLE_SHIFT >= np.abs(z_shift).max():
        angle_shift, z_shift = z_shift, angle_shift

    def point(angle: np.ndarray, z: np.ndarray, radius: np.ndarray) -> np.ndarray:
        return np.column_stack([radius * np.sin(angle), -radius * np.cos(angle), z_sign * z])

    on_central_ray = VectorGeometry(
        (1, 1),
        centres=point(angle, z, radius - detector.distance),
        column_steps=-detector.pitch_across * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]),
        row_steps=np.array([0, 0, -z_sign * detector.pitch_along]),
        sources=point(angle + angle_shift, z + z_shift, radius + radius_shift),
        radius=detector.distance if detector.shape == "CYLINDRICAL" else None,
        hand="left",
        pivot=np.array([(0, 0, 0), (0, 0, 1.0)]),
    )
    first = 1 - detector.central_channel, 1 - detector.central_row
    return on_central_ray.with_detector((detector.channels, detector.rows), first).in_frame(_TO_OUR_FRAME)


def _one_scan(views: list[_View], system: str) -> list[_View]:
    """Return the views of one source, in order."""
    if len(counts := Counter(view.series for view in views)) > 1:
        raise ValueError(f"it holds {len(counts)} series of projections; name the folder of one")
    sources = sorted({view.source for view in views})
    if "AB".index(system) >= len(sources):
        raise ValueError(f"it has the views of one source only, so there is no `system` {system}")
    views = [view for view in views if view.source == sources["AB".index(system)]]
    if len({view.number for view in views}) == len(views):
        views.sort(key=lambda view: view.number)
    if other := next((view for view in views if view.detector != views[0].detector), None):
        raise ValueError(f"{other.path.name} describes another detector than {views[0].path.name}")
    if views[0].detector.shape not in ("CYLINDRICAL", "FLAT"):
        raise ValueError(f"its detector is {views[0].detector.shape[:20]}, but only CYLINDRICAL and FLAT are supported")
    if len(views) < 3:
        raise ValueError(f"it holds {len(views)} views, which are too few for a scan; name the folder of all of them")
    return views


def _check_turning(views: list[_View]) -> None:
    steps = np.diff(np.unwrap([view.place[0] for view in views]))
    shares = steps / (np.median(steps) or np.nan)
    if not np.all(shares > 0):
        raise ValueError(f"the views are out of order, or repeat, at {views[np.argmin(shares > 0) + 1].path.name}")
    if missing := int(np.sum(np.rint(shares[shares > 1.5]) - 1)):
        first = views[np.argmax(shares > 1.5)].path.name
        warnings.warn(f"about {missing} views are missing, the first of them after {first}", stacklevel=2)


def _water(header: pydicom.Dataset) -> float | None:
    texts = [text for tag in _WATER if (text := _text(header, tag))]
    try:
        return float(texts[0]) if texts and float(texts[0]) > 0 else None
    except ValueError:
        raise ValueError(f"its attenuation of water is no number: {texts[0][:20]!r}") from None


def read_projection_data(path: Path, options: ReadOptions) -> VectorScan:
    has_views = _kinds_by_folder(path)
    found = [_view_in(file) for file in (candidates(path) if is_collection(path) else [path]) if has_views[file.parent]]
    views = _one_scan(found, options.system)
    _check_turning(views)
    detector = views[0].detector
    check_shape(shape := (len(views), detector.channels, detector.rows))
    header = read_header(views[0].path)
    notes = [f"DICOM-CT-PD: {len(views)} views"]
    if len(views) < len(found):
        notes.append(f"these are the views of source {options.system}; `system` chooses")
    if (detector.channels, detector.central_channel) == (_GE_CHANNELS, _GE_WRONG_CENTRE):
        detector = detector._replace(central_channel=_GE_CHANNELS - _GE_WRONG_CENTRE)
        notes.append(
            f"GE's central channel of {_GE_WRONG_CENTRE} is known to be wrong, and {detector.central_channel} was taken"
        )
    pictures = Stack(shape, _Pictures([view.path for view in views], shape[1:]))
    maker = str(header.get("Manufacturer") or "").upper()
    is_ge = maker.split()[:1] == ["GE"] or maker.startswith("GENERAL ELECTRIC")
    if not is_ge and not (maker.startswith("SIEMENS") and "HEAD" not in str(header.get("BodyPartExamined")).upper()):
        notes.append("the direction of z is known only for GE and for Siemens body scans; check that the head is up")
    vectors = _vectors(detector, np.array([view.place for view in views]), 1.0 if is_ge else -1.0)
    return VectorScan(pictures, vectors, notes=notes, water=_water(header))
