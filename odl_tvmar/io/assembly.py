"""From what a file holds, and what the user adds, to a `Scan`."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.vectors import Hand
from ..read_options import ReadOptions
from ..scan import Cone, Scan, ScanGeometry, line_integrals
from ..scan.calibration.counts import looks_like_counts, open_beam
from ..scan.calibration.fields import steady_mean, without_unlit
from ..scan.calibration.open_panel import open_panel, shows_a_lit_field
from ..scan.calibration.preprocessing import less_air, stuck_bins
from ..scan.examining.examination import Unknowns
from ..scan.samples import spread_over
from ..scan.shadow import typical_row
from ..scan.stack import Stack
from .angles import angles_of_views, listed_angles, within_a_turn
from .contents import Contents, StoredArray
from .errors import FileError
from .reframing import as_panels, sampled_pictures

_OF_A_SLICE = "beam", "bin_width", "centre", "source_origin", "source_detector"
_GEOMETRY = *_OF_A_SLICE, "arc", "row_height", "centre_row"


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

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one slice."""
        views, bins = self.array.shape[-2 if len(self.array.shape) == 2 else 1 - self.axis], self.array.shape[-1]
        return (bins, views) if self.transpose else (views, bins)

    @cached_property
    def sample(self) -> np.ndarray:
        """A stored slice that holds the object. One that cannot be read is reported in its turn."""
        some = []
        for index in spread_over(len(self)):
            with suppress(FileError):
                some.append(self.stored(index))
        return typical_row(np.dstack(some)) if some else self.stored(0)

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
            values = less_air(values)
        return (self.options.scale or 1) * (values[:, ::-1] if self.options.flip_detector else values)


def _looks_transposed(sinogram: np.ndarray) -> bool:
    """Every view sees the whole object, so sums along views are steady while sums along bins are not."""
    values = np.where(np.isfinite(sinogram), sinogram, 0).astype(float)
    by_row, by_column = (np.ptp(np.percentile(values.mean(axis=axis), [5, 95])) for axis in (1, 0))
    # The sums of a scan of an object's inside vary too, but by far less than their size.
    is_wide = by_row > 0.5 * np.abs(values).mean()
    return bool(min(values.shape) >= 8 and is_wide and by_row > 4 * by_column and by_row > 0.8 * values.std())


def _orient(contents: Contents, options: ReadOptions, views: int | None) -> _Slices:
    shape = contents.array.shape
    layout = options.layout or contents.layout
    if len(shape) == 3:
        if not (options.layout or contents.is_layout_fixed):
            if views is not None and shape[:2].count(views) == 1:
                layout = "projections" if shape[0] == views else "sinograms"
            contents.notes.append(f"the array was read as a stack of {layout}")
        slices = _Slices(contents.array, int(layout == "projections"), bool(options.transpose))
    else:
        slices = _Slices(contents.array, 0, bool(options.transpose))
    if options.transpose is None and not (contents.is_layout_fixed and len(shape) == 3):
        if views is not None and slices.shape.count(views) == 1:
            slices = replace(slices, transpose=slices.shape[1] == views)
        elif _looks_transposed(slices.sample):
            raise ValueError(
                f"the {slices.shape[0]} × {slices.shape[1]} array looks transposed, with one view in each column, and "
                "no count of angles decides it; set `transpose` either way, or give `views`"
            )
    return slices


def _per_slice(name: str, field: np.ndarray | None, slices: int, bins: int) -> np.ndarray | None:
    if field is None:
        return None
    if slices == 1 and field.ndim == 2:
        field = steady_mean(field.__getitem__, range(len(field)))
    if field.shape not in ((), (1,), (bins,), (1, bins), (slices, bins)):
        raise ValueError(f"the {name} have shape {field.shape}, but the detector has {slices} rows of {bins} bins")
    return np.broadcast_to(field, (slices, bins))


