"""How well are shaken views put back, and at what cost? Beside mbirtorch's alignment and diffct's gradients.

Usage: python alignment.py [--cost | --gradients]. Times are processor times.
The peers need ``pip install mbirtorch diffct opencv-python-headless``.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import odl
from cone_scan import pair_seconds, timed

from odl_tvmar import RadonTransform, align
from odl_tvmar.operators import VectorGeometry
from odl_tvmar.scan import VectorScan

DISTANCE = 3
"""From the source to the axis, in widths of the volume. The panel is twice as far."""
PEER_ROUNDS = 3


def circle(size: int, views: int) -> VectorGeometry:
    angles = np.arange(views) * 2 * np.pi / views
    across = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    beam = DISTANCE * size * np.cross((0, 0, 1), across)
    return VectorGeometry((size, size), beam, 2 * across, np.tile((0, 0, 2.0), (views, 1)), -beam)


def operator(size: int, vectors: VectorGeometry, fineness: int = 1) -> RadonTransform:
    return RadonTransform(odl.uniform_discr([-size / 2] * 3, [size / 2] * 3, [fineness * size] * 3, "float32"), vectors)


def shaken_pictures(size: int, shifts: np.ndarray, fineness: int) -> np.ndarray:
    stated = circle(size, len(shifts))
    centres = stated.centres - shifts[:, :1] * stated.column_steps - shifts[:, 1:] * stated.row_steps
    radon = operator(size, replace(stated, centres=centres), fineness)
    corners = {"min_pt": [-0.45 * size] * 3, "max_pt": [0.45 * size] * 3}
    clean = radon(odl.phantom.shepp_logan(radon.domain, modified=True, **corners)).data * np.float32(8 / size)
    return clean + np.random.default_rng(1).normal(0, 0.02, clean.shape).astype("float32")


def left_over(found: np.ndarray, true: np.ndarray) -> float:
    """Return the RMS error in pixels, less what a move of the whole object explains."""
    angles = np.arange(len(true)) * 2 * np.pi / len(true)
    terms = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    wrong = found - true
    return float(np.sqrt(np.mean((wrong - terms @ np.linalg.lstsq(terms, wrong)[0]) ** 2)))


def by_mbirtorch(pictures: np.ndarray) -> np.ndarray:
    import mbirtorch
    from mbirtorch.preprocess import correct_det_alignment, fit_det_alignment

    views, size, _ = pictures.shape
    given = current = np.ascontiguousarray(pictures.transpose(0, 2, 1))
    angles = np.arange(views) * 2 * np.pi / views
    model = mbirtorch.ConeBeamModel(given.shape, angles, 2 * DISTANCE * size, DISTANCE * size, compile_mode="off")
    model.set_params(delta_det_channel=2.0, delta_det_row=2.0, verbose=0)
    model.auto_set_recon_geometry()
    for _ in range(PEER_ROUNDS):
        found = fit_det_alignment(model, given, model.recon_direct(current))[1]
        current = correct_det_alignment(model, given, found)
    return np.column_stack([found["det_channel_offset"], found["det_row_offset"]]) / 2


def accuracy(size: int = 64, views: int = 90) -> None:
    time = np.linspace(-1, 1, views)[:, None]
    motions = {
        "shaking": np.random.default_rng(0).normal(0, 1, (views, 2)),
        "drift": time * (2, -1.5),
        "jump": (time > 0.3) * (2.0, 1.5),
    }
    align(VectorScan(shaken_pictures(size, motions["shaking"], 1), circle(size, views)))
    for name, shifts in motions.items():
        pictures = shaken_pictures(size, shifts, 2)
        ours, seconds = timed(lambda data=pictures: align(VectorScan(data, circle(size, views))).shifts)
        theirs, their_seconds = timed(lambda data=pictures: by_mbirtorch(data))
        errors = (left_over(found, shifts) for found in (0 * shifts, ours, theirs))
        print("{}: {:.2f} pixels before, {:.2f} ours, {:.2f} mbirtorch".format(name, *errors), end=", ")
        print(f"in {their_seconds / seconds:.1f} times our time", flush=True)


def cost(size: int = 256, views: int = 360) -> None:
    shifts = np.random.default_rng(0).normal(0, 1, (views, 2))
    scan = VectorScan(shaken_pictures(size, shifts, 1), circle(size, views))
    found, seconds = timed(lambda: align(scan).shifts)
    pair = pair_seconds(operator(size, scan.geometry))
    print(f"{seconds:.1f} s, {seconds / pair:.1f} pairs; {left_over(found, shifts):.2f} pixels are left")


def gradients(size: int = 48, views: int = 60) -> None:
    """One projection, with the gradients of the volume and of the detector's places."""
    import torch
    from diffct.operators import Projector

    vectors = circle(size, views)
    radon = operator(size, vectors)
    volume = torch.rand(radon.domain.shape, requires_grad=True)
    centres = torch.tensor(vectors.centres, dtype=torch.float32, requires_grad=True)
    sources, across, up = (torch.tensor(each, dtype=torch.float32) for each in (vectors.sources, *vectors.steps))
    peer = Projector((sources, centres, across / 2, up / 2), radon.domain.shape, (size, size), detector_spacing=2.0)
    radon.along(volume, centres=centres).square().sum().backward()
    ours = timed(lambda: radon.along(volume, centres=centres).square().sum().backward())[1]
    theirs = timed(lambda: peer.project(volume).square().sum().backward())[1]
    print(f"{ours:.3f} s; diffct takes {theirs / ours:.0f} times as long")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"--cost": cost, "--gradients": gradients}.get(sys.argv[-1], accuracy)()
