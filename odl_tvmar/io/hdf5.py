"""HDF5 files of others: Data Exchange, NXtomo and plain datasets."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .contents import Contents, StoredArray, check_numeric, choose_variable, cut, with_named_values
from .errors import check_bytes, check_shape
from .options import ReadOptions

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_PROJECTION, _FLAT, _DARK = range(3)


def text_attribute(node: Any, *names: str) -> str:
    value = next((np.ravel(node.attrs[name])[0] for name in names if name in node.attrs), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def small_values(dataset: h5py.Dataset) -> np.ndarray:
    check_numeric(dataset.dtype)
    check_bytes(dataset.nbytes, 2**27)
    return np.asarray(dataset[()])


def _fetch(path: Path, name: str, frames: np.ndarray | None, axis: int, begin: int, end: int) -> np.ndarray:
    with h5py.File(path, "r") as file:
        if frames is None:
            return cut(file[name], axis, begin, end)
        return file[name][frames[begin:end]] if axis == 0 else cut(file[name], axis, begin, end)[frames]


def _check_dataset(dataset: Any) -> None:
    if not isinstance(dataset, h5py.Dataset):
        raise ValueError("the data is missing, or is a link to a file that is missing")
    check_shape(dataset.shape)
    check_numeric(dataset.dtype)
    if not dataset.is_virtual and not dataset.external and dataset.id.get_storage_size() == 0:
        raise ValueError(f"{dataset.name} claims shape {dataset.shape}, but holds no data")


def stored(path: Path, file: h5py.File, name: str, frames: np.ndarray | None = None) -> np.ndarray | StoredArray:
    """Return a 2-D dataset's values, or a 3-D one to be read later."""
    dataset = file.get(name)
    _check_dataset(dataset)
    if dataset.ndim == 2:
        return dataset[()] if frames is None else dataset[()][frames]
    shape = dataset.shape if frames is None else (len(frames), *dataset.shape[1:])
    return StoredArray(path, shape, partial(_fetch, path, name, frames))


def _mean_frame(dataset: Any, frame_dimensions: int, frames: Any = None) -> np.ndarray | None:
    if dataset is None or dataset.size == 0:
        return None
    if dataset.ndim <= frame_dimensions:
        return small_values(dataset)
    _check_dataset(dataset)
    frames = range(len(dataset)) if frames is None else frames
    return np.asarray(sum(dataset[n] / len(frames) for n in frames), np.float32) if len(frames) else None


def _described(contents: Contents, angles: Any, pixel_size: Any) -> Contents:
    if isinstance(angles, h5py.Dataset):
        contents.angles = small_values(angles).ravel()
        contents.angle_unit = {"deg": "deg", "rad": "rad"}.get(text_attribute(angles, "units", "unit")[:3])
    if isinstance(pixel_size, h5py.Dataset) and pixel_size.size == 1:
        width = small_values(pixel_size).item() * _MILLIMETRES.get(text_attribute(pixel_size, "units", "unit"), 0)
        if width > 0:
            contents.geometry["bin_width"] = width
    contents.geometry["centre"] = "auto"
    return contents


def _data_exchange(path: Path, file: h5py.File) -> Contents:
    group, array = file["exchange"], stored(path, file, "exchange/data")
    is_by_slice = text_attribute(group["data"], "axes").startswith("y:theta")
    contents = Contents("Data Exchange", array, "sinograms" if is_by_slice else "projections", is_layout_fixed=True)
    for attribute, name in ("flat", "data_white"), ("dark", "data_dark"):
        frames = group.get(name)
        if frames is not None and is_by_slice and frames.ndim == 3:
            _check_dataset(frames)
            setattr(contents, attribute, np.stack([row.mean(axis=0) for row in frames]))
        else:
            setattr(contents, attribute, _mean_frame(frames, len(array.shape) - 1))
    if "theta" not in group:
        # The format's rule for a file without angles.
        contents.geometry.update(arc=180.0, endpoint=True)
    return _described(contents, group.get("theta"), file.get("measurement/instrument/detector/actual_pixel_size_x"))


def _nxtomo(path: Path, file: h5py.File, detector: str) -> Contents:
    entry, keys = detector.rsplit("/", 2)[0], small_values(file[f"{detector}/image_key"]).ravel()
    if (control := file.get(f"{detector}/image_key_control")) is not None:
        # It also marks the alignment frames at the end of a scan, which are no part of it.
        keys = small_values(control).ravel()
    data, angles = file.get(f"{detector}/data"), file.get(f"{entry}/sample/rotation_angle")
    _check_dataset(data)
    if angles is None or not len(keys) == angles.size == len(data):
        raise ValueError(f"an NXtomo entry needs an image_key and a rotation_angle for each of its {len(data)} frames")
    frames = np.flatnonzero(keys == _PROJECTION)
    contents = Contents("NXtomo", stored(path, file, f"{detector}/data", frames), "projections", is_layout_fixed=True)
    contents.flat, contents.dark = (_mean_frame(data, data.ndim - 1, np.flatnonzero(keys == k)) for k in (_FLAT, _DARK))
    _described(contents, angles, file.get(f"{detector}/x_pixel_size"))
    contents.angles = small_values(angles).ravel()[frames]
    return contents


def read_hdf5(path: Path, options: ReadOptions) -> Contents:
    with h5py.File(path, "r") as file:
        if options.variable is None and isinstance(file.get("exchange"), h5py.Group):
            return _data_exchange(path, file)
        detectors = {name: f"{name}/instrument/detector" for name in file}
        entries = [name for name, detector in detectors.items() if f"{detector}/image_key" in file]
        wanted = options.variable and options.variable.strip("/")
        if wanted in entries or (wanted is None and len(entries) == 1):
            return _nxtomo(path, file, detectors[wanted or entries[0]])
        if wanted is None and entries:
            raise ValueError(f"choose one of the NXtomo entries {', '.join(map(repr, entries))} with `variable`")
        shapes: dict[str, tuple[int, ...]] = {}
        file.visititems(
            lambda name, node: shapes.update({name: node.shape or ()}) if isinstance(node, h5py.Dataset) else None
        )
        contents = Contents("HDF5 dataset", stored(path, file, choose_variable(shapes, wanted)))
        return with_named_values(contents, shapes, lambda name: small_values(file[name]))
