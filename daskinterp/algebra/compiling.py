"""Compiled loops. Importing this loads numba, so the modules that use it are imported only when needed."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Cached on disk. Arithmetic is not reordered, so a value does not depend on where in an array it lies."""
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # there is nowhere to keep the cache
        return numba.njit(nogil=True, error_model="numpy")(function)
