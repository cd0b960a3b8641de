"""HDF5: plain datasets, and the links, fields and units that the formats built on it share."""

import os
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  Registers the LZ4, bitshuffle, Blosc and Zstandard filters.
import numpy as np

from ...read_options import ReadOptions
from ...scan.calibration.fields import steady_mean
from ..contents import Contents, StoredArray, check_numeric, choose_variable, cut, with_named_values
from ..errors import check_bytes, check_shape

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "μm": 1e-3, "micron": 1e-3, "nm": 1e-6}
_PREFIXES = {"": 1e3, "centi": 10.0, "milli": 1.0, "micro": 1e-3, "nano": 1e-6}
_MILLIMETRES |= {prefix + word: size for prefix, size in _PREFIXES.items() for word in ("meter", "metre")}
_DEEPEST = 8
"""Of the groups that are searched."""


_MOST_ASPECT = 4


def text_attribute(node: Any, *names: str) -> str:
    value = next((np.ravel(node.attrs[name])[0] for name in names if name in node.attrs), "")
    text = value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
    # A lone byte 0xB5 is Latin-1's micro sign.
    return text.replace("\udcb5", "μ").strip().lower()


def small_values(dataset: h5py.Dataset) -> np.ndarray:
    check_numeric(dataset.dtype)
    check_bytes(dataset.nbytes, 2**27)
    return np.asarray(dataset[()])


def _fetch(path: Path, name: str, frames: np.ndarray | None, axis: int, begin: int, end: int) -> np.ndarray:
    with h5py.File(path, "r") as file:
        if frames is None:
            return cut(file[name], axis, begin, end)
        return file[name][frames[begin:end]] if axis == 0 else cut(file[name], axis, begin, end)[frames]


def missing_target(group: h5py.Group, name: str) -> str | None:
    """Return, in words, what a broken link on the way to this name points to."""
    for part in filter(None, name.split("/")):
        link = group.get(part, getlink=True)
        if isinstance(node := group.get(part), h5py.Group):
            group = node
        elif node is None and isinstance(link, h5py.ExternalLink):
            is_there = (Path(group.file.filename).parent / link.filename).exists()
            return (
                f"{link.path} in {link.filename}, which has none"
                if is_there
                else f"the file {link.filename}, which is missing"
            )
        elif node is None and isinstance(link, h5py.SoftLink):
            target = missing_target(group.file if link.path.startswith("/") else group, link.path)
            return target or f"{link.path}, which is missing"
        else:
            break
    return None


def _check_sources(dataset: h5py.Dataset) -> None:
    """HDF5 reads the missing parts of a virtual dataset as zeros, without a word."""
    own = Path(dataset.file.filename)
    for name, inside in sorted({(s.file_name, s.dset_name) for s in dataset.virtual_sources()}):
        folders = [own.parent, *map(Path, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))]
        places = [own] if name == "." else [folder / tail for folder in folders for tail in (name, Path(name).name)]
        if (source := next((place for place in places if place.is_file()), None)) is None:
            raise ValueError(f"{dataset.name} takes its values from the file {name}, which is missing")
        with h5py.File(source, "r") as file:
            if not isinstance(file.get(inside), h5py.Dataset):
                raise ValueError(f"{dataset.name} takes its values from {inside} in {name}, which has none")


def frames_at(group: h5py.Group, name: str) -> h5py.Dataset:
    """Return a 2-D or 3-D dataset whose values are all there."""
    dataset = group.get(name)
    if not isinstance(dataset, h5py.Dataset):
        target = missing_target(group, name)
        raise ValueError(f"{name} is a link to {target}" if target else f"{name} is missing")
    check_shape(dataset.shape)
    check_numeric(dataset.dtype)
    if dataset.is_virtual:
        _check_sources(dataset)
    elif not dataset.external and dataset.id.get_storage_size() == 0:
        raise ValueError(f"{dataset.name} claims shape {dataset.shape}, but holds no data")
    return dataset


