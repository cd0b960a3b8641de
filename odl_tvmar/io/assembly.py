"""From what a file holds, and what the user adds, to a `Scan`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..scan import Scan, ScanGeometry, line_integrals
from ..scan.preprocessing import looks_like_counts, stuck_bins
from ..scan.stack import Stack
from .arrays import load_small_npy
from .contents import Contents, StoredArray, check_numeric
from .errors import blaming
from .options import ReadOptions
from .text import read_table

_GEOMETRY = "beam", "bin_width", "centre", "source_origin", "source_detector", "arc"


def _listed_angles(contents: Contents, options: ReadOptions) -> np.ndarray | None:
    """Return, in radians, the angles that the user or the file lists. An ``arc`` replaces the file's."""
    angles, unit = contents.angles, options.angle_unit or contents.angle_unit
    if options.angles is not None:
        if options.arc is not None:
            raise ValueError("give either `angles` or `arc`, not both")
        angles, unit = options.angles, options.angle_unit
    if isinstance(angles, Path):
        with blaming(path := angles):
            angles = load_small_npy(path) if path.suffix.lower() == ".npy" else read_table(path, options.decimal, True)
            if angles.size != max(angles.shape, default=1):
                raise ValueError(f"a list of angles has one row or one column, but this has shape {angles.shape}")
            if not np.isfinite(angles).all():
                raise ValueError(f"angle number {np.argmin(np.isfinite(angles)) + 1} is not finite")
    if angles is None or options.arc is not None:
        return None
    angles = np.ravel(angles)
    check_numeric(angles.dtype)
    if not angles.size or not np.isfinite(angles).all():
        raise ValueError("the list of angles is empty, or holds a value that is not finite")
    span = float(np.ptp(angles.astype(float)))
    if unit is None:
        unit = "deg" if span > 2.02 * np.pi else "rad"
        contents.notes.append(
            f"angles span {span:.4g}, so they were read as {'degrees' if unit == 'deg' else 'radians'}"
        )
    elif unit == "deg" and options.angle_unit is None and 3 < span < 2.02 * np.pi:
        raise ValueError(
            f"the angles are labelled degrees, but span only {span:.3g}; set `angle_unit` to 'rad' or 'deg'"
        )
    return np.deg2rad(angles.astype(float)) if unit == "deg" else angles.astype(float)


@dataclass(frozen=True, eq=False)
class _Slices:
    """Reads a slice and brings it to line integrals in ``[angle, bin]`` order."""

    array: Any
    axis: int
    transpose: bool = False
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    options: ReadOptions = ReadOptions()

    def __len__(self) -> int:
        return 1 if len(self.array.shape) == 2 else self.array.shape[self.axis]

    def stored(self, index: int) -> np.ndarray:
        if len(self.array.shape) == 2:
            values = self.array
        else:
            is_stored = isinstance(self.array, StoredArray)
            values = self.array.take(self.axis, index) if is_stored else self.array.take(index, self.axis)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array(values.T if self.transpose else values, dtype=np.float32)

    def __call__(self, index: int) -> np.ndarray:
        values = self.stored(index)
        if self.flat is not None:
            values = line_integrals(values, self.flat[index], 0.0 if self.dark is None else self.dark[index])
        else:
            values[~np.isfinite(values)] = np.nan
            values[:, stuck_bins(values)] = np.nan
        if self.options.subtract_air:
            values -= _air_level(values)
        return (self.options.scale or 1) * (values[:, ::-1] if self.options.flip_detector else values)


