"""Text and progress bars."""

import codecs
import io
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress


_SPELT_OUT = {"λ": "lambda", "π": "pi", "×": "x", "°": " deg", "²": "^2", "−": "-", "≥": ">=", "μ": "u", "µ": "u"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_SPELT_OUT.get(letter, "?") for letter in error.object[error.start : error.end]), error.end


codecs.register_error("odl_tvmar.spell_out", _spell_out)


def allow_any_encoding() -> None:
    """Let a console or a redirect that lacks Greek letters take help and messages all the same."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="odl_tvmar.spell_out")


def say(text: object, to_stderr: bool = False) -> None:
    """Print text from anywhere, such as a file's name or header, without letting it steer the terminal."""
    stream = sys.stderr if to_stderr else sys.stdout
    safe = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in str(text))
    encoding = stream.encoding or "utf-8"
    print(safe.encode(encoding, "odl_tvmar.spell_out").decode(encoding), file=stream, flush=True)


def counted(number: int, thing: str) -> str:
    return f"1 {thing}" if number == 1 else f"{number} {thing}s"


def as_flags(message: str) -> str:
    """Respell the library's `option_names` as the command's flags."""
    return re.sub(r"`([a-z_]+)`", lambda match: "--" + match[1].replace("_", "-"), message)


def complain(kind: str, message: object) -> None:
    """Print one line, with the library's `option_names` spelt as flags and control characters made harmless."""
    say(f"tvmar: {kind}: {as_flags(' '.join(str(message).split()))}", to_stderr=True)


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def saying_the_log() -> Iterator[None]:
    """Print what the library logs, such as why a first run is slow."""
    logger = logging.getLogger("odl_tvmar")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler := _Saying())
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class Bar:
    """A progress bar with the time left."""

    def __init__(self, progress: "rich.progress.Progress", label: str, total: int | None) -> None:
        self._progress = progress
        self._task = progress.add_task(label, total=total)

    def tick(self, _: object = None) -> None:
        self._progress.advance(self._task)

    def show(self, done: int, total: int) -> None:
        if self._progress.tasks[0].total is None:
            # Slices from an earlier run must not count towards the speed.
            self._progress.reset(self._task, total=total, completed=done)
        self._progress.update(self._task, completed=done)


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Bar]:
    """Show a bar on a terminal's standard error. Elsewhere, show nothing."""
    import rich.console
    import rich.progress

    console = rich.console.Console(stderr=True)
    columns = (
        rich.progress.SpinnerColumn(),
        "{task.description}",
        rich.progress.BarColumn(),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TimeElapsedColumn(),
        "left:",
        rich.progress.TimeRemainingColumn(),
    )
    options = {"transient": True, "disable": not console.is_terminal, "speed_estimate_period": 600}
    with rich.progress.Progress(*columns, console=console, **options) as progress:  # type: ignore[arg-type]
        yield Bar(progress, label, total)
