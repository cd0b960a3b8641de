"""What a user can say about a file that the file does not say itself."""

import dataclasses
import math
import tomllib
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..options import one_of
from .errors import blaming
from .text_files import read_text

TOML_VERSION = 1


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_scan`, the keys of a geometry file and, with dashes, the command's flags.

    ``None`` leaves a value to the file, or to its default. Lengths are in mm, and angles in degrees.
    """

    # Geometry
    beam: Literal["parallel", "flat", "curved", "cone"] | None = None
    angles: Any = None
    angle_unit: Literal["deg", "rad"] | None = None
    views: int | None = None
    arc: float | None = None
    first_angle: float | None = None
    endpoint: bool = False
    clockwise: bool = False
    bin_width: float | None = None
    centre: float | Literal["auto"] | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    flip_detector: bool = False
    row_height: float | None = None
    hand: Literal["right", "left"] | None = None
    trajectory: Path | None = None
    # Cone beams
    centre_row: float | None = None
    axis: Literal["upright", "horizontal"] | None = None
    tilt: float | None = None
    binning: int = 1
    # Layout
    variable: str | None = None
    layout: Literal["sinograms", "projections"] | None = None
    transpose: bool | None = None
    bins: int | None = None
    dtype: str | None = None
    decimal: Literal[".", ","] | None = None
    # Preprocessing
    values: Literal["integrals", "counts"] | None = None
    flats: Path | None = None
    darks: Path | None = None
    scale: float | None = None
    subtract_air: bool = False
    mend: str | None = None
    hardening: float | Literal["auto"] | None = None
    rings: bool = False
    view_step: float = 1.0
    bin_step: float = 1.0
    slices: str | None = None
    # Helical scans
    system: Literal["A", "B"] = "A"
    rebin: Literal["simple", "assr"] = "simple"
    z: str | float | None = None
    z_unit: float = 0.001
    row_width: float = 0.6
    flip_rows: bool = False
    first_spot: Literal["high", "low"] = "high"
    radial_step: float | None = None

    @property
    def side_files(self) -> list[Path]:
        return [path for path in (self.angles, self.flats, self.darks, self.trajectory) if isinstance(path, Path)]


_PATHS = "angles", "flats", "darks", "trajectory"
_POSITIVE = (
    "views",
    "bins",
    "bin_width",
    "source_origin",
    "source_detector",
    "z_unit",
    "row_width",
    "row_height",
    "binning",
    "view_step",
    "bin_step",
)


def _checked(name: str, value: Any, annotation: Any) -> Any:
    kinds = [annotation] if typing.get_origin(annotation) is Literal else typing.get_args(annotation) or [annotation]
    words = [word for kind in kinds if typing.get_origin(kind) is Literal for word in typing.get_args(kind)]
    value = value.item() if getattr(value, "shape", None) == () else value
    if name in _PATHS and isinstance(value, str | Path):
        return Path(value)
    if annotation is Any or (isinstance(value, str) and value in words):
        return value
    if type(value) in kinds or (type(value) is int and float in kinds):
        if isinstance(value, int | float) and (not math.isfinite(value) or (name in _POSITIVE and value <= 0)):
            needed = "finite and above 0" if name in _POSITIVE else "finite"
            raise ValueError(f"`{name}` must be {needed}, got {value}")
        return value
    if words and float not in kinds:
        one_of(name, value, words)
    names = {float: "a number", int: "a whole number", bool: "true or false", str: "text", Path: "a path"}
    wanted = [names[kind] for kind in kinds if kind in names] + [repr(word) for word in words]
    raise ValueError(f"`{name}` must be {' or '.join(wanted)}, got {value!r}")


def _checked_all(given: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name in given if "center" in name]:
        if name.replace("center", "centre") in given:
            raise ValueError(f"`{name}` is given in two spellings")
    given = {name.replace("center", "centre"): value for name, value in given.items()}
    annotations = {field.name: field.type for field in dataclasses.fields(ReadOptions)}
    return {name: _checked(name, v, annotations[one_of("option", name, annotations)]) for name, v in given.items()}


def _read_toml(path: Path) -> dict[str, Any]:
    with blaming(path):
        given = {key.replace("-", "_"): value for key, value in tomllib.loads(read_text(path)).items()}
        if (version := given.pop("version", TOML_VERSION)) != TOML_VERSION:
            raise ValueError(f"this odl-tvmar reads geometry files with version = {TOML_VERSION}, not {version!r}")
        return {key: path.parent / v if isinstance(v, Path) else v for key, v in _checked_all(given).items()}


def make_options(geometry_file: str | Path | None, given: Mapping[str, object]) -> ReadOptions:
    """Check the options. Those given directly win over those in the file, which is TOML or RTK's XML."""
    from_file: dict[str, Any] = {}
    if geometry_file is not None:
        path = Path(geometry_file).absolute()
        from_file = {"trajectory": path} if path.suffix.lower() == ".xml" else _read_toml(Path(geometry_file))
    return ReadOptions(**{**from_file, **_checked_all({key: v for key, v in given.items() if v is not None})})


def parse_slices(text: str | None) -> slice:
    """Read ``"7"``, ``"10:20"`` or ``"::2"`` as Python does."""
    try:
        numbers = [int(part) if part.strip() else None for part in (text or ":").split(":")]
        if len(numbers) == 1 and numbers[0] is not None:
            return slice(numbers[0], numbers[0] + 1 or None)
        if len(numbers) in (2, 3) and numbers[2:] != [0]:
            return slice(*numbers)
    except ValueError:
        pass
    raise ValueError(f"`slices` must be an index or START:STOP[:STEP], got {text!r}")
