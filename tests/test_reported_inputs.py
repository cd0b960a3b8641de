"""The scripts of small inputs that earlier releases got wrong."""

import pytest

from tests.helpers import SHARED, needs_shared, run_python


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        *("cases.py", "scans.py", "scans.py --controls", "files.py", "series.py", "volumes.py", "formats.py"),
        *("trajectories.py", "trajectories.py --controls", "tensors.py"),
    ],
)
def test_every_case_is_right(command):
    script, *flags = command.split()
    if script == "tensors.py":
        pytest.importorskip("torch")
    assert "wrong: none" in run_python(SHARED / "failing-inputs" / script, *flags, timeout=1500)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "summary"),
    [
        ("geometry-cases/same_scan.py", "9 of 9"),
        ("geometry-cases/unsteady.py", "change of the volume"),
        ("image-cases/harm.py", "of the crowns stay"),
        ("image-cases/unfamiliar.py", "worst against NMAR"),
        ("image-cases/score.py", "near the screws"),
    ],
)
def test_the_targets_hold(script, summary):
    """Each script exits with 0 only if they do."""
    assert summary in run_python(SHARED / script, timeout=1500)
