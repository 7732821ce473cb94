"""An estimate as a netCDF file."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from daskinterp.exports.ends import open_estimate, replacing_file
from daskinterp.readers.arrays.netcdf_input import LIBRARY_LOCK
from daskinterp.storage.locations import Location, PathLike, StorageOptions

VALUES_PER_BLOCK = 2**22


def export_netcdf(estimate_store: PathLike, target: PathLike, *, storage_options: StorageOptions = None) -> None:
    """Write the estimate, its coordinates and its provenance as netCDF4. `target` is replaced when whole."""
    source = Location(estimate_store, storage_options)
    estimate, attrs = open_estimate(source)
    with replacing_file(Location(target, storage_options), source) as path, LIBRARY_LOCK:
        _write_netcdf(estimate, attrs, path)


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
