"""A cone beam's pictures as they are stored, made ready for reading by rows: turned, flipped and binned."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import block_means
from ..read_options import ReadOptions
from .contents import Contents, StoredArray, cut

_SAMPLED_VIEWS = 24
_STRIPS = 32
_STEADIER = 0.7
"""Sums across the axis vary at most this share as much from view to view as sums along it."""


@dataclass(frozen=True, eq=False)
class Reframing:
    is_horizontal: bool
    is_flipped: bool
    binning: int

    def __call__(self, pictures: np.ndarray) -> np.ndarray:
        """Take and return ``[..., row, bin]``. Rows and bins that do not fill a block are dropped."""
        pictures = pictures.swapaxes(-1, -2) if self.is_horizontal else pictures
        if self.binning > 1:
            pictures = block_means(pictures, [1] * (pictures.ndim - 2) + [self.binning] * 2).astype(np.float32)
        return pictures[..., ::-1, :] if self.is_flipped else pictures


@dataclass(frozen=True, eq=False)
class _Panels:
    source: np.ndarray | StoredArray
    view_axis: int
    reframe: Reframing

    def _fetch(self, axis: int, begin: int, end: int) -> np.ndarray:
        is_stored = isinstance(self.source, StoredArray)
        part = self.source.fetch(axis, begin, end) if is_stored else cut(self.source, axis, begin, end)  # type: ignore[union-attr]
        return part.swapaxes(0, self.view_axis)

    def picture(self, view: int) -> np.ndarray:
        return self._fetch(self.view_axis, view, view + 1)[0]

    def __call__(self, axis: int, begin: int, end: int) -> np.ndarray:
        views, k = self.source.shape[self.view_axis], self.reframe.binning
        if axis == 0:
            return np.stack([self.reframe(self.picture(view)) for view in range(begin, end)])
        if self.reframe.is_horizontal:
            return np.stack([self.reframe(self.picture(view))[begin:end].copy() for view in range(views)])
        rows = self.source.shape[1 - self.view_axis] // k
        begin, end = (rows - end, rows - begin) if self.reframe.is_flipped else (begin, end)
        # A few rows at a time, since binning may shrink them a lot.
        starts = range(begin, end, step := max((end - begin) // k**2, 1))
        parts = [self.reframe(self._fetch(1 - self.view_axis, n * k, min(n + step, end) * k)) for n in starts]
        return np.hstack(parts[::-1] if self.reframe.is_flipped else parts)


def _is_horizontal(pictures: np.ndarray) -> bool:
    """Whatever turns stays in its row. So sums along rows are steady, while sums along the axis swing."""
    values = np.nan_to_num(pictures.astype(float), posinf=0, neginf=0)
    values = (
        np.log(np.maximum(values, 1e-3 * values.max())) if np.percentile(values, 1) > 0.02 * values.max() else values
    )
    swings = []
    for sums in values.mean(axis=2), values.mean(axis=1):
        strips = np.array([strip.mean(axis=1) for strip in np.array_split(sums, min(_STRIPS, sums.shape[1]), axis=1)])
        swings.append(float(np.std(strips - strips.mean(axis=0), axis=1).mean()))
    if min(swings) > _STEADIER * max(swings):
        warnings.warn("the pictures do not show how the axis lies; upright is assumed, so check `axis`", stacklevel=2)
    return swings[1] < _STEADIER * swings[0]


def sampled_pictures(array: StoredArray) -> np.ndarray:
    views = np.unique(np.linspace(0, array.shape[0] - 1, _SAMPLED_VIEWS).astype(int))
    return np.stack([array.take(0, view) for view in views])


def as_panels(path: Path, contents: Contents, options: ReadOptions, views: int | None) -> int:
    """Make the contents upright pictures, with flats and darks to match. Return their rows before binning."""
    source = contents.array
    layout = options.layout or (contents.layout if contents.is_layout_fixed else None)
    if len(source.shape) != 3:
        raise ValueError("a cone beam needs a stack of pictures; for one sinogram, set `beam` to 'flat'")
    if layout is None:
        layout = "sinograms" if source.shape[0] != views == source.shape[1] else "projections"
    view_axis = int(layout == "sinograms")
    axis = options.axis or contents.axis
    plain = _Panels(source, view_axis, Reframing(False, False, 1))
    if axis is None:
        count = source.shape[view_axis]
        step = max(source.shape[1 - view_axis], source.shape[2]) // 512 + 1
        chosen = np.unique(np.linspace(0, count - 1, _SAMPLED_VIEWS).astype(int))
        is_horizontal = _is_horizontal(np.stack([plain.picture(view)[::step, ::step] for view in chosen]))
        axis = "horizontal" if is_horizontal else "upright"
        if is_horizontal:
            contents.notes.append("the rotation axis lies horizontally in the pictures; `axis` overrides this")
    reframe = Reframing(axis == "horizontal", options.flip_rows, options.binning)
    shape = reframe(first := plain.picture(0)).shape
    if min(shape) < 2:
        raise ValueError(f"with `binning` {options.binning}, pictures of shape {first.shape} have under 2 rows or bins")
    fetch = _Panels(source, view_axis, reframe)
    contents.array = StoredArray(path, (source.shape[view_axis], *shape), fetch, band_slices=shape[0])
    contents.layout, contents.is_layout_fixed = "projections", True
    for name in "flat", "dark":
        if np.ndim(field := getattr(contents, name)) > 0:
            if field.shape != first.shape:
                raise ValueError(f"the {name}s have shape {field.shape}, but the pictures have {first.shape}")
            setattr(contents, name, reframe(field))
    return first.shape[reframe.is_horizontal]
