"""Replaces and removes results in an order that is safe to interrupt."""

from __future__ import annotations

import ctypes
import errno
import glob
import os
import re
import secrets
import shutil
import socket
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import psutil

from daskinterp.errors import StorageError
from daskinterp.io.redaction import reporting

if TYPE_CHECKING:
    from daskinterp.io.locations import Location

ZARR_ROOTS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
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
    staging = draft_of(final)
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

    _in_parallel(reuse, keys)


def _draft_prefix() -> str:
    return f".partial-{zlib.crc32(socket.gethostname().encode()):x}-"


def draft_of(final: Location) -> Location:
    return final.parent / f"{_draft_prefix()}{os.getpid()}-{secrets.token_hex(4)}-{final.name}"


def _remove_abandoned_drafts(final: Location) -> None:
    for name in final.parent.children():
        match = re.fullmatch(rf"{re.escape(_draft_prefix())}(\d+)-\w+-{re.escape(final.name)}", name)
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
        os.makedirs(final.parent.path, exist_ok=True)
        if final.exists() and (os.path.isdir(staging.path) or os.path.isdir(final.path)):
            new = final.parent / f"{prefix}{os.lstat(staging.path).st_ino}"
            os.rename(staging.path, new.path)
            swap_in(new)
        else:
            os.replace(staging.path, final.path)
    if final.exists():
        old.remove()


def _exchange(first: str, second: str) -> bool:
    """Swap two paths in one step, if the system and the file system can."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return renameat2 is not None and not renameat2(here, os.fsencode(first), here, os.fsencode(second), exchange)


def _publish_by_copying(staging: Location, final: Location) -> None:
    keys = object_keys(staging)
    roots = [key for key in keys if key in ZARR_ROOTS]
    half_removed = _COPIED in keys and not roots
    if keys == [""]:
        remove_objects(final, [key for key in object_keys(final) if key])
        staging.fs.cp_file(staging.path, final.path)
    elif keys and not half_removed:
        final.remove()
        reuse_files(staging, final, set(keys) - {*roots, _COPIED})
        reuse_files(staging, final, roots)
        (staging / _COPIED).write_bytes(b"")
    remove_objects(staging, [key for key in keys if key != _COPIED])
    staging.remove()


def object_keys(location: Location) -> list[str]:
    """Every object under a location, relative to it. A lone file has the key ""."""
    return [path.removeprefix(location.path).lstrip("/") for path in location.fs.find(location.path)]


def remove_objects(folder: Location, keys: list[str]) -> None:
    for batch in (
        [key for key in keys if key in ZARR_ROOTS],
        [key for key in keys if key not in ZARR_ROOTS],
    ):
        paths = [f"{folder.path}/{key}" if key else folder.path for key in batch]
        if any(map(glob.has_magic, paths)):  # fs.rm would read these as patterns
            _in_parallel(folder.fs.rm_file, paths)
        elif paths:
            folder.fs.rm(paths)


def _link_or_copy(old: Location, new: Location) -> None:
    os.makedirs(new.parent.path, exist_ok=True)
    draft = draft_of(new)
    try:
        try:
            os.link(old.path, draft.path)
        except OSError:
            shutil.copyfile(old.path, draft.path)
        os.replace(draft.path, new.path)
    finally:
        draft.remove()


def _in_parallel(action: Callable[[str], object], items: Iterable[str]) -> None:
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(action, items))
