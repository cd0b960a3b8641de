"""Solvers for ``min f(x) + g(L x)``, in ODL's calling convention. They know nothing about CT."""

from .admm import admm
from .chambolle_pock import chambolle_pock
from .loop import History, Run
from .pdrq import pdr, pdrq
from .spdhg import spdhg
from .splittings import pdrq1, pdrq2, pdrq3

__all__ = ["History", "Run", "admm", "chambolle_pock", "pdr", "pdrq", "pdrq1", "pdrq2", "pdrq3", "spdhg"]
