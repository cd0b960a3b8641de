"""Writing images in the format that the extension names. A new format is a function and a line in `_WRITERS`."""

import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...extras import require
from ..atomic import check_room, check_writable, replacing
from ..errors import blaming
from ..images import FORMAT, Images
from .dicom import write_dicom
from .dicom_folders import is_our_series
from .image_files import write_hdf5, write_npy, write_png, write_tiff, write_zarr
from .ome_zarr import write_ome_zarr
from .volumes import write_metaimage, write_nifti, write_nrrd

_WRITERS: dict[str, Callable[[Path, Images], None]] = {
    ".npy": write_npy,
    ".tif": write_tiff,
    ".tiff": write_tiff,
    ".png": write_png,
    ".h5": write_hdf5,
    ".hdf5": write_hdf5,
    ".zarr": write_zarr,
    ".ome.zarr": write_ome_zarr,
    ".nii": write_nifti,
    ".nii.gz": write_nifti,
    ".nrrd": write_nrrd,
    ".mha": write_metaimage,
    ".dcm": write_dicom,
    "": write_dicom,
}
_ONE_SPACING = write_tiff, write_nifti, write_nrrd, write_metaimage, write_ome_zarr
_PICTURES = write_tiff, write_png, write_ome_zarr
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,5}")


def split_name(path: Path) -> tuple[str, str]:
    """Return the stem and the extension, which may have two parts. A folder such as ``p01_2.5mm`` has none."""
    for suffix in "".join(path.suffixes[-2:]), path.suffix:
        if suffix.lower() in _WRITERS:
            return path.name.removesuffix(suffix), suffix
    if path.is_dir() or not _EXTENSION.fullmatch(path.suffix):
        return path.name, ""
    return path.stem, path.suffix


@contextmanager
def output_path(name: str | Path) -> Iterator[Path]:
    """Yield the output's path. `Path` forgets a last slash, so a folder such as ``out.v2/`` is made to show it."""
    path = Path(name)
    is_made = str(name).endswith(("/", os.sep)) and not path.exists() and split_name(path)[1].lower() not in _WRITERS
    if is_made:
        check_writable(path)
        path.mkdir()
    try:
        yield path
    finally:
        if is_made and not any(path.iterdir()):
            path.rmdir()


def is_dicom_output(path: Path) -> bool:
    return _WRITERS.get(split_name(path)[1].lower()) is write_dicom


def _is_earlier_output(folder: Path) -> bool:
    if folder.suffix.lower() == ".zarr" and (folder / ".zattrs").is_file():
        is_ours = json.loads((folder / ".zattrs").read_bytes()).get("format") == FORMAT
        return is_ours and all(
            path.name in (".zattrs", ".zgroup") or path.name.isdecimal() for path in folder.iterdir()
        )
    if folder.suffix.lower() == ".zarr" and (folder / "zarr.json").is_file():
        is_ours = json.loads((folder / "zarr.json").read_bytes()).get("attributes", {}).get("format") == FORMAT
        return is_ours and {path.name for path in folder.iterdir()} <= {"zarr.json", "c"}
    if folder.suffix.lower() == ".png":
        return all(path.is_file() and path.match("slice_[0-9][0-9][0-9][0-9][0-9].png") for path in folder.iterdir())
    return is_our_series(folder)


def check_output(path: Path, shape: tuple[int, ...] = (1,), inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that could not be written or that would destroy something."""
    suffix = split_name(path)[1].lower()
    count = shape[0]
    check_writable(path, inputs)
    with blaming(path):
        if suffix not in _WRITERS:
            known = ", ".join(filter(None, _WRITERS))
            raise ValueError(
                f"the extension must be one of {known}, or none for a folder of DICOM files, whose name may end in /"
            )
        if suffix == ".dcm" and count > 1:
            raise ValueError(f"a .dcm file holds one slice, but there are {count}; name a folder, without an extension")
        if suffix.endswith(".zarr"):
            require("zarr", "zarr", "Zarr output")
        is_folder = suffix in ("", ".zarr", ".ome.zarr") or (suffix == ".png" and count > 1)
        if path.exists() and path.is_dir() != is_folder:
            raise ValueError(f"this is a {'folder' if path.is_dir() else 'file'}, which the output cannot replace")
        if path.is_dir() and not _is_earlier_output(path):
            raise ValueError("the folder holds other files, which would be lost; choose a new or empty one")
    check_room(path, 4 * math.prod(shape))


def write_images(path: Path, images: Images, scratch: Path | None = None) -> None:
    suffix = split_name(path)[1].lower()
    if _WRITERS.get(suffix) in _ONE_SPACING and not images.is_evenly_spaced:
        images = images.evenly_spaced()
        done = f"they were resampled to {len(images.stack)} slices, {images.slice_spacing:g} {images.unit} apart"
        if images.missing:
            done += f", of which {len(images.missing)} have no slice near them and are left empty"
        warnings.warn(f"the slices are unevenly spaced, but {suffix} holds one spacing; {done}", stacklevel=2)
    check_output(path, images.stack.shape)
    with replacing(path, scratch, suffix) as draft:
        _WRITERS[suffix](draft, images.as_pictures() if _WRITERS[suffix] in _PICTURES else images)
