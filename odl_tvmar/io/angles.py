"""The angles that a user or a file lists."""

from pathlib import Path

import numpy as np

from ..geometry.conversion import looks_like_degrees
from ..read_options import ReadOptions
from .contents import Contents, check_numeric
from .errors import blaming
from .readers.numpy_files import load_small_npy
from .text_files import read_table, unit_in

_MOST_TURNS = 10
"""Radians that run on for longer were most likely degrees, whatever their label."""


def _read_list(path: Path, unit: str | None, decimal: str | None) -> tuple[np.ndarray, str | None]:
    """Return a file's angles, and the given unit or else the one that follows its numbers."""
    with blaming(path):
        if path.suffix.lower() == ".npy":
            angles = load_small_npy(path)
        else:
            angles = read_table(path, decimal, is_list=True)
            unit = unit or unit_in(path)
        if angles.size != max(angles.shape, default=1):
            raise ValueError(f"a list of angles has one row or one column, but this has shape {angles.shape}")
        if not np.isfinite(angles).all():
            raise ValueError(f"angle number {np.argmin(np.isfinite(angles)) + 1} is not finite")
    return angles, unit


def listed_angles(contents: Contents, options: ReadOptions) -> np.ndarray | None:
    """Return, in radians, the angles that the user or the file lists. An ``arc`` replaces the file's."""
    angles = contents.angles
    unit = options.angle_unit or contents.angle_unit
    if options.angles is not None:
        if options.arc is not None:
            raise ValueError("give either `angles` or `arc`, not both")
        angles, unit = options.angles, options.angle_unit
    if angles is None or options.arc is not None:
        return None
    if isinstance(angles, Path):
        angles, unit = _read_list(angles, unit, options.decimal)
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
    if unit == "deg":
        return within_a_turn(np.deg2rad(angles.astype(float)))
    if options.angle_unit is not None and span < _MOST_TURNS * 2 * np.pi:
        return within_a_turn(angles.astype(float))
    return angles.astype(float)


def within_a_turn(angles: np.ndarray) -> np.ndarray:
    """Wrap radians that run on for so long that a `ScanGeometry` would take them for degrees."""
    if not looks_like_degrees(angles):
        return angles
    return angles[0] + (angles - angles[0]) % (2 * np.pi)


def angles_of_views(angles: np.ndarray, views: int) -> np.ndarray | None:
    """Return the views' angles from a longer list that also covers flats and darks, or ``None`` if that is unclear.

    The stage stands still for those, so they are repeats, or lie outside the one steady sweep.
    """
    steps = np.abs(np.diff(angles))
    if len(angles) <= views or views < 3 or not steps.any():
        return None
    step = float(np.percentile(steps, 100 * (1 - views / len(angles) / 2)))
    distinct = angles[np.append(True, steps > step / 10)]
    if len(distinct) < views or len(distinct) == len(angles):
        return None
    changes = np.lib.stride_tricks.sliding_window_view(np.diff(distinct), views - 1)
    sweeps = np.flatnonzero(np.ptp(changes, axis=1) < step / 2)
    return distinct[sweeps[0] : sweeps[0] + views] if len(sweeps) == 1 else None
