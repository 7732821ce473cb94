"""Paths and URLs behind one interface, and the ways to replace what they hold safely."""

from __future__ import annotations

import ctypes
import errno
import fnmatch
import glob
import os
import re
import secrets
import shutil
import socket
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import fsspec
import psutil

from daskinterp.errors import InputError, StorageError, import_extra

if TYPE_CHECKING:
    from zarr.abc.store import Store

_URL = re.compile(r"[a-z][a-z0-9+.-]+(://|::)", re.IGNORECASE)
_USER_INFO = re.compile(r"(?<=://)(?:[^\s/@:]*:(?!\d+/)[^\s]*|[^\s/]*)@")
_QUERY = re.compile(r"(://[^\s?#]*)[?#][^\s='\"]*=[^\s'\"<>]*")
_ZARR_ROOTS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")
_COPIED = ".copied"


def redact(text: str) -> str:
    """The text without the user, password and query string of any URL in it."""
    return _USER_INFO.sub("", _QUERY.sub(r"\1", text))


class Location:
    """A local path or an fsspec URL, with the options that open it. It prints without credentials."""

    url: str
    storage_options: dict[str, Any]

    def __init__(
        self, path_or_url: str | os.PathLike[str] | Location, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        if isinstance(path_or_url, Location):
            storage_options = path_or_url.storage_options if storage_options is None else storage_options
            path_or_url = path_or_url.url
        text = os.fspath(path_or_url).removeprefix("file://")
        if not text or "\0" in text:
            raise InputError(f"{redact(text)!r} is not a path. Give a path or a URL.")
        self.is_local = not _URL.match(text)
        self.url = os.path.abspath(os.path.expanduser(text)) if self.is_local else text.rstrip("/")
        self.storage_options = dict(storage_options or {})

    def __str__(self) -> str:
        return redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Location) and self.url == other.url

    def __hash__(self) -> int:
        return hash(self.url)

    def __truediv__(self, name: str) -> Location:
        base, tail = self._split()
        return Location(f"{base.rstrip('/')}/{name}{tail}", self.storage_options)

    @property
    def name(self) -> str:
        return os.path.basename(redact(self._split()[0]))

    @property
    def parent(self) -> Location:
        base, tail = self._split()
        at_root = not self.is_local and "/" not in base.partition("://")[2]
        return self if at_root else Location(os.path.dirname(base) + tail, self.storage_options)

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self._resolve()[0]

    @property
    def path(self) -> str:
        """The path as `fs` knows it."""
        return self._resolve()[1]

    def exists(self) -> bool:
        with _reporting("read", self):
            return self.fs.exists(self.path)

    def children(self) -> list[str]:
        """The sorted names in this folder; none if it is absent or a file."""
        with suppress(FileNotFoundError), _reporting("read", self, allow_absent=True):
            if self.is_local:
                return sorted(os.listdir(self.path)) if os.path.isdir(self.path) else []
            paths = {path.rstrip("/") for path in self.fs.ls(self.path, detail=False)} - {self.path}
            return sorted(path.rpartition("/")[2] for path in paths)
        return []

    def read_bytes(self) -> bytes:
        """The file's content. An absent file raises FileNotFoundError."""
        with _reporting("read", self, allow_absent=True):
            return self.fs.cat_file(self.path)

    def write_bytes(self, data: bytes) -> None:
        """Write the file whole or not at all, making its parents."""
        with _reporting("write", self):
            if not self.is_local:
                self.fs.pipe_file(self.path, data)
                return
            os.makedirs(self.parent.path, exist_ok=True)
            draft = _draft_of(self)
            try:
                with open(draft.path, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft.path, self.path)
            finally:
                draft.remove()

    def remove(self) -> None:
        """Remove the file or folder, if any. A zarr store stops opening before it loses a chunk."""
        with _reporting("remove", self), suppress(FileNotFoundError):
            if not self.is_local:
                _remove_objects(self, _keys(self))
            elif os.path.islink(self.path) or not os.path.isdir(self.path):
                os.unlink(self.path)
            else:
                for name in _ZARR_ROOTS:
                    (self / name).remove()
                shutil.rmtree(self.path)

    def store(self, read_only: bool = False) -> Store:
        """A zarr store, which can be sent to workers."""
        from zarr.storage import FsspecStore, LocalStore

        if self.is_local:
            return LocalStore(self.path, read_only=read_only)
        return FsspecStore.from_url(self.url, self._options(), read_only=read_only)

    def overlaps(self, other: Location) -> bool:
        """Whether either holds the other, or would once the files of a glob existed."""
        return any(
            all(a == b or fnmatch.fnmatch(a, b) or fnmatch.fnmatch(b, a) for a, b in _aligned(mine, theirs))
            for mine in self._real_paths()
            for theirs in other._real_paths()
        )

    def _real_paths(self) -> set[str]:
        if self.is_local:
            matches = glob.glob(self.url, recursive=True)
            return {"file:" + os.path.realpath(path).replace(os.sep, "/") for path in [self.url, *matches]}
        return {re.sub("^s3a:", "s3:", re.sub("^gcs:", "gs:", str(self).rpartition("::")[2]))}

    def _split(self) -> tuple[str, str]:
        """The part that names the file, and what follows it: a query string or a chained URL."""
        match = (
            None if self.is_local else re.match(r"(https?://[^?]*)(\?.*)|([^:]+://.*?)(::\w+://.*)", self.url)
        )
        return (match[1] or match[3], match[2] or match[4]) if match else (self.url, "")

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        options = self._options()
        with _reporting("open", self):
            return fsspec.url_to_fs(self.url, **options)

    def _options(self) -> dict[str, Any]:
        protocol = self.url.partition(":")[0]
        if re.search(r"(^|::)s3a?://", self.url):
            import_extra("s3fs", "s3")
        try:
            caches_listings = fsspec.get_filesystem_class(protocol).async_impl
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot open {self}: {error}") from None
        # Workers and other runs write here too, so a remembered listing is soon wrong.
        return self.storage_options | ({"use_listings_cache": False} if caches_listings else {})


