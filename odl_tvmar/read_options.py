"""What a user can say about a file that the file does not say itself."""

import dataclasses
import math
import typing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from .options import one_of

TOPICS = GEOMETRY, CONE, LAYOUT, PREPROCESSING, HELICAL = (
    "Geometry",
    "Cone beams",
    "Layout",
    "Preprocessing",
    "Helical scans",
)


def _option(default: Any, topic: str, text: str) -> Any:
    return dataclasses.field(default=default, metadata={"topic": topic, "help": text})


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_scan`, the keys of a geometry file and, with dashes, the command's flags.

    ``None`` leaves a value to the file, or to its default. Lengths are in mm, and angles in degrees.
    """

    beam: Literal["parallel", "flat", "curved", "cone"] | None = _option(
        None, GEOMETRY, "Parallel rays (default), a fan on a flat or curved detector, or a cone."
    )
    angles: Any = _option(None, GEOMETRY, "A text or .npy file with each view's angle.")
    angle_unit: Literal["deg", "rad"] | None = _option(
        None, GEOMETRY, "Of listed angles. By default, degrees if they span more than 2π."
    )
    views: int | None = _option(None, GEOMETRY, "The number of views. It also tells a transposed sinogram.")
    arc: float | None = _option(
        None, GEOMETRY, "Degrees over which the views are spread evenly: found for parallel rays, 360 for a fan."
    )
    first_angle: float | None = _option(None, GEOMETRY, "Degrees to add to every angle.")
    endpoint: bool = _option(False, GEOMETRY, "The last view lies at the arc's end, not one step before it.")
    clockwise: bool = _option(False, GEOMETRY, "Negate the angles.")
    bin_width: float | None = _option(None, GEOMETRY, "The detector's pitch in mm, along the arc if it is curved.")
    centre: float | Literal["auto"] | None = _option(
        None,
        GEOMETRY,
        "The bin of the rotation axis, counted from 0, or 'auto'. Default: found where the data shows it clearly.",
    )
    source_origin: float | None = _option(None, GEOMETRY, "From a fan's source to the axis, in mm.")
    source_detector: float | None = _option(None, GEOMETRY, "From a fan's source to the detector, in mm.")
    flip_detector: bool = _option(False, GEOMETRY, "Reverse the bins. --centre counts the reversed ones.")
    row_height: float | None = _option(
        None, GEOMETRY, "The detector's pitch along the axis in mm, which spaces the slices. Default: --bin-width."
    )
    hand: Literal["right", "left"] | None = _option(
        None,
        GEOMETRY,
        "Pictures with their first row on top are right-handed as seen from behind the detector, else left-handed.",
    )
    trajectory: Path | None = None
    """RTK's XML. On the command line it is given as the geometry file."""
    centre_row: float | None = _option(None, CONE, "The row that is level with the source. Default: the middle.")
    axis: Literal["upright", "horizontal"] | None = _option(
        None, CONE, "How the rotation axis lies in the pictures. By default it is found."
    )
    tilt: float | None = _option(
        None, CONE, "Degrees by which the axis leans to higher bins as the rows ascend. By default it is found."
    )
    binning: int = _option(
        1, CONE, "Average blocks of so many rows and bins. --centre and --centre-row count the blocks."
    )
    variable: str | None = _option(None, LAYOUT, "The array or entry to read from a .npz, MATLAB or HDF5 file.")
    layout: Literal["sinograms", "projections"] | None = _option(None, LAYOUT, "What a 3-D array is a stack of.")
    transpose: bool | None = _option(None, LAYOUT, "Whether a sinogram has one view in each column.")
    bins: int | None = _option(None, LAYOUT, "The number of bins, for a headerless file.")
    dtype: str | None = _option(
        None, LAYOUT, "The type of a headerless file, such as uint16 or '>f4'. Default: float32."
    )
    decimal: Literal[".", ","] | None = _option(None, LAYOUT, "The decimal mark of text files, where it is ambiguous.")
    values: Literal["integrals", "counts"] | None = _option(
        None, PREPROCESSING, "What the file holds. Counts get their logarithm taken."
    )
    flats: Path | None = _option(None, PREPROCESSING, "Frames without the object. They make the values counts.")
    darks: Path | None = _option(None, PREPROCESSING, "Frames without the beam.")
    scale: float | None = _option(None, PREPROCESSING, "Multiply the line integrals.")
    subtract_air: bool = _option(False, PREPROCESSING, "Subtract the level at the detector's ends.")
    mend: str | None = _option(
        None, PREPROCESSING, "all (default), none, or some of: frames,zingers,drift,arc,centre,tilt,direction,shifts."
    )
    hardening: float | Literal["auto"] | None = _option(
        None, PREPROCESSING, "Remove cupping in one material: 'auto', or c in f + c f^2."
    )
    rings: bool = _option(False, PREPROCESSING, "Remove the stripes that cause rings.")
    view_step: float = _option(1.0, PREPROCESSING, "Reduce the views by this factor, with a low-pass filter.")
    bin_step: float = _option(1.0, PREPROCESSING, "Reduce the bins by this factor, with a low-pass filter.")
    slices: str | None = _option(None, PREPROCESSING, "One slice, or START:STOP[:STEP], counted from 0.")
    middle: str | None = _option(None, PREPROCESSING, "X:Y in mm: the middle of the image, for a region off the axis.")
    system: Literal["A", "B"] = _option("A", HELICAL, "Which source and detector to read. Default: A.")
    rebin: Literal["simple", "assr"] = _option("simple", HELICAL, "Parallel fans (default), or tilted planes.")
    z: str | float | None = _option(
        None,
        PREPROCESSING,
        "The part along the axis: a position or FROM:TO in mm; for a .ptr file also FROM:TO:STEP.",
    )
    z_unit: float = _option(0.001, HELICAL, "Millimetres per unit of the stored table position. Default: 0.001.")
    row_width: float = _option(0.6, HELICAL, "A detector row's width at the axis, in mm. Default: 0.6.")
    flip_rows: bool = _option(False, HELICAL, "The rows descend along z. This applies to cone beams too.")
    first_spot: Literal["high", "low"] = _option(
        "high", HELICAL, "The flying focal spot of the first valid frame. Default: high."
    )
    radial_step: float | None = _option(
        None, HELICAL, "How much further out the high spot is, in mm. Default: from a 7° anode."
    )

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


def checked_options(given: dict[str, Any]) -> dict[str, Any]:
    for name in [name for name in given if "center" in name]:
        if name.replace("center", "centre") in given:
            raise ValueError(f"`{name}` is given in two spellings")
    given = {name.replace("center", "centre"): value for name, value in given.items()}
    annotations = {field.name: field.type for field in dataclasses.fields(ReadOptions)}
    return {name: _checked(name, v, annotations[one_of("option", name, annotations)]) for name, v in given.items()}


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
