"""A 3-D scan as one volume, or as overlapping slabs where that would not fit into memory."""

import math
import time
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy.ndimage

from ..arrays import to_numpy
from ..geometry.coverage import unseen_parts
from ..geometry.orbit import upright_orbit
from ..geometry.unmeasured import MOST_GUESSED
from ..io.errors import in_words
from ..io.images import Images
from ..limits import usable_memory
from ..operators import as_projector
from ..options import positive
from ..reconstruction import Result
from ..reconstruction.field import checked_margin, needed_margin
from ..reconstruction.inputs import Rays
from ..reconstruction.misfit import cast_doubt
from ..reconstruction.noise import NoiseModel, fit_photon_noise, weights_by
from ..scan import Scan
from ..scan.gaps import fill_gaps
from ..scan.samples import along_z
from ..scan.shadow import covered_ends
from ..scan.stack import Stack
from ..solvers.loop import Callback
from .costs import cost_of
from .jobs import Job, Pieces, Recipe, shared_by_metal, storable
from .scan_job import geometry_settings, plain_image, scan_images

_OVERLAP = 12
"""In slices, at each end of a slab. The outer half is dropped, and the inner half fades into the neighbour."""
_FOR_EACH_RAY = {"trace", "bound", "weights"}
_FREE_SHARE = 0.7
_BORDER = 2
"""In cells."""
_TIMED_VOXELS = 2**21
_TIMED_VIEWS = 24


def _slices_first(volume: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(volume, 2, 0))


def _clear_unseen(result: Result, cells: np.ndarray) -> None:
    """Set the `unseen_parts` to zero, and warn if the object seems to reach into them."""
    if not cells.any():
        return
    size = result.image.shape[1]
    cell_of_pixel = ((np.arange(size) + 0.5) * len(cells) / size).astype(int)
    # An object that goes on into them may come out as cut off, with nothing in them.
    bordering = scipy.ndimage.binary_dilation(cells, iterations=_BORDER)
    pixels = np.ix_(cell_of_pixel, cell_of_pixel)
    total = made_up = 0.0
    for index, image in enumerate(result.image):
        total += float(np.square(image).sum())
        made_up += float(np.square(image[bordering[..., index][pixels]]).sum())
        image[cells[..., index][pixels]] = 0
    if count := cells.all(axis=(0, 1)).sum():
        cast_doubt(result, f", as no view sees {count} of its slices, which are left at zero", stacklevel=3)
    elif made_up > MOST_GUESSED * total:
        reason = f", as the object reaches into the {cells.mean():.0%} of the volume that no view sees"
        cast_doubt(result, f"{reason}, which is left at zero", stacklevel=3)


