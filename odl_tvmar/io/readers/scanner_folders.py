"""Folders from laboratory cone-beam scanners: a text header beside one picture for each view.

None of the three formats has a public specification. ``docs/cone.md`` says what each convention rests on. The centre
and the tilt are never taken from a header, whose signs are in doubt, but are found from the pictures.
"""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import numpy as np

from ...read_options import ReadOptions
from ...scan.examining.examination import parse_repairs
from ..contents import Contents
from ..errors import blaming
from ..text_files import read_text
from .pictures import SUFFIXES, as_contents, pictures_in
from .thermal_drift import undo_drift

_MOST_LEAN = 0.5
"""In degrees, of the axis towards the source."""
_MOST_HEADER_BYTES = 2**20


class _Header:
    """``key=value`` lines under ``[section]`` titles. Case and spacing in names differ between versions."""

    def __init__(self, path: Path) -> None:
        self.path, section = path, ""
        self._values: dict[tuple[str, str], str] = {}
        for line in map(str.strip, read_text(path).split("\n")):
            if line.startswith("["):
                section = self._plain(line.strip("[]"))
            elif "=" in line:
                key, value = line.split("=", 1)
                self._values.setdefault((section, self._plain(key)), value.strip())

    @staticmethod
    def _plain(name: str) -> str:
        return "".join(name.lower().split())

    def text(self, section: str, key: str) -> str:
        return self._values.get((self._plain(section), self._plain(key)), "")

    def number(self, section: str, key: str, default: float | None = None) -> float:
        if not (text := self.text(section, key)):
            if default is None:
                raise ValueError(f"{key} is missing from [{section}]")
            return default
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(f"{key} must be a number, got {text[:40]!r}")
        return number

    def size(self, section: str, key: str) -> float:
        if (number := self.number(section, key)) <= 0:
            raise ValueError(f"{key} must be above 0, got {number:g}")
        return number


@dataclass
class _Described:
    """Lengths are in mm, and angles in degrees. ``centre_row`` counts from the pictures' first row."""

    maker: str
    prefix: str
    views: int
    step: float
    source_origin: float
    source_detector: float
    pitch: tuple[float, float]
    shape: tuple[float, float]
    centre_row: float
    white: float = 0.0
    first_angle: float = 0.0
    measured: np.ndarray | None = None
    """The stage's own readings, in either sense."""
    is_table_binding: bool = False
    """Whether the readings hold even where they are far from even steps."""
    subfolder: str = ""
    notes: list[str] = field(default_factory=list)


def _column(path: Path, column: int) -> np.ndarray | None:
    """Return a column of the lines that count 1, 2, 3, ... up to the end of a table."""
    if not path.is_file():
        return None
    with blaming(path):
        rows = (line.replace(":", " ").split() for line in read_text(path).split("\n"))
        lines = [cells for cells in rows if cells and cells[0].isdecimal()]
        first = next((n for n, cells in enumerate(lines) if int(cells[0]) == 1), 0)
        if [int(cells[0]) for cells in lines[first:]] != list(range(1, len(lines) - first + 1)):
            raise ValueError("its lines are not numbered 1, 2, 3, ...")
        return np.array([float(cells[column].replace(",", ".")) for cells in lines[first:]])


def _refuse_lean(name: str, degrees: float) -> None:
    if abs(degrees) > _MOST_LEAN:
        raise ValueError(f"{name} is {degrees:g}°; an axis that leans towards the source is not supported")


def _nikon_table(header: Path) -> np.ndarray | None:
    """Return the angles of an ``.ang`` file, or else of a ``_ctdata.txt``. One that is named like the header wins."""
    for ending in ".ang", "_ctdata.txt":
        paths = [path for path in sorted(header.parent.iterdir()) if path.name.lower().endswith(ending)]
        paths = [path for path in paths if not path.name.startswith(".")]
        paths = [path for path in paths if path.name.lower() == header.stem.lower() + ending] or paths
        if len(paths) > 1:
            raise ValueError(f"several tables of angles lie beside it: {', '.join(path.name for path in paths)}")
        if paths:
            return _column(paths[0], 1)
    return None


