"""The examples at a small size, and the code in the README and the manual."""

import re
import runpy
import shlex

import pytest
from matplotlib import pyplot

from odl_tvmar.cli import main
from tests.helpers import ROOT, needs_astra, with_misses


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def run(name, *arguments):
    values = runpy.run_path(str(next(ROOT.glob(f"examples/{name}[_.]*py"))))["main"](*arguments)
    assert any(path.stat().st_size > 10_000 for path in type(ROOT)("figures").glob(f"{name}*.png"))
    return values


def test_radon_and_fbp():
    values = run("1", 64)
    assert values["adjoint mismatch"] < 1e-12 and values["Fourier slice error"] < 1e-10 and values["FBP error"] < 0.5


@needs_astra
def test_one_line_faster():
    assert run("2", 48)["difference"] < 1e-4


def test_tv_and_tgv():
    errors = run("3", 64)
    assert errors["TGV on the slope"] < errors["TV on the slope"]
    assert errors["TV"] < min(errors["FBP"], errors["TV, λ/10"], errors["TV, 30 λ"])


def test_preconditioners():
    values = run("4", 16)
    assert values["shift error"] < 0.15 and values["CosineTransform"] < values["InverseNorm"] < values["Richardson"]


def test_metal():
    errors = run("5", 64)
    assert errors["R u ≥ C on the trace"] < errors["least squares"] < errors["FBP"]


def test_your_own_functional():
    squares, *robust = run("6", 32).values()
    assert max(robust) < squares / 3


def test_helical():
    errors = run("7", 64)
    assert errors["ASSR"] < errors["simple"]


def test_unmatched_back_projector():
    gaps = run("8", 32)
    assert 10 * abs(gaps["matched"]) < gaps["unmatched"]


def test_cone_beam():
    errors = run("9", 40)
    assert errors["TV"] < 0.6 * errors["FDK"]


def test_training():
    pytest.importorskip("torch")
    errors = run("10", 32, 200)
    assert errors["after"] < 0.35 and errors["after"] < errors["before"] / 2


@pytest.mark.slow
def test_unrolled_network():
    pytest.importorskip("torch")
    errors = run("12", 32, 100)
    assert errors["unrolled"] < 0.8 * errors["FBP"]


@pytest.mark.parametrize("size", with_misses([64, 128], {64: "0.54 of the error stays, in slow motions"}))
@pytest.mark.slow
def test_shaken_geometry(size):
    pytest.importorskip("torch")
    errors = run("13", size)
    assert errors["aligned"] < 0.5 * errors["as stated"] and errors["shifts by gradients"] < 0.05


@pytest.mark.slow
def test_the_solvers():
    counts = run("14", 32, 100)
    assert max(counts[f"PDRQ{n}, our projector"] for n in (1, 2, 3)) < counts["Chambolle-Pock, our projector"]


def test_the_model():
    errors = run("11", 32, 400)
    assert errors["ODL's PDHG"] == pytest.approx(errors["our solver"], rel=0.1)
    assert errors.pop("FBP") > 1.1 * max(errors.values()) and errors["a denoiser"] < 0.35


@pytest.mark.slow
def test_thesis():
    values = run("thesis", 48, 80)
    count = {name.split(" for ")[-1]: value for name, value in values.items() if name.startswith("preconditioning")}
    assert count["PDRQ1, dct"] <= count["PDRQ1, inverse_norm"] < count["Chambolle-Pock"]
    assert values["noisy phantom, error of TV"] < values["noisy phantom, error of FBP"]
    assert values["capped phantom, HU error of TV with the bound"] < values["capped phantom, HU error of FBP"]
    assert values["field of view, error of extended"] < values["field of view, error of plain"]


PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search("```(python|console)", path.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_in_the_manual(page):
    """A page's Python blocks and its `console` blocks run in order, in one folder."""
    names = {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in re.findall(r"^\$ tvmar (.*)", code.replace("\\\n", " "), re.MULTILINE):
            assert main(shlex.split(line)) == 0, line
