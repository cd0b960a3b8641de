"""A stack of slices that are reconstructed one by one, with parameters that they share."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import odl

from ..geometry.circle import MatrixGeometry
from ..io.errors import in_words
from ..io.images import Images
from ..limits import usable_memory
from ..operators import as_projector
from ..options import one_of
from ..preconditioners import Reused
from ..preconditioners.spectral import PRECONDITIONERS
from ..reconstruction import Result
from ..reconstruction.field import checked_margin, needed_margin
from ..reconstruction.truncation import first_look
from ..scan import Scan
from ..scan.gaps import fill_gaps
from ..scan.samples import fullness, sampled_slices
from ..scan.stack import Stack
from ..solvers.loop import Callback
from .jobs import Job, Recipe, shared_by_metal, storable

_COPIES = {True: 10, False: 24}
"""How many arrays of the image's and the sinogram's size a slice takes, with FBP and without."""
_SURELY_NEEDED = 0.5


def scan_images(scan: Scan, stack: Stack, pixel_size: float, parameters: dict[str, Any]) -> Images:
    images = Images(stack, (pixel_size, pixel_size), scan.unit, f"attenuation per {scan.unit}", parameters)
    images.water = parameters.get("water") or scan.water
    images.thickness = pixel_size if scan.is_volume else abs(scan.slice_spacing)
    images.hand = scan.hand
    images.middle = scan.middle
    images.window = (0.0, 2 * images.water) if images.water else None
    if scan.is_stack or scan.positions is not None or scan.first_position:
        images.positions = scan.heights(pixel_size).tolist()
    return images


def plain_image(radon: odl.Operator, values: np.ndarray) -> np.ndarray:
    """Return what a result is drawn beside."""
    projector = as_projector(radon)
    return first_look(projector, projector.arranged(fill_gaps(values)))


def geometry_settings(scan: Scan) -> dict[str, Any]:
    """Return what tells one geometry from another, for the record of a run."""
    if isinstance(scan.geometry, MatrixGeometry):
        return {"rays": scan.geometry.shape}
    numbers = {name: getattr(scan.geometry, name) for name in scan.geometry.__dataclass_fields__}
    if any(scan.middle):
        numbers["middle"] = scan.middle
    return numbers if scan.cone is None else numbers | vars(scan.cone) | {"beam": "cone"}


class ScanJob(Job):
    """Reconstruction of a scan's slices, with or without metal artifact reduction."""

    def __init__(self, scan: Scan, recipe: Recipe) -> None:
        if recipe.memory is not None:
            raise ValueError("`memory` applies to cone beams only; other scans are solved a slice at a time")
        self.scan, self._recipe, self._options, self.shared = scan, recipe, recipe.keywords, {}
        self._method = recipe.method
        self._mar = recipe.mar
        self._grid = scan.grid(recipe.size, recipe.pixel_size)
        self.shape = (len(scan), self._grid[0], self._grid[0])
        if scan.planes is not None and not len(scan.planes.targets):
            raise ValueError("these few tilted planes enclose no axial slice; choose heights when rebinning instead")
        extend = self._options.get("extend", False)
        side = self._grid[0] + (0 if isinstance(extend, bool) else 2 * checked_margin(extend, self._grid[0]))
        self.bytes_needed = 4 * _COPIES[recipe.is_fbp] * (side**2 + math.prod(scan.geometry.shape))
        self.fit_into(usable_memory())

    def fit_into(self, memory: int) -> None:
        if _SURELY_NEEDED * self.bytes_needed > memory:
            amounts = f"about {in_words(self.bytes_needed)}, but {in_words(memory)} may be used"
            raise ValueError(f"a slice needs {amounts}; use a smaller `size` or `extend`, or `bin_step`")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("radon", "_preconditioner")}

    @cached_property
    def radon(self) -> odl.Operator:
        return self.scan.operator(*self._grid, impl=self._recipe.impl)

    @cached_property
    def _preconditioner(self) -> Reused:
        return Reused(
            PRECONDITIONERS[one_of("preconditioner", self._options.get("preconditioner", "dct"), PRECONDITIONERS)]
        )

    def settings(self) -> dict[str, Any]:
        command = "mar" if self._mar else "fbp" if self._recipe.is_fbp else "reconstruct"
        grid = {
            "size": self._grid[0],
            "pixel_size": self._grid[1],
            "slices": len(self.scan),
            "positions": self.scan.positions,
        }
        return storable({"command": command, **grid, **geometry_settings(self.scan), **self._options})

    def read(self, index: int) -> np.ndarray:
        return self.scan[index].data

    def prepare(self) -> list[int]:
        """Take λ, the steps, the field and the scale of water from the fullest of a few slices."""
        if self._recipe.is_fbp:
            return []
        samples = dict(sampled_slices(self.scan))
        self.shared = {"extend": max(self._margin_for(one.data) for one in samples.values())}
        by_fullness = sorted(samples, key=lambda index: -fullness(samples[index]))
        if self._mar:
            self._share_for_metal(by_fullness)
        else:
            chosen = self._tried(by_fullness[0]).parameters
            self.shared |= {name: chosen[name] for name in ("lam", "steps", "weights") if chosen.get(name)}
            self.shared |= {"strength": 1.0} if "lam" in self.shared else {}
        return sorted(samples)

    def _margin_for(self, values: np.ndarray) -> int:
        if (extend := self._options["extend"]) is not True:
            return checked_margin(extend, self._grid[0])
        return needed_margin(as_projector(self.radon), fill_gaps(values))

    def _tried(self, index: int, **changes: Any) -> Result:
        """Return a run that only chooses its parameters."""
        return self._method(self.radon, self.scan[index], **{**self._options, **self.shared, "niter": 0, **changes})

    def _share_for_metal(self, samples: list[int]) -> None:
        """Slices with metal share one λ, and those without another."""
        strength = self._options.get("strength", 1.0)
        found = shared_by_metal(self._tried(samples[0]), strength)
        self.shared |= {"water": found.pop("water")} if "water" in found else {}
        if not found or not isinstance(self._options.get("lam", "auto"), str):
            return
        for index in samples[:0:-1]:
            quick = self._tried(index, method="li", bound=None, grow=False)
            if (quick.trace is not None and quick.trace.any()) != ("lam" in found):
                found |= shared_by_metal(self._tried(index), strength)
                break
        self.shared |= {"lam_without_metal": "auto", **found}

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        options = {**self._options, **self.shared}
        # The other solvers' systems depend on each slice's unusable rays.
        is_reusable = "steps" in self.shared and options.get("solver", "auto") in ("auto", "pdrq1", "admm")
        # The samples may have missed a wider part.
        if "extend" in self.shared and (margin := self._margin_for(values)) > self.shared["extend"]:
            options["extend"] = margin
            is_reusable = False
        if is_reusable:
            options["preconditioner"] = self._preconditioner
        result = self._method(self.radon, Scan(values, self.scan.geometry), callback=callback, **options)
        if is_reusable:
            result.parameters["preconditioner"] = self._options.get("preconditioner", "dct")
        return result

    def before(self, index: int) -> np.ndarray:
        return plain_image(self.radon, self.read(index))

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        if self.scan.planes is not None:
            stack = self.scan.planes.to_axial(stack, self._grid[1], self.scan.middle)
        return scan_images(self.scan, stack, self._grid[1], parameters)
