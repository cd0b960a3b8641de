"""Projectors, filtered back-projection, differences and adapters, all as ODL operators."""

from .fbp import FilteredBackProjection
from .gradient import Gradient
from .kernels.threads import get_num_threads, set_num_threads
from .matrix import MatrixTransform
from .radon import RadonTransform

__all__ = [
    "FilteredBackProjection",
    "Gradient",
    "MatrixTransform",
    "RadonTransform",
    "get_num_threads",
    "set_num_threads",
]
