"""Exact helical scans of ellipsoids, and .ptr files built byte by byte from the thesis's tables."""

import struct
from dataclasses import dataclass

import numpy as np

from odl_tvmar.scan import HelicalScan, ScanGeometry

SOURCE, DETECTOR = 595.0, 1085.6
# Value, centre and half-axes.
BODY = [(0.02, (0, 0, 0), (150, 110, 900)), (0.02, (70, 30, 4), (35, 35, 9)), (-0.012, (-60, -40, -5), (45, 30, 8))]


def integrals(ellipsoids, starts, ends):
    directions = (ends - starts) / np.linalg.norm(ends - starts, axis=-1, keepdims=True)
    total = 0
    for value, centre, axes in ellipsoids:
        p, d = (starts - centre) / axes, directions / axes
        a, b, c = np.sum(d * d, axis=-1), np.sum(p * d, axis=-1), np.sum(p * p, axis=-1) - 1
        total = total + value * 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return total


def cross_section(ellipsoids, size, pixel, z):
    x = (np.arange(size * 3) - (size * 3 - 1) / 2) * pixel / 3
    inside = [
        v * (((x[:, None] - c[0]) / a[0]) ** 2 + ((x - c[1]) / a[1]) ** 2 + ((z - c[2]) / a[2]) ** 2 < 1)
        for v, c, a in ellipsoids
    ]
    return np.sum(inside, axis=0).reshape(size, 3, size, 3).mean(axis=(1, 3))


@dataclass
class Helix:
    channels: int = 96
    per_turn: int = 144
    frames: int = 432
    rows: int = 32
    row_width: float = 0.6
    feed: float = 19.15
    fan_degrees: float = 36.0
    flying: bool = False

    @property
    def angles(self):
        return 0.4 + 2 * np.pi * np.arange(self.frames) / self.per_turn

    @property
    def heights(self):
        return self.feed * (np.arange(self.frames) - self.frames / 2) / self.per_turn

    def measure(self, ellipsoids):
        """Return the frames, from the positions of the focal spot and of each detector element in space."""
        fan = np.radians(self.fan_degrees / self.channels) * (np.arange(self.channels) - (self.channels - 1) / 2)
        rises = (np.arange(self.rows) - (self.rows - 1) / 2)[:, None] * self.row_width * DETECTOR / SOURCE
        frames = []
        for n, (angle, z) in enumerate(zip(self.angles, self.heights, strict=True)):
            outward, sideways, up = np.array(
                [[np.sin(angle), -np.cos(angle), 0], [np.cos(angle), np.sin(angle), 0], [0, 0, 1]]
            )
            source = SOURCE * outward + z * up
            elements = (
                source
                + DETECTOR * (np.sin(fan)[:, None] * sideways - np.cos(fan)[:, None] * outward)
                + rises[..., None] * up
            )
            lift = self.flying * (-1) ** n * self.row_width / 4 * DETECTOR / (DETECTOR - SOURCE)
            frames.append(integrals(ellipsoids, source + lift * (up + outward / np.tan(np.radians(7))), elements))
        return np.array(frames, np.float32)

    def scan(self, ellipsoids):
        frames, pitch = self.measure(ellipsoids), np.radians(self.fan_degrees / self.channels) * DETECTOR
        fan = ScanGeometry([0], self.channels, pitch, None, "curved", SOURCE, DETECTOR).over_many_turns(self.angles)
        # Table positions are recorded in jerks.
        return HelicalScan(
            lambda begin, end: frames[begin:end], fan, np.round(self.heights * 4) / 4, self.rows, self.row_width
        )


def ptr_header(helix, channels_b, frame_count):
    """Return all of a container up to its frames, which come last."""
    values = {
        "ChannelsPerLineA": helix.channels,
        "ChannelsPerLineB": channels_b,
        "FanBeamGrid": f"{helix.fan_degrees / helix.channels:.6f}",
        "RadiusFocusPath": "595.000000",
        "FlyingFocalSpot": "SciFFSZ" if helix.flying else "SciFFSNone",
    }
    xml = (
        '<?xml version="1.0"?><Scan>' + "".join(f"<{key}>{value}</{key}>" for key, value in values.items()) + "</Scan>"
    )
    entries = [b"hardware components", b"P47A", xml.encode(), b"four", b"five"]
    lengths = [
        *map(len, entries),
        frame_count * (640 + 512 + 32 + 64 * helix.channels + 3968 + 32 + 64 * channels_b + 1920),
    ]
    offsets = 16 + 32 * 6 + np.cumsum([0, *lengths[:-1]])
    table = b"".join(b"?" * 16 + struct.pack(">QQ", *entry) for entry in zip(offsets, lengths, strict=True))
    return b"XABC2000" + struct.pack(">Q", 6) + table + b"".join(entries)


def ptr_frame(number, degrees, z, image_a, image_b):
    metadata, blocks = bytearray(640), []
    struct.pack_into(">H", metadata, 12, number % 65536)
    struct.pack_into(">i", metadata, 40, round(1000 * z))
    for start, image, angle, unknown in (32, image_a, degrees[0], 3968), (64, image_b, degrees[1], 1920):
        offset, factor = float(image.min()) - 0.1 * (number % 3), float(np.ptp(image)) * 1.001 + 0.3
        struct.pack_into(">H2xf", metadata, start, image.shape[1], angle)
        struct.pack_into(">f4xf", metadata, start + 16, factor, offset)
        blocks += [b"h" * 32, np.rint((image - offset) / factor * 65536).astype(">u2").tobytes(), b"u" * unknown]
    return bytes(metadata) + b"l" * 512 + b"".join(blocks)


def ptr_file(helix, ellipsoids, invalid=4, channels_b=48, cap=np.inf):
    """System B sees the middle channels of system A. The leading frames are junk with a negative angle for B."""
    frames, edge = np.minimum(helix.measure(ellipsoids), cap), (helix.channels - channels_b) // 2
    junk = [ptr_frame(n, (0, -95), 0, np.full_like(frames[0], 9), np.ones((32, channels_b))) for n in range(invalid)]
    valid = [
        ptr_frame(invalid + n, [np.degrees(angle) % 360] * 2, z, image, image[:, edge : edge + channels_b])
        for n, (angle, z, image) in enumerate(zip(helix.angles, helix.heights, frames, strict=True))
    ]
    return ptr_header(helix, channels_b, invalid + helix.frames) + b"".join(junk + valid)
