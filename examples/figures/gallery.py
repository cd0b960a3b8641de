"""Draw the manual's gallery, and the patient in the README.

Usage: python gallery.py DATA OUTPUT [NAME ...]. DATA holds the public scans that ``docs/gallery.md`` credits, in the
folders that are named below. Without a NAME, all figures are drawn.
"""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from odl_tvmar import reconstruct, reduce_metal_artifacts
from odl_tvmar.io import read_scan
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.scan import Scan

EXAMPLES = Path(__file__).resolve().parents[1]
AAPM = EXAMPLES / "geometries/aapm.toml"
METHODS = {
    "linear interpolation": {"method": "li"},
    "NMAR": {"method": "nmar"},
    "the thesis": {"method": "thesis", "niter": 60},
    "prior=learned": {"prior": "learned"},
    "default": {},
}
Window = tuple[float, float]


def grid(rows: list[tuple[Mapping[str, np.ndarray], Window]], columns: int, inches: float = 3.2) -> Figure:
    """Draw ``[x, y]`` images upright, each group in its own grey window."""
    panels = [(label, image, window) for images, window in rows for label, image in images.items()]
    lines = -(-len(panels) // columns)
    width, height = panels[0][1].shape
    figure = Figure(figsize=(inches * columns, (inches * height / width + 0.3) * lines), layout="constrained")
    for number, (label, image, window) in enumerate(panels, 1):
        ax = figure.add_subplot(lines, columns, number, title=label, xticks=[], yticks=[])
        ax.imshow(image.T, origin="lower", cmap="gray", clim=window)
    return figure


def every_method(scan: Scan, window: Window, crop: tuple[slice, ...] = (), *size: float) -> Figure:
    """The window is in multiples of water. A volume is cut through its metal."""
    radon = scan.operator(*size)
    results = {label: reduce_metal_artifacts(radon, scan, **options) for label, options in METHODS.items()}
    default = results["default"]
    print(*default.notes, sep="\n")
    images = {"FBP": radon.inverse()(scan.data if scan.cone is None else scan.projections()).data}
    images |= {label: result.image.data for label, result in results.items()}
    if radon.domain.ndim == 3:
        crop = (..., int(default.metal.sum(axis=(0, 1)).argmax()))
    return grid([({label: image[crop] / default.parameters["water"] for label, image in images.items()}, window)], 3)


def wire(data: Path) -> Figure:
    return every_method(read_scan(data / "wire", slices="80"), (0.4, 1.6))


def xcist(data: Path) -> Figure:
    scan = read_scan(data / "xcist/titanium.raw", AAPM)
    return every_method(scan, (0.75, 1.35), np.s_[40:-40, 100:-100], 512, 400 / 512)


def aapm(data: Path) -> Figure:
    scan = read_scan(next(data.glob("aapm/training*")), AAPM)
    return every_method(scan, (0.75, 1.35), np.s_[:, 60:-60], 512, 400 / 512)


def cylinder(data: Path) -> Figure:
    geometry = {"beam": "cone", "source_origin": 308.7, "source_detector": 457.7, "bin_width": 0.37}
    return every_method(read_scan(data / "cone-cylinder/projections", binning=3, **geometry), (0, 2))


def walnut(data: Path) -> Figure:
    scan = read_scan(data / "walnut/walnut_sinogram.png", EXAMPLES / "geometries/walnut.toml", view_step=4)
    radon = scan.operator(328, 42.09 / 328)
    images = {"FBP of 30 views": radon.inverse("hann")(scan.data).data}
    images |= {name.upper(): reconstruct(radon, scan, regularizer=name, niter=80).image.data for name in ("tv", "tgv")}
    return grid([(images, (0, float(np.percentile(images["TV"], 99.8))))], 3)


def patient(data: Path, methods: tuple[str, ...] = ("learned",)) -> Figure:
    stored = np.load(data / "implants/spine_thoracic_4dlung_113.npz")
    before = stored["hounsfield"][6, ::-1].T.astype("float32")
    pixel = float(stored["spacing"][-1])
    images = {"as scanned": before}
    for method in methods:
        label = "tvmar mar" if len(methods) == 1 else f"--method {method}"
        images[label] = reduce_image_artifacts(before, pixel, method=method).image.data
    x, y = np.argwhere(before > 2800).mean(axis=0).astype(int)
    crops = {label: image[x - 80 : x + 80, y - 45 : y + 75] for label, image in images.items()}
    return grid([(crops, (-350, 900))], 2, 4.2)


def patient_methods(data: Path) -> Figure:
    return patient(data, ("nmar", "tv", "learned"))


def three_planes(data: Path, name: str, half: tuple[int, int]) -> Figure:
    """A whole series as scanned, after NMAR and after the default, cut through the metal of its fullest slice."""
    stored = np.load(data / f"implants/{name}.npz")
    before = stored["hounsfield"][:, ::-1].T.astype("float32").clip(-1024)
    step, pixel, _ = stored["spacing"].tolist()
    default = reduce_image_artifacts(before, (pixel, pixel, step))
    volumes = {
        "as scanned": before,
        "NMAR": reduce_image_artifacts(before, (pixel, pixel, step), method="nmar").image.data,
        "default": default.image.data,
    }
    z = int(default.metal.sum(axis=(0, 1)).argmax())
    x = int(default.metal[..., z].sum(axis=1).argmax())
    y = int(np.median(np.flatnonzero(default.metal[x, :, z])))
    middle = np.argwhere(default.metal[..., z]).mean(axis=0).astype(int)
    across, down = (slice(max(place - reach, 0), place + reach) for place, reach in zip(middle, half, strict=True))
    cuts = {"axial": (across, down, z), "coronal": (across, y, slice(None)), "sagittal": (x, down, slice(None))}
    tall = before.shape[2] * step / pixel
    heights = half[1] / half[0], tall / (2 * half[0]), tall / (2 * half[1])
    figure = Figure(figsize=(12, 3.9 * sum(heights) + 0.6), layout="constrained")
    for axes, (plane, cut) in zip(figure.subplots(3, 3, height_ratios=heights), cuts.items(), strict=True):
        aspect = 1 if plane == "axial" else step / pixel
        for ax, (label, volume) in zip(axes, volumes.items(), strict=True):
            ax.imshow(volume[cut].T, origin="lower", cmap="gray", clim=(-350, 900), aspect=aspect)
            ax.set(xticks=[], yticks=[], title=label if plane == "axial" else None)
        axes[0].set_ylabel(plane, rotation=0, ha="right")
    return figure


def spine_planes(data: Path) -> Figure:
    return three_planes(data, "spine_thoracic_4dlung_113", (80, 60))


def dental_planes(data: Path) -> Figure:
    return three_planes(data, "dental_visible_male", (75, 65))


def save_small(source: Path, target: Path) -> None:
    """A palette keeps the repository small."""
    Image.open(source).convert("RGB").quantize(128).save(target, optimize=True)


def main() -> None:
    warnings.simplefilter("ignore")
    data = Path(sys.argv[1]).resolve()
    output = Path(sys.argv[2]).resolve()
    output.mkdir(parents=True, exist_ok=True)
    scans: list[Callable[[Path], Figure]] = [wire, xcist, aapm, cylinder, walnut]
    scans += [patient, patient_methods, spine_planes, dental_planes]
    drawers = {draw.__name__: draw for draw in scans}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("figures").mkdir()
        for name in sys.argv[3:] or drawers:
            drawers[name](data).savefig(f"figures/{name}.png", dpi=100)
        for path in Path("figures").iterdir():
            save_small(path, output / path.name)


if __name__ == "__main__":
    main()
