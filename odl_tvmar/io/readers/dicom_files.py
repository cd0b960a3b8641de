"""Finding DICOM files in folders, archives and on discs, and reading their headers and stored pixels."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pydicom
import pydicom.pixels

from ..archives import first_bytes, is_archive, members, open_file, version_of
from ..errors import blaming, check_shape
from . import dicom_codecs
from .dicom_frames import classic_header, frame_count, has_frames

SOURCE_ANGLE = 0x70311001
_PREAMBLE = 128
_PIXEL_DATA_TAGS = b"\xe0\x7f\x10\x00", b"\x7f\xe0\x00\x10"

dicom_codecs.register()


@contextmanager
def lenient(path: Path) -> Iterator[None]:
    """As `blaming`, and without pydicom's warnings about the small breaches of the standard that scanners commit."""
    with blaming(path), warnings.catch_warnings():
        # Threads share the filters, so this one must not hide anybody else's warnings.
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def _has_marker(path: Path) -> bool:
    start = first_bytes(path, _PREAMBLE + 4)
    # Old files have no preamble, and start with a tag of group 8.
    return start[_PREAMBLE:] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\0" and start[2] < 0x20)


def _name_on_disc(path: Path) -> str:
    """Systems show a disc's names in either case, some with a version."""
    return path.as_posix().upper().removesuffix(";1").removesuffix(".")


def is_index(path: Path) -> bool:
    return _name_on_disc(Path(path.name)) in ("DICOMDIR", "DIRFILE")


def _walk(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and not name.endswith(".partial"))
        yield from filter(Path.is_file, (Path(root, name) for name in sorted(names) if not name.startswith(".")))


def _listed_in(index: Path) -> set[str]:
    with lenient(index):
        records = read_header(index).get("DirectoryRecordSequence") or ()
        names = [record.ReferencedFileID for record in records if record.get("ReferencedFileID")]
    return {_name_on_disc(Path(name) if isinstance(name, str) else Path(*name)) for name in names}


def _indexed(index: Path) -> list[Path]:
    """Return the files that a DICOMDIR lists. Philips's lists further indexes, whose names start from the same root."""
    present = {_name_on_disc(path.relative_to(index.parent)): path for path in _walk(index.parent)}
    wanted: set[str] = set()
    indexes = [index]
    while indexes:
        names = _listed_in(indexes.pop()) - wanted
        wanted |= names
        indexes += [present[name] for name in names & present.keys() if is_index(present[name])]
    files = [path for name, path in present.items() if name in wanted]
    if len(files) < len(wanted):
        warnings.warn(
            f"{len(wanted) - len(files)} of the {len(wanted)} files in {index.name} are missing", stacklevel=2
        )
    return [path for path in files if not is_index(path)]


def is_collection(path: Path) -> bool:
    return path.is_dir() or is_archive(path) or is_index(path)


def candidates(collection: Path) -> Iterator[Path]:
    """Yield the DICOM files of a folder and its subfolders, of a zip archive, or of a DICOMDIR."""
    if collection.is_file() and is_index(collection):
        yield from _indexed(collection)
        return
    with blaming(collection):
        paths = members(collection) if is_archive(collection) else _walk(collection)
    for path in paths:
        with blaming(path):
            is_wanted = not is_index(path) and (path.suffix.lower() == ".dcm" or _has_marker(path))
        if is_wanted:
            yield path


def is_dicom(path: Path) -> bool:
    """Say whether this is a DICOM file, or a folder or archive with one in it."""
    if path.is_dir() or is_archive(path):
        return next(candidates(path), None) is not None
    return path.suffix.lower() in (".dcm", ".ima") or (
        path.is_file() and path.suffix.lower() != ".raw" and _has_marker(path)
    )


class Source(NamedTuple):
    """A slice: a file, and its frame if it has several."""

    path: Path
    frame: int | None = None


