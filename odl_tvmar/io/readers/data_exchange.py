"""The Data Exchange layout of HDF5, as the Advanced Photon Source and TomoPy write it."""

from pathlib import Path

import h5py
import numpy as np

from ...read_options import ReadOptions
from ...scan.calibration.fields import steady_mean
from ..contents import Contents
from .hdf5 import describe, frames_at, mean_frame, millimetres, number, optional, small_values, stored, text_attribute


def _pitch(file: h5py.File, axis: str) -> float | None:
    """Return the pixel's size at the sample. The camera's own is larger by the optics' magnification."""
    if not isinstance(instrument := file.get("measurement/instrument"), h5py.Group):
        return None
    at_sample = millimetres(instrument.get(f"detector/actual_pixel_size_{axis}"))
    at_sample = at_sample or millimetres(instrument.get("detection_system/objective/resolution"), "um")
    camera = millimetres(instrument.get(f"detector/pixel_size_{axis}")) or millimetres(
        instrument.get("detector/pixel_size")
    )
    magnification = number(instrument.get("detection_system/objective/magnification"))
    binning = number(instrument.get(f"detector/binning_{axis}")) or 1
    return at_sample or (camera * binning / magnification if camera and magnification else None)


def _mean_field(file: h5py.File, name: str, dimensions: int, is_by_slice: bool) -> np.ndarray | None:
    if (dataset := optional(file, name)) is None or dataset.size == 0:
        return None
    if dataset.ndim < dimensions:
        return small_values(dataset)
    frames = frames_at(file, name)
    if is_by_slice and frames.ndim == 3:
        return np.stack([steady_mean(row.__getitem__, range(len(row))) for row in frames])
    return mean_frame(frames, range(len(frames)))


def read_data_exchange(path: Path, options: ReadOptions) -> Contents | None:
    """Return ``None`` if this HDF5 file has another layout."""
    with h5py.File(path, "r") as file:
        if options.variable is not None or not isinstance(file.get("exchange"), h5py.Group):
            return None
        array = stored(path, file, "exchange/data")
        is_by_slice = text_attribute(file["exchange/data"], "axes").startswith("y:theta")
        contents = Contents("Data Exchange", array, "sinograms" if is_by_slice else "projections", is_layout_fixed=True)
        contents.flat, contents.dark = (
            _mean_field(file, f"exchange/data_{name}", len(array.shape), is_by_slice) for name in ("white", "dark")
        )
        if (angles := optional(file, "exchange/theta")) is None:
            # The format's rule for a file without angles.
            contents.geometry.update(usual_arc=180.0, endpoint=True)
        return describe(contents, angles, _pitch(file, "x"), _pitch(file, "y"))
