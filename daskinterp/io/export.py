"""Write an estimate as netCDF or CSV, a block at a time."""

import itertools
import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from daskinterp.errors import InputError, StorageError
from daskinterp.io.export_table import write_csv
from daskinterp.io.locations import Location
from daskinterp.io.netcdf_input import LIBRARY_LOCK
from daskinterp.io.readers import open_signals
from daskinterp.io.redaction import redact
from daskinterp.io.replacing import staged
from daskinterp.io.sources import PathLike, StorageOptions

VALUES_PER_BLOCK = 2**22


def export_netcdf(estimate_store: PathLike, target: PathLike, *, storage_options: StorageOptions = None) -> None:
    """Write the estimate, its coordinates and its provenance as netCDF4. `target` is replaced when whole."""
    source = Location(estimate_store, storage_options)
    estimate, attrs = _open_estimate(source)
    with _replacing(Location(target, storage_options), source) as path, LIBRARY_LOCK:
        _write_netcdf(estimate, attrs, path)


def export_csv(estimate_store: PathLike, target: PathLike, *, storage_options: StorageOptions = None) -> None:
    """Write a row per alpha and sample, and a column per component. `target` is replaced when whole."""
    source = Location(estimate_store, storage_options)
    estimate, attrs = _open_estimate(source)
    with _replacing(Location(target, storage_options), source) as path:
        write_csv(estimate, attrs["alpha"], attrs["samples"], path)


def _open_estimate(source: Location) -> tuple[xr.DataArray, dict[str, Any]]:
    # The reader gives the checked reads; xarray gives every coordinate, whatever its dimensions.
    estimate = open_signals(source, "estimate")
    with xr.open_zarr(source.store(read_only=True), chunks=None, consolidated=False) as stored:
        if not {"alpha", "samples"} <= set(stored.attrs):
            raise InputError(f"{source} is not an estimate. Give the estimate.zarr of a run.")
        if not stored.attrs.get("complete"):
            raise InputError(f"{source} is unfinished. Run the pipeline again, to the end.")
        others = {
            name: xr.Variable(coord.dims, _plain_strings(coord.values), coord.attrs)
            for name, coord in stored["estimate"].coords.items()
            if name not in estimate.coords
        }
        return estimate.assign_coords(others), stored.attrs


def _plain_strings(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind == "T" else values


@contextmanager
def _replacing(target: Location, source: Location) -> Iterator[str]:
    """A local path to write, whose file then replaces the target."""
    if target.overlaps(source) or target.fs.isdir(target.path):
        raise InputError(f"{target} is a folder, or inside the estimate. Give the path of a file elsewhere.")
    try:
        with staged(target) as staging:
            if staging.is_local:
                yield staging.path
                return
            with tempfile.TemporaryDirectory() as folder:
                yield os.path.join(folder, "export")
                staging.fs.put_file(os.path.join(folder, "export"), staging.path)
    except StorageError:
        raise
    except (OSError, RuntimeError) as error:  # the netCDF library raises the latter
        raise StorageError(f"Cannot write {target}: {redact(str(error))}.") from None


def _write_netcdf(estimate: xr.DataArray, attrs: Mapping[str, Any], path: str) -> None:
    coords = {
        name: xr.Variable(coord.dims, coord.values, _netcdf_attrs(coord.attrs))
        for name, coord in estimate.coords.items()
    }
    # The keys that mark a store as ours do not describe the copy.
    kept = {key: value for key, value in attrs.items() if not key.startswith(("daskinterp_format", "complete"))}
    xr.Dataset(coords, attrs=_netcdf_attrs(kept)).to_netcdf(path, engine="netcdf4", auto_complex=True)
    chunks = list(estimate.encoding["preferred_chunks"].values())
    with netCDF4.Dataset(path, "a", auto_complex=True) as file:
        for dim, size in estimate.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), size)
        variable = file.createVariable(
            "estimate",
            np.dtype(estimate.dtype.name),
            [str(dim) for dim in estimate.dims],
            chunksizes=chunks,
            fill_value=np.nan if estimate.dtype.kind == "f" else False,
        )
        auxiliary = " ".join(str(name) for name in coords if name not in estimate.dims)
        variable.setncatts(_netcdf_attrs(estimate.attrs) | ({"coordinates": auxiliary} if auxiliary else {}))
        for block in _whole_chunk_blocks(estimate.shape, chunks):
            variable[block] = estimate.variable[block].values


def _whole_chunk_blocks(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    block = list(chunks)
    for axis in reversed(range(len(shape))):
        block[axis] = min(shape[axis], block[axis] * max(1, VALUES_PER_BLOCK // math.prod(block)))
    return itertools.product(
        *(
            [slice(start, min(start + length, size)) for start in range(0, size, length)]
            for size, length in zip(shape, block, strict=True)
        )
    )


def _netcdf_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """netCDF holds text, numbers and flat lists of either. Anything else is written as JSON."""

    def fits(value: Any) -> bool:
        kinds = {type(item) for item in (value if isinstance(value, list) else [value])}
        return kinds == {str} or (bool(kinds) and kinds <= {int, float})

    return {str(key): value if fits(value) else json.dumps(value, default=str) for key, value in attrs.items()}
