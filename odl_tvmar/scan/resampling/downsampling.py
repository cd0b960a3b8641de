"""Fewer views and bins, for any trajectory."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.sparse import block_diag, csr_array

from ...geometry.circle import ScanGeometry
from ...geometry.completeness import middle_of_field
from ...geometry.conversion import lengths, unit
from ...geometry.coverage import are_missing_arcs
from ...geometry.vectors import VectorGeometry
from ...options import positive
from ..gaps import fill_gaps
from ..scan import Scan
from ..stack import Stack, map_slices

_LOBES = 3
_JUMP = 4
"""The scanner has jumped if a shadow moves so many times as far as usual between two views."""
_LEAST_JUMP = 2.0
"""In pixels. A shadow whose move usually changes by more from view to view is shaking."""
_FURTHEST_MOVE, _FURTHEST_TURN = 4.0, np.radians(20)
"""In pixels and radians: views that usually lie further from the next are no neighbours."""
_CLOSING = 1.5
"""The first view follows the last if the step between them is at most so many times the longest other."""


def _low_pass(count: int, factor: float, periodic: bool = False) -> tuple[np.ndarray, csr_array]:
    """Return the places of fewer samples, and the Lanczos filter that takes the old ones to them."""
    fewer = round(count / factor)
    if factor < 1 or fewer < 1:
        raise ValueError(f"{count} samples cannot be reduced by a factor of {factor:g}")
    factor = count / fewer
    places = (np.arange(fewer) + 0.5) * factor - 0.5
    reach = int(_LOBES * factor + 1)
    taps = np.rint(places).astype(int)[:, None] + np.arange(-reach, reach + 1)
    distances = (taps - places[:, None]) / factor
    weights = np.sinc(distances) * np.sinc(distances / _LOBES) * (np.abs(distances) < _LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    taps = taps % count if periodic else np.clip(taps, 0, count - 1)
    entries = weights.ravel(), (np.repeat(np.arange(fewer), taps.shape[1]), taps.ravel())
    return places, csr_array(entries, shape=(fewer, count))


def _filtered(over_views: csr_array, over_bins: csr_array, sinogram: np.ndarray) -> np.ndarray:
    gaps = np.isnan(sinogram)
    values, missing = (over_views @ array @ over_bins.T for array in (fill_gaps(sinogram, gaps), gaps.astype(float)))
    return np.where(missing > 0.5, np.nan, values)


class _FilteredPictures:
    """As `_filtered`, for a scan that is read a view at a time. Read in order, each old view is read once."""

    def __init__(self, pictures: Stack, over_views: csr_array, over_bins: csr_array) -> None:
        self._arguments = pictures, over_views, over_bins
        self._picture = lru_cache(int(np.diff(over_views.indptr).max()))(pictures.__getitem__)

    def __reduce__(self) -> tuple[Any, ...]:
        return _FilteredPictures, self._arguments

    def __call__(self, view: int) -> np.ndarray:
        _, over_views, over_bins = self._arguments
        taps = over_views[[view]]
        total = known = 0
        for old, weight in zip(taps.indices.tolist(), taps.data, strict=True):
            picture = self._picture(old)
            total = total + np.float32(weight) * np.nan_to_num(picture)
            known = known + np.float32(weight) * np.isfinite(picture)
        known = over_bins @ known
        return np.where(known > 0.5, (over_bins @ total) / np.maximum(known, 0.5), np.nan)


def _over_views(vectors: VectorGeometry, factor: float) -> tuple[np.ndarray, csr_array]:
    """As `_low_pass`, along the views. It reaches across no gap, and no jump as from one circle to the next."""
    if factor == 1 or len(vectors) < 3:
        return _low_pass(len(vectors), factor)
    headings = unit(vectors.headings)
    turns = np.arccos(np.clip(np.vecdot(np.roll(headings, -1, axis=0), headings), -1, 1))
    shadows = vectors.locate(middle_of_field(vectors)[None])[:-1, :, 0]
    moves = lengths(np.diff(shadows).T)
    shaking = np.median(lengths(np.diff(shadows, 2).T))
    if np.median(moves) > _FURTHEST_MOVE or np.median(turns) > _FURTHEST_TURN or shaking > _LEAST_JUMP:
        raise ValueError("each view lies too far from the next to be averaged with it; leave `view_step` out")
    is_jump = moves > max(_JUMP * np.median(moves), _LEAST_JUMP)
    starts = [0, *np.flatnonzero(is_jump | are_missing_arcs(turns[:-1])) + 1]
    if len(starts) == 1:
        travels = lengths(np.diff(vectors.centres, axis=0, append=vectors.centres[:1]))
        is_loop = all(steps[-1] <= _CLOSING * steps[:-1].max() for steps in (turns, travels))
        return _low_pass(len(vectors), factor, is_loop)
    runs = [_low_pass(count, min(factor, count)) for count in np.diff([*starts, len(vectors)]).tolist()]
    places = np.concatenate([start + own for start, (own, _) in zip(starts, runs, strict=True)])
    return places, csr_array(block_diag([weights for _, weights in runs]))


def downsample(scan: Scan, views: float = 1, bins: float = 1) -> Scan:
    """Reduce the number of views and bins by these factors, removing first what the fewer samples cannot hold.

    The result has its views along their path, and its columns across the axis of rotation.
    """
    scan = scan._in_order()
    old = scan.geometry if isinstance(scan.geometry, VectorGeometry) else scan.rays
    count, columns, *rows = old.shape
    places, over_views = _over_views(scan.vectors, positive("views", views))
    _, over_bins = _low_pass(columns, positive("bins", bins))
    fewer = over_bins.shape[0]
    geometry: ScanGeometry | VectorGeometry
    if isinstance(old, ScanGeometry):
        geometry = replace(old.with_bins(fewer), angles=np.interp(places, np.arange(count), old.angles))
    else:
        geometry = old._mixed(over_views)._with_columns(fewer)
    if rows:
        data = Stack(geometry.shape, _FilteredPictures(scan.data, over_views, over_bins))
    else:
        data = map_slices(scan.data, partial(_filtered, over_views, over_bins), geometry.shape)
    return scan.changed(data, geometry, f"down-sampled from {count} views of {columns} bins")
