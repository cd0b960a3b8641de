"""The two ways in which CPU code is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
_SAFE_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile an entry point that releases the GIL, cached on disk wherever a cache can be written.

    Without ``allocates``, arrays are not reference-counted, which is costly where inlined helpers take them.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _SAFE_FAST_MATH, "_nrt": allocates}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its caller, so that constants and vectors stay in registers."""
    return numba.njit(inline="always", error_model="numpy")(function)
