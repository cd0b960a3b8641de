"""Measuring the streaks that a method has left, from the slice itself."""

from .fit import remaining_streaks

__all__ = ["remaining_streaks"]
