"""``tvmar simulate`` and ``tvmar demo``."""

from pathlib import Path
from typing import Any

import numpy as np

from ..io import read_dicom, write_scan
from ..io.errors import blaming
from ..io.images import Images
from ..io.readers.numpy_files import load_small_npy
from ..io.writers import check_output, write_images
from ..metal import reduce_metal_artifacts
from ..metal.from_sinograms import tv
from ..operators import FilteredBackProjection
from ..simulation import Implant, Simulation, capped_shepp_logan, pelvis, place_hardware, simulate_scan
from ..simulation.phantoms import PELVIS_WIDTH
from .console import progress_bar, say
from .figures import Row, check_figure, save_rows
from .inspecting import check_scan_output, describe
from .reports import say_result

PELVIS_IMPLANTS = [Implant("cocr", -92, 4, 13), Implant("titanium", 92, 4, 15), Implant("gold", 6, -19, 1.2)]


def _parse_implant(text: str) -> Implant:
    metal, *numbers = (part.strip() for part in text.split(","))
    try:
        if 3 <= len(numbers) <= 5:
            x, y, width, *others = map(float, numbers)
            return Implant(metal.lower(), x, y, width, others[0] if others else None, others[1] if others[1:] else 0.0)
    except ValueError:
        pass
    raise ValueError(f"`implant` must be METAL,X,Y,RADIUS[,RADIUS,DEGREES], such as titanium,90,0,12, got {text!r}")


def _save(path: Path, case: Simulation) -> None:
    write_scan(path, case.scan, truth={"reference": case.reference, "metal": case.metal, "water": case.water})


def _read_object(path: Path, pixel_size: float | None) -> tuple[np.ndarray, float]:
    with blaming(path):
        if path.suffix.lower() == ".npy":
            if pixel_size is None:
                raise ValueError("a .npy image needs `pixel_size`")
            return load_small_npy(path), pixel_size
        image = read_dicom(path)
        if not np.isclose(*image.pixel_size, rtol=1e-3):
            raise ValueError("its pixels are not square")
        return image.hounsfield, pixel_size or image.pixel_size[0]


def run_simulate(
    source: str,
    output: Path,
    texts: list[str],
    kinds: list[str],
    size: int | None,
    pixel_size: float | None,
    physics: dict[str, Any],
) -> None:
    is_phantom = source in ("pelvis", "capped")
    check_scan_output(output, [] if is_phantom else [Path(source)])
    implants = [_parse_implant(text) for text in texts]
    if (pixel_size if is_phantom else size) is not None:
        raise ValueError("`size` is for the phantoms, and `pixel_size` for images")
    with progress_bar("simulating"):
        if source == "capped":
            if implants or kinds or physics.keys() - {"views", "seed"}:
                raise ValueError("the capped phantom takes only `size`, `views` and `seed`")
            case = capped_shepp_logan(size or 256, **physics)[0]
        else:
            if source == "pelvis":
                image = pelvis(size or 512)
                pixel_size = PELVIS_WIDTH / (size or 512)
            else:
                image, pixel_size = _read_object(Path(source), pixel_size)
            for number, kind in enumerate(kinds):
                implants += place_hardware(kind, image, pixel_size, physics["seed"] + number)
            case = simulate_scan(image, pixel_size, implants or (PELVIS_IMPLANTS if is_phantom else []), **physics)
    _save(output, case)
    say(f"{describe(case.scan)}\nwrote {output}")


def run_demo(folder: Path, size: int) -> None:
    with blaming(folder):
        folder.mkdir(parents=True, exist_ok=True)
    scan_path = folder / "scan.h5"
    image_path = folder / "image.tif"
    figure_path = folder / "before-after.png"
    check_scan_output(scan_path, [])
    check_output(image_path)
    check_figure(figure_path)
    say("simulating a pelvis with cobalt-chrome and titanium hips and a gold marker")
    with progress_bar("simulating; the first run also compiles"):
        case = simulate_scan(pelvis(size), PELVIS_WIDTH / size, PELVIS_IMPLANTS, views=size * 3 // 2)
    radon = case.scan.operator()
    with progress_bar("iterations", tv.NITER["pdrq1"]) as bar:
        baseline = reduce_metal_artifacts(radon, case.scan, method="nmar")
        result = reduce_metal_artifacts(radon, case.scan, callback=bar.tick)
    say_result(result, verbose=False)
    images = {
        "FBP": FilteredBackProjection(radon)(case.scan.data).data,
        "NMAR": baseline.image.data,
        "odl-tvmar": result.image.data,
    }
    body = slice(size // 6, size - size // 6)
    panels = {
        f"{name}: error {case.error(x):.0f} HU": 1000 * (x[:, body] / case.water - 1) for name, x in images.items()
    }
    say("; ".join(panels))
    _save(scan_path, case)
    write_images(
        image_path,
        Images(result.image.data[None], (PELVIS_WIDTH / size,) * 2, "mm", "attenuation per mm", result.parameters),
    )
    save_rows(
        figure_path, [Row(panels)], "A simulated pelvis with two hip implants and a gold marker", "HU", (-250, 450)
    )
    say(f"wrote {scan_path}, {image_path} and {figure_path}")
