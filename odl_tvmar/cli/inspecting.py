"""``tvmar info`` and ``tvmar convert``, and the reading that other commands share."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..io import FileError, find_series, read_dicom, write_scan
from ..io.atomic import check_room, check_writable
from ..io.read_options import make_options
from ..io.readers.dicom import PADDING, is_dicom
from ..io.reading import read_with_options
from ..scan import Scan, ScanGeometry, to_parallel
from .console import as_flags, progress_bar, say
from .flags import READING, given


def open_scan(source: Path, flags: dict[str, Any]) -> tuple[Scan, list[Path]]:
    """Return the scan, and every file that it is read from."""
    options = given(flags, *READING.values())
    for name in "centre", "hardening":
        if options.get(name, "auto") != "auto":
            try:
                options[name] = float(options[name])
            except ValueError:
                raise ValueError(f"`{name}` must be a number or 'auto', got {options[name]!r}") from None
    geometry_file = options.pop("geometry_file", None)
    checked = make_options(geometry_file, options)
    return read_with_options(source.absolute(), checked), [source, *checked.side_files, *filter(None, [geometry_file])]


def describe(scan: Scan) -> str:
    views, bins = scan.geometry.shape
    lines = [*scan.notes, f"{len(scan)} slice{'s' * (len(scan) > 1)} of {views} views × {bins} bins"]
    if isinstance(rays := scan.geometry, ScanGeometry):
        beam = "parallel beam" if rays.beam == "parallel" else f"fan beam on a {rays.beam} detector"
        first, last = np.rad2deg(rays.angles[[0, -1]])
        detector = f"bin width {rays.bin_width:.6g} {scan.unit}, centre {rays.axis_bin:.2f}"
        lines.append(f"{beam}, {first:.6g}° to {last:.6g}°, {detector}")
        if rays.beam != "parallel":
            lines.append(f"source to axis {rays.source_origin:.6g}, to detector {rays.source_detector:.6g} {scan.unit}")
    if scan.positions is not None:
        kind = "slices" if scan.planes is None else "tilted planes"
        lines.append(f"{kind} from z = {scan.positions[0]:.2f} to {scan.positions[-1]:.2f} {scan.unit}")
    return as_flags("\n".join(lines))


def run_info(source: Path, flags: dict[str, Any]) -> None:
    if is_dicom(source):
        for series in find_series(source):
            image = read_dicom(*series.sources[len(series.files) // 2])
            values, (width, height) = image.hounsfield[image.hounsfield != PADDING], image.hounsfield.shape
            say(
                f"DICOM {series}\n{width} × {height} pixels of {image.pixel_size[0]:.6g} × {image.pixel_size[1]:.6g} mm"
            )
            say(f"middle slice: {values.min(initial=0):.0f} to {values.max(initial=0):.0f} HU")
        return
    scan = open_scan(source, flags)[0]
    middle, (size, pixel_size) = scan[len(scan) // 2], scan.grid()
    values = middle.data[~middle.unusable].astype(float)
    summary = f"{values.min():.5g} to {values.max():.5g}, mean {values.mean():.5g}" if values.size else "none"
    say(describe(scan))
    say(f"line integrals{' of the middle slice' * scan.is_stack}: {summary}; {middle.unusable.sum()} unusable rays")
    say(f"default image: {size} × {size} pixels of {pixel_size:.6g} {scan.unit}")


def check_scan_output(output: Path, inputs: list[Path]) -> None:
    if output.suffix.lower() not in (".h5", ".hdf5") or output.is_dir():
        raise FileError(f"{output}: a scan is saved as an .h5 file")
    check_writable(output, inputs)


def run_convert(source: Path, output: Path, parallel: bool, flags: dict[str, Any]) -> None:
    check_scan_output(output, [source])
    scan, inputs = open_scan(source, flags)
    scan = to_parallel(scan) if parallel else scan
    check_writable(output, inputs)
    check_room(output, 4 * math.prod(scan.data.shape))
    say(describe(scan))
    with progress_bar("writing"):
        write_scan(output, scan)
    say(f"wrote {output}")
