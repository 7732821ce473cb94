"""The estimate's zarr store: created empty, filled by the workers, and marked complete last."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.core.array_spec import ArrayConfig

from daskinterp.arrays import Array, Box
from daskinterp.storage.groups import write_failure, write_group, writing
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import reporting
from daskinterp.storage.whole_chunks import WholeChunks

FORMAT, VERSION, VARIABLE = "estimate", 1, "estimate"


def create_estimate(
    location: Location, template: xr.DataArray, chunks: tuple[int, ...], attrs: Mapping[str, Any]
) -> None:
    """Write all but the values of a dask-backed `template`. Until they are written, they read as NaN."""
    dataset = template.to_dataset(name=VARIABLE)
    dataset = dataset.assign_coords(
        {name: coord.variable.compute() for name, coord in dataset.coords.items() if name not in dataset.xindexes}
    )
    dataset.attrs = {
        "daskinterp_format": FORMAT,
        "daskinterp_format_version": VERSION,
        "complete": False,
        **attrs,
    }
    missing = complex(np.nan, np.nan) if template.dtype.kind == "c" else np.nan
    encoding = {VARIABLE: {"chunks": chunks, "fill_value": template.dtype.type(missing)}}
    with writing(location):
        write_group(location, dataset, compute=False, encoding=encoding)


def mark_complete(location: Location) -> None:
    with writing(location):
        if location.is_local:
            # Each chunk is written to such a file first, and a killed worker leaves it behind.
            for leftover in Path(location.path).rglob("*.partial"):
                leftover.unlink(missing_ok=True)
        zarr.consolidate_metadata(location.store())
        zarr.open_group(location.store(), mode="r+").attrs["complete"] = True


def chunk_key(index: tuple[int, ...]) -> str:
    return "/".join([VARIABLE, "c", *map(str, index)])


def stored_chunks(location: Location) -> Iterator[tuple[int, ...]]:
    """The index of each chunk that has a file. An empty file, as a power cut leaves, counts as none."""
    folder = location / chunk_key(())
    with reporting("list", folder):
        for path, size in _file_sizes(folder):
            index = path.removeprefix(folder.path).replace(os.sep, "/").split("/")[1:]
            if size and all(map(str.isdecimal, index)):
                yield tuple(map(int, index))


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
    def open(cls, location: Location) -> "ChunkWriter":
        with reporting("open", location):
            stored = zarr.open_array(location.store(), path=VARIABLE, mode="r+").async_array
        # Every chunk gets a file, and zarr is spared comparing each with the fill value.
        config = ArrayConfig(order="C", write_empty_chunks=True)
        return cls(zarr.Array(zarr.AsyncArray(stored.metadata, stored.store_path, config)), location / VARIABLE)

    def __call__(self, place: Box, values: Array) -> None:
        try:
            if not WholeChunks(self.array, self.folder).write(place, values):
                self.array[place] = values
        except MemoryError:
            raise
        except Exception as error:  # object stores have error types of their own
            raise write_failure(self.folder, error) from None
