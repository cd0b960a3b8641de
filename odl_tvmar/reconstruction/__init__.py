"""Data and options in, `Result` out; and the `Model` between them."""

from .building import build_model
from .model import Model
from .reconstruct import reconstruct
from .result import Result

__all__ = ["Model", "Result", "build_model", "reconstruct"]