def _parse(file: BinaryIO, path: Path, with_pixels: bool) -> pydicom.Dataset:
    if not _has_marker(path):
        raise ValueError("this is not a DICOM file")
    dataset = pydicom.dcmread(file, force=True, stop_before_pixels=not with_pixels)
    if "TransferSyntaxUID" not in dataset.file_meta:
        syntaxes = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntaxes[bool(dataset.original_encoding[0])]
    return dataset


@functools.lru_cache(maxsize=4)
def _parsed_header(path: Path, version: tuple[int, ...]) -> tuple[pydicom.Dataset, int]:
    """Return the header and where it ends. That of a multi-frame file is too long to parse for each frame."""
    with open_file(path) as file:
        return _parse(file, path, with_pixels=False), file.tell()


def read_header(path: Path, frame: int | None = None) -> pydicom.Dataset:
    """Return a header, which others may hold too and which must not be changed."""
    dataset = _parsed_header(path, version_of(path))[0]
    return dataset if frame is None else classic_header(dataset, frame)


def read_whole(path: Path) -> pydicom.Dataset:
    with open_file(path) as file:
        dataset = _parse(file, path, with_pixels=True)
    if "PixelData" not in dataset:
        raise ValueError("the file has no pixels; it may be truncated")
    return dataset


def _read_frame(path: Path, frame: int) -> np.ndarray:
    header, end = _parsed_header(path, version_of(path))
    syntax = header.file_meta.TransferSyntaxUID
    if syntax.is_deflated:
        return pydicom.pixels.pixel_array(read_whole(path), index=frame)
    options = pydicom.pixels.as_pixel_options(
        header, transfer_syntax_uid=syntax, pixel_keyword="PixelData", pixel_vr="OW"
    )
    with open_file(path) as file:
        file.seek(end)
        if not file.read(8 if syntax.is_implicit_VR else 12).startswith(_PIXEL_DATA_TAGS):
            raise ValueError("the file has no pixels; it may be truncated")
        return pydicom.pixels.get_decoder(syntax).as_array(file, index=frame, **options)[0]


def read_slice(path: Path, frame: int | None = None) -> tuple[pydicom.Dataset, np.ndarray]:
    """Return a classic header and the stored pixels. Of a multi-frame file, only one frame is decoded."""
    header = read_header(path)
    is_framed = has_frames(header)
    if is_framed and frame is None and frame_count(header) > 1:
        raise ValueError(f"this multi-frame file has {frame_count(header)} slices; choose one")
    if is_framed:
        header = classic_header(header, frame or 0)
    if reason := why_not_a_slice(header):
        raise ValueError(reason)
    dataset = header if is_framed else read_whole(path)
    check_shape((dataset.Rows, dataset.Columns))
    try:
        return dataset, _read_frame(path, frame or 0) if is_framed else dataset.pixel_array
    except RuntimeError as error:
        if "plugins" not in str(error):
            raise
        name = dataset.file_meta.TransferSyntaxUID.name
        advice = 'if they are intact, run: pip install ".[dicom]"'
        raise ValueError(f"its {name} pixels cannot be decoded; {advice}") from error


def is_view(dataset: pydicom.Dataset) -> bool:
    """Say whether this is a projection in DICOM-CT-PD."""
    return SOURCE_ANGLE in dataset


def why_not_a_slice(dataset: pydicom.Dataset) -> str | None:
    if is_view(dataset):
        return "it is a projection, not a CT slice"
    if dataset.get("Modality", "CT") != "CT" or "DirectoryRecordSequence" in dataset:
        return f"its modality is {dataset.get('Modality')}, not CT"
    if "LOCALIZER" in (dataset.get("ImageType") or ()) or dataset.get("SamplesPerPixel", 1) != 1:
        return "it is a scout view or a colour picture, not a CT slice"
    if int(dataset.get("NumberOfFrames") or 1) > 1:
        return "it is multi-frame, but does not say where its frames lie, as enhanced CT does"
    return None
