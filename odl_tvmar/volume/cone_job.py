"""A cone-beam scan as one volume, or as overlapping slabs where that would not fit into memory."""

import math
import time
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..arrays import to_numpy
from ..io.errors import in_words
from ..io.images import Images
from ..limits import usable_memory
from ..options import one_of, positive
from ..reconstruction import Result
from ..reconstruction.direct import back_project_filtered
from ..reconstruction.field import checked_margin, needed_margin
from ..reconstruction.inputs import Rays
from ..reconstruction.noise import NoiseModel, fit_photon_noise, weights_by
from ..reconstruction.truncation import covered_ends
from ..scan import Cone, Scan
from ..scan.gaps import fill_gaps
from ..scan.stack import Stack
from ..solvers.loop import Callback
from .jobs import Job, Pieces, Recipe, shared_by_metal, storable
from .scan_job import scan_images

_OVERLAP = 12
"""In slices, at each end of a slab. The outer half is dropped, and the inner half fades into the neighbour."""
_FADE = _OVERLAP // 2
_FREE_SHARE = 0.7
_COPIES = {"fbp": (2, 4), "tv": (12, 12), "mar": (12, 14)}
"""How many arrays of the volume's and of the projections' size each method holds at its peak."""
_PAIRS = {"fbp": 1.5, "tv": 45}
_METAL_PAIRS = {"li": 4, "nmar": 5, "tv": 85, "thesis": 180}
"""A usual run's time by its method, in that of projecting and back-projecting once."""
_TIMED_SIDE, _TIMED_VIEWS, _SAMPLED_ROWS = 96, 32, 16


def _slices_first(volume: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(volume, 2, 0))


