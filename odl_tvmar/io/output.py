"""Writing images, a slice at a time, in the format that the extension names."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
import PIL.Image
import PIL.PngImagePlugin
import tifffile

from ..extras import require
from .atomic import check_room, check_writable, replacing
from .dicom_output import is_our_series, write_dicom
from .errors import blaming
from .images import FORMAT, Images


def _slices(images: Images) -> Iterator[np.ndarray]:
    return (np.asarray(images.stack[index], dtype="<f4") for index in range(len(images.stack)))


def _shape(images: Images) -> tuple[int, ...]:
    return tuple(images.stack.shape[len(images.stack) == 1 :])


def _write_npy(path: Path, images: Images) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": _shape(images)})
        for image in _slices(images):
            file.write(image.tobytes())


def _write_tiff(path: Path, images: Images) -> None:
    *count, width, height = _shape(images)
    is_metric = images.unit == "mm"
    tifffile.imwrite(
        path,
        (np.ascontiguousarray(image.T[::-1]) for image in _slices(images)),
        shape=(*count, height, width),
        dtype="<f4",
        photometric="minisblack",
        bigtiff=4 * math.prod(_shape(images)) > 2**32 - 2**27,
        resolution=(10 / images.pixel_size[0], 10 / images.pixel_size[1]) if is_metric else (1, 1),
        resolutionunit="CENTIMETER" if is_metric else "NONE",
        metadata=images.attributes(),
    )


def _write_png(path: Path, images: Images) -> None:
    """Write one 16-bit picture, or a folder of them with one window for all."""
    ranges = [(image.min(), image.max()) for image in _slices(images) if np.isfinite(image).all()] or [(0, 1)]
    low, high = images.window or (float(np.min(ranges)), float(np.max(ranges)))
    notes = PIL.PngImagePlugin.PngInfo()
    notes.add_text("Description", json.dumps({**images.attributes(), "window": [low, high]}))
    if len(images.stack) > 1:
        path.mkdir()
    for index, image in enumerate(_slices(images)):
        grey = np.rint(65535 * np.clip(np.nan_to_num((image.T[::-1] - low) / (high - low or 1)), 0, 1)).astype(
            np.uint16
        )
        PIL.Image.fromarray(grey).save(path / f"slice_{index:05}.png" if path.is_dir() else path, "PNG", pnginfo=notes)


def _write_hdf5(path: Path, images: Images) -> None:
    with h5py.File(path, "w") as file:
        attributes = {**images.attributes(), "axes": "slice:x:y", "parameters": images.description()}
        for name in "positions", "missing_slices":
            if values := attributes.pop(name, None):
                file[name] = values
        file.attrs.update(attributes)
        data = file.create_dataset("image", images.stack.shape, "<f4", chunks=(1, *images.stack.shape[1:]))
        for index, image in enumerate(_slices(images)):
            data[index] = image


def _write_zarr(path: Path, images: Images) -> None:
    shape, zarr = images.stack.shape, require("zarr", "zarr", "Zarr output")
    layout = {"shape": shape, "chunks": (1, *shape[1:]), "dtype": "<f4", "dimension_names": ("slice", "x", "y")}
    array = zarr.create_array(str(path), attributes=images.attributes(), **layout)
    for index, image in enumerate(_slices(images)):
        array[index] = image


_WRITERS: dict[str, Callable[[Path, Images], None]] = {
    ".npy": _write_npy,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".png": _write_png,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".zarr": _write_zarr,
    ".dcm": write_dicom,
    "": write_dicom,
}


def is_dicom_output(path: Path) -> bool:
    return _WRITERS.get(path.suffix.lower()) is write_dicom


def _is_earlier_output(folder: Path) -> bool:
    if folder.suffix.lower() == ".zarr" and (folder / "zarr.json").is_file():
        is_ours = json.loads((folder / "zarr.json").read_bytes()).get("attributes", {}).get("format") == FORMAT
        return is_ours and {path.name for path in folder.iterdir()} <= {"zarr.json", "c"}
    if folder.suffix.lower() == ".png":
        return all(path.is_file() and path.match("slice_[0-9][0-9][0-9][0-9][0-9].png") for path in folder.iterdir())
    return is_our_series(folder)


def check_output(path: Path, shape: tuple[int, ...] = (1,), inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that could not be written or that would destroy something."""
    suffix, count = path.suffix.lower(), shape[0]
    check_writable(path, inputs)
    with blaming(path):
        if suffix not in _WRITERS:
            known = ", ".join(filter(None, _WRITERS))
            raise ValueError(f"the extension must be one of {known}, or none for a folder of DICOM files")
        if suffix == ".dcm" and count > 1:
            raise ValueError(f"a .dcm file holds one slice, but there are {count}; name a folder, without an extension")
        if suffix == ".zarr":
            require("zarr", "zarr", "Zarr output")
        is_folder = suffix in ("", ".zarr") or (suffix == ".png" and count > 1)
        if path.exists() and path.is_dir() != is_folder:
            raise ValueError(f"this is a {'folder' if path.is_dir() else 'file'}, which the output cannot replace")
        if path.is_dir() and not _is_earlier_output(path):
            raise ValueError("the folder holds other files, which would be lost; choose a new or empty one")
    check_room(path, 4 * math.prod(shape))


def write_images(path: Path, images: Images, scratch: Path | None = None) -> None:
    check_output(path, images.stack.shape)
    with replacing(path, scratch) as draft:
        _WRITERS[path.suffix.lower()](draft, images)
