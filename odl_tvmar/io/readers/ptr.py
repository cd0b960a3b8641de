"""The ``.ptr`` raw-data container of a dual-source scanner, as far as the thesis decoded it. All is big-endian."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import defusedxml.ElementTree
import numpy as np

from ...read_options import ReadOptions
from ...scan import HelicalScan, Scan, ScanGeometry, extract_slices, interleave_focal_spots, rebin_assr
from ..errors import MOST_ALONG_AN_AXIS, blaming, check_bytes

MAGIC = b"XABC2000"
SOURCE_DETECTOR = 1085.6
"""In mm. The file does not give it; this value reproduces the thesis's radial step of 5.4 mm."""

_PARAMETER_ENTRY = 2
_FRAME_ENTRY = 5
_MOST_ENTRIES = 4096
_ROWS = 32
_MOST_CHANNELS = 4096
_MOST_FRAMES = 2_000_000
# A frame is: metadata and line information; then for each system a header, the image and a block of unknown meaning.
_LEADING_BYTES = 640 + 512
_HEADER_BYTES = 32
_TRAILING_BYTES = {"A": 3968, "B": 1920}
_METADATA = np.dtype(
    {
        "names": [
            "channels_A",
            "angle_A",
            "z",
            "factor_A",
            "offset_A",
            "channels_B",
            "angle_B",
            "factor_B",
            "offset_B",
        ],
        "formats": [">u2", ">f4", ">i4", ">f4", ">f4", ">u2", ">f4", ">f4", ">f4"],
        "offsets": [32, 36, 40, 48, 56, 64, 68, 80, 88],
    }
)


def _entries(file: IO[bytes], size: int) -> list[tuple[int, int]]:
    header = file.read(16)
    if len(header) < 16 or header[:8] != MAGIC:
        raise ValueError(f"this is not a .ptr container: it does not start with {MAGIC.decode()}")
    count = int.from_bytes(header[8:], "big")
    if not _FRAME_ENTRY < count <= _MOST_ENTRIES:
        raise ValueError(f"the container claims {count} entries; {_FRAME_ENTRY + 1} to {_MOST_ENTRIES} are expected")
    table = file.read(32 * count)
    if len(table) < 32 * count:
        raise ValueError("the file is truncated within its table of entries")
    entries = list(struct.iter_unpack(">16xQQ", table))
    for number in _PARAMETER_ENTRY, _FRAME_ENTRY:
        if sum(entries[number]) > size:
            raise ValueError(f"the file is truncated: entry {number + 1} ends at byte {sum(entries[number])} of {size}")
    return entries