def optional(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """Return a dataset that need not be there. A broken link is an error all the same."""
    if (dataset := group.get(name)) is None and (target := missing_target(group, name)):
        raise ValueError(f"{name} is a link to {target}")
    return dataset if isinstance(dataset, h5py.Dataset) else None


def walk(group: h5py.Group, prefix: str = "", above: tuple[h5py.Group, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield every name and its node, also through links. The node of a broken link is ``None``."""
    for key in group:
        yield prefix + key, (node := group.get(key))
        if isinstance(node, h5py.Group) and len(above) < _DEEPEST and node not in (group, *above):
            yield from walk(node, f"{prefix}{key}/", (*above, group))


def number(node: Any) -> float | None:
    """Return the one number of an optional field, or ``None`` if it is absent or holds placeholder text."""
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "biuf" or not node.size:
        return None
    values = small_values(node).astype(float)
    return float(values.flat[0]) if np.isfinite(values).all() and np.ptp(values) == 0 else None


def millimetres(node: Any, usual_unit: str = "") -> float | None:
    """Return a positive length whose unit is understood."""
    if (value := number(node)) is None or value <= 0:
        return None
    unit = unicodedata.normalize("NFKC", text_attribute(node, "units", "unit") or usual_unit)
    scale = _MILLIMETRES.get(unit) or (_MILLIMETRES.get(unit.removesuffix("s")) if len(unit) > 3 else None)
    return None if scale is None else value * scale


def stored(path: Path, file: h5py.File, name: str, frames: np.ndarray | None = None) -> np.ndarray | StoredArray:
    """Return a 2-D dataset's values, or a 3-D one to be read later."""
    dataset = frames_at(file, name)
    if dataset.ndim == 2:
        return dataset[()] if frames is None else dataset[()][frames]
    shape = dataset.shape if frames is None else (len(frames), *dataset.shape[1:])
    return StoredArray(path, shape, partial(_fetch, path, name, frames))


def mean_frame(dataset: h5py.Dataset, frames: np.ndarray | range) -> np.ndarray | None:
    return steady_mean(dataset.__getitem__, list(frames)) if len(frames) else None


def describe(
    contents: Contents, angles: h5py.Dataset | None, bin_width: float | None, row_height: float | None = None
) -> Contents:
    """Add what a beamline's file says of the geometry."""
    if angles is not None:
        contents.angles = small_values(angles).ravel()
        contents.angle_unit = {"deg": "deg", "rad": "rad"}.get(text_attribute(angles, "units", "unit")[:3])
    if bin_width is None:
        contents.notes.append("no pixel size was understood, so lengths are in bins unless `bin_width` is given")
    else:
        contents.geometry["bin_width"] = bin_width
        # A height far from the width is that of the camera, not of the sample.
        if (
            row_height is not None
            and 1 / _MOST_ASPECT <= row_height / bin_width <= _MOST_ASPECT
            and row_height != bin_width
        ):
            contents.geometry["row_height"] = row_height
    contents.geometry["centre"] = "auto"
    # NeXus has pictures as seen from the source, which is also how a camera sees a scintillator in a mirror.
    contents.hand = "left"
    return contents


def read_dataset(path: Path, options: ReadOptions) -> Contents:
    with h5py.File(path, "r") as file:
        nodes = dict(walk(file))
        wanted = options.variable and options.variable.strip("/")
        # A dataset may have several names, and counts once.
        datasets = {node: name for name, node in reversed(nodes.items()) if isinstance(node, h5py.Dataset)}
        shapes = {name: node.shape or () for node, name in reversed(datasets.items())}
        broken = [name for name, node in nodes.items() if node is None]
        if wanted is None:
            named = [name for name in broken if name.rsplit("/", 1)[-1] == "data"]
            has_array = any(len(shape) > 1 for shape in shapes.values())
            wanted = named[0] if named else broken[0] if broken and not has_array else choose_variable(shapes, None)
        elif wanted not in nodes and missing_target(file, wanted) is None:
            choose_variable(shapes, wanted)
        contents = Contents("HDF5 dataset", stored(path, file, wanted))
        return with_named_values(contents, shapes, lambda name: small_values(file[name]))
