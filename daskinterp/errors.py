"""The errors and warnings that users see."""

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Something that the user can mend. The message names the cause and the remedy."""


class StorageError(OSError):
    """A store could not be read or written. The message names the path."""


class DaskinterpWarning(UserWarning):
    """The result stands, but the user should know something about it."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DaskinterpWarning, stacklevel=level)


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Holds this package's warnings back, and gives their texts afterwards."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DaskinterpWarning)
        yield texts
    texts += dict.fromkeys(str(one.message) for one in caught if one.category is DaskinterpWarning)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + more


def suggestion(wrong: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(name).casefold(): str(name) for name in known}
    close = difflib.get_close_matches(str(wrong).casefold(), names, n=1)
    return f"Did you mean {names[close[0]]!r}?" if close else f"Choose from: {listing(names.values(), 16)}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. In the daskinterp checkout, run: pip install '.[{extra}]'"
        ) from error
