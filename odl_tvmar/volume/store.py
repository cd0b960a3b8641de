"""The folder of finished slices that lets a run resume."""

import json
import re
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ..io.atomic import replacing
from ..io.errors import FileError, blaming
from .jobs import Job, digest

FORMAT = "odl-tvmar unfinished volume"
VERSION = 1
_OURS = re.compile(r"run\.json|lock|slice_\d+\.npz|\.unfinished-.*")


@dataclass(frozen=True)
class Store:
    """``run.json`` describes the run.

    Each ``slice_N.npz`` has an image, its input's digest, a record, the metal, and perhaps the uncertainty.
    """

    folder: Path

    def _path(self, index: int) -> Path:
        return self.folder / f"slice_{index:06}.npz"

    def save(
        self,
        index: int,
        image: np.ndarray,
        source: str,
        record: dict[str, Any],
        metal: np.ndarray | None = None,
        uncertainty: np.ndarray | None = None,
    ) -> None:
        pixels = np.zeros(0, int) if metal is None else np.flatnonzero(metal)
        arrays: dict[str, Any] = {"image": image, "metal": pixels}
        if uncertainty is not None and pixels.size:
            arrays["uncertainty"] = uncertainty
        with replacing(self._path(index)) as draft:
            np.savez(draft, source=source, record=json.dumps(record, default=str), **arrays)

    def _load(self, index: int, name: str) -> np.ndarray:
        with np.load(self._path(index), allow_pickle=False) as file:
            return file[name]

    def image(self, index: int) -> np.ndarray:
        return self._load(index, "image")

    def _shape(self, index: int) -> tuple[int, ...]:
        """Read it from the header, since a slab may be a good part of the memory."""
        with zipfile.ZipFile(self._path(index)) as archive, archive.open("image.npy") as file:
            np.lib.format.read_magic(file)
            return np.lib.format.read_array_header_1_0(file)[0]

    def metal(self, index: int) -> np.ndarray:
        """Return the metal's mask. It is empty for a slice that was stored without one."""
        mask = np.zeros(self._shape(index), bool)
        with suppress(KeyError):
            mask.flat[self._load(index, "metal")] = True
        return mask

    def uncertainty(self, index: int) -> np.ndarray:
        """It is NaN, for unknown, in a slice with metal that a release without uncertainties has finished."""
        try:
            return self._load(index, "uncertainty")
        except KeyError:
            return np.full(self._shape(index), np.nan if self.metal_pixels(index) else 0, np.float32)

    def metal_pixels(self, index: int) -> int:
        try:
            return len(self._load(index, "metal"))
        except KeyError:
            return 0

    def record(self, index: int) -> dict[str, Any]:
        return json.loads(self._load(index, "record").item())

    def _source(self, index: int) -> str | None:
        """Return the digest of a finished slice's input, or ``None`` if the slice is absent or damaged."""
        try:
            self.image(index)
            return self._load(index, "source").item()
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    @contextmanager
    def locked(self) -> Iterator[None]:
        with blaming(self.folder):
            self.folder.mkdir(exist_ok=True)
            if not all(_OURS.fullmatch(path.name) for path in self.folder.iterdir()):
                raise ValueError("this folder is needed for unfinished slices, but holds other files")
            lock = filelock.FileLock(self.folder / "lock")
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                raise ValueError("another run is writing this output") from None
        try:
            yield
        finally:
            lock.release()
            if not (self.folder / "run.json").exists():
                shutil.rmtree(self.folder, ignore_errors=True)

    def clear(self) -> None:
        # The description goes first, so that slices are never left with one that is not theirs.
        (self.folder / "run.json").unlink(missing_ok=True)
        for path in self.folder.glob("slice_*.npz"):
            path.unlink()

    def _refusal(self, reason: str) -> FileError:
        return FileError(f"{self.folder}: cannot resume, because {reason}; use `restart` to discard its slices")

    def open(self, job: Job) -> set[int]:
        """Begin a run, or check that the one found here is the same. Return the slices that are finished."""
        for draft in self.folder.glob(".unfinished-*"):
            shutil.rmtree(draft, ignore_errors=True)
        if not (path := self.folder / "run.json").exists():
            self.clear()
            samples = {index: digest(job.read(index)) for index in job.prepare()}
            run = {
                "format": FORMAT,
                "version": VERSION,
                "settings": job.settings(),
                "shared": job.shared,
                "samples": samples,
            }
            with replacing(path) as draft:
                draft.write_text(json.dumps(run, indent=1), encoding="utf-8")
            return set()

        with blaming(path):
            run = json.loads(path.read_bytes())
            if (run["format"], run["version"]) != (FORMAT, VERSION):
                raise self._refusal(f"it was begun by a newer odl-tvmar (version {run['version']})")
            before = job.take_up(run["settings"])
            now = job.settings()
            job.shared = run["shared"]
            sources = {int(index): source for index, source in run["samples"].items()}
        for name in sorted(before.keys() | now.keys()):
            if before.get(name) != now.get(name):
                raise self._refusal(
                    f"{name} was {before.get(name, 'not given')} and is now {now.get(name, 'not given')}"
                )
        finished = {index: source for index in range(job.count) if (source := self._source(index))}
        for index, source in (sources | finished).items():
            try:
                values = job.read(index)
            except FileError:
                continue
            if digest(values) != source:
                raise self._refusal(f"the input, or the way it is read, differs in {job.piece_name} {index}")
        return set(finished)
