"""The scripts of small inputs that earlier releases got wrong."""

import pytest

from tests.helpers import SHARED, needs_shared, run_python


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("command", ["cases.py", "scans.py", "scans.py --controls", "files.py", "series.py"])
def test_every_case_is_right(command):
    script, *flags = command.split()
    assert "wrong: none" in run_python(SHARED / "failing-inputs" / script, *flags, timeout=1500)
