"""One way in for every format."""

from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np

from ..geometry.circle import assumed_hand
from ..read_options import ReadOptions, parse_slices
from ..scan import Scan, VectorScan, correct_hardening, downsample, remove_rings
from ..scan.calibration.fields import steady_mean
from ..scan.calibration.preprocessing import less_air, warn_unless_level
from ..scan.examining.examination import Unknowns, examine_slices, parse_repairs
from ..scan.examining.stripes import warn_of_rings
from .assembly import assemble
from .contents import Contents, StoredArray
from .errors import blaming
from .geometry_files import make_options
from .keywords import ReadKeywords
from .readers import read_file
from .readers.rtk import read_rtk
from .readers.volumes import read_volume, volume_format
from .shifting import undo_shifts
from .vector_scans import calibrated

_FOR_ANY_SCAN = {"hand", "centre", "mend", "hardening", "rings", "view_step", "bin_step", "slices", "middle"}
_FOR_STORED_VALUES = {"scale", "subtract_air", "z"}
_FOR_VIEWS = {"system", "trajectory", "values", "flats", "darks"}
_HELICAL = {"system", "rebin", "z", "z_unit", "row_width", "flip_rows", "first_spot", "radial_step"}
_CONE = {"centre_row", "axis", "tilt", "binning"}
_FOR_PTR = _HELICAL | {
    "first_angle",
    "clockwise",
    "bin_width",
    "source_origin",
    "source_detector",
    "flip_detector",
    "scale",
}


def _mean_field(path: Path, options: ReadOptions) -> np.ndarray:
    """Return the mean of the frames in a file of flats or darks."""
    with blaming(path):
        if path.suffix.lower() == ".npy" and (field := np.load(path, mmap_mode="r")).ndim < 2:
            return np.array(field, dtype=float)
        if volume_format(path):
            frames = np.atleast_3d(read_volume(path).voxels.stored).T
            return steady_mean(frames.__getitem__, range(len(frames)))
        contents = read_file(path, ReadOptions(decimal=options.decimal))
        if isinstance(contents, Scan):
            raise ValueError("flats and darks must be plain arrays or pictures")
        if not isinstance(array := contents.array, StoredArray):
            return array
        return steady_mean(partial(array.take, 0), range(array.shape[0]))


def _refuse_unused(options: ReadOptions, usable: set[str], is_bare: bool = False) -> None:
    for field in fields(options):
        value = getattr(options, field.name)
        if field.name not in usable and value is not None and (field.default is None or value != field.default):
            kind = "this kind of file" if is_bare else "this kind of file, which states its own geometry"
            if is_bare and field.name in _CONE:
                kind = "scans that are no cone beams; set `beam` to 'cone'"
            raise ValueError(f"`{field.name}` does not apply to {kind}")


def _read_any(path: Path, options: ReadOptions) -> tuple[Contents | Scan, bool]:
    """Return what the file holds, and whether a `VectorScan`'s values are still counts."""
    if options.trajectory is None:
        return read_file(path, options), False
    if not volume_format(path):
        raise ValueError("with RTK's geometry, the projections must be one MetaImage, NRRD or NIfTI file")
    return read_rtk(path, options.trajectory)


def _from_contents(path: Path, found: Contents, options: ReadOptions) -> tuple[Scan, Unknowns]:
    is_cone = (options.beam or found.geometry.get("beam")) == "cone"
    unusable = (_HELICAL - {"flip_rows", "z"}) | {"transpose"} if is_cone else (_HELICAL - {"z"}) | _CONE
    _refuse_unused(options, {field.name for field in fields(options)} - unusable, is_bare=True)
    found.flat = found.flat if options.flats is None else _mean_field(options.flats, options)
    found.dark = found.dark if options.darks is None else _mean_field(options.darks, options)
    undo_shifts(found)
    return assemble(path, found, options)


