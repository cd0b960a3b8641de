"""Commands, their arguments, and exit codes."""

import atexit
import gc
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from .. import __version__
from .collector import without_collecting
from .console import allow_any_encoding, complain, saying_the_log
from .flags import (
    ALIGNING,
    FILTERING,
    IMAGE,
    ITERATING,
    MAR_PANELS,
    MODEL,
    PREVIEW,
    READING,
    RUNNING,
    GroupedHelp,
    with_flags,
)

app = typer.Typer(add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]})

Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A scan: a file, or a folder of pictures.", readable=False)
]
Output = Annotated[
    str,
    typer.Option(
        "--output",
        "-o",
        metavar="PATH",
        help="A folder for DICOM; or .dcm, .nii, .nii.gz, .nrrd, .mha, .npy, .tif, .png, .h5, .zarr or .ome.zarr.",
    ),
]
ImagesOrScan = Annotated[
    Path,
    typer.Argument(
        metavar="INPUT",
        help="DICOM (a folder, file, zip archive or DICOMDIR), a NIfTI, NRRD or MetaImage volume, or a scan.",
        readable=False,
    ),
]
ScanOutput = Annotated[Path, typer.Option("--output", "-o", help="The scan, as .h5.")]


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """TV reconstruction and metal artifact reduction for CT. For research, not for diagnosis."""
    if version or context.invoked_subcommand is None:
        print(f"odl-tvmar {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the scan, image and figure.")] = Path(
        "demo"
    ),
    size: Annotated[int, typer.Option(min=64, max=2048, help="Pixels along each side.")] = 384,
) -> None:
    """Simulate a pelvis with implants and remove their streaks. Needs no data."""
    from .simulating import run_demo

    run_demo(output, size)


@app.command(cls=GroupedHelp)
@with_flags({"Image": IMAGE, "Model": FILTERING | ITERATING | MODEL | ALIGNING, "Running": RUNNING, **READING})
def reconstruct(source: Input, output: Output, **flags: Any) -> None:
    """Reconstruct a scan with TV. λ, the steps and when to stop follow from the data."""
    with without_collecting():
        from .reconstructing import run

    run(source, output, flags)


@app.command(cls=GroupedHelp)
@with_flags(MAR_PANELS)
def mar(source: ImagesOrScan, output: Output, **flags: Any) -> None:
    """Reduce metal artifacts in images or in a scan. Images need no flags."""
    with without_collecting():
        from .reconstructing import run

    run(source, output, flags, mar=True)


@app.command()
def view(
    source: Annotated[Path, typer.Argument(metavar="OUTPUT", help="Any volume that tvmar writes.", readable=False)],
    page: Annotated[Path, typer.Option("--output", "-o", help="The page, as .html.")],
    beside: Annotated[Path | None, typer.Option(help="The images from before, for a wipe.")] = None,
    metal: Annotated[Path | None, typer.Option(help="A volume from --save-masks.")] = None,
    uncertainty: Annotated[Path | None, typer.Option(help="A volume from --save-uncertainty.")] = None,
    series: Annotated[str | None, typer.Option(help="The number or UID of one of several DICOM series.")] = None,
) -> None:
    """Write one page that shows a volume in a browser, with no server and no network."""
    from .viewing import run_view

    run_view(source, page, beside, metal, uncertainty, series)


@app.command(cls=GroupedHelp)
@with_flags({"Image": PREVIEW, **READING})
def preview(
    source: Input,
    output: Annotated[Path, typer.Option("--output", "-o", help="The sheet: .png, .pdf or .svg.")],
    **flags: Any,
) -> None:
    """Draw one slice at several strengths and centres, in seconds, and print the command for the full run."""
    from .previewing import run_preview
    from .requests import Request

    run_preview(Request.from_flags(source, output, flags))


@app.command(cls=GroupedHelp)
@with_flags(READING)
def info(source: Input, **flags: Any) -> None:
    """Say what is understood of a file."""
    from .inspecting import run_info
    from .requests import Reading

    run_info(source, Reading.from_flags(flags))


@app.command(cls=GroupedHelp)
@with_flags({"Aligning": ALIGNING, **READING})
def convert(
    source: Input,
    output: ScanOutput,
    parallel: Annotated[bool, typer.Option("--parallel", help="Rebin a fan beam to parallel rays.")] = False,
    **flags: Any,
) -> None:
    """Save a scan with its geometry. It then needs no flags."""
    from .inspecting import run_convert
    from .requests import Reading

    run_convert(source, output, parallel, bool(flags["align"]), Reading.from_flags(flags))


