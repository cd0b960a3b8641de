"""Preconditioners for the solvers. Each is the ODL operator ``M⁻¹``."""

from .low_cut import LowCut
from .normal import NormalOperator
from .reused import Reused
from .spectral import Circulant, CosineTransform, ImpulseResponse, InverseNorm, Richardson

__all__ = [
    "Circulant",
    "CosineTransform",
    "ImpulseResponse",
    "InverseNorm",
    "LowCut",
    "NormalOperator",
    "Reused",
    "Richardson",
]
