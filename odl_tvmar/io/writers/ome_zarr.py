"""Writing OME-Zarr, in version 0.4 of its specification, which most viewers read."""

from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import block_means
from ...extras import require
from ..images import Images

_CHUNK = 1024
"""In pixels. Slices larger than this also get halved copies, until one fits."""


def write_ome_zarr(path: Path, images: Images) -> None:
    """The slices are upright pictures, as ``[z, y, x]``."""
    group = require("zarr", "zarr", "Zarr output").open_group(str(path), mode="w", zarr_format=2)
    (count, width, height), (across, down) = images.stack.shape, images.pixel_size
    levels: list[Any] = []
    datasets = []
    while not levels or (max(levels[-1].shape[1:]) > _CHUNK and min(levels[-1].shape[1:]) > 1):
        name = str(len(levels))
        factor = 2 ** len(levels)
        shape = count, height // factor, width // factor
        layout = {
            "chunks": (1, *np.minimum(shape[1:], _CHUNK).tolist()),
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
        levels.append(group.create_array(name, shape=shape, dtype="<f4", **layout))
        scale = [images.slice_spacing, float(factor * down), float(factor * across)]
        shift = [0.0, (factor - 1) * down / 2, (factor - 1) * across / 2]
        moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
        datasets.append({"path": name, "coordinateTransformations": moves})
    for index, image in enumerate(images.slices()):
        picture = image.T[::-1]
        for level in levels:
            level[index] = picture
            picture = block_means(picture, (2, 2))
    unit = {"unit": "millimeter"} if images.unit == "mm" else {}
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    multiscale = {"version": "0.4", "name": images.values, "axes": axes, "datasets": datasets}
    attributes = images.attributes()
    # Viewers take a "version" at the root for that of OME-Zarr.
    attributes["format_version"] = attributes.pop("version")
    group.attrs.update({**attributes, "multiscales": [multiscale]})
