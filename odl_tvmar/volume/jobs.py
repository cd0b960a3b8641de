"""What is done to each slice, and what the slices share."""

import hashlib
import inspect
import json
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import odl

from ..arrays import to_numpy
from ..io.errors import FileError
from ..io.images import Images
from ..io.readers.dicom import PADDING, Source, read_dicom
from ..metal import reduce_image_artifacts, reduce_metal_artifacts
from ..operators import FilteredBackProjection
from ..options import one_of
from ..preconditioners import Reused
from ..preconditioners.spectral import PRECONDITIONERS
from ..reconstruction import Result, reconstruct
from ..reconstruction.field import Field
from ..scan import Scan, ScanGeometry
from ..scan.preprocessing import fill_gaps
from ..scan.stack import map_slices
from ..solvers.loop import Callback

_SAMPLES = 5


def digest(*arrays: Any) -> str:
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(np.ascontiguousarray(array).tobytes())
    return hasher.hexdigest()


def _storable(options: dict[str, Any]) -> dict[str, Any]:
    def stand_in(value: Any) -> Any:
        if callable(value):
            raise TypeError(f"options of a volume run must be numbers, text or arrays, got {value!r}")
        return value.item() if isinstance(value, np.generic) else f"array {digest(to_numpy(value))[:16]}"

    return json.loads(json.dumps(options, default=stand_in))


class Job(Protocol):
    """The work on a stack. It is pickled for remote workers, so it holds no open files."""

    shape: tuple[int, ...]
    shared: dict[str, Any]

    def settings(self) -> dict[str, Any]:
        """Return all that decides the result, apart from the slices' values."""

    def read(self, index: int) -> np.ndarray:
        """Return a slice's input."""

    def prepare(self) -> list[int]:
        """Fill ``shared``, and return the slices that it was derived from."""

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result: ...

    def before(self, index: int) -> np.ndarray:
        """Return the image that the result should be compared with."""

    def finish(self, stack: Any, parameters: dict[str, Any]) -> Images: ...


class ScanJob:
    """Reconstruction of a scan's slices, with or without metal artifact reduction."""

    def __init__(
        self, scan: Scan, mar: bool, size: int | None, pixel_size: float | None, impl: str, options: dict[str, Any]
    ) -> None:
        self._method: Callable[..., Result] = reduce_metal_artifacts if mar else reconstruct
        for name in options:
            one_of(
                "option", name, list(inspect.signature(self._method).parameters.keys() - {"radon", "data", "callback"})
            )
        self.scan, self._mar, self._impl, self._options = scan, mar, impl, {"extend": True, **options}
        self._grid = scan.grid(size, pixel_size)
        self.shape: tuple[int, ...] = (len(scan), self._grid[0], self._grid[0])
        self.shared: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("radon", "_preconditioner")}

    @cached_property
    def radon(self) -> odl.Operator:
        return self.scan.operator(*self._grid, impl=self._impl)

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
        grid = {
            "size": self._grid[0],
            "pixel_size": self._grid[1],
            "slices": len(self.scan),
            "positions": self.scan.positions,
        }
        return _storable({"command": "mar" if self._mar else "reconstruct", **grid, **geometry, **self._options})

    def read(self, index: int) -> np.ndarray:
        return self.scan[index].data

    def prepare(self) -> list[int]:
        """Take λ, the steps, the field and the scale of water from the fullest of a few slices."""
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

    def finish(self, stack: Any, parameters: dict[str, Any]) -> Images:
        pixel_size, planes, water = self._grid[1], self.scan.planes, parameters.get("water")
        if planes is not None:
            stack = planes.to_axial(stack, pixel_size)
        positions = self.scan.positions if planes is None else planes.targets
        images = Images(
            stack, (pixel_size, pixel_size), self.scan.unit, f"attenuation per {self.scan.unit}", parameters
        )
        images.positions, images.water = None if positions is None else positions.tolist(), water
        images.window = (0.0, 2 * water) if water else None
        return images


class DicomJob:
    """Metal artifact reduction on DICOM slices."""

    def __init__(self, files: Sequence[Source], keep_padding: bool, options: dict[str, Any]) -> None:
        self.files, self._keep_padding, self._options = list(files), keep_padding, options
        self.shared: dict[str, Any] = {}
        for file in self.files:
            try:
                first = read_dicom(*file)
                break
            except FileError:
                if file == self.files[-1]:
                    raise
        self._pixel_size = first.pixel_size
        self.shape: tuple[int, ...] = (len(self.files), *first.hounsfield.shape)

    def settings(self) -> dict[str, Any]:
        return _storable({"command": "mar", "slices": len(self.files), **self._options})

    def read(self, index: int) -> np.ndarray:
        return read_dicom(*self.files[index]).hounsfield

    def prepare(self) -> list[int]:
        without_mask = {name: value for name, value in self._options.items() if name != "metal"}
        reduce_image_artifacts(np.zeros((2, 2)), **without_mask)  # Checks the options.
        return []

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        if not self._keep_padding and values.shape != self.shape[1:]:
            raise FileError(f"{self.files[index].path}: its shape {values.shape} is not the series' {self.shape[1:]}")
        return reduce_image_artifacts(
            values, read_dicom(*self.files[index]).pixel_size, callback=callback, **self._options
        )

    def before(self, index: int) -> np.ndarray:
        return _air_for_padding(self.read(index))

    def finish(self, stack: Any, parameters: dict[str, Any]) -> Images:
        stack = stack if self._keep_padding else map_slices(stack, _air_for_padding)
        return Images(stack, self._pixel_size, "mm", "HU", parameters, window=(-1000.0, 1000.0), sources=self.files)


def _air_for_padding(image: np.ndarray) -> np.ndarray:
    return np.where(image == PADDING, np.float32(-1000), image)