def _nikon(header: _Header) -> _Described:
    def size(key: str) -> float:
        return header.size("XTekCT", key)

    _refuse_lean("ObjectTilt", header.number("XTekCT", "ObjectTilt", 0))
    if (unit := header.text("XTekCT", "Units") or "mm") != "mm":
        raise ValueError(f"Units is {unit[:20]!r}, but only mm is known")
    rows = size("DetectorPixelsY")
    height = size("DetectorPixelSizeY")
    return _Described(
        "Nikon",
        header.text("XTekCT", "InputName") or header.text("XTekCT", "Name"),
        int(size("Projections")),
        -header.number("XTekCT", "AngularStep"),
        size("SrcToObject"),
        size("SrcToDetector"),
        (height, size("DetectorPixelSizeX")),
        (rows, size("DetectorPixelsX")),
        (rows - 1) / 2 + header.number("XTekCT", "DetectorOffsetY", 0) / height,
        header.number("XTekCT", "WhiteLevel", 0),
        -header.number("XTekCT", "InitialAngle", 0),
        _nikon_table(header.path),
        header.text("CTPro", "AngleFile_Use").lower() == "true",
        header.text("XTekCT", "InputFolderName"),
    )


def _skyscan(header: _Header) -> _Described:
    def size(key: str) -> float:
        return header.size("Acquisition", key)

    if (path := header.text("Acquisition", "Scanning Trajectory").upper()) not in ("", "ROUND"):
        raise ValueError(f"its Scanning Trajectory is {path[:20]}, but only ROUND is supported")
    if header.number("Acquisition", "Number Of Horizontal Offset Positions", 1) > 1:
        raise ValueError("scans from several camera positions are not supported")
    near = size("Object to Source (mm)")
    far = size("Camera to Source (mm)")
    rows = size("Number of Rows")
    pitch = size("Image Pixel Size (um)") / 1000 * far / near
    is_clockwise = header.text("Acquisition", "Rotation Direction").upper() == "CW"
    described = _Described(
        "Bruker SkyScan",
        header.text("Acquisition", "Filename Prefix"),
        int(size("Number of Files")),
        size("Rotation Step (deg)") * (-1 if is_clockwise else 1),
        near,
        far,
        (pitch, pitch),
        (rows, size("Number of Columns")),
        rows - 1 - header.number("Acquisition", "Optical Axis (line)", (rows - 1) / 2),
        header.number("Acquisition", "Reference Intensity", 0),
    )
    if (parts := header.number("Acquisition", "Number of connected scans", 1)) > 1:
        described.notes.append(f"this is one of {parts:g} connected scans, which are not joined")
    return described


def _phoenix(header: _Header) -> _Described:
    _refuse_lean("Tilt", header.number("Geometry", "Tilt", 0))
    if header.number("Trajectory", "Active", 0):
        raise ValueError("it has a free trajectory, but only circles are supported")
    near = header.size("Geometry", "FOD")
    far = header.size("Geometry", "FDD")
    views = header.size("CT", "NumberImages")
    rows = header.size("Image", "DimY")
    pitch = [header.size("Geometry", f"VoxelSize{n}") * far / near for n in "YX"]
    return _Described(
        "Phoenix",
        header.path.stem,
        int(views),
        header.number("CT", "RotationSector", 360) / views,
        near,
        far,
        (pitch[0], pitch[1]),
        (rows, header.size("Image", "DimX")),
        header.number("Geometry", "cy", (rows - 1) / 2),
        header.number("Image", "FreeRay", 0),
        measured=_column(header.path.with_suffix(".pcj"), 4),
    )


_MAKERS: dict[str, Callable[[_Header], _Described]] = {".xtekct": _nikon, ".log": _skyscan, ".pca": _phoenix}
HEADER_SUFFIXES = tuple(_MAKERS)


def _is_header(path: Path) -> bool:
    if path.suffix.lower() not in _MAKERS or path.name.startswith(".") or not path.is_file():
        return False
    if path.suffix.lower() != ".log":
        return True
    try:
        return path.stat().st_size < _MOST_HEADER_BYTES and "[acquisition]" in read_text(path).lower()
    except ValueError:
        return False


