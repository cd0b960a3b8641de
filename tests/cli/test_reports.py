"""What a volume run prints."""

from pathlib import Path

import numpy as np

from odl_tvmar.cli.reports import say_report
from odl_tvmar.reconstruction.misfit import DOUBT
from odl_tvmar.volume import VolumeReport
from odl_tvmar.volume.jobs import Job


def printed(notes, capsys):
    report = VolumeReport(Path("a.npy"), {}, 0, {}, {"converged": len(notes)}, notes, (0, np.zeros((2, 2))))
    say_report(report, Job(), verbose=False)
    return capsys.readouterr()


def test_a_doubt_about_a_late_slice_is_not_hidden_behind_plain_notes(capsys):
    notes = {index: ["no metal was found"] for index in range(40)}
    assert not printed(notes, capsys).err
    notes[31] = ["12 pixels of metal", f"{DOUBT} near the metal"]
    out, err = printed(notes, capsys)
    assert f"slice 31: 12 pixels of metal; {DOUBT}" in out and f"{DOUBT} in 1 slice" in err
