"""Sorting the slices of one DICOM series into volumes. A series may hold several, and stray pictures."""

import hashlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pydicom

from ..errors import FileError
from .dicom import read_dicom
from .dicom_files import Source
from .dicom_frames import AXIAL, normal_of

COPY = "it is a copy of another file"
_STRAY = "it lies in another plane than its series"
_SAME_PLACE = 0.01
"""In mm."""
_SAME_AXES = 0.01
"""In direction cosines."""
_SAME_PIXELS = 1e-3
"""As a share of the pixel's size."""
_SAME_STEP = 0.25
"""As a share of the step. Positions may be rounded to a tenth of a millimetre."""
_SHORTEST_SWEEP = 3
"""In slices."""


class Acquisition(NamedTuple):
    """What tells apart the volumes that one series has of the same place."""

    time: int
    number: int
    cardiac_phase: float
    kilovolts: float
    kernel: str
    thickness: float
    contrast_agent: str

    @classmethod
    def of(cls, dataset: pydicom.Dataset) -> "Acquisition":
        return cls(
            int(dataset.get("TemporalPositionIdentifier") or 0),
            int(dataset.get("AcquisitionNumber") or 0),
            float(dataset.get("NominalPercentageOfCardiacPhase") or 0),
            float(dataset.get("KVP") or 0),
            str(dataset.get("ConvolutionKernel") or ""),
            float(dataset.get("SliceThickness") or 0),
            str(dataset.get("ContrastBolusAgent") or ""),
        )

    def __str__(self) -> str:
        parts = [
            f"acquisition {self.number}",
            self.time and f"at time {self.time}",
            self.cardiac_phase and f"at {self.cardiac_phase:g} % of the heartbeat",
            self.kilovolts and f"at {self.kilovolts:g} kV",
            self.contrast_agent and "with contrast",
        ]
        return " ".join(str(part) for part in parts if part)


class Entry(NamedTuple):
    """What places a slice. Entries sort along the patient."""

    height: float
    """Along the slice's normal."""
    instance: int
    clock: str
    """When it was taken."""
    source: Source
    acquisition: Acquisition
    orientation: tuple[float, ...]
    pixel_size: tuple[float, ...]

    @classmethod
    def of(cls, source: Source, dataset: pydicom.Dataset) -> "Entry":
        height = np.array(dataset.get("ImagePositionPatient") or (0, 0, 0), dtype=float) @ normal_of(dataset)
        instance = int(dataset.get("InstanceNumber") or 0)
        orientation = tuple(map(float, dataset.get("ImageOrientationPatient") or AXIAL))
        pixel_size = tuple(map(float, dataset.get("PixelSpacing") or (1, 1)))
        time = dataset.get("AcquisitionTime") or dataset.get("ContentTime") or ""
        clock = f"{dataset.get('AcquisitionDate') or ''}{time}"
        return cls(float(height), instance, clock, source, Acquisition.of(dataset), orientation, pixel_size)


class Assembled(NamedTuple):
    entries: list[Entry]
    label: str
    """What sets it apart from the series' other volumes."""


Group = list[Entry]


def _by_key(entries: Iterable[Entry], key: Callable[[Entry], Hashable]) -> list[Group]:
    groups = defaultdict(list)
    for entry in entries:
        groups[key(entry)].append(entry)
    return list(groups.values())


def _by_likeness(entries: Group, are_alike: Callable[[Entry, Entry], bool]) -> list[Group]:
    groups: list[Group] = []
    for entry in entries:
        group = next((group for group in groups if are_alike(group[0], entry)), None)
        if group is None:
            groups.append([entry])
        else:
            group.append(entry)
    return groups


def _share_axes(one: Entry, other: Entry) -> bool:
    return np.allclose(one.orientation, other.orientation, rtol=0, atol=_SAME_AXES)


def _share_pixels(one: Entry, other: Entry) -> bool:
    return np.allclose(one.pixel_size, other.pixel_size, rtol=_SAME_PIXELS)


def _by_place(entries: Group) -> list[Group]:
    ordered = sorted(entries)
    starts = np.flatnonzero(np.diff([entry.height for entry in ordered], prepend=-np.inf) > _SAME_PLACE).tolist()
    return [ordered[start:end] for start, end in itertools.pairwise([*starts, len(ordered)])]


def _contents(entry: Entry) -> Hashable:
    with suppress(FileError):
        return entry.acquisition, hashlib.sha256(read_dicom(*entry.source).hounsfield.tobytes()).digest()
    return entry.source


def _without_copies(entries: Group) -> Group:
    """Only the slices that share a place are decoded."""
    places = _by_place(entries)
    return [same[0] for place in places for same in (_by_key(place, _contents) if len(place) > 1 else [place])]


