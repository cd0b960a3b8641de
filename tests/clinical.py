"""A helical scan of balls and screws as DICOM-CT-PD, made from the format's own description."""

import struct
from pathlib import Path

import numpy as np
import pydicom

RADIUS, DISTANCE, WATER = 300.0, 540.0, 0.02
FIRST_Z = -120.0
"""Of the table. In the patient, the height is its negative."""


def scanner(channels=72, rows=12, per_turn=80, turns=4.5, pitch=0.8):
    """Return the tags that all views share, and each view's angle, table position and spot shifts."""
    width = 100 / channels * DISTANCE / RADIUS
    views = np.arange(round(turns * per_turn))
    angles = 1 - 2 * np.pi * views / per_turn
    table = FIRST_Z + pitch * rows * 100 / channels * (views - views.mean()) / per_turn
    shifts = (views % 2)[:, None] * (0, -0.66, 5.45)
    return (channels, rows, width, (channels / 2 + 1.125, rows / 2 + 0.5)), np.column_stack([angles, table, shifts])


def rays(detector, view):
    """Return the focal spot and the elements as ``[channel, row, axis]``, in LPS."""
    (channels, rows, width, central), (angle, z, angle_shift, z_shift, radius_shift) = detector, view
    spot_angle, spot_radius = angle + angle_shift, RADIUS + radius_shift
    spot = np.array([spot_radius * np.sin(spot_angle), -spot_radius * np.cos(spot_angle), -z - z_shift])
    turned = angle + (np.arange(1, channels + 1)[:, None] - central[0]) * width / DISTANCE
    x = RADIUS * np.sin(angle) - DISTANCE * np.sin(turned)
    y = -RADIUS * np.cos(angle) + DISTANCE * np.cos(turned)
    return spot, np.stack(np.broadcast_arrays(x, y, -z + (np.arange(1, rows + 1) - central[1]) * width), axis=-1)


def through_balls(spot, elements, balls):
    """The balls' centres are in LPS, from the middle of the scan."""
    heading = (elements - spot) / np.linalg.norm(elements - spot, axis=-1, keepdims=True)
    total = 0
    for value, centre, radius in balls:
        to_centre = np.add(centre, (0, 0, -FIRST_Z)) - spot
        total = total + 2 * value * np.sqrt(
            np.maximum(radius**2 - to_centre @ to_centre + (heading @ to_centre) ** 2, 0)
        )
    return total


def write_views(folder, detector, views, measure, is_explicit=False, change=lambda number, file: None):
    """``measure(spot, elements)`` returns a view's line integrals. The files' names are in no order."""
    Path(folder).mkdir()
    channels, rows, width, central = detector
    for number, view in enumerate(views):
        file = pydicom.Dataset()
        file.SOPClassUID, file.Modality, file.InstanceNumber = pydicom.uid.RawDataStorage, "CT", number + 1
        file.SeriesInstanceUID, file.RescaleSlope, file.RescaleIntercept = "1.2.3", 2e-4, -0.5
        stored = np.rint((measure(*rays(detector, view)) + 0.5) / 2e-4).clip(0, 65535).astype("uint16")
        file.set_pixel_data(stored, "MONOCHROME2", 16)
        counts = {0x70291010: rows, 0x70291011: channels}
        reals = {0x70291002: [width], 0x70291006: [width], 0x70311031: [DISTANCE], 0x70311033: list(central)}
        reals |= {0x70311001: [view[0] % (2 * np.pi)], 0x70311002: [view[1]], 0x70311003: [RADIUS]}
        reals |= {0x7033100B + n: [shift] for n, shift in enumerate(view[2:])}
        for tag, count in counts.items():
            file.add_new(tag, *(("US", count) if is_explicit else ("UN", struct.pack("<H", count))))
        for tag, values in reals.items():
            file.add_new(tag, *(("FL", values) if is_explicit else ("UN", np.array(values, "<f4").tobytes())))
        file.add_new(0x7029100B, "CS", "CYLINDRICAL")
        file.add_new(0x70411001, "DS", WATER)
        syntaxes = pydicom.uid.ImplicitVRLittleEndian, pydicom.uid.ExplicitVRLittleEndian
        file.file_meta.TransferSyntaxUID = syntaxes[is_explicit]
        change(number, file)
        file.save_as(Path(folder, f"{number * 7919 % 10007}.dcm"), enforce_file_format=True)
    return folder
