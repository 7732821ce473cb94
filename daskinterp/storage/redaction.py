"""Keeps credentials out of messages."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from daskinterp.errors import InputError, StorageError

_USER_INFO = re.compile(r"(?<=://)(?:[^\s/@:]*:(?!\d+/|:\w+://)(?:(?!://)\S)*|[^\s/]*)@")
_QUERY = re.compile(r"(://[^\s?#]*)[?#][^\s='\"]*=[^\s'\"<>]*")


def redact(text: str) -> str:
    """The text without the user, password and query string of any URL in it."""
    return _USER_INFO.sub("", _QUERY.sub(r"\1", text))


@contextmanager
def reporting(verb: str, location: object, allow_absent: bool = False) -> Iterator[None]:
    """Turn any error into a StorageError. The cause may quote a signed URL, so it is dropped."""
    try:
        yield
    except (InputError, StorageError):
        raise
    except Exception as error:
        if allow_absent and isinstance(error, FileNotFoundError):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(location)) from None
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise StorageError(f"Cannot {verb} {location}: {redact(reason)}") from None