def _with_calibration(slices: _Slices, contents: Contents, options: ReadOptions, is_cone: bool) -> _Slices:
    flat, dark = (None, None) if options.values == "integrals" else (contents.flat, contents.dark)
    is_counts = options.values == "counts" or (contents.is_counts and options.values is None)
    level = np.mean(0 if dark is None else dark)
    pictures = sampled_pictures(slices.array) if flat is None and is_cone and options.values != "integrals" else None
    if pictures is not None and (is_counts or looks_like_counts(slices.sample) or shows_a_lit_field(pictures)):
        beam, note = open_panel(pictures - level)
        flat = beam + level
        contents.notes.append(note)
    elif flat is None and is_counts:
        flat, where = open_beam(slices.stored(len(slices) // 2) - level)
        contents.notes.append(f"no flats: the open beam was taken as {np.nanmean(flat):.5g}, from the air at {where}")
        flat = flat + level
    elif flat is None and options.values is None and (dark is not None or looks_like_counts(slices.sample)):
        raise ValueError(
            "the values look like raw counts (brightest where there is air), not line integrals; "
            "give `flats`, or set `values` to 'counts' or 'integrals'"
        )
    shape = len(slices), slices.shape[1]
    if contents.is_flipped and not options.flip_detector:
        contents.notes.append("the file says that the detector is flipped, so its bins were reversed")
        options = replace(options, flip_detector=True)
    flat = _per_slice("flats", flat, *shape)
    dark = _per_slice("darks", dark, *shape)
    if flat is not None:
        flat = without_unlit(flat, 0.0 if dark is None else dark)
        if unlit := np.mean(np.isnan(flat)):
            contents.notes.append(f"{100 * unlit:.2g} % of the detector is dead or gets no beam, and is left out")
    return replace(slices, flat=flat, dark=dark, options=options)


def _cone(given: dict[str, Any], options: ReadOptions, stored_rows: int) -> Cone:
    """Take a cone beam's own numbers out of ``given``, and leave those of its fan, for binned and flipped pictures."""
    k, given["beam"] = options.binning, "flat"
    row = (given.pop("centre_row", (stored_rows - 1) / 2) + 0.5) / k - 0.5
    height = given.pop("row_height", given["bin_width"]) * k
    given["bin_width"] = given["bin_width"] * k
    row = stored_rows // k - 1 - row if options.flip_rows else row
    return Cone(height, row if options.centre_row is None else options.centre_row, math.radians(options.tilt or 0))


def _hand(contents: Contents, options: ReadOptions) -> Hand:
    """Where the stored layout is known, each reversal changes the hand. Elsewhere, it is what corrects the layout."""
    if contents.is_hand_known and bool(options.flip_rows) != bool(options.flip_detector):
        return "left" if contents.hand == "right" else "right"
    return contents.hand


def _fitting_angles(
    angles: np.ndarray | None, shape: tuple[int, ...], contents: Contents, options: ReadOptions
) -> np.ndarray | None:
    """Return the listed angles of a sinogram's views, and refuse counts that contradict its shape."""
    if angles is not None and (fewer := angles_of_views(angles, shape[0])) is not None:
        contents.notes.append(f"{len(angles) - len(fewer)} listed angles were taken to be those of flats and darks")
        angles = fewer
    views = options.views if angles is None else len(angles)
    if views not in (None, shape[0]):
        source = contents.angles if options.angles is None else options.angles
        where = f" in {source.name}" if isinstance(source, Path) else ""
        raise ValueError(f"there are {views} angles{where}, but the sinogram has shape {shape}")
    if options.bins not in (None, shape[1]):
        raise ValueError(f"`bins` is {options.bins}, but the sinogram has shape {shape}")
    return angles


def _even_angles(given: dict[str, Any], views: int, endpoint: bool | None) -> np.ndarray:
    """Spread the views over the given arc, or else over the beam's usual one."""
    arc = given.get("arc")
    if arc is None:
        arc = given.get("usual_arc") or (180 if given["beam"] == "parallel" else 360)
    elif not 2.02 * np.pi < abs(arc):
        raise ValueError(f"`arc` is in degrees, but {arc:g} looks like radians; list smaller arcs with `angles`")
    return within_a_turn(np.deg2rad(np.linspace(0, arc, views, endpoint=bool(given.get("endpoint") or endpoint))))


def _what_is_known_of(centre: float | str | None, options: ReadOptions) -> str:
    """Return `Unknowns.centre`."""
    if centre != "auto":
        return "unstated" if centre is None else "given"
    # A beamline's axis is never in the middle, but a scan that cannot tell where it is need not be refused.
    return "expected" if options.centre is None else "wanted"


def assemble(path: Path, contents: Contents, options: ReadOptions) -> tuple[Scan, Unknowns]:
    """Return the scan, and what of its geometry nobody has stated."""
    angles = listed_angles(contents, options)
    views = options.views if angles is None else len(angles)
    if is_cone := (options.beam or contents.geometry.get("beam")) == "cone":
        stored_rows = as_panels(path, contents, options, views)
        options = replace(options, layout=None)
    slices = _orient(contents, options, views)
    angles = _fitting_angles(angles, slices.shape, contents, options)
    slices = _with_calibration(slices, contents, options, is_cone)

    stated = {key: value for key in _GEOMETRY if (value := getattr(options, key)) is not None}
    given: dict[str, Any] = {"beam": "parallel"} | contents.geometry | stated
    is_arc_unknown = angles is None and given.get("arc") is None
    if angles is None:
        angles = _even_angles(given, slices.shape[0], options.endpoint)
    angles = (-angles if options.clockwise else angles) + np.deg2rad(options.first_angle or 0)
    if given["beam"] != "parallel" and "bin_width" not in given:
        kind = "cone" if is_cone else "fan"
        raise ValueError(f"a {kind} beam needs `bin_width`, `source_origin` and `source_detector`")
    cone = _cone(given, options, stored_rows) if is_cone else None
    row_height = given.get("row_height")
    centre = _what_is_known_of(given.get("centre"), options)
    numbers = {key: given[key] for key in _OF_A_SLICE if given.get(key, "auto") != "auto"}
    rays = ScanGeometry(angles, slices.shape[1], **numbers)
    scan = Scan(
        slices(0) if len(contents.array.shape) == 2 else Stack((len(slices), *slices.shape), slices),
        rays,
        "mm" if "bin_width" in given else "pixel",
        size=contents.size,
        pixel_size=None if options.bin_width else contents.pixel_size,
        notes=[contents.format, *contents.notes],
        cone=cone,
        slice_spacing=None if row_height is None else row_height * rays.resolution / rays.bin_width,
        hand=_hand(contents, options),
    )
    return scan, Unknowns(
        centre, is_arc_unknown, bool(options.clockwise), slices.flat is not None, options.tilt is not None
    )
