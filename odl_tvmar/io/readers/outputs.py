"""Reading back the arrays and pictures that we write."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import PIL.Image
import tifffile

from ...extras import require
from ...scan.stack import Stack
from ..contents import check_numeric
from ..errors import check_shape
from ..images import FORMAT, VERSION, Images

Attributes = dict[str, Any]
_WHITE = 65535


def _stack(array: Any) -> Stack:
    check_numeric(array.dtype)
    if len(array.shape) == 2:
        array = np.asarray(array)[None]
    if len(array.shape) != 3 or not all(array.shape):
        raise ValueError(f"it has shape {array.shape}, which is no slice and no volume")
    check_shape(array.shape[1:])
    return Stack(array.shape, lambda index: np.asarray(array[index], np.float32))


def _upright(pictures: Stack) -> Stack:
    count, rows, columns = pictures.shape
    return Stack((count, columns, rows), lambda index: pictures[index][::-1].T)


def _npy(path: Path) -> tuple[Stack, Attributes]:
    return _stack(np.load(path, mmap_mode="r", allow_pickle=False)), {"format": FORMAT, "version": VERSION}


def _hdf5(path: Path) -> tuple[Stack, Attributes]:
    file = h5py.File(path)
    if "image" not in file:
        raise ValueError("it holds no reconstructed images")
    lists = {name: file[name][()].tolist() for name in ("positions",) if name in file}
    return _stack(file["image"]), {**file.attrs, **lists}


def _zarr(path: Path) -> tuple[Stack, Attributes]:
    store = require("zarr", "zarr", "Zarr input").open(str(path), mode="r")
    if "multiscales" not in store.attrs:
        return _stack(store), dict(store.attrs)
    return _upright(_stack(store["0"])), {"version": store.attrs.get("format_version"), **store.attrs}


def _tiff(path: Path) -> tuple[Stack, Attributes]:
    with tifffile.TiffFile(path) as file:
        attributes = (file.shaped_metadata or [{}])[0]
    if attributes.get("format") != FORMAT:
        raise ValueError("it is no TIFF that odl-tvmar wrote")
    return _upright(_stack(tifffile.memmap(path, mode="r"))), attributes


def _png(path: Path) -> tuple[Stack, Attributes]:
    files = sorted(path.glob("slice_*.png")) or [path]
    with PIL.Image.open(files[0]) as first:
        attributes = json.loads(first.info.get("Description", "{}"))
        shape = first.height, first.width
    low, high = attributes.get("window", (0, _WHITE))

    def picture(index: int) -> np.ndarray:
        with PIL.Image.open(files[index]) as grey:
            return low + (high - low) * np.asarray(grey, np.float32) / _WHITE

    return _upright(Stack((len(files), *shape), picture)), attributes


READERS: dict[str, Callable[[Path], tuple[Stack, Attributes]]] = {
    ".npy": _npy,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".zarr": _zarr,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".png": _png,
}


def read_output(path: Path) -> tuple[Images, Attributes]:
    """Return the images, and the attributes as the file has them."""
    stack, attributes = READERS[path.suffix.lower()](path)
    if attributes.get("format") != FORMAT:
        raise ValueError("it holds no images that odl-tvmar wrote")
    if attributes.get("version") != VERSION:
        raise ValueError(f"it has version {attributes.get('version')} of the format; upgrade odl-tvmar")
    across, down = attributes.get("pixel_size", (1.0, 1.0))
    images = Images(
        stack,
        (float(across), float(down)),
        unit=str(attributes.get("unit", "pixel")),
        values=str(attributes.get("values", "")),
        positions=attributes.get("positions"),
        thickness=attributes.get("slice_spacing"),
        affine=np.reshape(attributes["affine"], (4, 4)) if "affine" in attributes else None,
        hand="right" if attributes.get("hand") == "right" else "left",
        middle=tuple(attributes.get("middle", (0.0, 0.0))),
    )
    return images, attributes