class ConeJob(Job):
    piece_name, is_one_at_a_time = "slab", True

    def __init__(self, scan: Scan, recipe: Recipe) -> None:
        self.scan, self.recipe, self.shared = scan, recipe, {}
        self._kind = "fbp" if recipe.is_fbp else "mar" if recipe.mar else "tv"
        self._grid = scan.grid(recipe.size, recipe.pixel_size)
        self._heights = scan.heights(self._grid[1])
        self.shape = (len(self._heights), self._grid[0], self._grid[0])
        self._overlap, self._fade = (0, 0) if recipe.is_fbp else (_OVERLAP, _FADE)
        self._margin = 0 if recipe.is_fbp else self._needed_margin()
        self._is_continued = recipe.is_fbp and self._is_truncated()
        self.fit_into(usable_memory())

    def _is_truncated(self) -> bool:
        sample = self._sample()[1]
        return any(any(covered_ends(sample[..., row])) for row in range(sample.shape[2]))

    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some rows from all over the panel: their numbers, their values without gaps, and what was usable."""
        rows = np.unique(np.linspace(0, len(self.scan) - 1, _SAMPLED_ROWS + 2)[1:-1].astype(int))
        values = np.stack([self.scan[row].data for row in rows], axis=2)
        return rows, fill_gaps(values, np.isnan(values)), np.isfinite(values)

    def _needed_margin(self) -> int:
        """All slabs are widened alike."""
        if (extend := self.recipe.keywords["extend"]) is not True:
            return checked_margin(extend, self._grid[0])
        return needed_margin(self.scan.operator(*self._grid, impl="cpu"), self._sample()[1])

    def _cut_into(self, count: int) -> None:
        self._cuts = [self.shape[0] * n // count for n in range(count + 1)]
        self.bytes_needed = max(4 * float(np.dot(_COPIES[self._kind], self._sizes(index))) for index in range(count))

    def fit_into(self, memory: int) -> None:
        """Take the fewest slabs that fit."""
        limit = _FREE_SHARE * memory if self.recipe.memory is None else 1e9 * positive("memory", self.recipe.memory)
        for count in range(1, max(self.shape[0] // _OVERLAP, 1) + 1):
            self._cut_into(count)
            if self.bytes_needed <= limit:
                break
        else:
            raise ValueError(
                f"even the thinnest slabs need {in_words(self.bytes_needed)}, but {in_words(limit)} may be used; "
                "raise `memory`, or use `binning` or a smaller `size`"
            )
        if count > 1 and (arrays := sorted(self.recipe.options.keys() & {"metal", "trace", "start", "tv_weights"})):
            raise ValueError(f"`{arrays[0]}` cannot be shared out between slabs; raise `memory`")

    def take_up(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """Keep an earlier run's thinner slabs, since the memory that is left differs from run to run."""
        if self.recipe.memory is None and self.count < earlier.get("slabs", 0) <= self.shape[0]:
            self._cut_into(earlier["slabs"])
        return earlier

    @property
    def count(self) -> int:
        return len(self._cuts) - 1

    def _slices(self, index: int, beyond: int) -> range:
        return range(max(self._cuts[index] - beyond, 0), min(self._cuts[index + 1] + beyond, self.shape[0]))

    def _part(self, index: int) -> Scan:
        heights, half = self._heights[self._slices(index, self._overlap)], self._grid[1] / 2
        return self.scan.between(heights[0] - half, heights[-1] + half)

    def _sizes(self, index: int) -> tuple[float, float]:
        """Return how many voxels a slab is solved on, if the object fills it, and how many rays it has."""
        part, rays, slices = self._part(index), self.scan.rays, len(self._slices(index, self._overlap))
        if not self.recipe.is_fbp:
            spread = np.array([-1, 1]) * rays.field_width / 2 / rays.source_origin + 1
            reach = np.outer([part.panel.height_of(row, rays) for row in (0, len(part))], spread)
            slices = max(slices, math.ceil(np.ptp(reach) / self._grid[1]))
        wider = 1 + 2 * self._margin / self._grid[0]
        more_bins = 2 if self._is_continued else wider
        return slices * (wider * self._grid[0]) ** 2, more_bins * len(part) * math.prod(rays.shape)

    def expected_seconds(self) -> float:
        """Time a small projector here, and scale that up."""
        size = min(_TIMED_SIDE, self._grid[0])
        rays = self.scan.rays.with_bins(max(self.scan.rays.bins * size // self._grid[0], 2))
        rays = replace(rays, angles=rays.angles[:: len(rays.angles) // _TIMED_VIEWS + 1])
        cone = Cone(self.scan.panel.row_height * self._grid[0] / size, (size - 1) / 2)
        radon = Scan(np.zeros((size, *rays.shape)), rays, cone=cone).operator(size, impl=self.recipe.impl)
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            radon.adjoint(radon(radon.domain.one()))
            seconds.append(time.perf_counter() - start)
        work = sum(self._sizes(index)[0] for index in range(self.count)) * len(self.scan.rays.angles)
        by_method = _METAL_PAIRS if self.recipe.mar else _PAIRS
        pairs = by_method[one_of("method", self.recipe.options.get("method", "tv"), by_method)]
        return pairs * min(seconds) * work / (radon.domain.size * len(rays.angles))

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
        geometry = {**vars(self.scan.rays), **vars(self.scan.panel), "beam": "cone"}
        command = {
            "command": "mar" if self.recipe.mar else "reconstruct",
            "method": self.recipe.options.get("method", "tv"),
        }
        return storable({**command, **grid, **geometry, **self.recipe.keywords})

    def read(self, index: int) -> np.ndarray:
        return self._part(index).projections()

    def prepare(self) -> list[int]:
        """Take the noise from rows all over the panel, and λ and the scale of water from the fullest slab."""
        if self.count == 1 or self.recipe.is_fbp:
            return []
        (rows, sample, usable), options = self._sample(), self.recipe.keywords
        if self._kind == "tv" and options.get("weights", None if "lam" in options else "auto") == "auto":
            self.shared["noise"] = vars(fit_photon_noise(sample, usable))
        middles = [self.scan.panel.height_of(row, self.scan.rays) for row in rows]
        centres = [self._heights[self._slices(index, 0)].mean() for index in range(self.count)]
        fullest = int(np.argmax(np.interp(centres, middles, np.mean(sample**2, axis=(0, 1)))))
        result = self._solve(fullest, self.read(fullest), None, niter=0)
        if self.recipe.mar:
            self.shared |= {"lam_without_metal": "auto"} if "lam" not in options else {}
            self.shared |= shared_by_metal(result, options.get("strength", 1.0))
        else:
            self.shared |= {"lam": result.parameters["lam"], "strength": 1.0}
        return [fullest]

    def _solve(self, index: int, values: np.ndarray, callback: Callback | None, **changes: int) -> Result:
        part, options = self._part(index), {**self.recipe.keywords, **self.shared, **changes}
        if options.get("extend") is True:
            options["extend"] = self._margin
        if (noise := options.pop("noise", None)) is not None:
            weights = weights_by(NoiseModel(**noise), fill_gaps(values, np.isnan(values)))
            options["weights"] = 1 if weights is None else weights
        radon = part.operator(*self._grid, impl=self.recipe.impl)
        return self.recipe.method(radon, Rays(values), callback=callback, **options)

    def _kept(self, index: int, volume: np.ndarray) -> np.ndarray:
        kept, first = self._slices(index, self._fade), self._slices(index, self._overlap).start
        return _slices_first(volume[..., kept.start - first : kept.stop - first])

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        result = self._solve(index, values, callback)
        result.image = self._kept(index, to_numpy(result.image))
        result.metal = None if result.metal is None else self._kept(index, result.metal)
        return result

    def before(self, index: int) -> np.ndarray:
        radon = self._part(index).operator(*self._grid, impl="cpu")
        return self._kept(index, to_numpy(back_project_filtered(radon, Rays(self.read(index))).image))

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        return scan_images(self.scan, stack, self._grid[1], parameters)
