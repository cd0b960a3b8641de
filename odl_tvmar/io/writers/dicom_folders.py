"""The folders that DICOM results go into: their names, and what they hold already."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import pydicom

from ..errors import FileError
from ..readers.dicom_files import Source, lenient, read_header
from ..readers.dicom_series import is_ours, patient_of

_LONGEST_NAME = 60
SeriesKey = tuple[str, str]


def series_key(dataset: pydicom.Dataset) -> SeriesKey:
    return patient_of(dataset), str(dataset.get("SeriesInstanceUID"))


def _unused_name(text: str, taken: set[str]) -> str:
    """Return a plain name for any text, which differs from the others on a disk that ignores case too."""
    name = stem = re.sub(r"[^\w.-]+", "_", text)[:_LONGEST_NAME].strip("._")
    number = 1
    while name.lower() in taken:
        number += 1
        name = f"{stem}-{number}"
    taken.add(name.lower())
    return name


def folders_for(sources: Iterable[Source]) -> dict[SeriesKey, Path]:
    """Return each series' subfolder. A lone series needs none, and a lone patient's series share no parent."""
    labels: dict[SeriesKey, str] = {}
    for path in dict.fromkeys(source.path for source in sources):
        with lenient(path):
            header = read_header(path)
            label = f"series_{header.get('SeriesNumber') or ''} {header.get('SeriesDescription') or ''}"
            labels.setdefault(series_key(header), label)
    if len(labels) == 1:
        return dict.fromkeys(labels, Path())
    patients = list(dict.fromkeys(patient for patient, _ in labels))
    parents: set[str] = set()
    folders: dict[SeriesKey, Path] = {}
    for patient in patients:
        parent = Path(_unused_name(f"patient_{patient}", parents)) if len(patients) > 1 else Path()
        taken: set[str] = set()
        folders |= {key: parent / _unused_name(label, taken) for key, label in labels.items() if key[0] == patient}
    return folders


def _headers_in(path: Path) -> Iterator[pydicom.Dataset]:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if not file.is_dir():
            with lenient(file):
                header = read_header(file)
            yield header


def is_our_series(folder: Path) -> bool:
    """Say whether a folder holds nothing but files written by `write_dicom`."""
    try:
        return all(map(is_ours, _headers_in(folder)))
    except FileError:  # Whatever cannot be read is somebody else's.
        return False


def results_of_other_inputs(output: Path, sources: Iterable[Source]) -> list[str]:
    """Describe the series in an earlier output of which no slice derives from one of these sources."""
    uids = set()
    for path in {source.path for source in sources}:
        with suppress(FileError), lenient(path):
            uids.add(read_header(path).get("SOPInstanceUID"))
    labels = {}
    renewed = set()
    with suppress(FileError):
        for header in _headers_in(output):
            if header.get("Modality") == "RTSTRUCT":
                continue
            key = series_key(header)
            labels[key] = f"series {header.get('SeriesNumber')} of patient {patient_of(header) or 'unknown'}"
            if any(item.get("ReferencedSOPInstanceUID") in uids for item in header.get("SourceImageSequence") or ()):
                renewed.add(key)
    return [label for key, label in labels.items() if key not in renewed]
