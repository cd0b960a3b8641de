"""Refining a scan's geometry from its own data."""

from .align import Alignment, align

__all__ = ["Alignment", "align"]
