"""Data and options in, `Result` out."""

from .reconstruct import reconstruct
from .result import Result

__all__ = ["Result", "reconstruct"]
