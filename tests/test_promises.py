"""Programs and files of earlier releases keep working."""

import hashlib
import inspect
import json

import h5py
import numpy as np
import pytest
import typer.main

import odl_tvmar
from odl_tvmar.cli import main
from odl_tvmar.cli.app import app
from odl_tvmar.io import read_scan
from tests.discs import HALF_TURN, integrals, wrongness
from tests.helpers import ROOT

RELEASED = dict(line.split(":", 1) for line in (ROOT / "tests/released_0.1.txt").read_text().splitlines()[1:])
"""Each name, with its positional parameters, then ``*`` and those that are keywords or flags."""


def parameters(name):
    if name.startswith("tvmar "):
        command = typer.main.get_command(app).commands[name.split()[1]]
        return [], {flag for option in command.params for flag in option.opts + option.secondary_opts}
    thing = odl_tvmar
    for part in name.split("."):
        assert part in getattr(thing, "__all__", [part]) or part in dir(odl_tvmar), f"{name} is no longer public"
        thing = getattr(thing, part)
    found = inspect.signature(thing).parameters if RELEASED[name].strip() != "*" else {}
    return [key for key, value in found.items() if value.kind is not value.KEYWORD_ONLY], set(found)


def test_every_released_name_takes_its_released_arguments():
    for name, text in RELEASED.items():
        (positional, keywords), (now_positional, now_all) = (part.split() for part in text.split("*")), parameters(name)
        assert now_positional[: len(positional)] == positional and set(keywords) <= now_all, name


@pytest.fixture
def stack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = np.stack([integrals()] * 3).astype("float32")
    with h5py.File("stack.h5", "w") as file:
        file.attrs.update(format="odl-tvmar scan", version=1, unit="pixel")
        file.update(line_integrals=data, notes=["release 0.1"])
        file["geometry/angles"] = np.radians(HALF_TURN)
        file["geometry"].attrs.update(
            beam="parallel", bin_width=1.0, centre=47.5, source_origin=0.0, source_detector=0.0
        )
    return data


def test_a_scan_and_a_geometry_file_of_version_1(stack, tmp_path):
    np.testing.assert_array_equal(read_scan("stack.h5")[2].data, stack[2])
    np.save("stack.npy", stack)
    (tmp_path / "g.toml").write_text(
        'version = 1\nbeam = "flat"\nsource_origin = 110\nsource_detector = 300\nbin_width = 0.35\narc = 360'
    )
    assert read_scan("stack.npy", "g.toml").geometry.source_detector == 300


def test_an_unfinished_volume_of_version_1(stack, tmp_path):
    def digest(array):
        return hashlib.sha256(array.tobytes()).hexdigest()

    (folder := tmp_path / "volume.npy.partial").mkdir()
    settings = {"command": "reconstruct", "size": 96, "pixel_size": 1.0, "slices": 3, "positions": None, "extend": True}
    settings |= {"angles": f"array {digest(np.radians(HALF_TURN))[:16]}", "bins": 96, "bin_width": 1.0, "centre": 47.5}
    settings |= {"beam": "parallel", "source_origin": 0.0, "source_detector": 0.0}
    run = {
        "format": "odl-tvmar unfinished volume",
        "version": 1,
        "settings": settings,
        "samples": {"1": digest(stack[1])},
    }
    run["shared"] = {"extend": 0, "lam": 0.03, "steps": [0.1, 3.0], "strength": 1.0}
    (folder / "run.json").write_text(json.dumps(run))
    record, finished = (
        json.dumps({"parameters": {}, "niter": 9, "stop_reason": "converged", "notes": []}),
        np.eye(96, dtype="f4"),
    )
    np.savez(folder / "slice_000001.npz", image=finished, source=digest(stack[1]), record=record)
    assert main(["reconstruct", "stack.h5", "-o", "volume.npy"]) == 0
    np.testing.assert_array_equal((volume := np.load("volume.npy"))[1], finished)
    assert wrongness(volume[2]) < 0.06