def publish(staging: Location, final: Location) -> None:
    """Replace `final` with the finished `staging`, a file or a folder.

    Wherever this is killed, a whole result survives and no mixture opens as a zarr store. Call it again to
    finish, even if `staging` is gone by then.
    """
    with _reporting("write", final):
        if final.is_local:
            _publish_by_renaming(staging, final)
        else:
            _publish_by_copying(staging, final)
        if not final.exists():
            raise StorageError(f"Cannot write {final}: nothing was written to {staging}.")


@contextmanager
def staged(final: Location) -> Iterator[Location]:
    """A hidden sibling to write to, which replaces `final` on success and is removed on failure."""
    staging = _draft_of(final)
    if final.is_local:
        with _reporting("write", final):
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
            with _reporting("write", new, allow_absent=True):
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


@contextmanager
def _reporting(verb: str, location: Location, allow_absent: bool = False) -> Iterator[None]:
    # Storage libraries raise types of their own and quote signed URLs, so the cause is not chained.
    try:
        yield
    except (InputError, StorageError):
        raise
    except Exception as error:
        if allow_absent and isinstance(error, FileNotFoundError):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(location)) from None
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise StorageError(f"Cannot {verb} {location}: {redact(reason)}") from None


def _aligned(first: str, second: str) -> Iterator[tuple[str, str]]:
    """The two paths' parts in pairs, until one ends or goes on to any depth."""
    for pair in zip(first.rstrip("/").split("/"), second.rstrip("/").split("/"), strict=False):
        if "**" in pair:
            return
        yield pair


def _draft_prefix() -> str:
    return f".partial-{zlib.crc32(socket.gethostname().encode()):x}-"


def _draft_of(final: Location) -> Location:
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
    return renameat2 is not None and not renameat2(
        here, os.fsencode(first), here, os.fsencode(second), exchange
    )


def _publish_by_copying(staging: Location, final: Location) -> None:
    keys = _keys(staging)
    roots = [key for key in keys if key in _ZARR_ROOTS]
    half_removed = not roots and (_COPIED in keys or (final / "zarr.json").exists())
    if keys == [""]:
        _remove_objects(final, [key for key in _keys(final) if key])
        staging.fs.cp_file(staging.path, final.path)
    elif keys and not half_removed:
        final.remove()
        reuse_files(staging, final, set(keys) - {*roots, _COPIED})
        reuse_files(staging, final, roots)
        (staging / _COPIED).write_bytes(b"")
    _remove_objects(staging, [key for key in keys if key != _COPIED])
    staging.remove()


def _keys(location: Location) -> list[str]:
    """Every object under a location, relative to it. A lone file has the key ""."""
    return [path.removeprefix(location.path).lstrip("/") for path in location.fs.find(location.path)]


def _remove_objects(folder: Location, keys: list[str]) -> None:
    for batch in (
        [key for key in keys if key in _ZARR_ROOTS],
        [key for key in keys if key not in _ZARR_ROOTS],
    ):
        paths = [f"{folder.path}/{key}" if key else folder.path for key in batch]
        if any(map(glob.has_magic, paths)):  # fs.rm would read these as patterns
            _in_parallel(folder.fs.rm_file, paths)
        elif paths:
            folder.fs.rm(paths)


def _link_or_copy(old: Location, new: Location) -> None:
    os.makedirs(new.parent.path, exist_ok=True)
    draft = _draft_of(new)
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
