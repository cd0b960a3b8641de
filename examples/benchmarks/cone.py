"""The cone beam's pair and FDK in processor time, beside two peers. Needs ``pip install itk-rtk mbirtorch``.

The pairs take 128³ voxels to 180 views of 192², and ours is then timed at larger sizes. FDK is of 256³ from 360 views.
"""

import time
from collections.abc import Callable

import itk
import mbirtorch
import numpy as np
import odl
from odl.applications import tomo

from odl_tvmar import FilteredBackProjection, RadonTransform

SOURCE, MAGNIFICATION = 4.0, 2.0
"""The source's distance is in widths of the volume. A bin is as wide as a voxel, seen at the axis."""


def processor_seconds(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return float(np.median(times))


def ours(size: int, views: int) -> RadonTransform:
    space = odl.uniform_discr([-size / 2] * 3, [size / 2] * 3, (size,) * 3, "float32")
    half = 0.75 * size * MAGNIFICATION
    angles = odl.nonuniform_partition(np.arange(views) * 2 * np.pi / views)
    panel = odl.uniform_partition([-half] * 2, [half] * 2, (size * 3 // 2,) * 2)
    geometry = tomo.ConeBeamGeometry(angles, panel, SOURCE * size, SOURCE * size * (MAGNIFICATION - 1))
    return RadonTransform(space, geometry, "cpu")


def our_pair(radon: RadonTransform, repeats: int) -> float:
    volume = radon.domain.one()
    out = radon.domain.element()
    sinogram = radon(volume)
    radon.adjoint(sinogram, out=out)
    return processor_seconds(lambda: radon.adjoint(radon(volume, out=sinogram), out=out), repeats)


def centred_image(array: np.ndarray, spacing: float) -> "itk.Image":
    image = itk.image_from_array(array)
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([-(n - 1) / 2 * spacing for n in array.shape[::-1]])
    return image


def rtk_geometry(radon: RadonTransform) -> object:
    size = radon.domain.shape[0]
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(radon.geometry.angles):
        geometry.AddProjection(SOURCE * size, SOURCE * size * MAGNIFICATION, float(angle))
    return geometry


def rtk_pair(radon: RadonTransform) -> tuple[float, np.ndarray]:
    """Return the time, and the projections of a volume of ones."""
    geometry = rtk_geometry(radon)
    kind = itk.Image[itk.F, 3]
    forward, back = (
        step[kind, kind].New()
        for step in (itk.RTK.JosephForwardProjectionImageFilter, itk.RTK.JosephBackProjectionImageFilter)
    )
    forward.SetInput(0, centred_image(np.zeros(radon.range.shape, "float32"), MAGNIFICATION))
    forward.SetInput(1, centred_image(np.ones(radon.domain.shape, "float32"), 1.0))
    back.SetInput(0, centred_image(np.zeros(radon.domain.shape, "float32"), 1.0))
    back.SetInput(1, forward.GetOutput())
    for step in forward, back:
        step.SetGeometry(geometry)
    return processor_seconds(back.Update, 1), itk.array_from_image(forward.GetOutput())


def beside_mbirtorch(radon: RadonTransform, seconds: float) -> None:
    """It is compiled before it is timed."""
    views, columns, rows = radon.range.shape
    distance = SOURCE * radon.domain.shape[0]
    model = mbirtorch.ConeBeamModel((views, rows, columns), radon.geometry.angles, MAGNIFICATION * distance, distance)
    model.set_params(delta_det_channel=MAGNIFICATION, delta_det_row=MAGNIFICATION, verbose=0)
    model.set_params(delta_voxel=1.0, recon_shape=radon.domain.shape)
    volume = np.ones(radon.domain.shape, "float32")
    model.back_project(model.forward_project(volume))
    theirs = processor_seconds(lambda: model.back_project(model.forward_project(volume)), 1)
    print(f"mbirtorch: {theirs:.1f} s: {theirs / seconds:.0f}x", flush=True)


def compare_fdk() -> None:
    """The object is a ball, which looks the same along both programs' axes."""
    radon = ours(256, 360)
    ball = radon.domain.element(lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 < 100**2)
    sinogram = radon(ball)
    peer = itk.RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    peer.SetInput(0, centred_image(np.zeros(radon.domain.shape, "float32"), 1.0))
    peer.SetInput(1, centred_image(np.ascontiguousarray(sinogram.data.transpose(0, 2, 1)), MAGNIFICATION))
    peer.SetGeometry(rtk_geometry(radon))
    theirs = processor_seconds(peer.Update, 1)
    own = FilteredBackProjection(radon)(sinogram).data
    seconds = processor_seconds(lambda: FilteredBackProjection(radon)(sinogram), 3)
    inside = ball.data > 0
    difference = np.abs(itk.array_from_image(peer.GetOutput()).transpose(0, 2, 1) - own)[inside].mean()
    print(
        f"FDK: {seconds:.1f} s against RTK's {theirs:.0f} s: {theirs / seconds:.0f}x; they differ by {difference:.1%}"
    )


def main() -> None:
    radon = ours(128, 180)
    peer, projections = rtk_pair(radon)
    seconds = our_pair(radon, 7)
    own = radon(radon.domain.one()).data.transpose(0, 2, 1)
    difference = np.linalg.norm(projections - own) / np.linalg.norm(own)
    print(f"128³: {seconds:.2f} s against RTK's {peer:.1f} s: {peer / seconds:.0f}x; they differ by {difference:.1%}")
    beside_mbirtorch(radon, seconds)
    for size, views in (128, 180), (256, 96), (512, 32):
        per_update = our_pair(ours(size, views), 3) / size**3 / views
        print(f"{size}³, {views} views: {1e9 * per_update:.2f} ns for each voxel and view", flush=True)
    compare_fdk()


if __name__ == "__main__":
    main()
