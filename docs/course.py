"""How mkdocs-gallery renders the examples as lessons and notebooks."""

import sys
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
sys.path.append(str(EXAMPLES))


class ByNumber:
    def __call__(self, file: Path) -> int:
        return int(file.name.partition("_")[0])


conf = {
    "within_subsection_order": ByNumber,
    "first_notebook_cell": "%%writefile plots.py\n" + (EXAMPLES / "plots.py").read_text(),
}
