"""Do we read RTK's files as RTK does? Needs ``pip install itk-rtk``.

Usage: python rtk_agreement.py [GEOMETRY.xml ...]

RTK projects four balls of known hand, with each geometry file and with some that use its other parameters. We read its
files, and compare its pictures with exact integrals along our rays, and the balls' places in our volume with the truth.
"""

import sys
import tempfile
from pathlib import Path

import itk
import nibabel
import numpy as np
import scipy.ndimage

from odl_tvmar.io import read_scan
from odl_tvmar.volume import reconstruct_volume

BALLS = [((-36, -30, -30), 34), ((60, -30, -30), 28), ((-36, 50, -30), 22), ((-36, -30, 50), 16)]
"""Centres in RTK's frame, and radii, in mm."""
VALUE = 0.01
IMAGE = itk.Image[itk.F, 3]
OTHERS = {
    "tilts and source offsets": {"values": (9, -7, 4, 6, 12, -5)},
    "cylindrical, offset": {"values": (40, 5, 0, 0, 0, 0), "radius": 1500},
    "parallel": {"values": (5, 3, 0, 0, 0, 0), "detector": 0},
}


def write_geometry(path: Path, values: tuple[float, ...], radius: float = 0, detector: float = 1500) -> Path:
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    geometry.SetRadiusCylindricalDetector(radius)
    for angle in range(0, 360, 3):
        geometry.AddProjection(1000, detector, angle, *values)
    writer = itk.RTK.ThreeDCircularProjectionGeometryXMLFileWriter.New()
    writer.SetFilename(str(path))
    writer.SetObject(geometry)
    writer.WriteFile()
    return path


def project(geometry_path: Path, path: Path) -> None:
    reader = itk.RTK.ThreeDCircularProjectionGeometryXMLFileReader.New()
    reader.SetFilename(str(geometry_path))
    reader.GenerateOutputInformation()
    geometry = reader.GetOutputObject()
    pictures = itk.image_from_array(np.zeros((len(geometry.GetGantryAngles()), 80, 100), "float32"))
    pictures.SetSpacing([4.0, 4.5, 1.0])
    pictures.SetOrigin([-195.0, -170.0, 0.0])
    for centre, radius in BALLS:
        ball = itk.RTK.RayEllipsoidIntersectionImageFilter[IMAGE, IMAGE].New()
        ball.SetInput(pictures)
        ball.SetGeometry(geometry)
        ball.SetDensity(VALUE)
        ball.SetCenter(centre)
        ball.SetAxis([radius] * 3)
        ball.Update()
        pictures = ball.GetOutput()
    itk.imwrite(pictures, str(path))


def compare(name: str, geometry_path: Path, folder: Path) -> None:
    project(geometry_path, folder / "projections.mha")
    scan = read_scan(folder / "projections.mha", geometry_path)
    elements = np.indices(scan.geometry.detector_shape).reshape(2, -1)
    points = scan.vectors.points(*elements)
    rays = scan.vectors.rays(*elements)
    exact = 0
    for (x, y, z), radius in BALLS:
        misses = np.linalg.norm(np.cross(points - (x, z, y), rays), axis=2) / np.linalg.norm(rays, axis=2)
        exact = exact + 2 * VALUE * np.sqrt(np.maximum(radius**2 - misses**2, 0))
    difference = np.linalg.norm(scan.projections().reshape(len(points), -1) - exact) / np.linalg.norm(exact)

    reconstruct_volume(scan, folder / "volume.nii", method="fbp")
    volume = nibabel.load(folder / "volume.nii")
    labels = scipy.ndimage.label(volume.get_fdata() > VALUE / 2)[0]
    largest = 1 + np.argsort(-np.bincount(labels.ravel())[1:])[: len(BALLS)]
    found = nibabel.affines.apply_affine(volume.affine, scipy.ndimage.center_of_mass(labels > 0, labels, largest))
    # RTK's x, y and z are the patient's left, head and front, and NIfTI's are right, front and head.
    miss = np.abs(found - [(-x, z, y) for (x, y, z), _ in BALLS]).max()
    print(f"{name:28} pictures differ by {difference:.1e}; the balls are at most {miss:.2f} mm off", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path in map(Path, sys.argv[1:]):
            compare(path.name, path, folder)
        for name, options in OTHERS.items():
            compare(name, write_geometry(folder / "geometry.xml", **options), folder)


if __name__ == "__main__":
    main()
