"""A number for each signal that changes when its stored bytes do, taken from a listing alone."""

import hashlib
import itertools
import json
import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, StorageError
from daskinterp.readers.arrays.joining import open_files
from daskinterp.readers.arrays.variables import PACKING, OpenFile
from daskinterp.readers.arrays.zarr_input import ZarrReader
from daskinterp.storage.locations import Location, PathLike, StorageOptions
from daskinterp.storage.redaction import redact

VERSION_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
FILES_PER_BATCH = 20_000


def signal_signatures(
    path: PathLike,
    variable: str | Sequence[str] | None = None,
    *,
    dims: Sequence[str] | None = None,
    alpha: Sequence[str],
    storage_options: StorageOptions = None,
) -> np.ndarray:
    """One uint64 for each signal of `open_signals`, in C order over the dimensions that `alpha` names.

    It changes with the size, time or ETag of any file that holds part of the signal, and with the metadata
    that decodes it. Appending signals in new chunks or files leaves it as it was.
    """
    source = open_files(Location(path, storage_options), variable, dims, alpha)
    parts = [_piece_signatures(file, source.alpha_dims) for file in source.files]
    axis = 0 if source.along is None else source.alpha_dims.index(source.along)
    return np.concatenate(parts, axis).ravel()


def store_signature(store: Location) -> str:
    """A text that changes when any file of a store does."""
    return str(sum(_digest(key + stamp) for key, stamp in listing_of(store)))


def _piece_signatures(file: OpenFile, alpha_dims: list[Hashable]) -> np.ndarray:
    shape = [file.sizes.get(dim, 1) for dim in alpha_dims] or [1]
    labels = [file.coords[dim].values.tolist() for dim in file.sizes if dim in {*file.coords} - {*alpha_dims}]
    signatures = np.full(shape, _digest(labels), np.uint64)
    # Two signals of one chunk differ too, so that relabelling cannot pass one off as the other.
    for positions in np.indices(shape, np.uint64, sparse=True):
        signatures = _mix(signatures + positions)
    for name, stored in file.stored.items():
        reader = stored.encoding["reader"]
        try:
            if isinstance(reader, ZarrReader):
                files = _chunk_signatures(reader, stored, alpha_dims)
            else:
                files = np.array(_digest((file.location.name, file_stamp(file.location))), np.uint64)
        except OSError as error:
            raise StorageError(f"Cannot list {file.location}: {redact(str(error))}.") from None
        signatures = _mix(
            signatures + files + np.uint64(_digest((f"{file.group}/{name}".lstrip("/"), _decoding(stored, alpha_dims))))
        )
    return signatures


def _decoding(stored: xr.Variable, alpha_dims: list[Hashable]) -> str:
    """The metadata on which decoded values depend, less the lengths that an append changes."""
    facts: dict[str, Any] = {key: stored.attrs.get(key) for key in (*PACKING, "units", "dtype")}
    facts |= {key: stored.attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in stored.attrs}
    facts["sizes"] = [(dim, None if dim in alpha_dims else size) for dim, size in stored.sizes.items()]
    reader = stored.encoding["reader"]
    if isinstance(reader, ZarrReader):
        facts["zarr"] = {
            key: value for key, value in reader.stored.metadata.to_dict().items() if key not in ("shape", "attributes")
        }
    return json.dumps(facts, sort_keys=True, default=str)


def _chunk_signatures(reader: ZarrReader, stored: xr.Variable, alpha_dims: list[Hashable]) -> np.ndarray:
    """For each signal, the sum of the digests of the chunk files that it touches."""
    axes = [stored.dims.index(dim) for dim in alpha_dims if dim in stored.dims]
    grid = np.array([-(-size // length) for size, length in zip(stored.shape, reader.file_shape, strict=True)])
    sums = np.zeros([1, *grid[axes]], np.uint64)
    chunks = _chunk_digests(reader.folder, stored.ndim)
    while batch := list(itertools.islice(chunks, FILES_PER_BATCH)):
        table = np.array(batch, np.uint64)
        cells, digests = table[:, :-1].astype(np.int64), table[:, -1]
        inside = (cells < grid).all(axis=1)
        np.add.at(sums, (np.zeros(inside.sum(), int), *cells[inside][:, axes].T), digests[inside])
    cell_of_signal = [np.arange(stored.shape[axis]) // reader.file_shape[axis] for axis in axes]
    return np.asarray(sums[0][np.ix_(*cell_of_signal)])


def _chunk_digests(folder: Location, ndim: int) -> Iterator[tuple[int, ...]]:
    """Each chunk file's position in the grid, followed by its digest."""
    for key, stamp in listing_of(folder):
        cell = key.replace(".", "/").removeprefix("c/").split("/")
        if len(cell) == ndim and all(map(str.isdecimal, cell)):
            yield *map(int, cell), _digest(key + stamp)


def listing_of(folder: Location) -> Iterator[tuple[str, str]]:
    """Each file at any depth, by its path within the folder, with its stamp."""
    if folder.is_local:
        yield from _walk(folder.path, "")
        return
    files = {} if folder.url.startswith("http") else folder.fs.find(folder.path, detail=True)
    if not files:
        raise InputError(f"{folder} cannot be listed, so changes to it would go unseen. Copy it to a disk or S3.")
    for path, details in files.items():
        yield path.removeprefix(folder.path).lstrip("/"), _remote_stamp(details)


def _walk(folder: str, prefix: str) -> Iterator[tuple[str, str]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _walk(entry.path, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name, local_stamp(entry.stat())


def file_stamp(file: Location) -> str:
    return local_stamp(os.stat(file.path)) if file.is_local else _remote_stamp(file.fs.info(file.path))


def local_stamp(status: os.stat_result) -> str:
    return f" {status.st_size} {status.st_mtime_ns}"


def _remote_stamp(details: dict[str, Any]) -> str:
    version = next((details[field] for field in VERSION_FIELDS if details.get(field)), None)
    return f" {details['size']} {version}"


def _digest(facts: object) -> int:
    return int.from_bytes(hashlib.blake2b(str(facts).encode(), digest_size=8).digest())


def _mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser: a bijection in which every input bit moves every output bit."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> 31)
