"""One way in for every format."""

from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np

from ..scan import Scan, VectorScan, correct_hardening, downsample, remove_rings
from ..scan.calibration.fields import steady_mean
from ..scan.examining.examination import Unknowns, examine_slices, parse_repairs
from ..scan.examining.stripes import warn_of_rings
from ..scan.geometry import assumed_hand
from . import vector_scans
from .assembly import assemble
from .contents import Contents, StoredArray
from .errors import blaming
from .keywords import ReadKeywords
from .read_options import ReadOptions, make_options, parse_slices
from .readers import read_file
from .readers.rtk import read_rtk
from .readers.volumes import read_volume, volume_format
from .shifting import undo_shifts

_FOR_ANY_SCAN = {"hand", "centre", "mend", "hardening", "rings", "view_step", "bin_step", "slices"}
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


def _refuse_unused(options: ReadOptions, usable: set[str]) -> None:
    for field in fields(options):
        value = getattr(options, field.name)
        if field.name not in usable and value is not None and (field.default is None or value != field.default):
            kind = "scans that are no cone beams; set `beam` to 'cone'" if field.name in _CONE else "this kind of file"
            raise ValueError(f"`{field.name}` does not apply to {kind}")


def _read_any(path: Path, options: ReadOptions) -> tuple[Contents | Scan, bool]:
    """Return what the file holds, and whether a `VectorScan`'s values are still counts."""
    if options.trajectory is None:
        return read_file(path, options), False
    if not volume_format(path):
        raise ValueError("with RTK's geometry, the projections must be one MetaImage, NRRD or NIfTI file")
    return read_rtk(path, options.trajectory)


def read_with_options(path: Path, options: ReadOptions) -> Scan:
    with blaming(path):
        found, is_counts = _read_any(path, options)
        if isinstance(found, VectorScan):
            _refuse_unused(options, vector_scans.USABLE)
            if options.trajectory is not None or options.values or options.flats or options.darks:
                flat, dark = (
                    None if own is None else _mean_field(own, options) for own in (options.flats, options.darks)
                )
                found = vector_scans.calibrated(found, is_counts, flat, dark, options.values)
            return vector_scans.with_options(found, options)
        if isinstance(found, Contents):
            is_cone = (options.beam or found.geometry.get("beam")) == "cone"
            unusable = (_HELICAL - {"flip_rows"}) | {"transpose"} if is_cone else _HELICAL | _CONE
            _refuse_unused(options, {field.name for field in fields(options)} - unusable)
            found.flat = found.flat if options.flats is None else _mean_field(options.flats, options)
            found.dark = found.dark if options.darks is None else _mean_field(options.darks, options)
            undo_shifts(found)
            scan, unknowns = assemble(path, found, options)
            repairs = parse_repairs("all" if options.mend is None else options.mend)
        else:
            _refuse_unused(options, _FOR_ANY_SCAN | (_FOR_PTR if path.suffix.lower() == ".ptr" else set()))
            # Our own files are read back as they were saved.
            scan = found
            unknowns = Unknowns("wanted" if options.centre == "auto" else "given")
            repairs = parse_repairs(options.mend or "none")
            if options.centre not in (None, "auto") and path.suffix.lower() != ".ptr":
                scan = scan.changed(scan.data, replace(scan.rays, centre=float(options.centre)))
        is_hand_known = found.is_hand_known if isinstance(found, Contents) else path.suffix.lower() != ".ptr"
        if options.hand is not None:
            scan.hand = options.hand
        elif len(scan) > 1 and not is_hand_known:
            scan.notes.append(assumed_hand(scan.hand))
        if options.slices is not None and scan.planes is not None:
            raise ValueError("tilted planes are needed together; choose their range with `z`, not `slices`")
        scan = examine_slices(
            scan, parse_slices(options.slices), repairs, unknowns, is_described=isinstance(found, Contents)
        )
        if options.hardening is not None:
            scan = correct_hardening(scan, options.hardening)
        if options.rings:
            scan = remove_rings(scan)
        elif isinstance(found, Contents) and repairs:
            warn_of_rings(scan)
        if (options.view_step, options.bin_step) != (1, 1):
            scan = downsample(scan, options.view_step, options.bin_step)
        return scan[0] if len(scan) == 1 and scan.cone is None else scan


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
