"""Zeiss's ``.txrm`` files, which are OLE2 compound files with a stream for each picture and each parameter."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import olefile

from ...read_options import ReadOptions
from ...scan.calibration.fields import steady_mean
from ...scan.examining.examination import parse_repairs
from ..contents import Contents, StoredArray
from ..errors import check_bytes, check_shape

SUFFIXES = ".txrm", ".xrm", ".txm"
_TYPES = {3: "u1", 4: "<i2", 5: "<u2", 10: "<f4"}
_PICTURES_IN_A_FOLDER = 100
_CONE, _PROJECTIONS = 1, 0
"""Values of ``XrayGeometry`` and ``AcquisitionMode``."""
_STEADY = 0.002
"""The share by which a distance may vary from view to view."""
_BAND_SLICES = 64
"""A picture can only be read whole, so many of its rows are kept."""


def _stream(file: olefile.OleFileIO, name: str, dtype: str, count: int) -> np.ndarray:
    """Return a stream's first values."""
    if not file.exists(name):
        raise ValueError(f"its stream {name} is missing")
    check_bytes(file.get_size(name), 2**31)
    data = file.openstream(name).read()
    if len(data) < count * np.dtype(dtype).itemsize:
        raise ValueError(f"its stream {name} has {len(data)} bytes, too few for {count} values; it may be truncated")
    return np.frombuffer(data, dtype, count)


def _whole(file: olefile.OleFileIO, name: str) -> int:
    return int(_stream(file, name, "<i4", 1)[0])


def _reals(file: olefile.OleFileIO, name: str, count: int) -> np.ndarray:
    values = _stream(file, name, "<f4", count).astype(float)
    if not np.isfinite(values).all():
        raise ValueError(f"its stream {name} holds a value that is not finite")
    return values


def _pixel_type(file: olefile.OleFileIO, name: str) -> str:
    if (code := _whole(file, name)) not in _TYPES:
        raise ValueError(f"its {name} is {code}, which is no known type of pixel")
    return _TYPES[code]


def _picture(file: olefile.OleFileIO, name: str, dtype: str, shape: tuple[int, int]) -> np.ndarray:
    return _stream(file, name, dtype, shape[0] * shape[1]).reshape(shape)


def _picture_name(view: int) -> str:
    return f"ImageData{view // _PICTURES_IN_A_FOLDER + 1}/Image{view + 1}"


@dataclass(frozen=True)
class _Pictures:
    path: Path
    views: int
    shape: tuple[int, int]
    dtype: str
    gains: np.ndarray | None
    """What brings each picture to the flat's exposure."""

    def __call__(self, axis: int, begin: int, end: int) -> np.ndarray:
        views = range(begin, end) if axis == 0 else range(self.views)
        rows = slice(None) if axis == 0 else slice(begin, end)
        with olefile.OleFileIO(self.path) as file:
            values = np.array([_picture(file, _picture_name(n), self.dtype, self.shape)[rows].copy() for n in views])
        return values if self.gains is None else values * self.gains[views, None, None]


def _exposure_gains(file: olefile.OleFileIO, views: int) -> np.ndarray | None:
    if not file.exists("ImageInfo/ExpTimes"):
        return None
    seconds = _reals(file, "ImageInfo/ExpTimes", views)
    names = filter(file.exists, ("MultiReferenceData/ExpTime", "ReferenceData/ExpTime"))
    of_flat = next((_reals(file, name, 1)[0] for name in names), 0.0) or np.median(seconds)
    if min(seconds.min(), of_flat) <= 0 or np.all(seconds == of_flat):
        return None
    return (of_flat / seconds).astype(np.float32)


