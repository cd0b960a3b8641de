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
from .dicom_files import Source, lenient, read_slice
from .dicom_frames import AXIAL, normal_of

COPY = "it is a copy of another file"
_STRAY = "it lies in another plane than its series"
_SAME_PLACE = 0.01
"""In mm."""
_SAME_AXES = 0.01
"""In direction cosines."""
_SAME_PIXELS = 1e-3
"""As a share of the pixel's size."""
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
    with suppress(FileError), lenient(entry.source.path):
        return entry.acquisition, hashlib.sha256(read_slice(*entry.source)[1].tobytes()).digest()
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


def _sweeps(run: Group) -> list[Group]:
    """Split an acquisition that goes along the patient several times, each in even steps.

    Its instance numbers tell the order, or the clock where they start anew.
    """
    numbered = sorted(run, key=lambda entry: entry.instance)
    if len({entry.instance for entry in run}) < len(run):
        numbered.sort(key=lambda entry: entry.clock)
    if len({(entry.instance, entry.clock) for entry in run}) < max(len(run), 2):
        return [run]
    counted = np.maximum(np.diff([entry.instance for entry in numbered]), 1)  # A slice may be lost.
    steps = np.diff([entry.height for entry in numbered]) / counted
    usual = np.median(steps)
    is_return = steps * usual < 0
    starts = [0, *(np.flatnonzero(is_return) + 1).tolist(), len(run)]
    if np.diff(starts).min() < _SHORTEST_SWEEP or np.any(np.abs(steps - usual)[~is_return] > _SAME_PLACE):
        return [run]
    return [sorted(numbered[start:end]) for start, end in itertools.pairwise(starts)]


def _layers(entries: Group) -> list[Group]:
    """Return the first slice of each place, then the second, and so on."""
    places = [sorted(place, key=lambda entry: (entry.instance, entry.clock)) for place in _by_place(entries)]
    return [[place[n] for place in places if n < len(place)] for n in range(max(map(len, places), default=0))]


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
    acquisitions = sorted(_by_key(entries, lambda entry: entry.acquisition), key=lambda run: run[0].acquisition)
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
