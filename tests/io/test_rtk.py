"""RTK's geometry with MetaImage projections. The pictures are taken through the files' own matrices."""

import re
from pathlib import Path

import numpy as np
import pytest
import SimpleITK

from odl_tvmar.cli import main
from odl_tvmar.io import FileError, read_scan
from tests.handed import BALLS, ball_centres
from tests.helpers import SHARED, needs_shared

SCALE = 6
"""Of the balls, to suit a patient's field of view."""
ORIGIN, PITCH, SHAPE = np.array([-190.0, -150]), np.array([6.0, 7.0]), (64, 44)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain_geometry(views=60):
    projections = []
    for degrees in np.arange(views) * 360 / views:
        sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        matrix = [-1500 * cos, 0, 1500 * sin, 0, 0, -1500, 0, 0, sin, 0, cos, -1000]
        entries = f"<GantryAngle>{degrees}</GantryAngle><Matrix>{' '.join(map(str, matrix))}</Matrix>"
        projections.append(f"<Projection>{entries}</Projection>")
    return (
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">'
        "<SourceToIsocenterDistance>1000</SourceToIsocenterDistance>"
        f"<SourceToDetectorDistance>1500</SourceToDetectorDistance>{''.join(projections)}</RTKThreeDCircularGeometry>"
    )


def save_scan(xml, as_counts=False):
    """The balls' x, y and z are the patient's left, back and head, which are RTK's x, −z and y."""
    Path("rtk.xml").write_text(xml)
    pixels = np.stack([*(ORIGIN[:, None, None] + PITCH[:, None, None] * np.indices(SHAPE)), np.ones(SHAPE)], axis=-1)
    pictures = []
    for text in re.findall("<Matrix>(.*?)</Matrix>", xml, re.DOTALL):
        matrix = np.array(text.split(), float).reshape(3, 4)
        source = -np.linalg.solve(matrix[:, :3], matrix[:, 3])
        rays = pixels @ np.linalg.inv(matrix[:, :3]).T
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        misses = [
            np.linalg.norm(np.cross(rays, SCALE * np.array([x, z, -y]) - source), axis=-1) for _, (x, y, z), _ in BALLS
        ]
        pictures.append(
            sum(
                0.02 * np.sqrt(np.maximum((SCALE * ball[2]) ** 2 - miss**2, 0)).T
                for ball, miss in zip(BALLS, misses, strict=True)
            )
        )
    image = SimpleITK.GetImageFromArray(
        (5e4 * np.exp(-np.array(pictures))).astype("u2") if as_counts else np.float32(pictures)
    )
    image.SetOrigin([*ORIGIN, 0])
    image.SetSpacing([*PITCH, 1])
    SimpleITK.WriteImage(image, "projections.mha", useCompression=as_counts)


def assert_in_place(command):
    assert main(f"{command} projections.mha -o out.nii --geometry-file rtk.xml".split()) == 0
    np.testing.assert_allclose(ball_centres("out.nii"), [SCALE * np.array(ball[1]) for ball in BALLS], atol=1)


@pytest.mark.parametrize(("command", "as_counts"), [("reconstruct --method fbp", True), ("mar --method li", False)])
def test_the_balls_lie_at_their_places(command, as_counts):
    save_scan(plain_geometry(), as_counts)
    assert_in_place(command)
    assert SimpleITK.GetArrayFromImage(SimpleITK.ReadImage("out.nii")).max() == pytest.approx(0.01, rel=0.2)


@needs_shared
@pytest.mark.parametrize("name", ["elekta", "varian"])
def test_real_geometries_with_offset_panels(name):
    save_scan((SHARED / f"data/raw-formats/rtk/geometry_{name}.xml").read_text())
    assert_in_place("reconstruct --method fbp")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</RTKThreeDCircularGeometry>", "", "not valid XML"),
        ('version="3"', 'version="9"', "version 2 or 3"),
        (">90.0<", ">ninety<", "GantryAngle must be"),
        (
            ">90.0<",
            ">90.0</GantryAngle><ProjectionOffsetX>3</ProjectionOffsetX><GantryAngle>90<",
            "Matrix of Projection 1",
        ),
        ("GantryAngle>90.0</GantryAngle", "Gantryngle>90.0</Gantryngle", "Gantryngle is no part"),
        (">1000<", ">0<", "above 0"),
        ("</RTKThreeD", "<Projection/></RTKThreeD", "lists 5 views"),
    ],
)
def test_a_malformed_geometry_is_refused_by_its_cause(old, new, message):
    save_scan(plain_geometry(4))
    Path("rtk.xml").write_text(plain_geometry(4).replace(old, new))
    with pytest.raises(FileError, match=message):
        read_scan("projections.mha", "rtk.xml")


def test_projections_without_their_geometry_say_what_is_missing():
    save_scan(plain_geometry(4))
    with pytest.raises(FileError, match="RTK's XML"):
        read_scan("projections.mha")


def test_an_element_that_rtk_does_not_know_is_skipped():
    save_scan(plain_geometry().replace("<Projection>", "<Projection><Phase>0.5</Phase>"))
    assert_in_place("reconstruct --method fbp")


def test_pictures_that_are_stored_transposed_keep_their_place():
    save_scan(plain_geometry())
    SimpleITK.WriteImage(SimpleITK.PermuteAxes(SimpleITK.ReadImage("projections.mha"), [1, 0, 2]), "projections.mha")
    assert_in_place("reconstruct --method fbp")
