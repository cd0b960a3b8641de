"""The ``tvmar`` command. Its modules import the library late, so that ``--help`` answers at once."""

from .app import main

__all__ = ["main"]
