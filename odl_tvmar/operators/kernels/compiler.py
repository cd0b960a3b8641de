"""The two ways in which CPU code is compiled."""

import functools
import gc
import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.core.event

_log = logging.getLogger("odl_tvmar")

# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
_SAFE_FAST_MATH = {"reassoc", "contract", "nsz"}
# Nothing calls a kernel from C, and each wrapper takes about as long to compile as a small kernel.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _SAFE_FAST_MATH, "no_cfunc_wrapper": True}


class _Announcer(numba.core.event.Listener):
    """Logs once that kernels are being compiled. Those that come from the cache raise no event.

    It also pauses the garbage collector meanwhile, which would take a seventh of the time.
    """

    is_cached = True
    _has_spoken = False
    _paused_for: Any = None

    def on_start(self, event: Any) -> None:
        if not event.data["dispatcher"].py_func.__module__.startswith("odl_tvmar"):
            return
        if gc.isenabled():
            gc.disable()
            self._paused_for = event.data["dispatcher"]
        if self._has_spoken:
            return
        self._has_spoken = True
        later = "later runs skip this" if self.is_cached else "set NUMBA_CACHE_DIR to a writable folder to keep them"
        _log.info("compiling the kernels for this processor, which takes about 15 s; %s", later)

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


_announcer = _Announcer()
numba.core.event.register("numba:compile", _announcer)


@functools.cache
def _spare_cache() -> str | None:
    """Return a temporary folder that nobody else can write, since what numba finds there is run."""
    with suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"odl-tvmar-kernels-{os.getuid()}")
        folder.mkdir(mode=stat.S_IRWXU, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | stat.S_IRWXU:
            return str(folder)
    return None


def kernel(function: Callable[..., Any], allocates: bool = True) -> Any:
    """Compile an entry point that releases the GIL. It is cached in the package, the user's cache, or a spare folder.

    Without ``allocates``, arrays are not reference-counted, which is costly where inlined helpers take them.
    """
    options = {**_OPTIONS, "nogil": True, "_nrt": allocates}
    with suppress(RuntimeError):
        return numba.njit(cache=True, **options)(function)
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _spare_cache() or usual
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        _announcer.is_cached = False
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = usual


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that allocates nothing into its caller, so that constants and vectors stay in registers.

    LLVM does that ten times as fast as numba's own inlining.
    """
    return numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)