def _numbered(folder: Path, prefix: str) -> dict[int, Path]:
    """Return the pictures whose name is the prefix and a number, by that number."""
    pattern = re.compile(re.escape(prefix) + r"[_ -]?([0-9]+)", re.IGNORECASE)
    matches = ((pattern.fullmatch(path.stem), path) for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
    return {int(match[1]): path for match, path in matches if match}


def find_header(folder: Path) -> Path | None:
    headers = sorted(filter(_is_header, folder.iterdir()))
    # The maker's own reconstruction, and a set of connected scans, leave further headers without pictures.
    headers = [path for path in headers if _numbered(folder, path.stem)] or headers
    if len(headers) > 1:
        raise ValueError(f"the folder has several scans; name one of {', '.join(path.name for path in headers)}")
    return headers[0] if headers else None


def _projection_files(header: Path, scan: _Described) -> list[Path]:
    # The name may be a whole path on the scanner's computer.
    subfolder = PureWindowsPath(scan.subfolder)
    is_inside = not subfolder.anchor and ".." not in subfolder.parts
    folder = header.parent.joinpath(*(subfolder.parts if is_inside else [subfolder.name.strip(".")]))
    folder = folder if folder.is_dir() else header.parent
    files = _numbered(folder, scan.prefix) or _numbered(folder, header.stem)
    if not files:
        where = f"in {scan.subfolder}" if scan.subfolder else "beside it"
        raise ValueError(f"no pictures named {scan.prefix or header.stem} and a number lie {where}")
    first = min(min(files), 1)
    # SkyScan's count may include a picture that is no view.
    count = scan.views - 1 if scan.maker.endswith("SkyScan") and len(files) == scan.views - 1 else scan.views
    if len(files) < count:
        raise ValueError(f"it lists {scan.views} projections, but only {len(files)} pictures lie beside it")
    if missing := [number for number in range(first, first + count) if number not in files]:
        raise ValueError(f"picture number {missing[0]} of its {scan.views} projections is missing")
    return [files[number] for number in range(first, first + count)]


def _angles(scan: _Described, count: int) -> np.ndarray:
    even = scan.step * np.arange(count)
    if scan.measured is not None and len(scan.measured) >= count:
        measured = np.unwrap(scan.measured[:count] - scan.measured[0], period=360)
        measured *= np.sign(measured @ even) or 1
        if scan.is_table_binding or np.abs(measured - even).max() < max(2 * abs(scan.step), 1):
            return scan.first_angle + measured
    if scan.measured is not None:
        warnings.warn("the table of measured angles does not fit the header, whose even steps are taken", stacklevel=2)
    return scan.first_angle + even


def read_scanner_header(path: Path, options: ReadOptions) -> Contents:
    with blaming(path):
        header = _Header(path)
        scan = _MAKERS[path.suffix.lower()](header)
        pictures = [pictures_in(file)[0] for file in _projection_files(path, scan)]
        contents = as_contents(path, pictures, [], [])
        factors = np.divide(scan.shape, pictures[0].shape)
        if not math.isclose(factors[0], factors[1], rel_tol=0.03):
            raise ValueError(f"it describes pictures of {scan.shape[0]:g} × {scan.shape[1]:g}, not {pictures[0].shape}")
    if not np.allclose(factors, 1):
        scan.notes.append(f"the pictures were taken to be the header's, binned by {factors[1]:.3g}")
    contents.format = f"{scan.maker} scan of {len(pictures)} pictures"
    contents.axis = "upright"
    contents.angles = _angles(scan, len(pictures))
    contents.angle_unit = "deg"
    contents.notes = scan.notes
    contents.flat = np.array(scan.white) if scan.white > 0 else None
    contents.is_counts = True
    contents.is_layout_fixed = True
    contents.is_hand_known = scan.maker == "Nikon"
    contents.geometry = {
        "beam": "cone",
        "source_origin": scan.source_origin,
        "source_detector": scan.source_detector,
        "row_height": float(scan.pitch[0] * factors[0]),
        "bin_width": float(scan.pitch[1] * factors[1]),
        "centre_row": float((scan.centre_row + 0.5) / factors[0] - 0.5),
    }
    if scan.maker.endswith("SkyScan") and "shifts" in parse_repairs(options.mend or "all"):
        binning = header.text("Acquisition", "Camera binning").partition("x")[0]
        undo_drift(contents, path, factors[1] * (int(binning) if binning.isdecimal() else 1))
    return contents
