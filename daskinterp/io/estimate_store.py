"""The estimate's zarr store: created empty, filled by the workers, and marked complete last."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.core.array_spec import ArrayConfig

from daskinterp.arrays import Array, Box
from daskinterp.io.datasets import write_failure, write_group, writing
from daskinterp.io.locations import Location

FORMAT, VERSION, VARIABLE = "estimate", 1, "estimate"


def create_estimate(
    location: Location, template: xr.DataArray, chunks: tuple[int, ...], attrs: Mapping[str, Any]
) -> None:
    """Write all but the values of a dask-backed `template`. Until they are written, they read as NaN."""
    dataset = template.to_dataset(name=VARIABLE)
    dataset = dataset.assign_coords(
        {
            name: coord.variable.compute()
            for name, coord in dataset.coords.items()
            if name not in dataset.xindexes
        }
    )
    dataset.attrs = {
        "daskinterp_format": FORMAT,
        "daskinterp_format_version": VERSION,
        "complete": False,
        **attrs,
    }
    encoding = {VARIABLE: {"chunks": chunks, "fill_value": template.dtype.type(np.nan)}}
    with writing(location):
        write_group(location, dataset, compute=False, encoding=encoding)


def mark_complete(location: Location) -> None:
    with writing(location):
        if location.is_local:
            # zarr writes each chunk to such a file first, and a killed worker leaves it behind.
            for leftover in Path(location.path).rglob("*.partial"):
                leftover.unlink(missing_ok=True)
        zarr.consolidate_metadata(location.store())
        zarr.open_group(location.store(), mode="r+").attrs["complete"] = True


@dataclass(frozen=True)
class ChunkWriter:
    array: zarr.Array
    path: str

    @classmethod
    def open(cls, location: Location) -> "ChunkWriter":
        stored = zarr.open_array(location.store(), path=VARIABLE, mode="r+").async_array
        # Every chunk gets a file, and zarr is spared comparing each with the fill value.
        config = ArrayConfig(order="C", write_empty_chunks=True)
        return cls(
            zarr.Array(zarr.AsyncArray(stored.metadata, stored.store_path, config)), str(location / VARIABLE)
        )

    def __call__(self, place: Box, values: Array) -> None:
        try:
            self.array[place] = values
        except MemoryError:
            raise
        except Exception as error:  # object stores have error types of their own
            raise write_failure(self.path, error) from None

    def key(self, index: tuple[int, ...]) -> str:
        return f"{VARIABLE}/{self.array.metadata.encode_chunk_key(index)}"
