"""ODL's own tests of its ray transform, in 2-D and 3-D, from the installed ODL."""

import re
from pathlib import Path

import odl
import pytest

from tests.helpers import run_python

TESTS = Path(odl.__file__).parent / "test/applications/tomo/operators"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("ray_trafo_test.py", 170), ("fbp_test.py", 40)])
def test_odls_own_tests_pass(name, least, tmp_path):
    (tmp_path / "pytest.ini").write_text("[pytest]")
    options = "-q", "-p", "no:odl_plugins", "-p", "no:cacheprovider", "-p", "tests.drop_in.plugin", "-c", "pytest.ini"
    report = run_python("-m", "pytest", TESTS / name, *options, "--import-mode=importlib", cwd=tmp_path, timeout=3000)
    assert int(re.search(r"(\d+) passed", report)[1]) >= least
