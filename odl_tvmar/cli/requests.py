"""A command's flags, sorted and checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..io.geometry_files import make_options
from ..operators.radon import Impl
from ..read_options import ReadOptions
from .flags import FILTERING, ITERATING, METAL, METAL_IN_SCANS, MODEL, READING, given


@dataclass(frozen=True)
class Reading:
    """How the input is read."""

    options: ReadOptions
    files: tuple[Path, ...]
    """Other files that the options name."""
    given: Mapping[str, object]
    """The flags as they were typed."""

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any]) -> "Reading":
        typed = given(flags, *READING.values())
        options = dict(typed)
        for name in "centre", "hardening":
            if options.get(name, "auto") != "auto":
                try:
                    options[name] = float(options[name])
                except ValueError:
                    raise ValueError(f"`{name}` must be a number or 'auto', got {options[name]!r}") from None
        geometry_file = options.pop("geometry_file", None)
        checked = make_options(geometry_file, options)
        return cls(checked, (*checked.side_files, *filter(None, [geometry_file])), typed)


@dataclass(frozen=True)
class Request:
    """A run of ``reconstruct``, ``mar`` or ``preview``. ``options`` are the method's keywords."""

    source: Path
    output: Path
    mar: bool
    reading: Reading
    options: Mapping[str, Any]
    size: int | None = None
    pixel_size: float | None = None
    window: tuple[float, float] | None = None
    figure: Path | None = None
    no_figure: bool = False
    threads: int | None = None
    impl: Impl | None = None
    memory: float | None = None
    scheduler: str | None = None
    restart: bool = False
    align: bool = False
    verbose: bool = False
    save_masks: Path | None = None
    save_uncertainty: Path | None = None
    series: str | None = None

    def __post_init__(self) -> None:
        if self.window is not None and not -math.inf < self.window[0] < self.window[1] < math.inf:
            raise ValueError(f"`window` must go from a lower to a higher value, got {self.window}")

    @classmethod
    def from_flags(cls, source: Path, output: Path, flags: Mapping[str, Any], mar: bool = False) -> "Request":
        own = {field.name: flags[field.name] for field in fields(cls) if flags.get(field.name) is not None}
        typed = given(flags, FILTERING, ITERATING, MODEL, METAL, METAL_IN_SCANS)
        options = {name: value for name, value in typed.items() if name not in own}
        if options.get("prior") == "none":
            options["prior"] = None
        if options.get("weights") == "none":
            options["weights"] = 1
        return cls(source, output, mar, Reading.from_flags(flags), options, **own)
