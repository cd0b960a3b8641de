"""Training the networks on simulated metal in real slices. It needs the ``train`` extra."""

from .run import train

__all__ = ["train"]
