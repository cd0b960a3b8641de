"""Checks of scalar arguments, with errors that name the argument and its value."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar, cast

Choice = TypeVar("Choice", bound=str)


def one_of(name: str, value: object, choices: Collection[Choice]) -> Choice:
    if isinstance(value, str) and value in choices:
        return cast(Choice, value)
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}{hint}")


def whole_number(name: str, value: object, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, got {value!r}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return a Python float, which unlike a NumPy scalar can multiply an ODL element."""
    number = float(value) if isinstance(value, numbers.Real) or getattr(value, "shape", None) == () else math.nan
    if isinstance(value, bool) or not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        least = "above or equal to 0" if or_zero else "above 0"
        raise ValueError(f"`{name}` must be a finite number {least}, got {value!r}")
    return number
