"""The steps on plain paths that replacing and removing are made of."""

import glob
import itertools
import os
import secrets
import socket
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from fsspec import AbstractFileSystem

ZARR_ROOTS = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")


def draft_prefix() -> str:
    return f".partial-{zlib.crc32(socket.gethostname().encode()):x}-"


def draft_name(final_name: str) -> str:
    """A hidden name that tells which process on which host is writing."""
    return f"{draft_prefix()}{os.getpid()}-{secrets.token_hex(4)}-{final_name}"


def object_keys(fs: AbstractFileSystem, folder: str) -> list[str]:
    """Every object under a folder, relative to it. A lone file has the key ""."""
    return [path.removeprefix(folder).lstrip("/") for path in fs.find(folder)]


def remove_objects(fs: AbstractFileSystem, folder: str, keys: list[str]) -> None:
    for batch in ([key for key in keys if key in ZARR_ROOTS], [key for key in keys if key not in ZARR_ROOTS]):
        paths = [f"{folder}/{key}" if key else folder for key in batch]
        if any(map(glob.has_magic, paths)):  # fs.rm would read these as patterns
            in_parallel(fs.rm_file, paths)
        elif paths:
            fs.rm(paths)


def in_parallel(action: Callable[[str], object], items: Iterable[str]) -> None:
    remaining = iter(items)
    with ThreadPoolExecutor(16) as pool:
        while batch := list(itertools.islice(remaining, 4096)):
            list(pool.map(action, batch))