def _parameters(file: IO[bytes], offset: int, length: int) -> dict[str, str]:
    """Return the XML entry's values by name, whether names are tags or attributes: the thesis does not say which."""
    check_bytes(length, 2**24)
    file.seek(offset)
    xml = file.read(length)
    if xml[:2] in (b"\xff\xfe", b"\xfe\xff"):
        xml = xml[: length // 2 * 2].decode("utf-16", errors="replace").split("?>", 1)[-1].encode()
    try:
        root = defusedxml.ElementTree.fromstring(xml.strip(b"\0 \r\n"))
    except SyntaxError as error:
        raise ValueError(f"the parameters in entry {_PARAMETER_ENTRY + 1} are not valid XML: {error}") from None
    found: dict[str, str] = {}
    for element in root.iter():
        attributes = {key.lower(): value for key, value in element.attrib.items()}
        value = attributes.get("value") or "".join(element.itertext() if len(element) < 2 else [])
        for name in element.tag.rsplit("}", 1)[-1], attributes.get("name", ""):
            found.setdefault(name, value.strip())
        for name, value in element.attrib.items():
            found.setdefault(name, value)
    return found


def _number(parameters: dict[str, str], name: str, most: float) -> float:
    try:
        if 0 < (number := float(parameters[name])) <= most:
            return number
    except KeyError:
        raise ValueError(f"the XML parameters lack {name}") from None
    except ValueError:
        pass
    raise ValueError(
        f"the parameter {name} must be a number above 0 and at most {most:g}, got {parameters[name][:40]!r}"
    )


@dataclass(frozen=True, eq=False)
class _Frames:
    """One system's images. Each call maps only the frames it needs, which keeps resident memory small."""

    path: Path
    start: int
    layout: np.dtype
    factors: np.ndarray
    offsets: np.ndarray
    flips: tuple[int, ...]

    def __call__(self, begin: int, end: int) -> np.ndarray:
        with blaming(self.path):
            frames = np.memmap(self.path, self.layout, "r", self.start + begin * self.layout.itemsize, (end - begin,))
        with np.errstate(all="ignore"):
            values = frames["image"] * self.factors[begin:end, None, None] + self.offsets[begin:end, None, None]
        return np.flip(np.asarray(values), self.flips)


def _valid_from(metadata: Any, system: str, channels: int) -> int:
    """Return the first frame after the calibration frames, which have a negative angle in either system."""
    with np.errstate(invalid="ignore"):
        valid = (metadata["angle_A"] >= 0) & (metadata["angle_B"] >= 0) & (metadata[f"angle_{system}"] <= 360)
    valid &= metadata[f"channels_{system}"] == channels
    if valid.sum() < 3:
        raise ValueError(f"the file has no valid frames of {channels} channels for system {system}")
    first = len(valid) - int(np.argmin(np.append(valid[::-1], False)))
    if valid[:first].sum() > valid[first:].sum() or len(valid) - first < 3:
        raise ValueError(f"frame {first - 1} has an invalid angle or channel count, though frames before it are valid")
    return first


def read_helical(path: Path, options: ReadOptions) -> tuple[HelicalScan, list[str]]:
    """Return one system's valid frames, corrected for intensity and for a flying focal spot, and notes on them."""
    system = options.system
    with path.open("rb", buffering=0) as file:
        entries = _entries(file, path.stat().st_size)
        parameters = _parameters(file, *entries[_PARAMETER_ENTRY])
        channels = {name: int(_number(parameters, f"ChannelsPerLine{name}", _MOST_CHANNELS)) for name in "AB"}
        blocks = {name: _HEADER_BYTES + 2 * _ROWS * channels[name] + _TRAILING_BYTES[name] for name in "AB"}
        frame_bytes = _LEADING_BYTES + sum(blocks.values())
        start, length = entries[_FRAME_ENTRY]
        if length % frame_bytes or length // frame_bytes > _MOST_FRAMES:
            raise ValueError(f"its {length} bytes of frames are not up to {_MOST_FRAMES} whole frames of {frame_bytes}")
        records = []
        for offset in range(start, start + length, frame_bytes):
            file.seek(offset)
            records.append(file.read(_METADATA.itemsize))
    metadata = np.frombuffer(b"".join(records), _METADATA)
    first = _valid_from(metadata, system, channels[system])
    metadata = metadata[first:]

    if options.centre == "auto":
        raise ValueError("the centre of a helical scan cannot be found automatically; give it as a channel")
    source_detector = options.source_detector or SOURCE_DETECTOR
    angles = np.unwrap(np.deg2rad(metadata[f"angle_{system}"].astype(float))) + np.deg2rad(options.first_angle or 0)
    fan = ScanGeometry(
        angles[:1],
        channels[system],
        options.bin_width or np.deg2rad(_number(parameters, "FanBeamGrid", 10)) * source_detector,
        options.centre,
        "curved",
        options.source_origin or _number(parameters, "RadiusFocusPath", 1e5),
        source_detector,
    ).over_many_turns(-angles if options.clockwise else angles)
    image_offset = _LEADING_BYTES + (blocks["A"] if system == "B" else 0) + _HEADER_BYTES
    fields = {"names": ["image"], "formats": [(">u2", (_ROWS, fan.bins))], "offsets": [image_offset]}
    with np.errstate(all="ignore"):
        factors, offsets = (
            metadata[f"{key}_{system}"] * np.float32(options.scale or 1) for key in ("factor", "offset")
        )
    flips = (1,) * options.flip_rows + (2,) * options.flip_detector
    layout = np.dtype({**fields, "itemsize": frame_bytes})  # type: ignore[call-overload]
    frames = _Frames(path, start + first * frame_bytes, layout, factors / np.float32(2**16), offsets, flips)
    scan = HelicalScan(frames, fan, metadata["z"] * options.z_unit, _ROWS, options.row_width)
    if not 4 <= scan.frames_per_turn <= MOST_ALONG_AN_AXIS // 10:
        raise ValueError(f"the frames' angles imply {scan.frames_per_turn} frames in a turn")
    notes = [
        f".ptr container, system {system}: {len(metadata)} frames after {first} invalid ones",
        f"table feed {abs(scan.feed):.2f} mm per turn of {scan.frames_per_turn} frames",
    ]
    if parameters.get("FlyingFocalSpot", "").upper().endswith("FFSZ"):
        scan = interleave_focal_spots(scan, options.first_spot == "high", options.radial_step)
        notes.append("z-flying focal spot: rows interleaved")
    return scan, notes


def _heights(z: str | float | None, row_width: float) -> np.ndarray | None:
    if z is None:
        return None
    try:
        first, *rest = (float(part) for part in str(z).split(":"))
    except ValueError:
        raise ValueError(f"`z` must be a position or FROM:TO[:STEP] in mm, got {z!r}") from None
    last = rest[0] if rest else first
    step = abs(rest[1]) if len(rest) > 1 else row_width
    if len(rest) > 2 or not step > 0 or not abs(last - first) / step < MOST_ALONG_AN_AXIS:
        raise ValueError(f"`z` must be FROM:TO[:STEP] with at most {MOST_ALONG_AN_AXIS} slices, got {z!r}")
    return first + np.copysign(step, last - first) * np.arange(int(abs(last - first) / step + 1e-6) + 1)


def read_ptr(path: Path, options: ReadOptions) -> Scan:
    helical, notes = read_helical(path, options)
    method = rebin_assr if options.rebin == "assr" else extract_slices
    scan = method(helical, _heights(options.z, options.row_width))
    scan.notes += notes
    return scan
