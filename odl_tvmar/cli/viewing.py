"""``tvmar view``."""

import shlex
from pathlib import Path

from ..io.atomic import check_writable
from ..io.errors import FileError
from .console import say


def run_view(
    source: Path, page: Path, beside: Path | None, metal: Path | None, uncertainty: Path | None, series: str | None
) -> None:
    from ..viewer.opening import open_volume
    from ..viewer.page import write_page

    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise FileError(f"{page}: the page must be a file that ends in .html")
    check_writable(page, filter(None, [source, beside, metal, uncertainty]))
    after = open_volume(source, series)
    # A DICOM result names its sources. For any other, the choice of series can only be meant for the input.
    wanted = None if after.sources else series
    others = [open_volume(path, wanted, after.sources) if path else None for path in (beside, metal, uncertainty)]
    if remark := write_page(page, after, *others):
        say(remark)
    say(f"wrote {page}; open it in a browser")


def say_how_to_view(output: Path, page: Path, **others: Path | str | None) -> None:
    flags = [word for name, path in others.items() if path for word in (f"--{name}", str(path))]
    say("to look at it: " + shlex.join(["tvmar", "view", str(output), *flags, "-o", str(page)]))
