"""Many slices: on this machine or a Dask cluster, with output that survives an interruption."""

from .run import VolumeReport, reconstruct_volume

__all__ = ["VolumeReport", "reconstruct_volume"]
