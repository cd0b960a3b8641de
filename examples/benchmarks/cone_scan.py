"""The noisy cone scan of a clinical volume that the benchmarks of whole reconstructions share."""

import time
import tracemalloc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import odl
import scipy.ndimage
from odl.applications import tomo

from odl_tvmar import RadonTransform

WATER = 0.04
"""Per mm."""
EXTENT = np.array([160.0, 160.0, 64.0])
DISTANCE = 500.0
"""In mm, from the axis to the source and to the panel."""
VIEWS, PHOTONS = 180, 2e4
T = TypeVar("T")


class ConeScan(NamedTuple):
    truth: np.ndarray
    data: np.ndarray
    geometry: tomo.ConeBeamGeometry

    def operator(self) -> RadonTransform:
        """Return a new one, about which nothing has been measured yet."""
        return RadonTransform(grid(self.truth.shape), self.geometry, "cpu")

    def error(self, image: np.ndarray) -> float:
        """Return the standard deviation over the body, in HU. The table's ends, which few views see, do not count."""
        size = len(self.truth)
        is_seen = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < 0.49 * size
        return float(1000 / WATER * np.std((image - self.truth)[(self.truth > WATER / 2) & is_seen[..., None]]))


def grid(shape: tuple[int, ...]) -> odl.DiscretizedSpace:
    return odl.uniform_discr(-EXTENT / 2, EXTENT / 2, shape, "float32")


def within_a_circle(hounsfield: np.ndarray) -> np.ndarray:
    """Return an image or a volume without the table's ends, which lie in its corners."""
    size = len(hounsfield)
    kept = hounsfield.copy()
    kept[np.hypot(*(np.indices((size, size)) - size / 2)) > 0.48 * size] = -1000
    return kept


def cone_scan(path: str, fineness: float = 1.0, is_round: bool = False) -> ConeScan:
    """Project the volume from a grid twice as fine. ``fineness`` multiplies the voxels and pixels along each side."""
    shape = np.rint(fineness * EXTENT).astype(int)
    hounsfield = np.maximum(np.load(path)["hounsfield"][:, ::-1].T.astype("float32"), -1000)
    if is_round:
        hounsfield = within_a_circle(hounsfield)
    zooms = 2 * shape / hounsfield.shape
    fine = WATER * (1 + scipy.ndimage.zoom(hounsfield, zooms, order=1, grid_mode=True, mode="nearest") / 1000)
    truth = fine.reshape(shape[0], 2, shape[1], 2, shape[2], 2).mean(axis=(1, 3, 5))
    panel = odl.uniform_partition([-168, -72], [168, 72], (round(168 * fineness), round(72 * fineness)))
    geometry = tomo.ConeBeamGeometry(odl.uniform_partition(0, 2 * np.pi, VIEWS), panel, DISTANCE, DISTANCE)
    light = PHOTONS * np.exp(-RadonTransform(grid(fine.shape), geometry, "cpu")(fine).data)
    counts = np.maximum(np.random.default_rng(0).poisson(light), 1)
    return ConeScan(truth, -np.log(counts / PHOTONS).astype("float32"), geometry)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """Return the result and the processor seconds."""
    start = time.process_time()
    return call(), time.process_time() - start


def pair_seconds(radon: RadonTransform) -> float:
    volume = radon.domain.one()
    return float(np.median([timed(lambda: radon.adjoint(radon(volume)))[1] for _ in range(5)]))


def peak_copies(call: Callable[[], object], radon: RadonTransform) -> float:
    """Return the peak memory, the given projections included, over that of the volume plus the projections."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak / 4 + radon.range.size) / (radon.domain.size + radon.range.size)