def _overlap(one: Group, other: Group) -> bool:
    """Say whether two runs of slices cover the same stretch, as phases do, and not one after the other."""
    shared = min(one[-1].height, other[-1].height) - max(one[0].height, other[0].height)
    shorter = min(run[-1].height - run[0].height for run in (one, other))
    return shared > shorter / 2 - _SAME_PLACE


def _as_numbered(entry: Entry) -> tuple[int, int, str]:
    return entry.acquisition.number, entry.instance, entry.clock


def _as_timed(entry: Entry) -> tuple[str, int]:
    return entry.clock, entry.instance


def _steps(entries: Group) -> np.ndarray:
    return np.diff([entry.height for entry in entries])


def _changes_of_step(run: Group) -> int:
    steps = _steps(run)
    return int(np.sum(~np.isclose(steps[1:], steps[:-1], rtol=_SAME_STEP, atol=_SAME_PLACE)))


def _between_turns(ordered: Group) -> list[Group]:
    """Cut wherever the table turns back: before or after that slice, at the step that is less like its neighbour."""
    steps = _steps(ordered)
    changes = np.pad(np.abs(np.diff(steps)), 1)
    turns = np.flatnonzero(steps[:-1] * steps[1:] <= 0)
    starts = turns + 1 + (changes[turns + 2] > changes[turns])
    bounds = sorted({0, *starts.tolist(), len(ordered)})
    return [sorted(ordered[start:end]) for start, end in itertools.pairwise(bounds)]


def _layers(entries: Group) -> list[Group]:
    """Return the first slice of each place, then the second, and so on."""
    places = [sorted(place, key=_as_numbered) for place in _by_place(entries)]
    return [[place[n] for place in places if n < len(place)] for n in range(max(map(len, places), default=0))]


def _sweeps(run: Group) -> list[Group]:
    """Split an acquisition that goes along the patient several times.

    Numbers or clocks may be in any order, so they count only if the sweeps are as evenly spaced as the whole.
    """
    layers = _layers(run)
    if len(layers) > 1 and len(layers[-1]) == len(layers[0]):
        return layers
    for order in _as_numbered, _as_timed:
        if len(run) < 2 * _SHORTEST_SWEEP or len(set(map(order, run))) < len(run):
            continue
        sweeps = _between_turns(sorted(run, key=order))
        is_even = max(map(_changes_of_step, sweeps)) <= _changes_of_step(run)
        if len(sweeps) > 1 and min(map(len, sweeps)) >= _SHORTEST_SWEEP and is_even:
            return sweeps
    return [run]


def _joined(runs: list[Group]) -> list[Group]:
    """Return runs as one volume, and then the slices that lie within an earlier run."""
    kept: Group = []
    spare: Group = []
    for count, run in enumerate(runs):
        ranges = [(other[0].height - _SAME_PLACE, other[-1].height + _SAME_PLACE) for other in runs[:count]]
        for entry in run:
            is_within = any(bottom <= entry.height <= top for bottom, top in ranges)
            (spare if is_within else kept).append(entry)
    return _layers(kept) + _layers(spare)


def _phases(entries: Group) -> list[Group]:
    """Join the acquisitions that follow each other along the patient."""
    phases: list[list[Group]] = []
    acquisitions = _by_key(entries, lambda entry: entry.acquisition)
    if len(acquisitions) == len(entries):  # Some scanners count each slice as an acquisition.
        acquisitions = _by_key(entries, lambda entry: entry.acquisition._replace(number=0))
    acquisitions.sort(key=lambda run: run[0].acquisition)
    for run in itertools.chain.from_iterable(map(_sweeps, acquisitions)):
        phase = next((phase for phase in phases if not any(_overlap(run, other) for other in phase)), None)
        if phase is None:
            phases.append([run])
        else:
            phase.append(run)
    return [volume for phase in phases for volume in _joined(phase)]


def _label(entries: Group) -> str:
    first = entries[0]
    thickness = f", {first.acquisition.thickness:g} mm thick" if first.acquisition.thickness else ""
    return f"{first.acquisition}, pixels of {first.pixel_size[0]:g} mm{thickness}"


def assemble(entries: Group, passed_over: Counter[str]) -> list[Assembled]:
    """Return the volumes, each in order along the patient. What is dropped is counted in ``passed_over``."""
    planes = _by_likeness(sorted(entries), _share_axes)
    stacks = [plane for plane in planes if len(plane) > 1] or planes
    if strays := len(planes) - len(stacks):
        passed_over[_STRAY] += strays
    volumes = []
    for alike in (group for stack in stacks for group in _by_likeness(stack, _share_pixels)):
        if len(_by_place(alike)) == 1:  # Positions that are all the same say nothing.
            volumes.append(alike)
            continue
        distinct = _without_copies(alike)
        if copies := len(alike) - len(distinct):
            passed_over[COPY] += copies
        volumes += _phases(distinct)
    return [Assembled(volume, _label(volume) if len(volumes) > 1 else "") for volume in volumes]
