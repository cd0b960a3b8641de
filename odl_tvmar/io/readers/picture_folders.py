"""Folders of pictures: which are projections, flats, darks or strays, and where their angles are listed."""

import re
from collections import Counter
from pathlib import Path

from ...read_options import ReadOptions
from ..contents import Contents
from .pictures import JPEG, SUFFIXES, as_contents, pictures_in

_WORDS = {
    "dark": re.compile(r"dark|(?<![a-z])df(?![a-z])"),
    "flat": re.compile(r"flat|white|bright|open.?beam|(?<![a-z])(ff|ob)(?![a-z])"),
    "stray": re.compile(r"preview|thumb|overview|snapshot"),
}
_ANGLE_LIST = re.compile(r".*(angle|theta).*\.(txt|csv|tsv|npy)")
_SERIES = 8
"""Beside so many files that are named alike, one or two with another name are strays."""


def _natural(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path.name.lower()))]


def _listing(folder: Path) -> list[Path]:
    """Return what a folder shows, in natural order: 2 before 10."""
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_natural)


def _picture_files(folder: Path) -> list[Path]:
    # A figure from an earlier run is no projection.
    files = (path for path in _listing(folder) if not path.stem.endswith(("-before-after", "-shifts")))
    pictures = [path for path in files if path.suffix.lower() in SUFFIXES and not path.is_dir()]
    # Beside a series in a lossless format, JPEGs are previews.
    lossless = [path for path in pictures if path.suffix.lower() not in JPEG]
    return lossless if len(lossless) >= min(_SERIES, len(pictures) - len(lossless)) else pictures


def _pattern(path: Path) -> str:
    return re.sub(r"[\d\W_]+", " ", path.stem.lower()).strip() + path.suffix.lower()[:4]


def _word_counts(name: str) -> dict[str, int]:
    return {kind: len(words.findall(name.lower())) for kind, words in _WORDS.items()}


def _kind(name: str, usual: str = "") -> str:
    """Tell a file's kind by the words that it has beyond the usual name. A sample may be called flatworm."""
    own = _word_counts(name)
    usual_counts = _word_counts(usual)
    return next((kind for kind in _WORDS if own[kind] > usual_counts[kind]), "data")


def _sorted_by_kind(files: list[Path]) -> dict[str, list[Path]]:
    kinds: dict[str, list[Path]] = {"data": [], "flat": [], "dark": [], "stray": []}
    counts = Counter(map(_pattern, files))
    usual = min(counts, key=lambda name: (sum(_word_counts(name).values()), -counts[name]), default="")
    for file in files:
        kind = _kind(_pattern(file), usual)
        is_lone = counts[_pattern(file)] <= 2 and counts[usual] >= max(_SERIES, len(files) / 4)
        kinds["stray" if kind == "data" and is_lone else kind].append(file)
    return kinds


def _find_files(folder: Path) -> dict[str, list[Path]]:
    """Look in the folder, and in subfolders for what it lacks."""
    files = _picture_files(folder)
    inside = [path for path in _listing(folder) if path.is_dir() and _picture_files(path)]
    kinds = _sorted_by_kind(files)
    holders = [path for path in inside if _kind(path.name) == "data"]
    if (
        holders
        and len(files) < len(_picture_files(holders[0])) + _SERIES
        and all(_kind(f.stem) != "data" for f in files)
    ):
        if len(holders) > 1:
            raise ValueError(f"choose one of the folders {', '.join(path.name for path in holders)}")
        kinds = _sorted_by_kind([*_picture_files(holders[0]), *files])
    for kind in "flat", "dark":
        kinds[kind] = kinds[kind] or [f for path in inside if _kind(path.name) == kind for f in _picture_files(path)]
    return kinds


def read_folder(folder: Path, options: ReadOptions) -> Contents:
    kinds = _find_files(folder)
    if not kinds["data"]:
        raise ValueError("the folder holds no TIFF, PNG, JPEG or DICOM files")
    groups = ([picture for file in kinds[kind] for picture in pictures_in(file)] for kind in ("data", "flat", "dark"))
    contents = as_contents(folder, *groups)
    for kind, words in ("flat", "taken as flats"), ("dark", "taken as darks"), ("stray", "left out as no projections"):
        if files := kinds[kind]:
            more = f" and {len(files) - 2} more" if len(files) > 2 else ""
            contents.notes.append(f"{words}: {', '.join(file.name for file in files[:2])}{more}")
    lists = [path for path in _listing(folder) if _ANGLE_LIST.fullmatch(path.name.lower())]
    if lists and options.angles is None and options.arc is None:
        if len(lists) > 1:
            raise ValueError(f"choose one of {', '.join(path.name for path in lists)} with `angles`")
        contents.angles = lists[0]
        contents.notes.append(f"the angles are from {lists[0].name}")
    return contents
