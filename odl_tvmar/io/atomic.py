"""Writing that leaves either the old output or the whole new one."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import blaming, in_words


def check_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Find out before any work whether ``path`` can be written without harming an input."""
    with blaming(path):
        for source in inputs:
            if (
                path.exists()
                and source.exists()
                and (path.samefile(source) or path.resolve() in source.resolve().parents)
            ):
                raise ValueError("the output would overwrite the input; choose another name")
        if not path.parent.is_dir():
            raise ValueError(f"the folder {path.parent} does not exist")
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise ValueError("the output is not a regular file")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError("the output is write-protected")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()


def check_room(path: Path, needed: int) -> None:
    with blaming(path):
        if needed > (free := shutil.disk_usage(path.parent).free):
            raise ValueError(f"the output needs {in_words(needed)}, but its disk has {in_words(free)} free")


@contextmanager
def replacing(path: Path, scratch: Path | None = None, suffix: str | None = None) -> Iterator[Path]:
    """Yield a place to write a file or folder, and move it to ``path`` if all went well.

    The place is in a hidden folder beside ``path``, or inside ``scratch``, which must be on the same disk.
    """
    target = path.resolve()
    with blaming(path), tempfile.TemporaryDirectory(prefix=".unfinished-", dir=scratch or target.parent) as folder:
        draft = Path(folder, "draft" + (path.suffix if suffix is None else suffix))
        yield draft
        for file in [draft] if draft.is_file() else filter(Path.is_file, draft.rglob("*")):
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
        if not (draft.is_dir() and target.is_dir()):
            draft.replace(target)
            return
        # A folder cannot be renamed over another, so the old one steps aside first.
        old = Path(folder, "old")
        try:
            target.rename(old)
            draft.rename(target)
        finally:
            if not target.exists():
                old.rename(target)
