"""Files inside zip archives, under paths such as ``export.zip/series/1.dcm``. Nothing is unpacked to disk."""

import functools
import io
import zipfile
from pathlib import Path, PureWindowsPath
from typing import BinaryIO

from .errors import check_bytes, check_readable

MOST_FILES = 200_000
MOST_BYTES_IN_A_FILE = 2**31
MOST_BYTES_IN_ALL = 2**36
_ENCRYPTED = 0x1


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


class _Archive:
    def __init__(self, path: Path) -> None:
        check_readable(path)
        if not zipfile.is_zipfile(path):
            raise ValueError("this is not a zip archive, or it is truncated")
        self.file = zipfile.ZipFile(path)
        entries = [entry for entry in self.file.infolist() if not entry.is_dir()]
        if len(entries) > MOST_FILES or sum(entry.file_size for entry in entries) > MOST_BYTES_IN_ALL:
            raise ValueError(
                f"the archive is beyond the limits of {MOST_FILES} files and {MOST_BYTES_IN_ALL >> 30} GiB"
            )
        self.entries: dict[Path, zipfile.ZipInfo] = {}
        for entry in entries:
            name = PureWindowsPath(entry.filename)
            if name.anchor or ".." in name.parts:
                raise ValueError(f"the archive holds the path {entry.filename!r}, which leads out of it")
            if entry.flag_bits & _ENCRYPTED:
                raise ValueError("the archive has a password; unpack it first")
            member = path.joinpath(*name.parts)
            if member in self.entries:  # An export without folders repeats its names.
                member = member.with_stem(f"{member.stem} (entry {len(self.entries)})")
            self.entries[member] = entry


@functools.lru_cache(maxsize=2)
def _opened(path: Path, version: tuple[int, ...]) -> _Archive:
    return _Archive(path)


def version_of(path: Path) -> tuple[int, ...]:
    """Return numbers that change when the file does, for the keys of caches."""
    status = (_archive_around(path) or path).stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _archive_around(path: Path) -> Path | None:
    return next(filter(is_archive, path.parents), None)


def members(archive: Path) -> list[Path]:
    """Return the paths of an archive's files, apart from hidden ones."""
    paths = _opened(archive, version_of(archive)).entries
    return sorted(path for path in paths if not any(part.startswith(".") for part in path.relative_to(archive).parts))


@functools.lru_cache(maxsize=1)
def _unpacked(archive: _Archive, path: Path) -> bytes:
    """A multi-frame file is asked for again and again."""
    check_bytes(archive.entries[path].file_size, MOST_BYTES_IN_A_FILE)
    return archive.file.read(archive.entries[path])


def first_bytes(path: Path, count: int) -> bytes:
    if (around := _archive_around(path)) is None:
        with path.open("rb") as file:
            return file.read(count)
    archive = _opened(around, version_of(around))
    with archive.file.open(archive.entries[path]) as member:
        return member.read(count)


def open_file(path: Path) -> BinaryIO:
    """Open a file for reading, inside an archive or not."""
    if (around := _archive_around(path)) is None:
        check_readable(path)
        return path.open("rb")
    return io.BytesIO(_unpacked(_opened(around, version_of(around)), path))
