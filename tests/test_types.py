"""What mypy makes of a user's script."""

import os
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPT = """
import numpy as np
import odl_tvmar
from odl_tvmar import FilteredBackProjection, RadonTransform, reconstruct, reduce_metal_artifacts, solvers
from odl_tvmar.metal import reduce_image_artifacts
from odl_tvmar.volume import reconstruct_volume

scan = odl_tvmar.io.read_scan("a.h5", beam="cone", centre="auto", angles=[0, 90])
radon = RadonTransform(vol_space=scan.operator().domain, geometry=scan.rays.to_odl(), impl=None, use_cache=True)
count: int = reconstruct(radon, np.ones(3), lam=1, solver="admm", weights=[1, 2], extend=8).niter
reduce_metal_artifacts(scan, method="nmar", metal=np.ones(3, bool))
reconstruct_volume(scan, "a.tif", method="fbp", filter="hann")

odl_tvmar.io.read_scan("a.h5", beam="fan")  # wrong
odl_tvmar.io.read_scan("a.h5", center=3)  # wrong
odl_tvmar.reconstrct(scan)  # wrong
RadonTransform(scan.operator().domain, scan.rays.to_odl(), interpolation="linear")  # wrong
RadonTransform(scan.operator().domain, scan.rays.to_odl(), impl="gpu")  # wrong
FilteredBackProjection(radon, "ramp")  # wrong
reconstruct(scan, solver="pdhg")  # wrong
reconstruct(scan, lam="automatic")  # wrong
reconstruct(scan, preconditioner="fft")  # wrong
reconstruct(scan, trace={1: 2})  # wrong
reconstruct(scan).picture  # wrong
reduce_metal_artifacts(scan, method="nmr")  # wrong
reduce_image_artifacts(np.ones((2, 2)), strenght=2)  # wrong
reconstruct_volume(scan, "a.tif", regularizer="l1")  # wrong
scan.operator(impl="opencl")  # wrong
solvers.pdrq1(None, None, [], [], 5, sigma="large")  # wrong
"""


@pytest.mark.slow
def test_mypy_flags_exactly_the_wrong_lines(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "mypy.ini").write_text("[mypy]\nignore_missing_imports = True\nfollow_imports = silent")
    options = {"cwd": tmp_path, "env": {**os.environ, "MYPYPATH": str(ROOT)}, "capture_output": True, "text": True}
    report = subprocess.run([sys.executable, "-m", "mypy", "script.py"], **options).stdout
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"script.py:(\d+): error", report))) == wrong, report
