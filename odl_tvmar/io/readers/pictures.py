"""TIFF, PNG and JPEG files and stacks."""

import math
import struct
from functools import partial
from pathlib import Path
from typing import NamedTuple

import imageio.v3
import numpy as np
import tifffile
from PIL import Image

from ...read_options import ReadOptions
from ...scan.calibration.fields import steady_mean
from ..contents import Contents, StoredArray, check_numeric
from ..errors import blaming, check_readable, check_shape

JPEG = ".jpg", ".jpeg"
SUFFIXES = ".tif", ".tiff", ".png", *JPEG


class Picture(NamedTuple):
    path: Path
    page: int
    shape: tuple[int, ...]
    dtype: str = ""
    offset: int | None = None
    """Where the rows start, if they are stored plainly and so can be read without the rest."""

    def rows(self, begin: int, end: int) -> np.ndarray:
        with blaming(self.path):
            if self.offset is not None:
                offset = self.offset + begin * self.shape[1] * np.dtype(self.dtype).itemsize
                return np.fromfile(self.path, self.dtype, (end - begin) * self.shape[1], offset=offset).reshape(
                    end - begin, -1
                )
            if self.path.suffix.lower() not in (".png", *JPEG):
                return tifffile.imread(self.path, key=self.page)[begin:end].copy()
            return _grey(imageio.v3.imread(self.path, plugin="pillow"))[begin:end].copy()


def _grey(picture: np.ndarray) -> np.ndarray:
    if picture.ndim == 3 and picture.shape[2] >= 3 and np.ptp(picture[..., :3], axis=2).any():
        raise ValueError("the picture is in colour; a sinogram must be grey")
    return picture[..., 0] if picture.ndim == 3 else picture


def pictures_in(path: Path) -> list[Picture]:
    with blaming(path):
        check_readable(path)
        if path.suffix.lower() == ".png":
            with path.open("rb") as file:
                header = file.read(24)
            if len(header) < 24 or not header.startswith(b"\x89PNG"):
                raise ValueError("this is not a PNG file")
            return [Picture(path, 0, struct.unpack(">II", header[16:])[::-1])]
        if path.suffix.lower() in JPEG:
            with Image.open(path, formats=["JPEG"]) as picture:
                return [Picture(path, 0, picture.size[::-1])]
        pictures = []
        size = path.stat().st_size
        with tifffile.TiffFile(path) as tiff:
            for number, page in enumerate(tiff.pages):
                assert isinstance(page, tifffile.TiffPage) and page.dtype is not None
                if len(page.shape) != 2:
                    raise ValueError(f"page {number} has shape {page.shape}; a sinogram must be grey")
                check_numeric(page.dtype)
                check_shape(page.shape)
                if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
                    raise ValueError("the file is truncated")
                offset = page.dataoffsets[0] if page.is_final else None
                pictures.append(Picture(path, number, page.shape, tiff.byteorder + page.dtype.char, offset))
            # ImageJ's large stacks have one header, followed by all the pictures.
            count = (tiff.imagej_metadata or {}).get("images", len(pictures))
        if len(pictures) == 1 and (first := pictures[0]).offset is not None:
            step = math.prod(first.shape) * np.dtype(first.dtype).itemsize
            if first.offset + count * step > size:
                raise ValueError("the file is truncated")
            return [first._replace(offset=first.offset + n * step) for n in range(count)]
        if not pictures or len(pictures) < count:
            raise ValueError("the file is truncated")
        return pictures


def _fetch(pictures: list[Picture], axis: int, begin: int, end: int) -> np.ndarray:
    if axis == 0:
        return np.stack([picture.rows(0, picture.shape[0]) for picture in pictures[begin:end]])
    return np.stack([picture.rows(begin, end) for picture in pictures])


def _mean(pictures: list[Picture]) -> np.ndarray | None:
    if not pictures:
        return None
    return steady_mean(lambda number: pictures[number].rows(0, pictures[number].shape[0]), range(len(pictures)))


def as_contents(path: Path, pictures: list[Picture], flats: list[Picture], darks: list[Picture]) -> Contents:
    shape = pictures[0].shape
    check_shape(shape)
    if odd := next((picture for picture in [*pictures, *flats, *darks] if picture.shape != shape), None):
        raise ValueError(f"{odd.path.name} has shape {odd.shape}, but {pictures[0].path.name} has {shape}")
    if len(pictures) == 1:
        contents = Contents("picture", pictures[0].rows(0, shape[0]))
    else:
        array = StoredArray(path, (len(pictures), *shape), partial(_fetch, pictures))
        contents = Contents(f"{len(pictures)} pictures", array, "projections")
    contents.flat = _mean(flats)
    contents.dark = _mean(darks)
    return contents


def read_picture_file(path: Path, options: ReadOptions) -> Contents:
    return as_contents(path, pictures_in(path), [], [])
