"""Replaces and removes results in an order that is safe to interrupt."""

import ctypes
import errno
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import psutil

from daskinterp.errors import StorageError
from daskinterp.storage.files import ZARR_ROOTS, draft_prefix, in_parallel, object_keys, remove_objects
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import reporting
from daskinterp.storage.syncing import sync, sync_tree

_COPIED = ".copied"


def publish(staging: Location, final: Location) -> None:
    """Replace `final` with the finished `staging`, a file or a folder.

    Wherever this is killed, a whole result survives and no mixture opens as a zarr store. Call it again to
    finish, even if `staging` is gone by then.
    """
    with reporting("write", final):
        if final.is_local:
            _publish_by_renaming(staging, final)
        else:
            _publish_by_copying(staging, final)
        if not final.exists():
            raise StorageError(f"Cannot write {final}: nothing was written to {staging}.")


@contextmanager
def staged(final: Location) -> Iterator[Location]:
    """A hidden sibling to write to, which replaces `final` on success and is removed on failure."""
    staging = final.draft()
    if final.is_local:
        with reporting("write", final):
            os.makedirs(final.parent.path, exist_ok=True)
    try:
        yield staging
    except BaseException:
        with suppress(StorageError):
            staging.remove()
        raise
    publish(staging, final)
    with suppress(StorageError):
        _remove_abandoned_drafts(final)


def reuse_files(source: Location, target: Location, keys: Iterable[str]) -> None:
    """Give `target` these files of `source` without moving their bytes, where the storage allows."""

    def reuse(key: str) -> None:
        old, new = source / key, target / key
        try:
            with reporting("write", new, allow_absent=True):
                if source.is_local and target.is_local:
                    _link_or_copy(old, new)
                elif source.fs == target.fs:
                    source.fs.cp_file(old.path, new.path)
                else:
                    new.write_bytes(old.read_bytes())
        except OSError:
            if not old.exists():
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(old)) from None
            raise

    in_parallel(reuse, keys)


def _remove_abandoned_drafts(final: Location) -> None:
    for name in final.parent.children():
        match = re.fullmatch(rf"{re.escape(draft_prefix())}(\d+)-\w+-{re.escape(final.name)}", name)
        if match and not psutil.pid_exists(int(match[1])):
            (final.parent / name).remove()


def _publish_by_renaming(staging: Location, final: Location) -> None:
    # After an exchange the other name holds the old result. The inode in that name tells which it holds.
    prefix, old = f".swap-{final.name}-", final.parent / f".old-{final.name}"

    def swap_in(new: Location) -> None:
        if not _exchange(new.path, final.path):
            if os.path.lexists(final.path):
                old.remove()
                os.rename(final.path, old.path)
            os.rename(new.path, final.path)
        new.remove()

    for name in final.parent.children():
        if match := re.fullmatch(rf"{re.escape(prefix)}(\d+)", name):
            interrupted = final.parent / name
            if os.lstat(interrupted.path).st_ino == int(match[1]) or not final.exists():
                swap_in(interrupted)
            interrupted.remove()
    if staging.exists():
        sync_tree(staging.path)
        os.makedirs(final.parent.path, exist_ok=True)
        if final.exists() and (os.path.isdir(staging.path) or os.path.isdir(final.path)):
            new = final.parent / f"{prefix}{os.lstat(staging.path).st_ino}"
            os.rename(staging.path, new.path)
            swap_in(new)
        else:
            os.replace(staging.path, final.path)
    if final.exists():
        sync(final.parent.path)
        old.remove()


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step, if the system and the file system can."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return renameat2 is not None and not renameat2(here, os.fsencode(first), here, os.fsencode(second), exchange)


def _publish_by_copying(staging: Location, final: Location) -> None:
    keys = object_keys(staging.fs, staging.path)
    roots = [key for key in keys if key in ZARR_ROOTS]
    half_removed = _COPIED in keys and not roots
    if keys == [""]:
        remove_objects(final.fs, final.path, [key for key in object_keys(final.fs, final.path) if key])
        staging.fs.cp_file(staging.path, final.path)
    elif keys and not half_removed:
        final.remove()
        reuse_files(staging, final, set(keys) - {*roots, _COPIED})
        reuse_files(staging, final, roots)
        (staging / _COPIED).write_bytes(b"")
    remove_objects(staging.fs, staging.path, [key for key in keys if key != _COPIED])
    staging.remove()


def _link_or_copy(old: Location, new: Location) -> None:
    os.makedirs(new.parent.path, exist_ok=True)
    draft = new.draft()
    try:
        try:
            os.link(old.path, draft.path)
        except OSError:
            shutil.copyfile(old.path, draft.path)
        os.replace(draft.path, new.path)
    finally:
        draft.remove()
