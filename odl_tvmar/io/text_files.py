"""Tables of numbers as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from .errors import check_bytes, check_readable

Rows = list[tuple[int, list[str]]]
"""Each line's number and cells."""
MOST_TEXT_BYTES = 2**29

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
"""A spreadsheet's errors, such as ``#DIV/0!``, are not comments."""
_UNIT = re.compile(r"(?<=[\d.]) ?(?:°|deg(?:rees?)?\b|rad(?:ians?)?\b)", re.IGNORECASE)
_AFTER_INDEX = re.compile(r"^\s*(\d+):\s+")
_PRINTED = re.compile(r"(?:\w+\s*=\s*)?(?:np\.)?(?:array)?[\[({](.*)[\])}];?", re.DOTALL)
_MISTYPED = re.compile(r"[+-]?[\dOo.,]*\d[\dOo.,-]*[A-Za-z?]?|[+-]?[Oo](\.[Oo]*)?|#\S+")
"""A cell that was meant as a number, and so is no title."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark or its zero bytes. Other bytes that are not UTF-8 cannot be in a number."""
    check_readable(path)
    check_bytes(path.stat().st_size, MOST_TEXT_BYTES)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _cells(line: str, separator: str | None) -> list[str]:
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip().strip("\"'°").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """Choose the separator from the last lines, which hold data whatever the first ones hold."""
    sample = [line for line in lines if re.match(r"[\s\"',;|]*[+-]?[.,]?\d", line)][-20:]
    for mark in ";\t|":
        if any(mark in line.strip() for line in sample):
            return mark
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    if decimal == "," and not any('"' in line for line in sample):
        return None
    is_spaced = any(re.search(r"\d\s+[+-]?\d", line) for line in unquoted)
    return "," if any("," in line for line in unquoted) and not is_spaced else None


def _counts(numbers: np.ndarray) -> bool:
    return numbers[0] in (0, 1) and bool(np.all(np.diff(numbers) == 1))


def _has_index(lines: list[str]) -> bool:
    """Say whether lines such as ``7,14`` are an index and a number, not one number with a decimal comma."""
    if not all("," in line for line in lines) or not _counts(np.array([int(line.split(",")[0]) for line in lines])):
        return False
    after = [line.split(",")[1] for line in lines]
    if len({len(text) for text in after}) == 1 or any(len(text) > 1 and text[0] == "0" for text in after):
        raise ValueError(f"{lines[-1]!r} may be one number or an index and a number; if one, set `decimal` to ','")
    return True


def _as_plain_list(lines: list[str]) -> list[str]:
    """Take away units and the colons after indices, and put a list that a program printed on one line."""
    lines = [_AFTER_INDEX.sub(r"\1\t", _UNIT.sub("", line)) for line in lines]
    if not (printed := _PRINTED.fullmatch("\n".join(lines).strip())):
        return lines
    return [" ".join(re.sub(r"np\.float\d+|[][(),;]", " ", printed[1]).split())]


def unit_in(path: Path) -> str | None:
    """Return ``"deg"`` or ``"rad"`` if the numbers in a text file are followed by that unit."""
    found = {"rad" if unit.strip().lower().startswith("rad") else "deg" for unit in _UNIT.findall(read_text(path))}
    if len(found) > 1:
        raise ValueError("some angles are in degrees and some in radians")
    return found.pop() if found else None


def _is_title(number: int, cells: list[str], words: list[str], is_list: bool) -> bool:
    """Judge a line that comes before the data, and has some cells that are no numbers."""
    is_mistyped = is_list and len(words) == 1 and _MISTYPED.fullmatch(cells[-1])
    if is_mistyped or (_NUMBER.fullmatch(cells[0]) and 2 * len(words) <= len(cells)):
        return False
    if 2 * len(words) < len(cells):
        raise ValueError(f"line {number} starts with {cells[0]!r} and goes on with numbers; is it a title or data?")
    return True


def _rows_of_numbers(lines: list[str], separator: str | None, is_list: bool) -> Rows:
    rows: Rows = []
    for number, line in enumerate(lines, 1):
        cells = _cells(line, separator)
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if not cells or (words and not rows and _is_title(number, cells, words, is_list)):
            continue
        if words:
            raise ValueError(f"line {number} has {words[0][:40]!r} where a number should be")
        if rows and len(cells) != len(rows[0][1]):
            raise ValueError(f"line {number} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}")
        rows.append((number, cells))
    if not rows:
        raise ValueError("the file holds no table of numbers")
    return rows


def read_table(path: Path, decimal: str | None = None, is_list: bool = False) -> np.ndarray:
    """Return the numbers of a text file as rows, without title rows, comments and blank lines.

    With ``is_list``, one row or column is expected, so a lone comma in each line may be a decimal mark.
    """
    text = read_text(path).translate({0x2212: "-", 0xA0: " ", 0x202F: " ", 0x200B: None})
    lines = [_COMMENT.sub("", line) for line in text.split("\n")]
    if is_list:
        lines = _as_plain_list(lines)
    separator = _separator(lines, decimal)
    if is_list and separator == "," and decimal is None:
        numeric = [line.strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
        if len(numeric) > 1 and all(_NUMBER.fullmatch(line) for line in numeric):
            separator = "," if _has_index(numeric) else None

    rows = _rows_of_numbers(lines, separator, is_list)
    _check_decimal_marks(rows, decimal)
    swaps = str.maketrans(",dD", ".ee")
    table = np.array([[float(cell.translate(swaps)) for cell in cells] for _, cells in rows])
    if is_list and table.shape[1] == 2 and len(table) > 2 and _counts(table[:, 0]):
        return table[:, 1:]
    for name, edge in ("row", table[0]), ("column", table[:, 0]):
        if min(table.shape) > 1 and len(edge) > 3 and _counts(edge):
            raise ValueError(f"the first {name} counts {edge[0]:g}, {edge[1]:g}, ... and looks like labels; remove it")
    return table


def _check_decimal_marks(rows: Rows, decimal: str | None) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    points = next(((number, cell) for number, cells in rows for cell in cells if "." in cell), None)
    if points and (commas or decimal == ","):
        raise ValueError(f"line {points[0]} has {points[1]!r}, but commas are the decimal mark elsewhere")
    if commas and decimal != "," and (decimal == "." or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        number, cell = commas[0]
        raise ValueError(
            f"in line {number}, the comma of {cell!r} may separate thousands; if not, set `decimal` to ','"
        )
