"""Data terms and regularisers. Each has a value, a conjugate and both proximals, and works in ODL's solvers."""

from .data_fit import DataFit
from .denoiser import Denoiser
from .drifting_fit import DriftingFit
from .quadratic import NonNegativity
from .regularizers import IsotropicTV, SecondOrderTGV

__all__ = ["DataFit", "Denoiser", "DriftingFit", "IsotropicTV", "NonNegativity", "SecondOrderTGV"]