def _flat(file: olefile.OleFileIO, shape: tuple[int, int]) -> np.ndarray | None:
    """Return the mean of the flats, of which there may be one, several or none."""
    streams = [path for path in file.listdir() if len(path) == 2 and path[1].lower().rstrip("0123456789") == "image"]
    folder = (
        "MultiReferenceData" if any(path[0].lower() == "multireferencedata" for path in streams) else "ReferenceData"
    )
    names = ["/".join(path) for path in streams if path[0].lower() == folder.lower()]
    if not names:
        return None
    dtype = _pixel_type(file, f"{folder}/DataType" if file.exists(f"{folder}/DataType") else "ReferenceData/DataType")
    return steady_mean(lambda index: _picture(file, names[index], dtype, shape), range(len(names)))


def _geometry(file: olefile.OleFileIO, views: int) -> dict[str, object]:
    pixel = float(_reals(file, "ImageInfo/PixelSize", 1)[0]) / 1000
    if pixel <= 0:
        raise ValueError("its PixelSize must be above 0")
    if file.exists("ImageInfo/XrayGeometry") and _whole(file, "ImageInfo/XrayGeometry") != _CONE:
        return {"bin_width": pixel, "centre": "auto"}
    source, detector = (np.abs(_reals(file, f"ImageInfo/{name}", views)) for name in ("StoRADistance", "DtoRADistance"))
    if source.min() <= 0 or max(np.ptp(source), np.ptp(detector)) > _STEADY * source.max():
        raise ValueError("its source and detector must keep one distance from the axis, and that above 0")
    near = float(source.mean())
    far = near + float(detector.mean())
    return {"beam": "cone", "source_origin": near, "source_detector": far, "bin_width": pixel * far / near}


def read_txrm(path: Path, options: ReadOptions) -> Contents:
    if path.suffix.lower() != ".txrm":
        raise ValueError("a Zeiss .xrm file holds one picture and a .txm file a volume; the scan is the .txrm file")
    if not olefile.isOleFile(path):
        raise ValueError("this is not a Zeiss file: it does not start as a compound file does")
    with olefile.OleFileIO(path) as file:
        if file.exists("ImageInfo/AcquisitionMode") and _whole(file, "ImageInfo/AcquisitionMode") != _PROJECTIONS:
            raise ValueError("its pictures are no series of projections")
        shape = _whole(file, "ImageInfo/ImageHeight"), _whole(file, "ImageInfo/ImageWidth")
        views = planned = _whole(file, "ImageInfo/NoOfImages")
        if file.exists("ImageInfo/ImagesTaken"):
            views = min(planned, _whole(file, "ImageInfo/ImagesTaken"))
        if min(views, *shape) < 1:
            raise ValueError(f"it claims {views} pictures of {shape[0]} × {shape[1]}")
        check_shape((views, *shape))
        dtype = _pixel_type(file, "ImageInfo/DataType")
        _picture(file, _picture_name(views - 1), dtype, shape)
        gains = _exposure_gains(file, views)
        array = StoredArray(path, (views, *shape), _Pictures(path, views, shape, dtype, gains), _BAND_SLICES)
        contents = Contents(f"Zeiss scan of {views} pictures", array, "projections", is_layout_fixed=True)
        contents.angles = -_reals(file, "ImageInfo/Angles", views)
        contents.angle_unit = "deg"
        contents.axis = "upright"
        contents.geometry = _geometry(file, views)
        contents.flat = _flat(file, shape)
        contents.is_counts = True
        if gains is not None:
            contents.notes.append("the pictures were scaled to one exposure time")
        if views < planned:
            contents.notes.append(f"only {views} of the {planned} planned pictures were taken")
        names = [f"Alignment/{axis}-Shifts" for axis in "YX"]
        if all(map(file.exists, names)) and "shifts" in parse_repairs(options.mend or "all"):
            contents.shifts = np.column_stack([_reals(file, name, views) for name in names])
            if (most := np.abs(contents.shifts).max()) > max(shape):
                raise ValueError(f"it shifts a picture by {most:.3g} pixels, which is more than its size")
            if most:
                contents.notes.append(f"the file's shifts of up to {most:.2g} pixels were applied")
    return contents
