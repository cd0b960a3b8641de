"""What a format's reader found, before options and defaults are applied."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..geometry.vectors import Hand
from .errors import blaming, check_shape

_BAND_SLICES = 8
_BAND_BYTES = 2**27
_CONE_NAMES = {"sid": "source_origin", "sdd": "source_detector", "du": "bin_width", "dv": "row_height"}


class StoredArray:
    """A 3-D array in a file. ``fetch(axis, begin, end)`` opens the file and returns that range along axis 0 or 1.

    Slices across axis 1 touch every projection, so they are fetched in bands, of which the last is kept.
    """

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        fetch: Callable[[int, int, int], np.ndarray],
        band_slices: int = _BAND_SLICES,
    ) -> None:
        check_shape(shape)
        self.path = path
        self.shape = tuple(shape)
        self.fetch = fetch
        self.band_slices = band_slices
        self._lock = threading.Lock()
        self._band = (-1, np.empty(0))

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.path, self.shape, self.fetch, self.band_slices)

    def take(self, axis: int, index: int) -> np.ndarray:
        count = int(np.clip(_BAND_BYTES // (4 * self.shape[0] * self.shape[2]), 1, self.band_slices))
        with blaming(self.path):
            if axis == 0:
                return self.fetch(0, index, index + 1)[0]
            begin = index // count * count
            with self._lock:
                if self._band[0] != begin:
                    try:
                        self._band = begin, self.fetch(1, begin, min(begin + count, self.shape[1]))
                    except (OSError, ValueError):
                        # The damage may be in a neighbouring slice.
                        return self.fetch(1, index, index + 1)[:, 0]
                return self._band[1][:, index - begin]


def cut(array: Any, axis: int, begin: int, end: int) -> np.ndarray:
    """Return a range along axis 0 or 1 of anything that can be sliced like an array."""
    return np.array(array[begin:end] if axis == 0 else array[:, begin:end])


def check_numeric(dtype: DTypeLike) -> None:
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"the values are of type {dtype}, not real numbers")


@dataclass
class Contents:
    """An array and whatever else its file says."""

    format: str
    array: np.ndarray | StoredArray
    layout: str = "sinograms"
    """The format's usual meaning of a 3-D array."""
    is_layout_fixed: bool = False
    angles: np.ndarray | Path | None = None
    """The angles, or a file that lists them."""
    angle_unit: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    """Values for the options of the same names."""
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    shifts: np.ndarray | None = None
    """By how many rows and columns each picture must be moved."""
    is_flipped: bool = False
    """Whether the detector stores its bins in reverse."""
    is_counts: bool = False
    """Whether the format always holds counts."""
    axis: str | None = None
    """How a cone beam's rotation axis lies in the pictures."""
    hand: Hand = "right"
    """Of the stored bins, the beam and the stored rows."""
    is_hand_known: bool = False
    size: int | None = None
    pixel_size: float | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if isinstance(self.array, np.ndarray):
            check_shape(self.array.shape)
            check_numeric(self.array.dtype)


def choose_variable(shapes: dict[str, tuple[int, ...]], wanted: str | None) -> str:
    """Return the name of the array that holds the scan."""
    arrays = [name for name, shape in shapes.items() if len(shape) in (2, 3) and sorted(shape)[-2] > 1]
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f"there is no array {wanted!r}; the file has {', '.join(map(repr, arrays)) or 'none'}")
        return wanted
    named = [name for name in arrays if name.rsplit("/", 1)[-1].lower() in ("sinogram", "sino", "projections", "data")]
    if len(named or arrays) != 1:
        found = ", ".join(map(repr, arrays[:12]))
        raise ValueError(
            f"choose one of the arrays {found} with `variable`" if arrays else "the file holds no 2-D or 3-D array"
        )
    return (named or arrays)[0]


def with_named_values(contents: Contents, names: Any, load: Callable[[str], Any]) -> Contents:
    """Add the angles and the pixel size of a file of named arrays, if it has them."""
    for name in "angles", "theta":
        if name in names:
            contents.angles = np.ravel(load(name))
    if "pixel_size" in names and np.size(pixel_size := load("pixel_size")) == 1:
        contents.pixel_size = contents.geometry["bin_width"] = float(np.ravel(pixel_size)[0])
    if "bin_width" in names and np.size(bin_width := load("bin_width")) == 1:
        contents.geometry["bin_width"] = float(np.ravel(bin_width)[0])
    if len(contents.array.shape) == 3 and all(name in names and np.size(load(name)) == 1 for name in _CONE_NAMES):
        numbers = {option: float(np.ravel(load(name))[0]) for name, option in _CONE_NAMES.items()}
        contents.geometry |= {"beam": "cone", **numbers}
    return contents
