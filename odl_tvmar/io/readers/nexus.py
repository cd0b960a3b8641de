"""NeXus files whose frames have an ``image_key``: NXtomo entries and subentries, and Diamond's files without them."""

import re
from pathlib import Path

import h5py
import numpy as np

from ...read_options import ReadOptions
from ..contents import Contents
from .hdf5 import (
    describe,
    frames_at,
    mean_frame,
    millimetres,
    number,
    optional,
    small_values,
    stored,
    text_attribute,
    walk,
)

_PROJECTION, _FLAT, _DARK = range(3)
_ANGLE = re.compile(r"theta|angle|rot")


def _detectors(file: h5py.File) -> dict[str, str]:
    """Return the group of keys and frames of each entry. NXtomo's own place wins, and then frames that are there."""
    groups = [name.removesuffix("/image_key") for name, _ in walk(file) if name.endswith("/image_key")]
    groups = [name for name in groups if "/instrument/" in name and "data" in list(file[name])]
    standard = [name for name in groups if name.endswith("/instrument/detector")]
    present = [name for name in groups if len(getattr(file.get(f"{name}/data"), "shape", ())) == 3]
    return {name.split("/instrument/")[0]: name for name in reversed(standard or present or groups)}


def _angles(entry: h5py.Group, data: h5py.Dataset) -> h5py.Dataset | None:
    """Return NXtomo's angles, or else the axis with the name of an angle that stands beside the frames."""
    for name in "sample/rotation_angle", "data/rotation_angle":
        if (angles := optional(entry, name)) is not None:
            return angles
    for group in (entry.get(name) for name in entry):
        if isinstance(group, h5py.Group) and group.get("data") == data:
            for axis in (group.get(name) for name in group if _ANGLE.search(name.lower())):
                if isinstance(axis, h5py.Dataset) and axis.shape == (len(data),):
                    return axis
    return None


def _is_flipped(detector: h5py.Group) -> bool:
    """Say whether left and right are swapped: by a flag, or by half turns about the upright axis or the beam."""
    if not isinstance(steps := detector.get("transformations"), h5py.Group):
        return bool(number(detector.get("x_flipped")))
    is_flipped = False
    for step in (steps.get(name) for name in steps):
        if (angle := number(step)) is not None and text_attribute(step, "transformation_type") == "rotation":
            degrees = np.degrees(angle) if text_attribute(step, "units", "unit").startswith("rad") else angle
            is_about_x = np.ravel(step.attrs.get("vector", (1, 0, 0)))[0] != 0
            is_flipped ^= bool(np.isclose(degrees % 360, 180)) and not is_about_x
    return is_flipped


def _read_entry(path: Path, file: h5py.File, entry: str, name: str) -> Contents:
    data = frames_at(file, f"{name}/data")
    detector = file[name]
    # The second key also marks the alignment frames at the end of a scan, which are no part of it.
    keys = optional(detector, "image_key_control") or optional(detector, "image_key")
    angles = _angles(file[entry], data)
    if angles is None or keys is None or not keys.size == angles.size == len(data):
        raise ValueError(f"an NXtomo entry needs an image_key and a rotation_angle for each of its {len(data)} frames")
    keys = small_values(keys).ravel()
    if not (frames := np.flatnonzero(keys == _PROJECTION)).size:
        raise ValueError("its image_key marks no frame as a projection")
    contents = Contents("NXtomo", stored(path, file, f"{name}/data", frames), "projections", is_layout_fixed=True)
    contents.flat, contents.dark = (mean_frame(data, np.flatnonzero(keys == key)) for key in (_FLAT, _DARK))
    width, height = (
        millimetres(file[entry].get(f"sample/{axis}_pixel_size"))
        or millimetres(detector.get(f"{axis}_magnified_pixel_size"))
        or millimetres(detector.get(f"{axis}_pixel_size"))
        for axis in "xy"
    )
    describe(contents, angles, width, height)
    contents.angles = small_values(angles).ravel()[frames]
    contents.is_flipped = _is_flipped(detector)
    return contents


def read_nexus(path: Path, options: ReadOptions) -> Contents | None:
    """Return ``None`` if this HDF5 file has no such entry, or ``variable`` names something else."""
    with h5py.File(path, "r") as file:
        detectors = _detectors(file)
        wanted = options.variable and options.variable.strip("/")
        entries = sorted(entry for entry in detectors if wanted is None or f"{entry}/".startswith(f"{wanted}/"))
        if len(entries) > 1:
            raise ValueError(f"choose one of the NXtomo entries {', '.join(map(repr, entries))} with `variable`")
        return _read_entry(path, file, entries[0], detectors[entries[0]]) if entries else None
