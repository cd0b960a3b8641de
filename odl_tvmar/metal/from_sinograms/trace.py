"""Values that only the rays through metal have. They are kept as flat arrays, which in 3-D saves most of the memory."""

from collections.abc import Callable, Sequence

import numpy as np

from ...operators.kernels.filters import bands, smooth_in_place

Widths = Sequence[float]


class Trace:
    """The way between a sinogram and ``sinogram[mask]``."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask
        self._counts = np.count_nonzero(mask.reshape(len(mask), -1), axis=1)
        self._starts = np.concatenate([[0], np.cumsum(self._counts)])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return a sinogram that is zero off the trace."""
        sinogram = np.zeros(self.mask.shape, np.float32)
        sinogram[self.mask] = values
        return sinogram

    def sum_by_view(self, values: np.ndarray) -> np.ndarray:
        return np.array([part.sum(dtype=float) for part in np.split(values, self._starts[1:-1])])

    def by_ray(self, of_views: np.ndarray) -> np.ndarray:
        """Give each ray the value of its view."""
        return np.repeat(of_views.astype(np.float32), self._counts)

    def within_views(self, function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """Apply a function of sinograms that treats each view on its own."""
        result = np.empty(len(values), np.float32)
        for views in bands(self.mask):
            part = Trace(self.mask[views])
            rays = slice(self._starts[views.start], self._starts[views.stop])
            result[rays] = function(part.spread(values[rays]))[part.mask]
        return result

    def smoothed(self, values: np.ndarray, widths: Widths) -> np.ndarray:
        """Average over each ray's neighbours in the trace."""
        total = smooth_in_place(self.spread(values), widths)[self.mask]
        total /= smooth_in_place(self.mask.astype(np.float32), widths)[self.mask]
        return total
