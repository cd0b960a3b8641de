"""Options from a geometry file, together with those that are given directly."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..read_options import ReadOptions, checked_options
from .errors import blaming
from .text_files import read_text

TOML_VERSION = 1


def _read_toml(path: Path) -> dict[str, Any]:
    with blaming(path):
        given = {key.replace("-", "_"): value for key, value in tomllib.loads(read_text(path)).items()}
        if (version := given.pop("version", TOML_VERSION)) != TOML_VERSION:
            raise ValueError(f"this odl-tvmar reads geometry files with version = {TOML_VERSION}, not {version!r}")
        return {key: path.parent / v if isinstance(v, Path) else v for key, v in checked_options(given).items()}


def make_options(geometry_file: str | Path | None, given: Mapping[str, object]) -> ReadOptions:
    """Check the options. Those given directly win over those in the file, which is TOML or RTK's XML."""
    from_file: dict[str, Any] = {}
    if geometry_file is not None:
        path = Path(geometry_file).absolute()
        from_file = {"trajectory": path} if path.suffix.lower() == ".xml" else _read_toml(Path(geometry_file))
    return ReadOptions(**{**from_file, **checked_options({key: v for key, v in given.items() if v is not None})})
