"""Pictures that have to be moved back by a few pixels each."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from ..scan.calibration.fields import beam_and_dark
from .contents import Contents, StoredArray


def moved(arrays: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    pairs = zip(arrays, shifts, strict=True)
    return np.array([scipy.ndimage.shift(array, shift, np.float32, order=1, mode="nearest") for array, shift in pairs])


@dataclass(frozen=True, eq=False)
class _Shifted:
    """Fetches ``(picture − dark) / (flat − dark)``, moved by ``[view, (rows, columns)]``."""

    source: StoredArray
    shifts: np.ndarray
    dark: np.ndarray
    beam: np.ndarray

    def __call__(self, axis: int, begin: int, end: int) -> np.ndarray:
        if axis == 0:
            return moved((self.source.fetch(0, begin, end) - self.dark) / self.beam, self.shifts[begin:end])
        spare = int(np.abs(self.shifts[:, 0]).max()) + 2
        rows = slice(max(begin - spare, 0), min(end + spare, self.source.shape[1]))
        band = (self.source.fetch(1, rows.start, rows.stop) - self.dark[rows]) / self.beam[rows]
        return moved(band, self.shifts)[:, begin - rows.start : end - rows.start]


def undo_shifts(contents: Contents) -> None:
    """Apply the contents' shifts. Flats and darks belong to the detector's pixels, so they are applied first."""
    array = contents.array
    if contents.shifts is None or not contents.shifts.any() or not isinstance(array, StoredArray):
        return
    beam, dark = beam_and_dark(contents.flat, None if contents.flat is None else contents.dark, array.shape[1:])
    if contents.flat is not None:
        contents.flat = np.array(1.0)
        contents.dark = None
    contents.array = StoredArray(
        array.path, array.shape, _Shifted(array, contents.shifts, dark, beam), array.band_slices
    )
