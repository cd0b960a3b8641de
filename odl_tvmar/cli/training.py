"""``tvmar train``."""

from pathlib import Path
from typing import Any

from ..training.run import Progress, train
from .console import say


def _say_progress(progress: Progress) -> None:
    detector = "" if progress.detector_loss is None else f", detector's loss {progress.detector_loss:.3f}"
    say(f"round {progress.rounds_done}: error {progress.error_ratio:.3f} of the input's{detector}")


def run_train(slices: list[Path], output: Path, **options: Any) -> None:
    if train(slices, output, report=_say_progress, **options):
        say(f"wrote {output}, for tvmar mar --model-folder; its subfolder 'work' is needed only to train on")
    else:
        say(f"wrote {output}, unfinished; the same command resumes")
