"""Flags that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
import typer.core

from ..read_options import GEOMETRY, PREPROCESSING, TOPICS, ReadOptions

Flags = dict[str, tuple[Any, str]]
"""By name: the type and the help text. A flag that is not given is not passed on."""


def _flag_type(annotation: Any) -> Any:
    """Return what the command line parses. A number that may also be a word is text, and an array is a file."""
    if annotation is Any:
        return Path
    kinds = (
        [kind for kind in get_args(annotation) if kind is not NoneType]
        if get_origin(annotation) in (Union, UnionType)
        else [annotation]
    )
    return kinds[0] if len(kinds) == 1 else str


READING: dict[str, Flags] = {
    topic: {
        option.name: (_flag_type(option.type), option.metadata["help"])
        for option in fields(ReadOptions)
        if option.metadata.get("topic") == topic
    }
    for topic in TOPICS
}
READING[GEOMETRY]["geometry_file"] = Path, "RTK's XML, or a TOML file with any of the flags for reading a scan."
_EVERYDAY = {
    *("output", "method", "series", "slices", "metal", "threshold", "save_masks", "save_uncertainty", "strength"),
    *("size", "pixel_size", "geometry_file", "centre", "align", "parallel", "help"),
}
_HELP_ALL = "--help-all"

IMAGE: Flags = {
    "size": (int, "Pixels along each side. By default the image covers the field of view."),
    "pixel_size": (float, "In mm. If the bins' width is unknown, they are taken to be as wide."),
    "window": (tuple[float, float], "The values shown as black and white in pictures."),
    "figure": (Path, "Where to put the before/after figure. Default: beside the output."),
    "no_figure": (bool, "Write no figure."),
}
ALIGNING: Flags = {"align": (bool, "Refine each view's place from the data, for a stage that shook or drifted.")}
RUNNING: Flags = {
    "threads": (int, "Default: all cores."),
    "impl": (Literal["auto", "cpu", "cuda"], "The projector. 'auto' takes a GPU that passes a self-check."),
    "scheduler": (str, "The address of a Dask scheduler to run the slices on."),
    "restart": (bool, "Discard the slices of an interrupted run instead of resuming."),
    "memory": (float, "GB that a cone beam may use before it is cut into slabs. Default: 70 % of the limit."),
    "verbose": (bool, "Print every parameter and note."),
}
FILTERING: Flags = {
    "method": (Literal["tv", "fbp"], "TV (default), or plain filtered back-projection, which is FDK for a cone."),
    "filter": (
        Literal["ram-lak", "shepp-logan", "cosine", "hamming", "hann"],
        "For fbp, from sharp (default) to smooth.",
    ),
}
PREVIEW: Flags = {name: (IMAGE | RUNNING)[name] for name in ("size", "pixel_size", "window", "threads", "impl")}
ITERATING: Flags = {
    "strength": (float, "Multiplies λ: above 1 is smoother, below 1 sharper."),
    "lam": (float, "The weight of TV. By default it follows the noise."),
    "niter": (int, "The most iterations. Default: 500; for mar 40, in 3-D 20, or 200 with --method thesis."),
    "tol": (float, "Stop at this relative residual; 0 runs all iterations. Default: 0.005."),
    "extend": (int, "Pixels to add on each side while solving. By default, as many as the object needs."),
}
MODEL: Flags = {
    "weights": (Literal["auto", "none"], "Trust noisy rays less. Default: auto, unless --lam is given."),
    "nonnegative": (bool, "Keep the image at or above 0."),
    "regularizer": (Literal["tv", "tgv"], "TGV keeps slopes smooth. Default: tv."),
    "solver": (
        Literal["auto", "pdrq1", "pdrq2", "pdrq3", "admm", "chambolle_pock", "spdhg"],
        "'auto' is pdrq1, or spdhg in 3-D.",
    ),
}
METAL: Flags = {
    "series": (str, "The number or UID of one DICOM series, or such as 3/2 for its second acquisition. Default: all."),
    "method": (
        Literal["learned", "tv", "thesis", "nmar", "li"],
        "Default: learned for images, and tv for scans. The others are the thesis's method and two baselines.",
    ),
    "metal": (Path, "The metal's pixels: a .npy mask as [x, y], or for images a NIfTI, NRRD or MetaImage volume."),
    "save_masks": (
        Path,
        "Write the metal as .nii.gz, .nrrd, .mha or .dcm; or a slice's metal and trace as .npz.",
    ),
    "save_uncertainty": (Path, "Write each voxel's standard deviation in HU as .nii.gz, .nrrd, .mha or .npy."),
    "threshold": (float, "Pixels above this are metal: in HU for images, else in the image's units."),
    "model_folder": (Path, "Weights from 'tvmar train', in place of the shipped ones."),
}
METAL_IN_SCANS: Flags = {
    "trace": (Path, "A .npy mask of the rays through metal, as [angle, bin]."),
    "sinogram_threshold": (float, "Rays at or above this are the trace."),
    "water": (float, "The attenuation of water. By default it is found."),
    "bound": (float, "For --method thesis: a constant bound instead of 0.8 times the data."),
    "prior": (
        Literal["auto", "learned", "none"],
        "A trained guess of what the metal hides. Default: auto, which uses it only with --model-folder.",
    ),
    "grow": (bool, "For --method thesis: ignore the trace, and widen it until the streaks go."),
}


def _without(flags: Flags, *names: str) -> Flags:
    return {name: flag for name, flag in flags.items() if name not in names}


_GRID = ("size", "pixel_size")
_PROJECTING = ("impl", "memory")
MAR_PANELS = {
    "Images and scans": METAL | {"slices": READING[PREPROCESSING]["slices"]} | _without(IMAGE, *_GRID),
    "Running": _without(RUNNING, *_PROJECTING),
    "Iterating (with images, these choose --method tv)": _without(ITERATING, "lam", "extend"),
    "Scans only": METAL_IN_SCANS
    | ALIGNING
    | {name: (IMAGE | ITERATING | RUNNING)[name] for name in (*_GRID, "lam", "extend", *_PROJECTING)},
    **{f"Scans only: {name[0].lower()}{name[1:]}": _without(flags, "slices") for name, flags in READING.items()},
}
_SPELLINGS = {
    "centre": ["--centre", "--center"],
    "centre_row": ["--centre-row", "--center-row"],
    "transpose": ["--transpose/--no-transpose"],
}


class GroupedHelp(typer.core.TyperCommand):
    """Lists the everyday flags, and with ``--help-all`` all of them under their headings.

    Typer has headings only in its rich mode, which is too slow to import.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[_HELP_ALL] = _HELP_ALL in args
        return super().parse_args(ctx, ["--help"] if ctx.meta[_HELP_ALL] else args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Everyday options": []}
        for parameter in self.get_params(ctx):
            topic = getattr(parameter, "rich_help_panel", None)
            is_everyday = topic is None or parameter.name in _EVERYDAY
            if (is_everyday or ctx.meta.get(_HELP_ALL)) and (record := parameter.get_help_record(ctx)):
                sections.setdefault("Everyday options" if is_everyday else str(topic), []).append(record)
        sections["Everyday options"].append((_HELP_ALL, "Show every flag."))
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def with_flags(panels: dict[str, Flags]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Declare the flags that a command takes through its ``**flags``."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for panel, flags in panels.items():
            for name, (kind, text) in flags.items():
                names = _SPELLINGS.get(name, ["--" + name.replace("_", "-")])
                option = typer.Option(*names, help=text, rich_help_panel=panel, show_default=False)
                annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
                parameters.append(
                    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
                )
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def given(flags: Mapping[str, Any], *groups: Flags) -> dict[str, Any]:
    """Return those flags of the groups that were given."""
    return {name: flags[name] for group in groups for name in group if flags.get(name) is not None}