def _air_level(sinogram: np.ndarray) -> float:
    rim = max(sinogram.shape[1] // 50, 1)
    ends = np.concatenate([sinogram[:, :rim], sinogram[:, -rim:]])
    return float(np.nanmedian(ends)) if np.isfinite(ends).any() else 0.0


def _looks_transposed(sinogram: np.ndarray) -> bool:
    """Every view sees the whole object, so sums along views are steady while sums along bins are not."""
    values = np.where(np.isfinite(sinogram), sinogram, 0).astype(float)
    by_row, by_column = (np.ptp(np.percentile(values.mean(axis=axis), [5, 95])) for axis in (1, 0))
    return bool(min(values.shape) >= 8 and by_row > 4 * by_column and by_row > 0.8 * values.std())


def _orient(contents: Contents, options: ReadOptions, views: int | None) -> _Slices:
    shape, layout = contents.array.shape, options.layout or contents.layout
    if len(shape) == 3:
        if not (options.layout or contents.is_layout_fixed):
            if views is not None and shape[:2].count(views) == 1:
                layout = "projections" if shape[0] == views else "sinograms"
            contents.notes.append(f"the array was read as a stack of {layout}")
        slices = _Slices(contents.array, int(layout == "projections"), bool(options.transpose))
    else:
        slices = _Slices(contents.array, 0, bool(options.transpose))
    sample = slices.stored(len(slices) // 2)
    if options.transpose is None and not (contents.is_layout_fixed and len(shape) == 3):
        if views is not None and sample.shape.count(views) == 1:
            slices = replace(slices, transpose=sample.shape[1] == views)
        elif _looks_transposed(sample):
            raise ValueError(
                f"the {sample.shape[0]} × {sample.shape[1]} array looks transposed, with one view in each column, and "
                "no count of angles decides it; set `transpose` either way, or give `views`"
            )
    return slices


def _per_slice(name: str, field: np.ndarray | None, slices: int, bins: int) -> np.ndarray | None:
    if field is None:
        return None
    if slices == 1 and field.ndim == 2:
        field = field.mean(axis=0)
    if field.shape not in ((), (1,), (bins,), (1, bins), (slices, bins)):
        raise ValueError(f"the {name} have shape {field.shape}, but the detector has {slices} rows of {bins} bins")
    return np.broadcast_to(field, (slices, bins))


def _with_calibration(slices: _Slices, contents: Contents, options: ReadOptions, sample: np.ndarray) -> _Slices:
    flat, dark = (None, None) if options.values == "integrals" else (contents.flat, contents.dark)
    if flat is None and options.values == "counts":
        flat = np.array(_air_level(sample))
        contents.notes.append(f"no flats: the open beam was taken as {flat:g}, the level at the detector's ends")
    elif flat is None and options.values is None and (dark is not None or looks_like_counts(sample)):
        raise ValueError(
            "the values look like raw counts (brightest where there is air), not line integrals; "
            "give `flats`, or set `values` to 'counts' or 'integrals'"
        )
    shape = len(slices), sample.shape[1]
    return replace(
        slices, flat=_per_slice("flats", flat, *shape), dark=_per_slice("darks", dark, *shape), options=options
    )


def assemble(contents: Contents, options: ReadOptions) -> tuple[Scan, bool]:
    """Return the scan, and whether its rotation centre is still to be found."""
    angles = _listed_angles(contents, options)
    views = options.views if angles is None else len(angles)
    slices = _orient(contents, options, views)
    sample = slices.stored(len(slices) // 2)
    if views not in (None, len(sample)):
        raise ValueError(f"there are {views} angles, but the sinogram has shape {sample.shape}")
    if options.bins not in (None, sample.shape[1]):
        raise ValueError(f"`bins` is {options.bins}, but the sinogram has shape {sample.shape}")
    slices = _with_calibration(slices, contents, options, sample)

    given = contents.geometry | {key: getattr(options, key) for key in _GEOMETRY if getattr(options, key) is not None}
    arc, endpoint = given.pop("arc", None), given.pop("endpoint", False) or options.endpoint
    if angles is None:
        if arc is None:
            arc = 180 if given.get("beam", "parallel") == "parallel" else 360
            contents.notes.append(f"no angles were given, so the views were spread evenly over {arc}°")
        elif not 2.02 * np.pi < abs(arc):
            raise ValueError(f"`arc` is in degrees, but {arc:g} looks like radians; list smaller arcs with `angles`")
        angles = np.deg2rad(np.linspace(0, arc, len(sample), endpoint=endpoint))
    angles = (-angles if options.clockwise else angles) + np.deg2rad(options.first_angle or 0)
    if given.get("beam", "parallel") != "parallel" and "bin_width" not in given:
        raise ValueError("a fan beam needs `bin_width`, `source_origin` and `source_detector`")
    if needs_centre := given.get("centre") == "auto":
        del given["centre"]
    scan = Scan(
        slices(0) if len(contents.array.shape) == 2 else Stack((len(slices), *sample.shape), slices),
        ScanGeometry(angles, sample.shape[1], **given),
        "mm" if "bin_width" in given else "pixel",
        size=contents.size,
        pixel_size=None if options.bin_width else contents.pixel_size,
        notes=[contents.format, *contents.notes],
    )
    return scan, needs_centre
