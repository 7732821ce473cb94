"""Letting a task use its freed memory again.

Dask's workers tell glibc to give memory back at once. Every temporary array is then paged in anew, which can
take longer than the arithmetic on it. So that is suspended while some tasks of ours run.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_GLIBC_DEFAULT = 128 * 2**10
_WHILE_WORKING = {_TRIM_THRESHOLD: 64 * 2**20, _TOP_PAD: 16 * 2**20, _MMAP_THRESHOLD: 32 * 2**20}
_lock = threading.Lock()
_running = 0


def reusing_memory(function: Callable[..., Any], *args: Any) -> Any:
    """The settings are the whole process's, so the first task in changes them and the last one out puts them back."""
    global _running
    if (found := _glibc()) is None:
        return function(*args)
    library, usual = found
    with _lock:
        if not _running:
            _set(library, _WHILE_WORKING)
        _running += 1
    try:
        return function(*args)
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _set(library, usual)
                library.malloc_trim(0)


def _set(library: Any, settings: dict[int, int]) -> None:
    for setting, value in settings.items():
        library.mallopt(setting, value)


@functools.cache
def _glibc() -> tuple[Any, dict[int, int]] | None:
    """With its usual settings. None unless they are dask's: left alone, glibc adapts them by itself."""
    own = os.environ.keys() & {"MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_"}
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if own or not trim.isdecimal() or os.name != "posix" or not hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        return None
    return library, dict.fromkeys(_WHILE_WORKING, _GLIBC_DEFAULT) | {_TRIM_THRESHOLD: int(trim)}
