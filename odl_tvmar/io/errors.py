"""One-line errors that name the file, and the size limits."""

import math
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MOST_RAYS = 2**28
"""In one slice: 16384 views of 16384 bins."""
MOST_ALONG_AN_AXIS = 200_000
MOST_BYTES_AT_ONCE = 2**33
"""For formats that cannot be read a slice at a time."""


class FileError(ValueError):
    """A file cannot be read or written. The message names the file and the cause."""


def one_line(error: BaseException) -> str:
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(text.split()) or type(error).__name__


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a `FileError`. Parsers raise nearly any type on damaged input."""
    try:
        yield
    except (FileError, ImportError):
        raise
    except (ValueError, OSError) as error:
        raise FileError(f"{path}: {one_line(error)}") from error
    except Exception as error:
        raise FileError(f"{path}: the file is damaged or not of its format ({one_line(error)})") from error


def check_readable(path: Path) -> None:
    status = path.stat()
    if not stat.S_ISDIR(status.st_mode) and not stat.S_ISREG(status.st_mode):
        raise ValueError("this is not a regular file")
    if stat.S_ISREG(status.st_mode) and status.st_size == 0:
        raise ValueError("the file is empty")


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse an array that cannot be a scan, before any of it is read."""
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(f"an array of shape {shape} is not a sinogram or a stack of them")
    if max(shape) > MOST_ALONG_AN_AXIS or math.prod(sorted(shape)[-2:]) > MOST_RAYS:
        limits = f"{MOST_ALONG_AN_AXIS} along an axis and {MOST_RAYS} values in a plane"
        raise ValueError(f"an array of shape {shape} is beyond the limits of {limits}")


def in_words(count: float) -> str:
    """Return a number of bytes in the unit that suits it."""
    for unit in "bytes", "KiB", "MiB", "GiB":
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} TiB"


def check_bytes(count: int, most: int = MOST_BYTES_AT_ONCE) -> None:
    if count > most:
        raise ValueError(f"this would load {in_words(count)} at once, beyond the limit of {in_words(most)}")
