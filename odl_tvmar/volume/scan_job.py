"""A stack of slices that are reconstructed one by one, with parameters that they share."""

from functools import cached_property
from typing import Any

import numpy as np
import odl

from ..arrays import to_numpy
from ..io.errors import FileError
from ..io.images import Images
from ..operators import FilteredBackProjection
from ..options import one_of
from ..preconditioners import Reused
from ..preconditioners.spectral import PRECONDITIONERS
from ..reconstruction import Result
from ..reconstruction.field import Field
from ..scan import Scan, ScanGeometry
from ..scan.gaps import fill_gaps
from ..scan.stack import Stack
from ..solvers.loop import Callback
from .jobs import Job, Recipe, storable

_SAMPLES = 5


def scan_images(scan: Scan, stack: Stack, pixel_size: float, parameters: dict[str, Any]) -> Images:
    images = Images(stack, (pixel_size, pixel_size), scan.unit, f"attenuation per {scan.unit}", parameters)
    images.water, images.thickness = parameters.get("water"), pixel_size if scan.cone else abs(scan.slice_spacing)
    images.window = (0.0, 2 * images.water) if images.water else None
    if scan.is_stack or scan.positions is not None or scan.first_position:
        images.positions = scan.heights(pixel_size).tolist()
    return images


class ScanJob(Job):
    """Reconstruction of a scan's slices, with or without metal artifact reduction."""

    def __init__(self, scan: Scan, recipe: Recipe) -> None:
        if recipe.memory is not None:
            raise ValueError("`memory` applies to cone beams only; other scans are solved a slice at a time")
        self.scan, self._recipe, self._options, self.shared = scan, recipe, recipe.keywords, {}
        self._method, self._mar, self._grid = recipe.method, recipe.mar, scan.grid(recipe.size, recipe.pixel_size)
        self.shape = (len(scan), self._grid[0], self._grid[0])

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
        geometry = (
            vars(self.scan.geometry)
            if isinstance(self.scan.geometry, ScanGeometry)
            else {"rays": self.scan.geometry.shape}
        )
        command = "mar" if self._mar else "fbp" if self._recipe.is_fbp else "reconstruct"
        grid = {
            "size": self._grid[0],
            "pixel_size": self._grid[1],
            "slices": len(self.scan),
            "positions": self.scan.positions,
        }
        return storable({"command": command, **grid, **geometry, **self._options})

    def read(self, index: int) -> np.ndarray:
        return self.scan[index].data

    def prepare(self) -> list[int]:
        """Take λ, the steps, the field and the scale of water from the fullest of a few slices."""
        if self._recipe.is_fbp:
            return []
        samples: dict[int, np.ndarray] = {}
        problem = None
        spread = np.unique((np.arange(_SAMPLES) + 0.5) * len(self.scan) // _SAMPLES).astype(int).tolist()
        for index in [*spread, *range(len(self.scan))]:
            if len(samples) == len(spread):
                break
            try:
                if np.isfinite(values := self.read(index)).any():
                    samples[index] = fill_gaps(values, np.isnan(values))
            except FileError as error:
                problem = error
        if not samples:
            raise problem or ValueError("no slice has a usable ray")
        self.shared = {"extend": max(Field(self.radon, s, self._options["extend"]).margin for s in samples.values())}
        fullest = max(samples, key=lambda index: float(np.mean(np.square(samples[index], dtype=float))))
        chosen = self._method(self.radon, self.scan[fullest], **{**self._options, **self.shared, "niter": 0}).parameters
        names = ("lam", "water") if self._mar else ("lam", "steps", "weights")
        self.shared |= {name: chosen[name] for name in names if chosen.get(name)}
        self.shared |= {"strength": 1.0} if "lam" in self.shared else {}
        return sorted(samples)

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        options = {**self._options, **self.shared}
        # The other solvers' systems depend on each slice's unusable rays.
        is_reusable = "steps" in self.shared and options.get("solver", "auto") in ("auto", "pdrq1", "admm")
        if is_reusable:
            options["preconditioner"] = self._preconditioner
        result = self._method(self.radon, Scan(values, self.scan.geometry), callback=callback, **options)
        if is_reusable:
            result.parameters["preconditioner"] = self._options.get("preconditioner", "dct")
        return result

    def before(self, index: int) -> np.ndarray:
        values = self.read(index)
        has_rays = isinstance(self.scan.geometry, ScanGeometry)
        inverse = FilteredBackProjection(self.radon) if has_rays else self.radon.adjoint
        return to_numpy(inverse(fill_gaps(values, np.isnan(values))))

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        if self.scan.planes is not None:
            stack = self.scan.planes.to_axial(stack, self._grid[1])
        return scan_images(self.scan, stack, self._grid[1], parameters)
