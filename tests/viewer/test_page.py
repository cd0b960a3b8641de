"""The page in headless Chromium: what the pointer reads is what SimpleITK finds at that place in the patient."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
from selenium import webdriver
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from odl_tvmar import Result, reconstruct
from odl_tvmar.cli import main
from odl_tvmar.io.images import Images
from odl_tvmar.io.writers import write_images
from odl_tvmar.simulation import pelvis, simulate_scan
from odl_tvmar.viewer import layers
from odl_tvmar.viewer.opening import open_volume
from tests.io.test_dicom import case, streaky, write  # noqa: F401
from tests.io.test_series import images, itk, save_series, tvmar  # noqa: F401

FORMATS = ["a.nii.gz", "a.nrrd", "a.mha", "a.h5", "a.zarr", "a.ome.zarr", "a.tif", "a.png", "a"]


@pytest.fixture(scope="module")
def browser():
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("chromedriver is not installed")
    options = webdriver.ChromeOptions()
    for flag in "--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1300,900":
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def opened(browser, name):
    browser.get(Path(name).absolute().as_uri())
    WebDriverWait(browser, 60).until(lambda _: "voxel" in browser.find_element("id", "value").text)


def read(browser, cut=None, right=0, down=0):
    if cut:
        webdriver.ActionChains(browser, 0).move_to_element_with_offset(element(browser, cut), right, down).perform()
    return [int(word) for word in re.findall(r"-?\d+", element(browser, "value").text)]


def element(browser, name):
    return browser.find_element("id", name)


def towards_left_front_head(path):
    return SimpleITK.GetArrayFromImage(SimpleITK.DICOMOrient(itk(path), "LAS")).T


def test_from_a_folder_to_values_under_the_pointer(browser, capsys):
    assert tvmar("mar series -o out --save-masks metal.nrrd --save-uncertainty sd.nii.gz") == 0
    assert main(shlex.split(capsys.readouterr().out.splitlines()[-1].partition("tvmar ")[2])) == 0
    after, before, deviation = map(towards_left_front_head, ("out", "series", "sd.nii.gz"))
    opened(browser, "out.html")
    for place in ("axial", 90, -40), ("axial", -130, 30), ("coronal", 70, 0), ("sagittal", -20, 0):
        x, y, z, *values = read(browser, *place)
        assert values[:3] == [after[x, y, z], before[x, y, z], round(deviation[x, y, z])]

    # The patient's left is on the right and the front on top; from the side, the front is on the left.
    middle, aside = read(browser, "axial"), read(browser, "axial", 90, -40)
    assert aside[0] > middle[0] and aside[1] > middle[1] < read(browser, "sagittal", -40)[1]

    origin = ScrollOrigin.from_element(element(browser, "axial"), 90, -40)
    webdriver.ActionChains(browser, 0).scroll_from_origin(origin, 0, 100).perform()
    WebDriverWait(browser, 10).until(lambda _: read(browser)[2] == middle[2] - 1)
    x, y, z, value, *_ = read(browser)
    assert value == after[x, y, z]

    webdriver.ActionChains(browser, 0).move_to_element_with_offset(element(browser, "axial"), 90, -40).click().perform()
    assert read(browser, "coronal")[1] == aside[1] and read(browser, "sagittal")[0] == aside[0]

    opened(browser, "out.html")
    assert "Metal" in element(browser, "value").text
    for overlay in "change", "uncertainty", "metal":
        plain = element(browser, "axial").screenshot_as_png
        element(browser, overlay).click()
        assert element(browser, "axial").screenshot_as_png != plain


def test_it_jumps_to_the_slices_with_warnings(browser):
    write_images(Path("a.nrrd"), Images(np.ones((9, 8, 8)), positions=range(0, -9, -1), doubted=[1, 6]))
    assert main(["view", "a.nrrd", "-o", "a.html"]) == 0
    opened(browser, "a.html")
    for expected in 7, 2, 7:
        element(browser, "doubted").click()
        assert read(browser)[2] == expected


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("placed", [{"hand": "right"}, {"hand": "left"}, {"affine": np.diag([-1, 1, -2.0, 1])}])
def test_every_format_shows_the_same_patient(name, placed):
    stack = np.random.default_rng(0).integers(-1000, 1000, (4, 6, 5)).astype(float)
    volume = Images(stack, unit="mm", values="HU", thickness=2, doubted=[0], **placed)
    write_images(Path("reference.mha"), volume)
    write_images(Path(name), volume)
    found = open_volume(Path(name))
    values = np.stack([found.volume.image(n) for n in range(4)], axis=-1)
    np.testing.assert_allclose(values, towards_left_front_head("reference.mha"), atol=0.1)
    assert found.is_hounsfield and found.has_sides and found.doubted_heights == pytest.approx([0])


def test_the_page_holds_nothing_of_the_patient(images):  # noqa: F811
    secrets = {"PatientName": "Secret</script>", "SeriesDescription": "Secret", "StudyDate": "19870612"}
    save_series("Secret", images, "Secret77", **secrets)
    assert main(["view", "Secret", "-o", "a.html"]) == 0
    assert not re.search("Secret|19870612|https?:|src=", Path("a.html").read_text())


def test_a_large_volume_is_binned_and_says_so(browser, monkeypatch):
    monkeypatch.setattr(layers, "MOST_BYTES", 25_000)
    assert main(["view", "series", "-o", "a.html"]) == 0
    opened(browser, "a.html")
    assert "binned" in element(browser, "remark").text and Path("a.html").stat().st_size < 40_000


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("series -o a.png", "ends in .html"),
        ("series --beside a.npy -o a.html", "has shape"),
        ("series --beside far.nrrd -o a.html", "elsewhere in the patient"),
        ("text.h5 -o a.html", "text.h5"),
    ],
)
def test_what_cannot_be_shown_is_refused(line, cause, capsys):
    np.save("a.npy", np.ones((3, 3)))
    Path("text.h5").write_text("text")
    write_images(Path("far.nrrd"), Images(np.ones((2, 4, 4)), positions=[900, 901]))
    assert main(["view", *line.split()]) == 1
    assert cause in capsys.readouterr().err and not Path("a.html").exists()


def test_a_result_in_a_notebook():
    result = reconstruct(simulate_scan(pelvis(32), 12.0, views=40).scan, niter=3)
    result.notes.append("<b>")
    assert "image/png" in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert "image/png" in Result(np.ones((4, 4, 3)))._repr_html_()
