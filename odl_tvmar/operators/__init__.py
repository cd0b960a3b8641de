"""Projectors, filtered back-projection, differences and adapters, all as ODL operators."""

from ..geometry.vectors import VectorGeometry
from .fbp import FilteredBackProjection
from .foreign import as_projector
from .gradient import Gradient
from .kernels.threads import get_num_threads, set_num_threads
from .matrix import MatrixTransform
from .projector import Projector
from .radon import RadonTransform

__all__ = [
    "FilteredBackProjection",
    "Gradient",
    "MatrixTransform",
    "Projector",
    "RadonTransform",
    "VectorGeometry",
    "as_projector",
    "get_num_threads",
    "set_num_threads",
]