@app.command()
def simulate(
    output: ScanOutput,
    source: Annotated[
        str,
        typer.Argument(
            metavar="OBJECT", help="'pelvis', 'capped' (the thesis's phantom), a DICOM slice or a .npy in HU."
        ),
    ] = "pelvis",
    implant: Annotated[
        list[str] | None,
        typer.Option(
            help="METAL,X,Y,RADIUS[,RADIUS,DEGREES] in mm from the centre; may be repeated. The pelvis has its own."
        ),
    ] = None,
    size: Annotated[int | None, typer.Option(min=16, max=4096, help="Pixels along each side of a phantom.")] = None,
    pixel_size: Annotated[float | None, typer.Option(help="In mm, for a .npy image.")] = None,
    views: Annotated[
        int | None, typer.Option(min=1, max=20000, help="Over half a turn, or a full turn for a fan.")
    ] = None,
    kilovolts: Annotated[int | None, typer.Option(help="80, 100, 120 (default) or 140.")] = None,
    photons: Annotated[
        float | None, typer.Option(max=1e15, help="In each ray through air. Default: a million.")
    ] = None,
    scatter: Annotated[float | None, typer.Option(help="As a share of the signal behind the object.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the noise, the flaws and the hardware.")] = 0,
    beam: Annotated[
        Literal["parallel", "flat", "curved"] | None, typer.Option(help="Parallel rays (default), or a fan.")
    ] = None,
    flaw: Annotated[
        list[str] | None, typer.Option(help="motion, outside, scatter, halo or flicker; may be repeated.")
    ] = None,
    hardware: Annotated[
        list[str] | None, typer.Option(help="stems, cup, screws, fillings or clips, placed at random; may be repeated.")
    ] = None,
) -> None:
    """Simulate a scan with metal. The file also holds its ground truth."""
    from .simulating import run_simulate

    physics: dict[str, Any] = {
        "views": views,
        "kilovolts": kilovolts,
        "photons": photons,
        "scatter": scatter,
        "seed": seed,
    }
    physics = {
        name: value for name, value in {**physics, "beam": beam, "flaws": flaw or None}.items() if value is not None
    }
    run_simulate(source, output, implant or [], hardware or [], size, pixel_size, physics)


@app.command()
def compare(
    output: Annotated[Path, typer.Option("--output", "-o", help="The figure: .png, .pdf or .svg.")] = Path(
        "compare.png"
    ),
    size: Annotated[int, typer.Option(min=8, max=4096, help="Pixels along each side.")] = 256,
    views: Annotated[int, typer.Option(min=1, max=20000, help="Over half a turn, or a full turn for a fan.")] = 360,
    bins: Annotated[int | None, typer.Option(min=8, max=20000, help="By default, as wide as a pixel.")] = None,
    beam: Annotated[Literal["parallel", "flat", "curved"], typer.Option(help="Parallel rays, or a fan.")] = "parallel",
    like: Annotated[Path | None, typer.Option(help="Take the geometry from this scan instead.")] = None,
    repeats: Annotated[int, typer.Option(min=1, help="Timed calls of each projector.")] = 3,
) -> None:
    """Set our projectors beside ASTRA's. Shows adjoint mismatch, accuracy and time."""
    from .comparing import run_compare

    run_compare(output, size, views, bins, beam, like, repeats)


@app.command()
def train(
    slices: Annotated[
        list[Path],
        typer.Argument(
            metavar="SLICES...", help="Folders of CT without metal: a DICOM subfolder or an .npz file for each person."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the weights and the checkpoint.")],
    network: Annotated[
        Literal["images", "prior"], typer.Option(help="The model for images, or the prior for scans.")
    ] = "images",
    leave_out: Annotated[list[str] | None, typer.Option(help="A person to keep for testing; may be repeated.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the simulation and the first weights.")] = 0,
    rounds: Annotated[int | None, typer.Option(min=1, help="Default: 100, or 16 for the prior.")] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="In each round. Default: as shipped.")] = None,
    cases: Annotated[int | None, typer.Option(min=1, help="Simulated for each round. Default: as shipped.")] = None,
    minutes: Annotated[float | None, typer.Option(help="Stop after the first round that ends later.")] = None,
    threads: Annotated[int, typer.Option(min=1, help="For the steps. The simulation takes one more core.")] = 1,
) -> None:
    """Train a model on your own slices. The same command resumes."""
    from .training import run_train

    amounts = {name: value for name, value in {"rounds": rounds, "steps": steps, "cases": cases}.items() if value}
    options = {"network": network, "leave_out": leave_out or (), "seed": seed, "minutes": minutes, "threads": threads}
    run_train(slices, output, **options, **amounts)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``tvmar``. Return 0 on success, 1 for bad input or failed slices, 2 for bad usage, 130 on Ctrl-C."""
    allow_any_encoding()
    if arguments is None:
        # The process ends with the command, so a last search for garbage would only keep the user waiting.
        atexit.register(gc.freeze)
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), saying_the_log():
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            code = app(arguments, prog_name="tvmar", standalone_mode=False)
        if code == 130:
            raise KeyboardInterrupt
        return code or 0
    except (KeyboardInterrupt, typer.Abort):
        complain("interrupted", "no output was damaged; the same command resumes a volume")
        return 130
    except Exception as error:
        if os.environ.get("ODL_TVMAR_TRACEBACK"):
            raise
        if hasattr(error, "format_message"):
            complain("error", f"{error.format_message()} (see --help)")
            return 2
        complain("error", "out of memory" if isinstance(error, MemoryError) else str(error) or type(error).__name__)
        return 1
    finally:
        sys.stdout.flush()
