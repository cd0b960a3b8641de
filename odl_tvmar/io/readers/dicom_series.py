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
from .dicom_files import Source, candidates, is_collection, lenient, read_header, why_not_a_slice
from .dicom_frames import classic_header, frame_count, is_enhanced

SOFTWARE = "odl-tvmar"
_REFORMATS, _CURVED_REFORMATS = ("REFORMAT", "MPR"), ("CPR", "CURVED")
_PROJECTIONS = "MIP", "MINIP", "MAX_IP", "MIN_IP", "MAXIMUM", "MINIMUM", "VRT", "PJN"
_MAPS = "IODINE", "MAT_", "MD", "EFF_ATOMIC_NUM", "ELECTRON_DENSITY", "PERFUSION", "ZEFF"
_SCREENS = "SCREEN", "DOSE", "PROT"
_MOST_TILT = np.cos(np.radians(35))


@dataclass(frozen=True)
class Series:
    """The files of one series, in order along the patient. A multi-frame file stands once for each frame."""

    uid: str
    number: str
    description: str
    files: tuple[Path, ...]
    frames: tuple[int | None, ...] = ()
    patient: str = ""

    @property
    def sources(self) -> list[Source]:
        return [Source(*pair) for pair in zip(self.files, self.frames or [None] * len(self.files), strict=False)]

    def part(self, rows: slice) -> "Series":
        return replace(self, files=self.files[rows], frames=self.frames[rows])

    def __str__(self) -> str:
        count = "1 slice" if len(self.files) == 1 else f"{len(self.files)} slices"
        return f"series {self.number} ({self.description or 'no description'}, {count})"


def _normal(dataset: pydicom.Dataset) -> np.ndarray:
    orientation = np.array(dataset.get("ImageOrientationPatient") or (1, 0, 0, 0, 1, 0), dtype=float)
    return np.cross(orientation[:3], orientation[3:])


def height(dataset: pydicom.Dataset) -> float:
    """Return a slice's place along its normal."""
    return float(np.array(dataset.get("ImagePositionPatient") or (0, 0, 0), dtype=float) @ _normal(dataset))


def _why_unsuited(dataset: pydicom.Dataset) -> str | None:
    """Say why a CT picture is no slice in HU whose streaks lie in its own plane."""
    kinds = dataset.get("ImageType") or ()
    words = " ".join([kinds] if isinstance(kinds, str) else kinds).upper().split()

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
    is_across = abs(_normal(dataset)[2]) < _MOST_TILT
    if has(_CURVED_REFORMATS) or (is_across and (has(_REFORMATS) or "ORIGINAL" not in words)):
        return "a reformat"
    return None


def is_ours(dataset: pydicom.Dataset) -> bool:
    return str(dataset.get("DerivationDescription")).startswith(SOFTWARE)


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
    if is_enhanced(dataset) and dataset.get("Modality", "CT") == "CT":
        yield from ((frame, classic_header(dataset, frame)) for frame in range(frame_count(dataset)))
    else:
        yield None, dataset


class _Sorter:
    def __init__(self, is_chosen: bool, wanted: str | None) -> None:
        self._is_chosen, self._wanted = is_chosen, wanted
        self._seen: set[tuple[object, ...]] = set()
        self.series: dict[_Key, list[tuple[float, int, Path, int | None]]] = defaultdict(list)
        self.passed_over: Counter[str] = Counter()
        self.doubts: set[str] = set()
        self.problem: FileError | None = None

    def add(self, file: Path, frame: int | None, dataset: pydicom.Dataset) -> None:
        uid, number, text = (str(dataset.get(f"Series{key}") or "") for key in ("InstanceUID", "Number", "Description"))
        reason = why_not_a_slice(dataset)
        identity = patient_of(dataset), uid, dataset.get("SOPInstanceUID") or file, frame, height(dataset)
        if reason is None and (kind := _why_unsuited(dataset)):
            if self._is_chosen or self._wanted in (uid, number):
                self.doubts.add(kind)
            else:
                reason = f"it is {kind}"
        if reason is None and identity in self._seen:
            reason = "it is a copy of another file"
        if reason is not None:
            self.passed_over[reason] += 1
            self.problem = FileError(f"{file}: {reason}")
            return
        if "Rows" not in dataset:
            raise ValueError("the file has no image; it may be truncated")
        self._seen.add(identity)
        place = height(dataset), int(dataset.get("InstanceNumber") or 0)
        is_our_result = is_ours(dataset) and "SourceImageSequence" in dataset
        self.series[_Key(is_our_result, patient_of(dataset), uid, number, text)].append((*place, file, frame))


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
    if wanted:
        keys = [key for key in sorted(found) if wanted in (key.uid, key.number)]
    else:
        keys = [key for key in sorted(found) if not key.is_our_result] or sorted(found)
    if not keys:
        known = ", ".join(repr(key.number or key.uid) for key in found)
        raise FileError(f"{path}: there is no series {wanted!r}, only {known}")
    for reason, count in sorter.passed_over.items():
        warnings.warn(f"passed over {count} of the pictures: {reason}", stacklevel=2)
    for kind in sorter.doubts:
        warnings.warn(f"this is {kind}, for which metal artifact reduction is not made", stacklevel=2)
    series = []
    for key in keys:
        sources = [entry[2:] for entry in sorted(found[key])] + [(file, None) for file in damaged if key == keys[0]]
        files, frames = zip(*sources, strict=True)
        if all(frame is None for frame in frames):
            frames = ()
        series.append(Series(key.uid, key.number, key.description, files, frames, key.patient))
    return series
