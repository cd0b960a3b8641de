"""Writing images as arrays and pictures, a slice at a time."""

import json
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import tifffile

from ...extras import require
from ..images import Images

MOST_PAGED_BYTES = 2**32 - 2**27


def _shape(images: Images) -> tuple[int, ...]:
    return tuple(images.stack.shape[1:] if len(images.stack) == 1 else images.stack.shape)


def write_npy(path: Path, images: Images) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": _shape(images)})
        for image in images.slices():
            file.write(image.tobytes())


def write_tiff(path: Path, images: Images) -> None:
    *count, width, height = _shape(images)
    is_metric = images.unit == "mm"
    window: dict[str, Any] = dict(zip(("min", "max"), images.window or (), strict=False))
    unit = "mm" if is_metric else "pixel"
    imagej = tifffile.imagej_description(
        (*count, height, width), "ZYX"[-2 - len(count) :], spacing=images.slice_spacing, unit=unit, **window
    )
    tifffile.imwrite(
        path,
        (np.ascontiguousarray(image.T[::-1]) for image in images.slices()),
        shape=(*count, height, width),
        dtype="<f4",
        photometric="minisblack",
        # ImageJ reads no BigTIFF. Its own large files have one directory, and then all the planes.
        bigtiff=False,
        truncate=4 * math.prod(_shape(images)) > MOST_PAGED_BYTES,
        resolution=(1 / images.pixel_size[0], 1 / images.pixel_size[1]),
        resolutionunit="NONE",
        # Most readers take the first description, tifffile also takes ours from the second, and ImageJ takes the last.
        description=imagej,
        metadata=images.attributes(),
        extratags=[("ImageDescription", "s", 0, imagej, True)],
    )


def write_png(path: Path, images: Images) -> None:
    """Write one 16-bit picture, or a folder of them with one window for all."""
    ranges = [(image.min(), image.max()) for image in images.slices() if np.isfinite(image).all()] or [(0, 1)]
    low, high = images.window or (float(np.min(ranges)), float(np.max(ranges)))
    notes = PIL.PngImagePlugin.PngInfo()
    notes.add_text("Description", json.dumps({**images.attributes(), "window": [low, high]}))
    if len(images.stack) > 1:
        path.mkdir()
    for index, image in enumerate(images.slices()):
        grey = np.rint(65535 * np.clip(np.nan_to_num((image.T[::-1] - low) / (high - low or 1)), 0, 1)).astype(
            np.uint16
        )
        PIL.Image.fromarray(grey).save(path / f"slice_{index:05}.png" if path.is_dir() else path, "PNG", pnginfo=notes)


def write_hdf5(path: Path, images: Images) -> None:
    with h5py.File(path, "w") as file:
        attributes = {**images.attributes(), "axes": "slice:x:y", "parameters": images.description()}
        for name in "positions", "missing_slices":
            if values := attributes.pop(name, None):
                file[name] = values
        file.attrs.update(attributes)
        data = file.create_dataset("image", images.stack.shape, "<f4", chunks=(1, *images.stack.shape[1:]))
        for index, image in enumerate(images.slices()):
            data[index] = image


def write_zarr(path: Path, images: Images) -> None:
    shape = images.stack.shape
    zarr = require("zarr", "zarr", "Zarr output")
    layout = {"shape": shape, "chunks": (1, *shape[1:]), "dtype": "<f4", "dimension_names": ("slice", "x", "y")}
    array = zarr.create_array(str(path), attributes=images.attributes(), **layout)
    for index, image in enumerate(images.slices()):
        array[index] = image
