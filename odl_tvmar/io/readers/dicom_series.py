"""Sorting a folder of DICOM files into series of CT slices."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom

from ..errors import FileError
from .dicom_assembly import COPY, Entry, assemble
from .dicom_files import Source, candidates, is_collection, lenient, read_header, why_not_a_slice
from .dicom_frames import classic_header, frame_count, has_frames, normal_of

SOFTWARE = "odl-tvmar"
_REFORMATS = ("REFORMAT", "MPR")
_CURVED_REFORMATS = ("CPR", "CURVED")
_PROJECTIONS = "MIP", "MINIP", "MAX_IP", "MIN_IP", "MAXIMUM", "MINIMUM", "VRT", "PJN"
_MAPS = "IODINE", "MAT_", "MD", "EFF_ATOMIC_NUM", "ELECTRON_DENSITY", "PERFUSION", "ZEFF"
_SCREENS = "SCREEN", "DOSE", "PROT"
_MOST_TILT = np.cos(np.radians(35))


@dataclass(frozen=True)
class Series:
    """The files of one series, in order along the patient. A multi-frame file stands once for each frame.

    A series that holds several volumes, such as phases, stands once for each, with a ``number`` such as ``3/2``.
    """

    uid: str
    number: str
    description: str
    files: tuple[Path, ...]
    frames: tuple[int | None, ...] = ()
    patient: str = ""
    structure_sets: tuple[Path, ...] = ()
    """The files of contours that lay beside it."""

    @property
    def sources(self) -> list[Source]:
        return [Source(*pair) for pair in zip(self.files, self.frames or [None] * len(self.files), strict=False)]

    def part(self, rows: slice) -> "Series":
        return replace(self, files=self.files[rows], frames=self.frames[rows])

    def __str__(self) -> str:
        count = "1 slice" if len(self.files) == 1 else f"{len(self.files)} slices"
        return f"series {self.number} ({self.description or 'no description'}, {count})"


def _why_unsuited(dataset: pydicom.Dataset) -> str | None:
    """Say why a CT picture is no slice in HU whose streaks lie in its own plane."""
    kinds = dataset.get("ImageType") or ()
    words = " ".join([kinds] if isinstance(kinds, str) else kinds).upper().split()
    if "PERFUSION" in words[2:3] and "NONE" in words[3:4]:
        del words[2]  # In enhanced CT, that is why the frames were taken, and no map.

    def has(starts: tuple[str, ...]) -> bool:
        return any(word.startswith(starts) for word in words)

    if has(_SCREENS) or str(dataset.get("SOPClassUID", "")).startswith(pydicom.uid.SecondaryCaptureImageStorage):
        return "a dose report or screen capture"
    if has(_PROJECTIONS):
        return "a projection through many slices, such as a MIP"
    unit = str(dataset.get("RescaleType") or "HU").upper()
    if has(_MAPS) or not unit.startswith(("HU", "HOUNS", "US")):
        return "a map of something other than HU, such as iodine"
    # Scanners call axial series MPR too, so only the orientation gives the plane.
    is_across = abs(normal_of(dataset)[2]) < _MOST_TILT
    if has(_CURVED_REFORMATS) or (is_across and (has(_REFORMATS) or "ORIGINAL" not in words)):
        return "a reformat"
    return None


def is_ours(dataset: pydicom.Dataset) -> bool:
    mark = "SoftwareVersions" if dataset.get("Modality") == "RTSTRUCT" else "DerivationDescription"
    return str(dataset.get(mark)).startswith(SOFTWARE)


def patient_of(dataset: pydicom.Dataset) -> str:
    return str(dataset.get("PatientID") or dataset.get("PatientName") or "")


class _Key(NamedTuple):
    is_our_result: bool
    patient: str
    uid: str
    number: str
    description: str


def _headers(file: Path) -> Iterator[tuple[int | None, pydicom.Dataset]]:
    dataset = read_header(file)
    if has_frames(dataset) and dataset.get("Modality", "CT") == "CT":
        yield from ((frame, classic_header(dataset, frame)) for frame in range(frame_count(dataset)))
    else:
        yield None, dataset


class _Sorter:
    def __init__(self, is_chosen: bool, wanted: str | None) -> None:
        self._is_chosen, self._wanted = is_chosen, wanted
        self._seen: set[tuple[object, ...]] = set()
        self.series: dict[_Key, list[Entry]] = defaultdict(list)
        self.passed_over: Counter[str] = Counter()
        self.doubts: set[str] = set()
        self.structure_sets: list[Path] = []
        self.problem: FileError | None = None

    def add(self, file: Path, frame: int | None, dataset: pydicom.Dataset) -> None:
        uid, number, text = (str(dataset.get(f"Series{key}") or "") for key in ("InstanceUID", "Number", "Description"))
        reason = why_not_a_slice(dataset)
        if dataset.get("Modality") == "RTSTRUCT":
            if not is_ours(dataset):
                self.structure_sets.append(file)
            self.problem = FileError(f"{file}: {reason}")
            return
        entry = Entry.of(Source(file, frame), dataset)
        identity = patient_of(dataset), uid, dataset.get("SOPInstanceUID") or file, frame, entry.height
        if reason is None and (kind := _why_unsuited(dataset)):
            if self._is_chosen or (self._wanted or "").partition("/")[0] in filter(None, (uid, number)):
                self.doubts.add(kind)
            else:
                reason = f"it is {kind}"
        if reason is None and identity in self._seen:
            reason = COPY
        if reason is not None:
            self.passed_over[reason] += 1
            self.problem = FileError(f"{file}: {reason}")
            return
        if "Rows" not in dataset:
            raise ValueError("the file has no image; it may be truncated")
        self._seen.add(identity)
        is_our_result = is_ours(dataset) and "SourceImageSequence" in dataset
        self.series[_Key(is_our_result, patient_of(dataset), uid, number, text)].append(entry)


def _volumes_of(key: _Key, entries: list[Entry], passed_over: Counter[str]) -> Iterator[Series]:
    for count, (volume, label) in enumerate(assemble(entries, passed_over), 1):
        files, frames = zip(*(entry.source for entry in volume), strict=True)
        number = f"{key.number}/{count}" if label else key.number
        description = ", ".join(filter(None, [key.description, label]))
        yield Series(key.uid, number, description, files, frames if set(frames) != {None} else (), key.patient)


def find_series(path: str | Path, wanted: str | None = None) -> list[Series]:
    """Return the CT series of a file, a folder tree, a zip archive or a DICOMDIR, or those with this number or UID.

    Scout views, reformats, MIPs, material maps, dose reports and copies are passed over with a warning, and other
    files and this package's own results without. A file whose header is damaged is put into the first series, so that
    it is reported when that series is read.
    """
    path = Path(path).absolute()
    sorter = _Sorter(not is_collection(path), wanted)
    damaged = []
    for file in candidates(path) if is_collection(path) and path.exists() else [path]:
        try:
            with lenient(file):
                for frame, dataset in _headers(file):
                    sorter.add(file, frame, dataset)
        except FileError as error:
            damaged.append(file)
            sorter.problem = error
    if not (found := sorter.series):
        raise sorter.problem or FileError(f"{path}: it holds no DICOM files")
    every = [(key, series) for key in sorted(found) for series in _volumes_of(key, found[key], sorter.passed_over)]
    if wanted:
        chosen = [series for key, series in every if wanted in (key.uid, key.number, series.number)]
    else:
        chosen = [series for key, series in every if not key.is_our_result] or [series for _, series in every]
    if not chosen:
        known = ", ".join(repr(series.number or series.uid) for _, series in every)
        raise FileError(f"{path}: there is no series {wanted!r}, only {known}")
    for reason, count in sorter.passed_over.items():
        warnings.warn(f"passed over {count} of the pictures: {reason}", stacklevel=2)
    for kind in sorter.doubts:
        warnings.warn(f"this is {kind}, for which metal artifact reduction is not made", stacklevel=2)
    chosen = [replace(series, structure_sets=tuple(sorter.structure_sets)) for series in chosen]
    first = chosen[0]
    chosen[0] = replace(
        first, files=(*first.files, *damaged), frames=first.frames and first.frames + (None,) * len(damaged)
    )
    return chosen
