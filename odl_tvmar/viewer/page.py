"""Filling in the page. Only numbers go into it: no name, header or other text of the files."""

import json
from importlib.resources import files
from pathlib import Path

import numpy as np

from ..io.atomic import replacing
from .layers import Layers, Reduction
from .opening import Opened

_VERSION = 1


def _remark(reduction: Reduction, shape: tuple[int, ...], shown: tuple[int, ...]) -> str:
    done = []
    if np.empty(shape[:2], bool)[reduction.box].shape != shape[:2]:
        done.append("cropped to the body")
    if reduction.binning > 1:
        done.append(f"binned {reduction.binning} × {reduction.binning}")
    if not done:
        return ""
    return f"To keep the page small, the slices were {' and '.join(done)}, to {shown[0]} × {shown[1]} pixels."


def _doubted_slices(opened: Opened) -> list[int]:
    width, height, count = opened.volume.stored.shape
    heights = np.array([opened.volume.affine[2] @ ((width - 1) / 2, (height - 1) / 2, n, 1) for n in range(count)])
    return sorted({int(np.abs(heights - height).argmin()) for height in opened.doubted_heights})


def write_page(
    path: Path, after: Opened, before: Opened | None, metal: Opened | None, uncertainty: Opened | None
) -> str:
    """Write the page, and return what it says of any cropping and binning."""
    layers = Layers(after, before, metal, uncertainty)
    reduction, slices = layers.packed()
    shown = reduction(after.volume.image(0)).shape
    spacing = np.linalg.norm(after.volume.affine[:3, :3], axis=0) * (reduction.binning, reduction.binning, 1)
    remark = _remark(reduction, after.volume.stored.shape, shown)
    data = {
        "version": _VERSION,
        "shape": [*shown, layers.count],
        "spacing": spacing.tolist(),
        "step": layers.step,
        "window": layers.window,
        "isHounsfield": after.is_hounsfield,
        "hasSides": after.has_sides,
        "metalName": layers.metal_name,
        "doubted": _doubted_slices(after),
        "remark": remark,
        "slices": slices,
    }
    folder = files(__package__)
    page = folder.joinpath("page.html").read_text("utf-8")
    page = page.replace("/*script*/", folder.joinpath("page.js").read_text("utf-8"))
    with replacing(path) as draft:
        draft.write_text(page.replace("/*data*/", json.dumps(data)), "utf-8")
    return remark