class ConeJob(Job):
    piece_name, is_one_at_a_time = "slab", True

    def __init__(self, scan: Scan, recipe: Recipe) -> None:
        self._given = scan
        self.scan = scan = scan._in_order()
        self.recipe = recipe
        self.shared = {} if scan.water is None or not recipe.mar or "water" in recipe.options else {"water": scan.water}
        self._kind = "fbp" if recipe.is_fbp else "mar" if recipe.mar else "tv"
        self._grid = scan.grid(recipe.size, recipe.pixel_size)
        self._heights = scan.heights(self._grid[1])
        self.shape = (len(self._heights), self._grid[0], self._grid[0])
        self._overlap = 0 if recipe.is_fbp else _OVERLAP
        self._fade = self._overlap // 2
        self._orbit = upright_orbit(scan.vectors)
        self._unseen = unseen_parts(scan.vectors, scan._space(*self._grid))
        self._margin = 0 if recipe.is_fbp else self._needed_margin()
        self._cost = cost_of(recipe, scan.vectors, self._grid[0])
        self._is_continued = recipe.is_fbp and self._is_truncated()
        self.fit_into(usable_memory())

    def _is_truncated(self) -> bool:
        values = self.scan.sample()[2]
        return any(any(covered_ends(row)) for row in np.moveaxis(fill_gaps(values), 2, 0))

    def _needed_margin(self) -> int:
        """All slabs are widened alike."""
        if (extend := self.recipe.keywords["extend"]) is not True:
            return checked_margin(extend, self._grid[0])
        views, _, values = self.scan.sample()
        radon = as_projector(self.scan.operator(*self._grid, impl="cpu").for_views(views))
        return needed_margin(radon, radon.arranged(fill_gaps(values)))

    @property
    def _has_slabs(self) -> bool:
        """Whether a part of the volume can be solved from its own rays."""
        return self.recipe.is_fbp or self._orbit is not None

    def _cut_into(self, count: int) -> None:
        self._cuts = [self.shape[0] * n // count for n in range(count + 1)]
        self.bytes_needed = max(4 * float(np.dot(self._cost.copies, self._sizes(index))) for index in range(count))

    def fit_into(self, memory: int) -> None:
        """Take the fewest slabs that fit."""
        limit = _FREE_SHARE * memory if self.recipe.memory is None else 1e9 * positive("memory", self.recipe.memory)
        self._limit = limit
        most = max(self.shape[0] // _OVERLAP, 1) if self._has_slabs else 1
        count = 1
        self._cut_into(count)
        while self.bytes_needed > limit and count < most:
            # Trying every count would take long for a long helix.
            count = min(count + 1 + count // 8, most)
            self._cut_into(count)
        if self.bytes_needed > limit:
            what = (
                "even the thinnest slabs need" if self._has_slabs else "this scan cannot be cut into slabs, and needs"
            )
            raise ValueError(
                f"{what} {in_words(self.bytes_needed)}, but {in_words(limit)} may be used; "
                "raise `memory`, or use `binning`, `view_step` or a smaller `size`"
            )
        if count > 1 and (arrays := sorted(self.recipe.options.keys() & {"metal", "trace", "start", "tv_weights"})):
            raise ValueError(f"`{arrays[0]}` cannot be shared out between slabs; raise `memory`")

    def take_up(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """Keep an earlier run's slabs where they fit, since the memory that is left differs from run to run."""
        count = self.count
        if 0 < earlier.get("slabs", 0) <= self.shape[0]:
            self._cut_into(earlier["slabs"])
            if self.bytes_needed > self._limit:
                self._cut_into(count)
        return earlier

    @property
    def count(self) -> int:
        return len(self._cuts) - 1

    def _slices(self, index: int, beyond: int) -> range:
        return range(max(self._cuts[index] - beyond, 0), min(self._cuts[index + 1] + beyond, self.shape[0]))

    def _part(self, index: int) -> Scan:
        heights = self._heights[self._slices(index, self._overlap)]
        half = self._grid[1] / 2
        return self.scan._slab(heights[0] - half, heights[-1] + half)

    def _sizes(self, index: int) -> tuple[float, float]:
        """Return how many voxels a slab is solved on, if the object fills it, and how many rays it has."""
        vectors = self._part(index).vectors
        heights = self._heights[self._slices(index, self._overlap)]
        size, pixel_size = self._grid
        wider = 1 + 2 * self._margin / size
        slices = len(heights)
        if not self.recipe.is_fbp and self._orbit is not None:
            some = vectors[:: len(vectors) // 256 + 1]
            low, high = replace(self._orbit, vectors=some).row_heights(size * pixel_size / 2)
            is_touching = (high >= heights[0]) & (low <= heights[-1])
            reach = high.max(where=is_touching, initial=heights[-1]) - low.min(where=is_touching, initial=heights[0])
            slices = max(slices, math.ceil(reach / pixel_size))
        more_bins = 2 if self._is_continued else wider
        return slices * (wider * size) ** 2, more_bins * math.prod(vectors.shape)

    def expected_seconds(self) -> float:
        """Time some views of the middle slab on a column and on a block of its voxels, and scale that up."""
        middle = self.count // 2
        whole = self._part(middle).operator(*self._grid, impl=self.recipe.impl)
        views = whole.range.shape[0]
        radon = whole.for_views(np.linspace(0, views - 1, _TIMED_VIEWS).astype(int))
        size, _, slices = radon.domain.shape
        side = min(size, math.isqrt(_TIMED_VOXELS // slices) + 2)
        seconds = {}
        for width in 1, 1, side, side:
            cut = (size - width) // 2, (size - width + 1) // 2
            block = radon.on_grid(-np.array([cut, cut, (0, 0)]))
            start = time.perf_counter()
            block.adjoint(block(block.domain.one()))
            seconds[width] = time.perf_counter() - start
        per_voxel = max(seconds[side] - seconds[1], 0) / (side * side * slices)
        pair = (seconds[1] + per_voxel * self._sizes(middle)[0]) * views / _TIMED_VIEWS
        return self.count * pair * self._cost.pairs

    def piece_shape(self, index: int) -> tuple[int, ...]:
        return len(self._slices(index, self._fade)), *self.shape[1:]

    def assemble(self, pieces: Pieces) -> Stack:
        return Stack(self.shape, partial(self._blended, lru_cache(2 if self._fade else 1)(pieces)))

    def _blended(self, pieces: Pieces, index: int) -> np.ndarray:
        parts = {n: own for n in range(self.count) if index in (own := self._slices(n, self._fade))}
        images = [pieces(n)[index - own.start] for n, own in parts.items()]
        if len(images) == 1:
            return images[0].copy()  # A view would keep its whole slab in memory.
        share = (index - parts[max(parts)].start + 0.5) / (2 * self._fade)
        return (1 - share) * images[0] + share * images[1]

    def settings(self) -> dict[str, Any]:
        grid = {"size": self._grid[0], "pixel_size": self._grid[1], "slices": self.shape[0], "slabs": self.count}
        geometry = geometry_settings(self._given)
        if self.scan.cone is None:
            geometry["span"] = self._heights[[0, -1]].tolist()
        command = {
            "command": "mar" if self.recipe.mar else "reconstruct",
            "method": self.recipe.options.get("method", "tv"),
        }
        return storable({**command, **grid, **geometry, **self.recipe.keywords})

    def read(self, index: int) -> np.ndarray:
        return self._all_rays if self.count == 1 else self._part(index).projections()

    @cached_property
    def _all_rays(self) -> np.ndarray:
        """They are kept for the figure, which adds nothing to the peak of memory."""
        return self._part(0).projections()

    def prepare(self) -> list[int]:
        """Take the noise from rows all over the panel, and λ and the scale of water from the fullest slab."""
        if self.count == 1 or self.recipe.is_fbp:
            return []
        options = self.recipe.keywords
        views, rows, values = self.scan.sample()
        sample = fill_gaps(values)
        if self._kind == "tv" and options.get("weights", None if "lam" in options else "auto") == "auto":
            self.shared["noise"] = vars(fit_photon_noise(sample, np.isfinite(values)))
        assert self._orbit is not None
        centres = np.array([self._heights[self._slices(index, 0)].mean() for index in range(self.count)])
        fullest = int(np.argmax(along_z(self._orbit, views, rows, np.mean(sample**2, axis=1), centres)))
        result = self._solve(fullest, self.read(fullest), None, niter=0)
        if self.recipe.mar:
            self.shared |= {"lam_without_metal": "auto"} if "lam" not in options else {}
            self.shared |= shared_by_metal(result, options.get("strength", 1.0))
        else:
            self.shared |= {"lam": result.parameters["lam"], "strength": 1.0}
        return [fullest]

    def _solve(self, index: int, values: np.ndarray, callback: Callback | None, **changes: int) -> Result:
        part = self._part(index)
        options = {**self.recipe.keywords, **self.shared, **changes}
        for name in options.keys() & _FOR_EACH_RAY:
            if np.shape(options[name]) == self._given.vectors.shape:
                options[name] = self._given._order.arranged(to_numpy(options[name]))
        if options.get("extend") is True:
            options["extend"] = self._margin
        if (noise := options.pop("noise", None)) is not None:
            weights = weights_by(NoiseModel(**noise), fill_gaps(values))
            options["weights"] = 1 if weights is None else weights
        radon = part.operator(*self._grid, impl=self.recipe.impl)
        return self.recipe.method(radon, Rays(values), callback=callback, **options)

    def _kept(self, index: int, volume: np.ndarray) -> np.ndarray:
        kept = self._slices(index, self._fade)
        first = self._slices(index, self._overlap).start
        return _slices_first(volume[..., kept.start - first : kept.stop - first])

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        result = self._solve(index, values, callback)
        result.image = self._kept(index, to_numpy(result.image))
        _clear_unseen(result, self._unseen[..., self._slices(index, self._fade)])
        result.metal = None if result.metal is None else self._kept(index, result.metal)
        if result.trace is not None and result.trace.shape == self.scan.vectors.shape:
            result.trace = self._given._order.restored(result.trace)
        return result

    def before(self, index: int) -> np.ndarray:
        radon = self._part(index).operator(*self._grid, impl="cpu")
        return self._kept(index, plain_image(radon, self.read(index)))

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        return scan_images(self.scan, stack, self._grid[1], parameters)
