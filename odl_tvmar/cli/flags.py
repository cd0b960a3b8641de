"""Flags that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
import typer.core

Flags = dict[str, tuple[Any, str]]
"""By name: the type and the help text. A flag that is not given is not passed on."""

GEOMETRY: Flags = {
    "geometry_file": (Path, "RTK's XML, or a TOML file with any of the flags for reading a scan."),
    "beam": (
        Literal["parallel", "flat", "curved", "cone"],
        "Parallel rays (default), a fan on a flat or curved detector, or a cone.",
    ),
    "angles": (Path, "A text or .npy file with each view's angle."),
    "angle_unit": (Literal["deg", "rad"], "Of listed angles. By default, degrees if they span more than 2π."),
    "views": (int, "The number of views. It also tells a transposed sinogram."),
    "arc": (float, "Degrees over which the views are spread evenly: found for parallel rays, 360 for a fan."),
    "first_angle": (float, "Degrees to add to every angle."),
    "endpoint": (bool, "The last view lies at the arc's end, not one step before it."),
    "clockwise": (bool, "Negate the angles."),
    "bin_width": (float, "The detector's pitch in mm, along the arc if it is curved."),
    "centre": (
        str,
        "The bin of the rotation axis, counted from 0, or 'auto'. Default: found where the data shows it clearly.",
    ),
    "source_origin": (float, "From a fan's source to the axis, in mm."),
    "source_detector": (float, "From a fan's source to the detector, in mm."),
    "flip_detector": (bool, "Reverse the bins. --centre counts the reversed ones."),
    "row_height": (float, "The detector's pitch along the axis in mm, which spaces the slices. Default: --bin-width."),
    "hand": (
        Literal["right", "left"],
        "Pictures with their first row on top are right-handed as seen from behind the detector, else left-handed.",
    ),
}
CONE: Flags = {
    "axis": (Literal["upright", "horizontal"], "How the rotation axis lies in the pictures. By default it is found."),
    "tilt": (float, "Degrees by which the axis leans to higher bins as the rows ascend. By default it is found."),
    "centre_row": (float, "The row that is level with the source. Default: the middle."),
    "binning": (int, "Average blocks of so many rows and bins. --centre and --centre-row count the blocks."),
}
LAYOUT: Flags = {
    "variable": (str, "The array or entry to read from a .npz, MATLAB or HDF5 file."),
    "layout": (Literal["sinograms", "projections"], "What a 3-D array is a stack of."),
    "transpose": (bool, "Whether a sinogram has one view in each column."),
    "bins": (int, "The number of bins, for a headerless file."),
    "dtype": (str, "The type of a headerless file, such as uint16 or '>f4'. Default: float32."),
    "decimal": (Literal[".", ","], "The decimal mark of text files, where it is ambiguous."),
}
PREPROCESSING: Flags = {
    "values": (Literal["integrals", "counts"], "What the file holds. Counts get their logarithm taken."),
    "flats": (Path, "Frames without the object. They make the values counts."),
    "darks": (Path, "Frames without the beam."),
    "scale": (float, "Multiply the line integrals."),
    "subtract_air": (bool, "Subtract the level at the detector's ends."),
    "mend": (str, "all (default), none, or some of: frames,zingers,drift,arc,centre,tilt,direction,shifts."),
    "hardening": (str, "Remove cupping in one material: 'auto', or c in f + c f^2."),
    "rings": (bool, "Remove the stripes that cause rings."),
    "view_step": (float, "Reduce the views by this factor, with a low-pass filter."),
    "bin_step": (float, "Reduce the bins by this factor, with a low-pass filter."),
    "slices": (str, "One slice, or START:STOP[:STEP], counted from 0."),
}
HELICAL: Flags = {
    "system": (Literal["A", "B"], "Which source and detector to read. Default: A."),
    "rebin": (Literal["simple", "assr"], "Parallel fans (default), or tilted planes."),
    "z": (str, "One position or FROM:TO in mm, for a .ptr file also FROM:TO:STEP. Default: all."),
    "z_unit": (float, "Millimetres per unit of the stored table position. Default: 0.001."),
    "row_width": (float, "A detector row's width at the axis, in mm. Default: 0.6."),
    "flip_rows": (bool, "The rows descend along z. This applies to cone beams too."),
    "first_spot": (Literal["high", "low"], "The flying focal spot of the first valid frame. Default: high."),
    "radial_step": (float, "How much further out the high spot is, in mm. Default: from a 7° anode."),
}
READING = {
    "Geometry": GEOMETRY,
    "Cone beams": CONE,
    "Layout": LAYOUT,
    "Preprocessing": PREPROCESSING,
    "Helical scans": HELICAL,
}

IMAGE: Flags = {
    "size": (int, "Pixels along each side. By default the image covers the field of view."),
    "pixel_size": (float, "In mm. If the bins' width is unknown, they are taken to be as wide."),
    "window": (tuple[float, float], "The values shown as black and white in pictures."),
    "figure": (Path, "Where to put the before/after figure. Default: beside the output."),
    "no_figure": (bool, "Write no figure."),
}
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
    "series": (str, "The number or UID of one DICOM series. Default: all."),
    "method": (
        Literal["learned", "tv", "thesis", "nmar", "li"],
        "Default: learned for images, and tv for scans. The others are the thesis's method and two baselines.",
    ),
    "metal": (Path, "The metal's pixels: a .npy mask as [x, y], or for images a NIfTI, NRRD or MetaImage volume."),
    "save_masks": (Path, "Write the metal as .nii.gz, .nrrd or .mha; or one slice's metal and trace as .npz."),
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
        "A trained guess of what the metal hides. Default: auto, for bodies.",
    ),
    "grow": (bool, "For --method thesis: ignore the trace, and widen it until the streaks go."),
}


def _without(flags: Flags, *names: str) -> Flags:
    return {name: flag for name, flag in flags.items() if name not in names}


_GRID, _PROJECTING = ("size", "pixel_size"), ("impl", "memory")
MAR_PANELS = {
    "Images and scans": METAL | {"slices": PREPROCESSING["slices"]} | _without(IMAGE, *_GRID),
    "Running": _without(RUNNING, *_PROJECTING),
    "Iterating (with images, these choose --method tv)": _without(ITERATING, "lam", "extend"),
    "Scans only": METAL_IN_SCANS
    | {name: (IMAGE | ITERATING | RUNNING)[name] for name in (*_GRID, "lam", "extend", *_PROJECTING)},
    **{f"Scans only: {name[0].lower()}{name[1:]}": _without(flags, "slices") for name, flags in READING.items()},
}
_SPELLINGS = {
    "centre": ["--centre", "--center"],
    "centre_row": ["--centre-row", "--center-row"],
    "transpose": ["--transpose/--no-transpose"],
}


class GroupedHelp(typer.core.TyperCommand):
    """Lists flags under their headings, which Typer does only in its rich mode. That is too slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or "General", []).append(record)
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
