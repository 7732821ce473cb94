"""Getting written files onto the disk, so that what is recorded as done survives a power cut."""

import errno
import os
from collections.abc import Iterable

from daskinterp.storage.files import in_parallel


def sync(path: str) -> None:
    """A file's content, or a folder's list of names."""
    if os.name == "nt" and os.path.isdir(path):
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot
            raise
    finally:
        os.close(descriptor)


def sync_tree(path: str) -> None:
    if not os.path.isdir(path):
        return sync(path)
    in_parallel(sync, _everything_in(path))


def _everything_in(path: str) -> Iterable[str]:
    for folder, _, names in os.walk(path):
        yield from (os.path.join(folder, name) for name in names)
        yield folder
