"""Preconditioners for the Douglas-Rachford solvers and ADMM. Each is the ODL operator ``M⁻¹``."""

from .normal import NormalOperator
from .reused import Reused
from .spectral import Circulant, CosineTransform, ImpulseResponse, InverseNorm, Richardson

__all__ = ["Circulant", "CosineTransform", "ImpulseResponse", "InverseNorm", "NormalOperator", "Reused", "Richardson"]
