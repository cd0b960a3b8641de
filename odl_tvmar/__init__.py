"""TV reconstruction and metal artifact reduction for ODL, on a fast Radon transform."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import alignment as alignment
    from . import functionals as functionals
    from . import io as io
    from . import metal as metal
    from . import operators as operators
    from . import preconditioners as preconditioners
    from . import reconstruction as reconstruction
    from . import scan as scan
    from . import simulation as simulation
    from . import solvers as solvers
    from . import training as training
    from . import volume as volume
    from .alignment import align
    from .metal import reduce_metal_artifacts
    from .operators import FilteredBackProjection, RadonTransform, get_num_threads, set_num_threads
    from .reconstruction import Model, Result, build_model
    from .reconstruction.reconstruct import reconstruct

__version__ = "0.1.0"

__all__ = [
    "FilteredBackProjection",
    "Model",
    "RadonTransform",
    "Result",
    "align",
    "build_model",
    "get_num_threads",
    "reconstruct",
    "reduce_metal_artifacts",
    "set_num_threads",
]

_PACKAGES = (
    "operators",
    "functionals",
    "solvers",
    "preconditioners",
    "scan",
    "simulation",
    "reconstruction",
    "alignment",
    "metal",
    "io",
    "volume",
    "training",
)


def _import_late(name: str) -> object:
    # Importing ODL takes seconds, and `tvmar --help` should not wait for it.
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        for package in map(_import_late, _PACKAGES):
            if name in getattr(package, "__all__", ()):
                return getattr(package, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


# A type checker that saw this would accept any name.
if not TYPE_CHECKING:
    __getattr__ = _import_late


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
