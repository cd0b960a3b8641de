"""``--metal``, ``--trace``, ``--save-masks`` and ``--save-uncertainty``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..extras import require
from ..io import FileError
from ..io.atomic import check_writable, replacing
from ..io.errors import blaming
from ..io.readers.dicom_files import Source
from ..io.readers.numpy_files import load_small_npy
from ..io.readers.volumes import volume_format
from ..io.writers import is_dicom_output, split_name, write_images
from ..io.writers.structure_sets import write_segmentation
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


def check_masks_output(path: Path, output: Path, job: Job, inputs: Sequence[Path]) -> None:
    suffix = split_name(path)[1].lower()
    if suffix == ".dcm":
        if not is_dicom_output(output):
            raise FileError(f"{path}: a DICOM segmentation refers to the new slices, so the output must be DICOM too")
        require("highdicom", "planning", "a DICOM segmentation")
    if path.is_dir() or suffix not in (".npz", ".dcm", *_VOLUMES) or (suffix == ".npz" and job.count > 1):
        kinds = f"{', '.join(_VOLUMES)}, .dcm, or an .npz file for a single {job.piece_name}"
        raise FileError(f"{path}: `save_masks` writes {kinds}")
    if isinstance(job, ImageJob) and len(job.parts) > 1:
        raise ValueError("a mask belongs to one series; choose it with `series`")
    check_writable(path, inputs)


def check_uncertainty_output(path: Path, job: Job, others: Sequence[Path]) -> None:
    if not job.gives_uncertainty:
        raise ValueError("`save_uncertainty` applies to images with `method` learned only")
    if path.is_dir() or split_name(path)[1].lower() not in (*_VOLUMES, ".npy"):
        raise FileError(f"{path}: `save_uncertainty` writes {', '.join(_VOLUMES)} or .npy")
    if isinstance(job, ImageJob) and len(job.parts) > 1:
        raise ValueError("an uncertainty belongs to one series; choose it with `series`")
    if any(path.resolve() == other.resolve() for other in others):
        raise FileError(f"{path}: `save_uncertainty` needs a file of its own")
    check_writable(path, others)


def save_masks(path: Path, output: Path, job: Job, metal: Stack, trace: np.ndarray | None = None) -> None:
    if path.suffix.lower() == ".npz":
        masks = {"metal": metal[0] if len(metal) == 1 else np.stack([metal[n] for n in range(len(metal))], axis=-1)}
        if trace is not None:
            masks["trace"] = trace
        with replacing(path) as draft:
            np.savez_compressed(draft, allow_pickle=False, **masks)
    elif path.suffix.lower() == ".dcm":
        # Our files' names keep the order of the slices.
        files = sorted(output.rglob("series*_[0-9]*.dcm")) if output.is_dir() else [output]
        if len(files) != len(metal):
            say(f"{path} was not written, since slices are missing")
            return
        write_segmentation(path, metal, [Source(file, None) for file in files])
    else:
        write_images(path, job.masks(metal))
    say(f"wrote {path}")
