"""Paths and URLs behind one interface."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import fsspec
from natsort import natsorted

from daskinterp.errors import InputError, import_extra
from daskinterp.storage.files import ZARR_ROOTS, draft_name, object_keys, remove_objects
from daskinterp.storage.redaction import redact, reporting
from daskinterp.storage.syncing import sync

if TYPE_CHECKING:
    from zarr.abc.store import Store

_URL = re.compile(r"[a-z][a-z0-9+.-]+(://|::)", re.IGNORECASE)
_MANY_MATCHES = 100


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
        with reporting("read", self):
            return self.fs.exists(self.path)

    def children(self) -> list[str]:
        """The sorted names in this folder; none if it is absent or a file."""
        with suppress(FileNotFoundError), reporting("read", self, allow_absent=True):
            if self.is_local:
                return sorted(os.listdir(self.path)) if os.path.isdir(self.path) else []
            paths = {path.rstrip("/") for path in self.fs.ls(self.path, detail=False)} - {self.path}
            return sorted(path.rpartition("/")[2] for path in paths)
        return []

    def read_bytes(self) -> bytes:
        """The file's content. An absent file raises FileNotFoundError."""
        with reporting("read", self, allow_absent=True):
            return self.fs.cat_file(self.path)

    def write_bytes(self, data: bytes) -> None:
        """Write the file whole or not at all, making its parents."""
        with reporting("write", self):
            if not self.is_local:
                self.fs.pipe_file(self.path, data)
                return
            os.makedirs(self.parent.path, exist_ok=True)
            draft = self.draft()
            try:
                with open(draft.path, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft.path, self.path)
                sync(self.parent.path)
            finally:
                draft.remove()

    def draft(self) -> Location:
        """A hidden sibling that nothing else writes to."""
        return self.parent / draft_name(self.name)

    def remove(self) -> None:
        """Remove the file or folder, if any. A zarr store stops opening before it loses a chunk."""
        with reporting("remove", self), suppress(FileNotFoundError):
            if not self.is_local:
                remove_objects(self.fs, self.path, object_keys(self.fs, self.path))
            elif os.path.islink(self.path) or not os.path.isdir(self.path):
                os.unlink(self.path)
            else:
                for name in ZARR_ROOTS:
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
            # A match that is no link lies where the pattern does, or in a folder that a link leads to.
            folders = {os.path.join(os.path.dirname(path), os.path.basename(self.url)) for path in matches}
            paths = (
                [self.url, *folders, *filter(os.path.islink, matches)]
                if len(matches) > _MANY_MATCHES
                else [self.url, *matches]
            )
            return {"file:" + os.path.realpath(path).replace(os.sep, "/") for path in paths}
        return {re.sub("^s3a:", "s3:", re.sub("^gcs:", "gs:", str(self).rpartition("::")[2]))}

    def _split(self) -> tuple[str, str]:
        """The part that names the file, and what follows it: a query string or a chained URL."""
        match = None if self.is_local else re.match(r"(https?://[^?]*)(\?.*)|([^:]+://.*?)(::\w+://.*)", self.url)
        return (match[1] or match[3], match[2] or match[4]) if match else (self.url, "")

    def _resolve(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        options = self._options()
        with reporting("open", self):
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


PathLike = str | os.PathLike[str] | Location
StorageOptions = Mapping[str, Any] | None


def expand(location: Location) -> list[Location]:
    """The matches of a pattern in natural order, so that 2.nc precedes 10.nc; or the one plain path."""
    if not glob.has_magic(location.path) or location.url.startswith("http") or location.exists():
        return [location]
    folder = location
    while glob.has_magic(folder.path) and not folder.exists():
        folder = folder.parent
    pattern = glob.escape(folder.path) + location.path.removeprefix(folder.path)
    matches = natsorted(location.fs.glob(pattern))
    if not matches:
        raise InputError(f"No file matches {location}. Check the pattern.")
    return [folder / match.removeprefix(folder.path).lstrip("/") for match in matches]


def _aligned(first: str, second: str) -> Iterator[tuple[str, str]]:
    """The two paths' parts in pairs, until one ends or goes on to any depth."""
    for pair in zip(first.rstrip("/").split("/"), second.rstrip("/").split("/"), strict=False):
        if "**" in pair:
            return
        yield pair
