"""The estimate's zarr store: created empty, filled by the workers, and marked complete last."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.core.array_spec import ArrayConfig

from daskinterp.arrays import Array, Box
from daskinterp.errors import StorageError
from daskinterp.storage.checksums import CRC_BYTES, checksum_of, has_checksums
from daskinterp.storage.files import in_parallel
from daskinterp.storage.groups import write_failure, write_group, writing
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import reporting
from daskinterp.storage.replacing import reuse_files
from daskinterp.storage.rounding import FLAG, FLAG_ATTRIBUTES, MISSING, MISSING_VALUE, to_integers
from daskinterp.storage.syncing import sync
from daskinterp.storage.whole_chunks import WholeChunks

FORMAT, VERSION, VARIABLE = "estimate", 2, "estimate"
_FLOAT_VERSION = 1  # version 2 added only integers, so earlier releases can go on reading the rest
#: Beside it, if there is an interval.
LOWER, UPPER, UNTESTED = "lower", "upper", "untested"
_LARGE_COORDINATE = 2**25


def as_integers(template: xr.Dataset, dtype: str) -> xr.Dataset:
    """The layout of an estimate that is stored in an integer type."""
    empty = template[VARIABLE].variable
    numbers = {
        name: template[name].variable.copy(data=np.empty_like(empty.data, dtype))
        for name in (VARIABLE, LOWER, UPPER)
        if name in template
    }
    return template.assign(numbers | {FLAG: xr.Variable(empty.dims, np.empty_like(empty.data, "u1"), FLAG_ATTRIBUTES)})


def create_estimate(
    location: Location, dataset: xr.Dataset, chunk: Mapping[str, int], attrs: Mapping[str, Any]
) -> None:
    """Write all but the values of a dask-backed dataset. Until they are written, they read as NaN, or as untested."""
    coords = {name: coord.variable for name, coord in dataset.coords.items() if name not in dataset.xindexes}
    # The errors of millions of groups are written by the workers.
    large = {
        name: one.chunk(dict(zip(one.dims, one.data.chunksize, strict=True)))
        for name, one in coords.items()
        if one.chunks and one.nbytes > _LARGE_COORDINATE
    }
    dataset = dataset.assign_coords(
        {name: large[name] if name in large else one.compute() for name, one in coords.items()}
    )
    dataset.attrs = {
        "daskinterp_format": FORMAT,
        "daskinterp_format_version": VERSION if FLAG in dataset else _FLOAT_VERSION,
        "complete": False,
        **attrs,
    }
    unwritten = {"c": complex(np.nan, np.nan), "f": np.nan, "b": True, "i": MISSING_VALUE, "u": MISSING_VALUE}
    encoding = {
        name: {
            "chunks": tuple(chunk.get(str(dim), size) for dim, size in part.sizes.items()),
            "fill_value": part.dtype.type(MISSING if name == FLAG else unwritten[part.dtype.kind]),
        }
        for name, part in dataset.data_vars.items()
    }
    with writing(location):
        write_group(location, dataset, compute=False, encoding=encoding)
        for name, values in large.items():
            values.data.store(ChunkWriter.open(location, str(name)).array, lock=False)
        zarr.consolidate_metadata(location.store())


def mark_complete(location: Location) -> None:
    with writing(location):
        if location.is_local:
            # Each chunk is written to such a file first, and a killed worker leaves it behind.
            for leftover in Path(location.path).rglob("*.partial"):
                leftover.unlink(missing_ok=True)
        zarr.consolidate_metadata(location.store())
        zarr.open_group(location.store(), mode="r+").attrs["complete"] = True


def check_whole(location: Location, template: xr.Dataset, chunk: Mapping[str, int]) -> None:
    """Workers that see other storage than this process would leave a store of blanks."""
    for name, part in template.data_vars.items():
        wanted = math.prod(-(-size // chunk.get(str(dim), size)) for dim, size in part.sizes.items())
        if lost := wanted - _count_chunks(location, str(name)):
            raise StorageError(
                f"{location} lacks {lost} chunk(s) that workers wrote. "
                "Check that every worker sees the same storage, then run again."
            )


def chunk_key(variable: str, index: Iterable[int]) -> str:
    return "/".join([variable, "c", *map(str, index)])


def carry_chunks(source: Location, target: Location, variable: str, keys: Iterable[str]) -> None:
    """Give `target` these chunks of an earlier estimate. If that has no checksums, they get them on the way."""

    def copy(key: str) -> None:
        content = (source / key).read_bytes()
        (target / key).write_bytes(content + checksum_of(content) if wanted else content[:-CRC_BYTES])

    if (wanted := has_checksums(target, variable)) == has_checksums(source, variable):
        return reuse_files(source, target, keys)
    in_parallel(copy, keys)


def _count_chunks(location: Location, variable: str) -> int:
    """An empty file, as a power cut leaves, counts as none."""
    folder = location / chunk_key(variable, ())
    with reporting("list", folder):
        return sum(size > 0 and os.path.basename(path).isdecimal() for path, size in _file_sizes(folder))


def _file_sizes(folder: Location) -> Iterator[tuple[str, int]]:
    if not folder.is_local:
        yield from ((path, info["size"]) for path, info in folder.fs.find(folder.path, detail=True).items())
        return
    for parent, _, names in os.walk(folder.path):
        for path in (os.path.join(parent, name) for name in names if name.isdecimal()):
            yield path, os.path.getsize(path)


@dataclass(frozen=True)
class ChunkWriter:
    array: zarr.Array
    folder: Location

    @classmethod
    def open(cls, location: Location, variable: str = VARIABLE) -> "ChunkWriter":
        with reporting("open", location):
            stored = zarr.open_array(location.store(), path=variable, mode="r+").async_array
        # Every chunk gets a file, and zarr is spared comparing each with the fill value.
        config = ArrayConfig(order="C", write_empty_chunks=True)
        return cls(zarr.Array(zarr.AsyncArray(stored.metadata, stored.store_path, config)), location / variable)

    def __call__(self, place: Box, values: Array) -> None:
        try:
            if not WholeChunks(self.array, self.folder).write(place, values):
                self.array[place] = values
        except MemoryError:
            raise
        except Exception as error:  # object stores have error types of their own
            raise write_failure(self.folder, error) from None

    def sync(self, place: Box) -> None:
        """Wait until what was written there is on the disk. Only the machine that wrote it can."""
        ends = (part.indices(size)[:2] for part, size in zip(place, self.array.shape, strict=True))
        cells = (
            range(start // length, -(-stop // length))
            for (start, stop), length in zip(ends, self.array.chunks, strict=True)
        )
        with writing(self.folder):
            for cell in itertools.product(*cells) if self.folder.is_local else ():
                with suppress(FileNotFoundError):  # `check_whole` says what that means
                    sync(os.path.join(self.folder.path, self.array.metadata.encode_chunk_key(cell)))


@dataclass(frozen=True)
class BandWriter:
    """Takes the estimate, its bounds and its marks along a first axis, and stores each in its own variable."""

    writers: tuple[ChunkWriter, ...]
    component_axes: tuple[int, ...]

    @classmethod
    def open(cls, location: Location, template: xr.Dataset) -> "BandWriter":
        axes = (axis for axis, dim in enumerate(template[VARIABLE].dims) if dim not in template[UNTESTED].dims)
        return cls(tuple(ChunkWriter.open(location, name) for name in (VARIABLE, LOWER, UPPER, UNTESTED)), tuple(axes))

    def __call__(self, place: Box, values: Array | list[Array]) -> None:
        *numbers, marks = self.writers
        for writer, part in zip(numbers, values, strict=False):
            writer(place[1:], part)
        marks(self._of_marks(place), (values[-1] == 1).any(axis=self.component_axes).astype(marks.array.dtype))

    def sync(self, place: Box) -> None:
        for writer in self.writers[:-1]:
            writer.sync(place[1:])
        self.writers[-1].sync(self._of_marks(place))

    def _of_marks(self, place: Box) -> Box:
        return tuple(part for axis, part in enumerate(place[1:]) if axis not in self.component_axes)


@dataclass(frozen=True)
class IntegerWriter:
    """Rounds and clips on the way to another writer. The flags are chunks too, so they resume as the values do."""

    inner: ChunkWriter | BandWriter
    flags: ChunkWriter
    dtype: np.dtype

    def __call__(self, place: Box, values: Array) -> None:
        if isinstance(self.inner, ChunkWriter):
            integers, flags = to_integers(values, self.dtype)
            self.inner(place, integers)
            return self.flags(place, flags)
        integers, flags = to_integers(values[0], self.dtype)
        # Outward, so that the interval holds all that it held.
        lower, upper = to_integers(values[1], self.dtype, np.floor)[0], to_integers(values[2], self.dtype, np.ceil)[0]
        self.inner(place, [integers, lower, upper, values[-1]])
        self.flags(place[1:], flags)

    def sync(self, place: Box) -> None:
        self.inner.sync(place)
        self.flags.sync(place if isinstance(self.inner, ChunkWriter) else place[1:])


def chunk_writer(location: Location, template: xr.Dataset) -> ChunkWriter | BandWriter | IntegerWriter:
    writer = BandWriter.open(location, template) if UNTESTED in template else ChunkWriter.open(location)
    if FLAG not in template:
        return writer
    return IntegerWriter(writer, ChunkWriter.open(location, FLAG), template[VARIABLE].dtype)