def _from_scan(path: Path, scan: Scan, is_counts: bool, options: ReadOptions) -> tuple[Scan, Unknowns]:
    """Apply the options to a file that states its own geometry."""
    unknowns = Unknowns("wanted" if options.centre == "auto" else "given")
    if path.suffix.lower() == ".ptr":  # Its reader has applied them.
        _refuse_unused(options, _FOR_ANY_SCAN | _FOR_PTR)
        return scan, unknowns
    usable = _FOR_ANY_SCAN | _FOR_STORED_VALUES | ({"binning"} if scan.is_volume else set())
    if isinstance(scan, VectorScan):
        usable |= _FOR_VIEWS
        if options.trajectory is not None or options.values or options.flats or options.darks:
            flat, dark = (None if own is None else _mean_field(own, options) for own in (options.flats, options.darks))
            scan = calibrated(scan, is_counts, flat, dark, options.values)
    _refuse_unused(options, usable)
    if options.binning != 1:
        scan = scan.binned(options.binning)
    if options.subtract_air:
        scan = scan._each_sinogram(less_air)
    if options.scale is not None:
        scan = scan._each_ray(partial(np.multiply, np.float32(options.scale)))
    if options.centre not in (None, "auto"):
        scan = scan._with_centre(float(options.centre))
    return scan, unknowns


def _numbers_in(name: str, text: str | float, counts: tuple[int, ...], form: str) -> list[float]:
    try:
        numbers = [float(part) for part in str(text).split(":")]
    except ValueError:
        numbers = []
    if len(numbers) not in counts or not np.isfinite(numbers).all():
        raise ValueError(f"`{name}` must be {form}, got {text!r}")
    return numbers


def _in_region(scan: Scan, options: ReadOptions, is_cut: bool) -> Scan:
    if options.middle is not None:
        x, y = _numbers_in("middle", options.middle, (2,), "X:Y in mm")
        scan.middle = x, y
    if options.z is None or is_cut:
        return scan
    ends = _numbers_in("z", options.z, (1, 2), "a position or FROM:TO in mm")
    thickness = scan.grid()[1] if scan.is_volume else abs(scan.slice_spacing)
    half = thickness / 2 if min(ends) == max(ends) else 0
    return scan.between(min(ends) - half, max(ends) + half)


def read_with_options(path: Path, options: ReadOptions) -> Scan:
    with blaming(path):
        found, is_counts = _read_any(path, options)
        is_bare = isinstance(found, Contents)
        is_ptr = path.suffix.lower() == ".ptr"
        if isinstance(found, Contents):
            scan, unknowns = _from_contents(path, found, options)
            is_hand_known = found.is_hand_known
        else:
            scan, unknowns = _from_scan(path, found, is_counts, options)
            is_hand_known = not is_ptr
        # A file that states its own geometry is read as it was saved.
        repairs = parse_repairs(options.mend or ("all" if is_bare else "none"))
        if options.hand is not None:
            scan.hand = options.hand
        elif len(scan) > 1 and not is_hand_known:
            scan.notes.append(assumed_hand(scan.hand))
        if options.slices is not None and scan.planes is not None:
            raise ValueError("tilted planes are needed together; choose their range with `z`, not `slices`")
        scan = examine_slices(scan, parse_slices(options.slices), repairs, unknowns, is_described=is_bare)
        if options.subtract_air:
            warn_unless_level(scan._middle_sinogram())
        if options.hardening is not None:
            scan = correct_hardening(scan, options.hardening)
        if options.rings:
            scan = remove_rings(scan)
        elif repairs:
            warn_of_rings(scan)
        if (options.view_step, options.bin_step) != (1, 1):
            scan = downsample(scan, options.view_step, options.bin_step)
        scan = _in_region(scan, options, is_cut=is_ptr)
        return scan[0] if len(scan) == 1 and not scan.is_volume else scan


def read_scan(path: str | Path, geometry_file: str | Path | None = None, **options: Unpack[ReadKeywords]) -> Scan:
    """Read a scan in any supported format. Slices of a stack are read only when they are used.

    Parameters
    ----------
    path : path
        A file, or a folder of pictures. The format follows the extension.
    geometry_file : path, optional
        A TOML file of options, or RTK's XML.
    **options
        What the file does not say, or says wrongly: the command line's flags, with underscores for dashes.
        Unknown names are refused.

    Raises
    ------
    FileError
        With the file and the cause, in one line.
    """
    return read_with_options(Path(path).absolute(), make_options(geometry_file, options))
