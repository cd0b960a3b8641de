"""``tvmar info`` and ``tvmar convert``, and the reading that other commands share."""

import math
from pathlib import Path

import numpy as np

from ..alignment import align
from ..geometry.conversion import lengths
from ..geometry.orbit import orbit_of
from ..geometry.order import in_order
from ..geometry.vectors import VectorGeometry
from ..io import FileError, find_series, read_dicom, write_scan
from ..io.atomic import check_room, check_writable
from ..io.readers.ct_pd import has_only_projections
from ..io.readers.dicom import PADDING
from ..io.readers.dicom_files import is_dicom
from ..io.readers.volumes import read_volume, volume_format
from ..io.reading import read_with_options
from ..io.writers import split_name
from ..scan import Scan, VectorScan, to_parallel
from .console import as_flags, counted, progress_bar, say
from .figures import check_figure, save_motion
from .requests import Reading


def open_scan(source: Path, reading: Reading) -> Scan:
    return read_with_options(source.absolute(), reading.options)


def aligned(scan: Scan, output: Path | None, inputs: list[Path]) -> Scan:
    """Return the scan with its geometry refined. The shifts are plotted beside the ``output``, if one is given."""
    plot = None if output is None else output.with_name(f"{split_name(output)[0]}-shifts.png")
    if plot is not None:
        check_figure(plot, inputs)
    with progress_bar("aligning"):
        found = align(scan)
    if plot is not None:
        save_motion(plot, found.shifts, found.turns)
        say(f"wrote {plot}")
    return found.scan


def holds_images(source: Path, reading: Reading) -> bool:
    """Say whether a file holds reconstructed images. DICOM and MetaImage may hold projections too."""
    if volume_format(source):
        return reading.options.trajectory is None
    return is_dicom(source) and not has_only_projections(source)


def _describe_path(vectors: VectorGeometry, unit: str) -> list[str]:
    shape = "flat" if vectors.radius is None else "curved"
    spreading = "cone" if vectors.ndim == 3 else "fan"
    beam = "parallel beam" if vectors.is_parallel else f"{spreading} beam on a {shape} detector"
    names = "bin width", "row height"
    pitches = [f"{name} {lengths(step).mean():.6g} {unit}" for name, step in zip(names, vectors.steps, strict=False)]
    if (orbit := orbit_of(vectors)) is None:
        return [", ".join([beam, "on no circle or helix", *pitches])]
    first, last = np.degrees(orbit.angles[[0, -1]]).round(3) + 0.0
    path = f"{first:.6g}° to {last:.6g}°"
    if orbit.feed:
        path += f" of a helix with a feed of {abs(orbit.feed):.4g} {unit}"
    lines = [", ".join([beam, path, *pitches, f"centre {orbit.axis_columns().mean():.2f}"])]
    if vectors.sources is not None:
        to_axis = lengths(vectors.sources @ orbit.frame[:2].T - orbit.centre).mean()
        to_detector = lengths(orbit.plane.rays(orbit.axis_columns().mean())).mean()
        lines.append(f"source to axis {to_axis:.6g}, to detector {to_detector:.6g} {unit}")
    return lines


def describe(scan: Scan) -> str:
    views, bins = scan.geometry.shape[:2]
    lines = [*scan.notes, f"{counted(len(scan), 'row' if scan.is_volume else 'slice')} of {views} views × {bins} bins"]
    if (vectors := scan._known_vectors) is not None:
        lines += _describe_path(in_order(vectors), scan.unit)
    if scan.cone is not None:
        lines[-1] += f"; source level with row {scan.cone.centre_row:.2f}"
    if scan.is_volume or scan.positions is not None:
        kind = "slices" if scan.planes is None else "tilted planes"
        heights = scan.heights() if scan.positions is None else scan.positions
        lines.append(f"{kind} from z = {heights[0]:.2f} to {heights[-1]:.2f} {scan.unit}")
    return as_flags("\n".join(lines))


def run_info(source: Path, reading: Reading) -> None:
    is_images = holds_images(source, reading)
    if is_images and (name := volume_format(source)):
        volume = read_volume(source)
        sides = " × ".join(f"{side:.6g}" for side in np.linalg.norm(volume.affine[:3, :3], axis=0))
        say(f"{name} volume of {' × '.join(map(str, volume.stored.shape))} voxels of {sides} mm")
        ends = [(np.nanmin(image), np.nanmax(image)) for image in map(volume.image, range(volume.stored.shape[2]))]
        say(f"values: {np.nanmin(ends):.0f} to {np.nanmax(ends):.0f}")
        return
    if is_images:
        for series in find_series(source):
            image = read_dicom(*series.sources[len(series.files) // 2])
            values = image.hounsfield[image.hounsfield != PADDING]
            width, height = image.hounsfield.shape
            say(
                f"DICOM {series}\n{width} × {height} pixels of {image.pixel_size[0]:.6g} × {image.pixel_size[1]:.6g} mm"
            )
            say(f"middle slice: {values.min(initial=0):.0f} to {values.max(initial=0):.0f} HU")
        return
    scan = open_scan(source, reading)
    size, pixel_size = scan.grid()
    middle = scan.data[len(scan.data) // 2] if scan.is_stack else scan.data
    values = middle[~np.isnan(middle)].astype(float)
    summary = f"{values.min():.5g} to {values.max():.5g}, mean {values.mean():.5g}" if values.size else "none"
    say(describe(scan))
    where = f" of the middle {'view' if isinstance(scan, VectorScan) else 'slice'}" if scan.is_stack else ""
    say(f"line integrals{where}: {summary}; {middle.size - values.size} unusable rays")
    say(f"default image: {size} × {size} pixels of {pixel_size:.6g} {scan.unit}")


def check_scan_output(output: Path, inputs: list[Path]) -> None:
    if output.suffix.lower() not in (".h5", ".hdf5") or output.is_dir():
        raise FileError(f"{output}: a scan is saved as an .h5 file")
    check_writable(output, inputs)


def run_convert(source: Path, output: Path, parallel: bool, is_aligned: bool, reading: Reading) -> None:
    check_scan_output(output, [source])
    scan = open_scan(source, reading)
    inputs = [source, *reading.files]
    scan = to_parallel(scan) if parallel else scan
    check_writable(output, inputs)
    scan = aligned(scan, output, inputs) if is_aligned else scan
    check_room(output, 4 * math.prod(scan.data.shape))
    say(describe(scan))
    with progress_bar("writing"):
        write_scan(output, scan)
    say(f"wrote {output}")
