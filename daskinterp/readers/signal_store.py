"""The signal store that ingest writes."""

import filecmp
import json
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from daskinterp.errors import InputError, StorageError
from daskinterp.readers.arrays.zarr_input import SIGNALS_FORMAT, SIGNALS_VERSION, WRITTEN
from daskinterp.storage.checksums import COMPRESSORS
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact
from daskinterp.storage.replacing import staged

CHUNK_BYTES = 2 * 2**20
#: A root attribute of the stores that a pipeline makes for itself: a hash of what they were made from.
SOURCE_STAMP = "source_fingerprint"
Sizes = dict[str, dict[str, int]]  # for each variable, the length of each dimension


def chunk_shape(shape: Sequence[int], itemsize: int) -> tuple[int, ...]:
    """Whole signals while they fit in a chunk; otherwise even parts of one, cut along its first axes."""
    room = CHUNK_BYTES // itemsize
    chunks: list[int] = []
    for size in reversed(shape):
        parts = math.ceil(size / room)
        chunks.append(math.ceil(size / parts))
        room = room // size if parts == 1 else 1
    return tuple(reversed(chunks))


def check_paths(source: Location, target: Location, overwrite: bool) -> None:
    """Refuse a target that holds anything but a signal store which the user wants replaced."""
    if not target.exists() or (target.fs.isdir(target.path) and not target.children()):
        return
    if target.overlaps(source) and len(source.url) >= len(target.url):
        raise InputError(f"The output {target} would replace the input {source}. Choose another path.")
    if not _is_signal_store(target):
        raise InputError(f"{target} exists and was not written by 'daskinterp ingest'. Choose another path.")
    if not overwrite:
        raise InputError(f"{target} exists. Choose another path, or replace it with --overwrite.")


@contextmanager
def new_store(source: Location, target: Location, overwrite: bool) -> Iterator[zarr.Group]:
    """A group to fill, which appears at `target` only when it is whole."""
    attributes = {
        "daskinterp_format": SIGNALS_FORMAT,
        "daskinterp_format_version": SIGNALS_VERSION,
        "complete": False,
        "source": source.name,
    }
    try:
        with staged(target) as staging:
            group = zarr.create_group(staging.store(), zarr_format=3, attributes=attributes)
            yield group
            for _, array in group.arrays():
                if WRITTEN in array.attrs:
                    array.attrs[WRITTEN] = array.shape[0]
            group.attrs["complete"] = True
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                zarr.consolidate_metadata(group.store)
            check_paths(source, target, overwrite)  # something may have appeared meanwhile
            if target.is_local and target.exists():
                _keep_times_of_unchanged_files(Path(target.path), Path(staging.path))
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot write {target}: {redact(error.strerror or str(error))}.") from None


def create_variable(
    group: zarr.Group, name: str, sizes: dict[str, int], chunks: Sequence[int], dtype: np.dtype
) -> zarr.Array:
    return group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(chunks),
        dtype=dtype,
        dimension_names=tuple(sizes),
        compressors=COMPRESSORS,
        fill_value=np.nan if dtype.kind in "fc" else dtype.type(0),
        # With every chunk written, the reader can tell a lost one from a black frame.
        config={"write_empty_chunks": True},
        attributes={WRITTEN: 0},
    )


def write_coordinates(group: zarr.Group, coords: dict[str, tuple[Any, ...]]) -> None:
    encoding = {name: {"compressors": COMPRESSORS} for name in coords}
    dataset = xr.Dataset(coords, attrs=dict(group.attrs))
    dataset.to_zarr(group.store, mode="a", consolidated=False, encoding=encoding, write_empty_chunks=True)


def _keep_times_of_unchanged_files(old: Path, new: Path) -> None:
    """A run tells changed chunks by their times, and should not redo what a longer file left as it was."""
    for file in new.rglob("*"):
        before = old / file.relative_to(new)
        with suppress(OSError):
            if filecmp.cmp(before, file, shallow=False):
                status = before.stat()
                os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


def _is_signal_store(target: Location) -> bool:
    try:
        metadata = json.loads((target / "zarr.json").read_bytes())
        return metadata["attributes"]["daskinterp_format"] == SIGNALS_FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False
