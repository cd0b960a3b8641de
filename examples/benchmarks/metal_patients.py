"""What stays of real patients' anatomy, for which there is no ground truth? It also draws every slice.

Usage: python metal_patients.py FOLDER of .npz series (hounsfield, spacing) [--method NAME] [--model-folder FOLDER]

Detail is an image less its Gaussian blur of 2 pixels. The share that stays is the slope of the result's detail over the
input's. The input's includes the edges of streaks, so even a perfect result would not keep all of it. To see past them,
fine texture is also added to the bone, and looked for in the result.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import scipy.ndimage
from PIL import Image

from odl_tvmar.metal import reduce_image_artifacts

NEAR, FAR = 25, 50
"""In mm from the metal."""
SATURATED, BONE, TOOTH = 2800, 250, 1200
WINDOWS = (-450, 1450), (-160, 240)
TEXTURE = 80
"""In HU."""
HALF_SIDE = 64


def detail_kept(before: np.ndarray, after: np.ndarray, region: np.ndarray, metal: np.ndarray) -> float:
    if region.sum() < 50:
        return np.nan
    outside = ~scipy.ndimage.binary_dilation(metal)
    share = np.maximum(scipy.ndimage.gaussian_filter(outside.astype(float), 2), 1e-3)
    old, new = ((x - scipy.ndimage.gaussian_filter(x * outside, 2) / share)[region] for x in (before, after))
    return float(old @ new / (old @ old))


def measures(before: np.ndarray, after: np.ndarray, pixel: float) -> list[float]:
    """Return the shares that stay of the bone's detail, the far texture, the teeth, and the dark bands' depth.

    The regions come from the input alone, so that a method cannot choose them. Teeth mean something only in a jaw.
    """
    metal = before >= SATURATED
    if not metal.any():
        return [np.nan] * 4
    distance = scipy.ndimage.distance_transform_edt(~metal) * pixel
    near = (distance > 3) & (distance < NEAR)
    smooth = scipy.ndimage.median_filter(before, 3)
    soft = scipy.ndimage.binary_erosion(np.abs(scipy.ndimage.gaussian_filter(before, 2)) < 200, iterations=3)
    teeth = (smooth > TOOTH) & (distance > 3)
    is_inside = scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(before > -300, iterations=4))
    dark = (distance < 12) & (before < -300) & is_inside & (scipy.ndimage.gaussian_filter(before, 5) > -100)
    return [
        detail_kept(before, after, near & (smooth > BONE), metal),
        detail_kept(before, after, soft & (distance > FAR), metal),
        np.mean(after[teeth] > 0.75 * before[teeth]) if teeth.sum() > 100 else np.nan,
        np.mean(np.minimum(after[dark], 0)) / np.mean(before[dark]) if dark.sum() > 10 else np.nan,
    ]


def added_detail_kept(before: np.ndarray, after: np.ndarray, pixel: float, **options: object) -> float:
    """Return the share that stays of fine texture that is added to the bone near the metal."""
    distance = scipy.ndimage.distance_transform_edt(before < SATURATED) * pixel
    bone = (distance > 3) & (distance < NEAR) & (scipy.ndimage.median_filter(before, 3) > BONE)
    if bone.sum() < 50 or before.max() < SATURATED:
        return np.nan
    texture = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(before.shape), 0.8)
    texture -= scipy.ndimage.gaussian_filter(texture, 2)
    texture *= bone * TEXTURE / texture.std()
    response = reduce_image_artifacts(before + texture, pixel, **options).image.data - after
    return float(np.sum(response * texture) / np.sum(texture**2))


def sheet(before: np.ndarray, after: np.ndarray) -> Image.Image:
    """Return a column for each slice and one for a coronal cut: before and after, in a bone window and a soft one."""
    weights = scipy.ndimage.gaussian_filter((before >= SATURATED).sum(axis=0).astype(float), 10)
    row, column = np.clip(np.unravel_index(weights.argmax(), weights.shape), HALF_SIDE, len(weights) - HALF_SIDE)
    across = slice(column - HALF_SIDE, column + HALF_SIDE)
    strips = []
    for low, high in WINDOWS:
        for volume in before, after:
            cut = volume[::-1, row - 8, across].repeat(4, axis=0)[: 2 * HALF_SIDE]
            cut = np.pad(cut, [(0, 2 * HALF_SIDE - len(cut)), (0, 0)], constant_values=-1000)
            strip = np.hstack([*volume[:, row - HALF_SIDE : row + HALF_SIDE, across], cut])
            strips.append(np.clip((strip - low) / (high - low), 0, 1))
    return Image.fromarray((255 * np.vstack(strips)).astype("uint8"))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="learned")
    parser.add_argument("--model-folder")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for path in sorted(given.folder.glob("*.npz")):
        file = np.load(path)
        before = file["hounsfield"].astype("float32")
        pixels = np.broadcast_to(file["spacing"][..., -1], len(before))
        options = {"method": given.method, "model_folder": given.model_folder}
        results = [reduce_image_artifacts(image, pixel, **options) for image, pixel in zip(before, pixels, strict=True)]
        after = np.array([result.image.data for result in results])
        rows = [measures(*each) for each in zip(before.clip(-1024), after.clip(-1024), pixels, strict=True)]
        detail, texture, teeth, dark = np.nanmean(rows, axis=0)
        least = np.nanmin(rows, axis=0)
        added = [added_detail_kept(*each, **options) for each in zip(before, after, pixels, strict=True)]
        found = sum(result.metal.any() for result in results)
        print(
            f"{path.stem:25} metal in {found:2} of {len(before):2} bone's detail {detail:4.0%} (least {least[0]:4.0%})",
            f"added detail {np.nanmean(added):4.0%} ({np.nanmin(added):4.0%})",
            f"far texture {texture:4.0%} ({least[1]:4.0%})  teeth {teeth:4.0%} ({least[2]:4.0%})",
            f"dark bands {dark:4.0%}",
        )
        sheet(before, after).save(f"{path.stem}.png")


if __name__ == "__main__":
    main()
