"""A mask from a segmentation program, laid over slices by its own geometry."""

import numpy as np
import scipy.ndimage

from .errors import blaming
from .readers.volumes import Volume

_SLACK = 1.5
"""In pixels of the coarser grid."""
_MOST_LABELS = 256


def _corners(shape: tuple[int, ...]) -> np.ndarray:
    """Return a volume's outer corners as columns of homogeneous indices."""
    corners = np.array(list(np.ndindex(2, 2, 2))) * shape - 0.5
    return np.vstack([corners.T, np.ones(len(corners))])


def mask_on_slice(mask: Volume, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the marked pixels of the slice whose ``[x, y, 0]`` this matrix takes to RAS coordinates."""
    return values_on_slice(mask, affine, shape) >= 0.5


def values_on_slice(mask: Volume, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the nearest voxels' values on such a slice, and NaN beyond the volume."""
    to_mask = np.linalg.solve(mask.affine, affine)
    # SciPy would copy a whole volume of another byte order, so it gets only the planes that the slice meets.
    depths = (to_mask @ _corners((*shape, 1)))[2]
    first = int(np.clip(np.floor(depths.min()), 0, mask.stored.shape[2] - 1))
    planes = mask.stored[..., first : max(int(np.ceil(depths.max())), first) + 1]
    to_mask[2, 3] -= first
    values = scipy.ndimage.affine_transform(
        planes.astype(planes.dtype.newbyteorder("="), copy=False),
        to_mask,
        output_shape=(*shape, 1),
        output=np.float32,
        order=0,
        mode="grid-constant",
        cval=np.nan,
    )
    return values[..., 0] * mask.voxels.slope + mask.voxels.intercept


def check_mask(mask: Volume, affine: np.ndarray, shape: tuple[int, int, int]) -> float:
    """Refuse a mask that was not drawn on this ``[x, y, slice]`` volume, and return its share beyond its ends.

    A mask may be cropped, padded or on another grid. One that is shifted sticks out on one side and falls short on
    the other.
    """
    to_volume = np.linalg.solve(affine, mask.affine)
    corners = (to_volume @ _corners(mask.stored.shape))[:2]
    slack = _SLACK * max(np.abs(to_volume[:2, :2]).max(), 1)
    before = -0.5 - corners.min(axis=1)
    beyond = corners.max(axis=1) + 0.5 - shape[:2]
    is_shifted = (np.maximum(before, beyond) > slack) & (np.minimum(before, beyond) < -slack)
    marked = beside = outside = 0
    with blaming(mask.path):
        for index in range(mask.stored.shape[2]):
            image = mask.image(index)
            if not (image.min() >= 0 and len(np.unique(image)) <= _MOST_LABELS or 0 <= image.min() <= image.max() <= 1):
                raise ValueError(f"this is no mask: its values run from {image.min():g} to {image.max():g}")
            x, y = np.nonzero(image >= 0.5)
            places = (to_volume[:3] @ [x, y, np.full_like(x, index), np.ones_like(x)]).T
            is_out = (places < -1) | (places > shape)
            marked += len(places)
            beside += int(is_out[:, :2].any(axis=1).sum())
            outside += int(is_out.any(axis=1).sum())
        if not marked:
            raise ValueError("the mask marks no voxel")
        if is_shifted.any() or beside or outside == marked:
            middles = (
                (matrix @ _corners(sides)).mean(axis=1)[:3]
                for matrix, sides in ((mask.affine, mask.stored.shape), (affine, shape))
            )
            own, other = (", ".join(f"{place:.0f}" for place in middle) for middle in middles)
            raise ValueError(
                f"the mask does not fit the images: its middle lies at ({own}) mm and theirs at ({other}) mm, in RAS, "
                f"and {outside} of its {marked} marked voxels lie outside them; export it with their geometry"
            )
    return outside / marked
