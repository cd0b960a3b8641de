"""What every kind of work on a volume offers, and what it is told."""

import hashlib
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import to_numpy
from ..io.images import MASK, UNCERTAINTY, Images
from ..metal import reduce_metal_artifacts
from ..metal.from_images.reduce import in_ranges
from ..operators.radon import Impl
from ..options import one_of
from ..reconstruction import Result, reconstruct
from ..reconstruction.direct import back_project_filtered
from ..scan.stack import Stack, map_slices
from ..solvers.loop import Callback

Pieces = Callable[[int], np.ndarray]
"""Gives a finished piece by its number."""


def digest(array: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()


def storable(options: Mapping[str, object]) -> dict[str, Any]:
    def stand_in(value: Any) -> object:
        if callable(value):
            raise TypeError(f"options of a volume run must be numbers, text or arrays, got {value!r}")
        return value.item() if isinstance(value, np.generic) else f"array {digest(to_numpy(value))[:16]}"

    return json.loads(json.dumps(options, default=stand_in))


@dataclass(frozen=True)
class Recipe:
    """How a scan becomes images. ``options`` are keywords of the method, and ``memory`` is in GB."""

    mar: bool = False
    size: int | None = None
    pixel_size: float | None = None
    impl: Impl = "auto"
    memory: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.mar:
            one_of("method", self.options.get("method", "tv"), ("tv", "fbp"))
        known = inspect.signature(self.method).parameters.keys() - {"radon", "data", "callback"}
        for name in self.keywords:
            if self.is_fbp and name not in known and name in inspect.signature(reconstruct).parameters:
                raise ValueError(f"`{name}` does not apply to `method` fbp")
            if name == "filter" and not self.is_fbp:
                raise ValueError("`filter` applies to `method` fbp only")
            one_of("option", name, known)

    @property
    def is_fbp(self) -> bool:
        return not self.mar and self.options.get("method") == "fbp"

    @property
    def method(self) -> Callable[..., Result]:
        if self.is_fbp:
            return back_project_filtered
        return reduce_metal_artifacts if self.mar else reconstruct

    @property
    def keywords(self) -> dict[str, Any]:
        given = {name: value for name, value in self.options.items() if self.mar or name != "method"}
        return given if self.is_fbp else {"extend": True, **given}


def shared_by_metal(result: Result, strength: float) -> dict[str, Any]:
    """Return what other pieces take from a metal reduction. λ means one thing with metal, and another without."""
    name = "lam" if result.trace is not None and result.trace.any() else "lam_without_metal"
    shared = {"water": result.parameters.get("water"), name: result.parameters.get("lam", 0) / strength}
    return {name: value for name, value in shared.items() if value}


class Job:
    """The work on a volume of ``shape``, in pieces: slices, unless a subclass cuts it otherwise.

    It is pickled for remote workers, so it holds no open files.
    """

    shape: tuple[int, ...]
    shared: dict[str, Any]
    piece_name = "slice"
    is_one_at_a_time = False
    """Whether a piece takes all the cores and the memory of a machine."""
    bytes_needed: float = 0
    """By one piece, where that can be much."""
    run_length = 1
    """So many pieces in a row go to one remote worker, which then does the work that they share only once."""

    @property
    def gives_uncertainty(self) -> bool:
        return False

    def name_pieces(self, indices: list[int]) -> str:
        return f"{self.piece_name}{'s' if len(indices) > 1 else ''} {in_ranges(indices)}"

    @property
    def count(self) -> int:
        return self.shape[0]

    def piece_shape(self, index: int) -> tuple[int, ...]:
        return self.shape[1:]

    def assemble(self, pieces: Pieces) -> Stack:
        """Return the slices that the pieces make up."""
        return Stack(self.shape, pieces)

    def settings(self) -> dict[str, Any]:
        """Return all that decides the result, apart from the input's values."""
        raise NotImplementedError

    def fit_into(self, memory: int) -> None:
        """Learn that the machines which do the work have so many bytes."""

    def take_up(self, earlier: dict[str, Any]) -> dict[str, Any]:
        """Go on with a run that had these settings, and return them as this release would have written them."""
        return earlier

    def read(self, index: int) -> np.ndarray:
        """Return a piece's input."""
        raise NotImplementedError

    def prepare(self) -> list[int]:
        """Fill ``shared``, and return the pieces that it was derived from."""
        raise NotImplementedError

    def compute(self, index: int, values: np.ndarray, callback: Callback | None) -> Result:
        raise NotImplementedError

    def before(self, index: int) -> np.ndarray:
        """Return the piece that the result should be compared with."""
        raise NotImplementedError

    def finish(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        raise NotImplementedError

    def placed(self, stack: Stack, parameters: dict[str, Any]) -> Images:
        """As `finish`, for slices that go into a volume file whatever the output is."""
        return self.finish(stack, parameters)

    def masks(self, metal: Stack) -> Images:
        """Return the metal as a volume that overlays the output."""
        images = self.placed(map_slices(metal, _as_numbers), {})
        return replace(images, stack=map_slices(images.stack, np.rint), values=MASK, window=(0, 1), water=None)

    def deviations(self, uncertainty: Stack) -> Images:
        """Return the uncertainty as a volume that overlays the output."""
        return replace(self.placed(uncertainty, {}), values=UNCERTAINTY, window=None, water=None)


def _as_numbers(mask: np.ndarray) -> np.ndarray:
    return mask.astype(np.float32)
