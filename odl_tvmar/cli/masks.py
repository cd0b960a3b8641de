"""``--metal``, ``--trace`` and ``--save-masks``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..io import FileError
from ..io.atomic import check_writable, replacing
from ..io.errors import blaming
from ..io.readers.numpy_files import load_small_npy
from ..io.readers.volumes import volume_format
from ..io.writers import split_name, write_images
from ..scan.stack import Stack
from ..volume.image_jobs import ImageJob
from ..volume.jobs import Job
from .console import say

_VOLUMES = ".nii", ".nii.gz", ".nrrd", ".mha"


def load_mask(path: Path, is_for_images: bool) -> np.ndarray | Path:
    """Return an array, or the path of a volume that the job lays over its slices."""
    with blaming(path):
        if not volume_format(path):
            return load_small_npy(path)
        if not is_for_images:
            raise ValueError("a mask for a scan is a .npy file; only images take a volume with its own geometry")
    return path


def check_masks_output(path: Path, job: Job, inputs: Sequence[Path]) -> None:
    suffix = split_name(path)[1].lower()
    if path.is_dir() or suffix not in (".npz", *_VOLUMES) or (suffix == ".npz" and job.count > 1):
        kinds = f"{', '.join(_VOLUMES)}, or an .npz file for a single {job.piece_name}"
        raise FileError(f"{path}: `save_masks` writes {kinds}")
    if isinstance(job, ImageJob) and len(job.parts) > 1:
        raise ValueError("a mask belongs to one series; choose it with `series`")
    check_writable(path, inputs)


def save_masks(path: Path, job: Job, metal: Stack, trace: np.ndarray | None = None) -> None:
    if path.suffix.lower() == ".npz":
        masks = {"metal": metal[0] if len(metal) == 1 else np.stack([metal[n] for n in range(len(metal))], axis=-1)}
        if trace is not None:
            masks["trace"] = trace
        with replacing(path) as draft:
            np.savez_compressed(draft, allow_pickle=False, **masks)
    else:
        write_images(path, job.masks(metal))
    say(f"wrote {path}")
