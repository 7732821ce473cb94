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
    estimate, band, attrs = open_estimate(source)
    with replacing_file(Location(target, storage_options), source) as path, LIBRARY_LOCK:
        _write_netcdf(estimate, band, attrs, path)


def _write_netcdf(estimate: xr.DataArray, band: Mapping[str, xr.Variable], attrs: Mapping[str, Any], path: str) -> None:
    coords = {
        name: xr.Variable(coord.dims, coord.values, _netcdf_attrs(coord.attrs))
        for name, coord in estimate.coords.items()
    }
    # The keys that mark a store as ours do not describe the copy.
    kept = {key: value for key, value in attrs.items() if not key.startswith(("daskinterp_format", "complete"))}
    xr.Dataset(coords, attrs=_netcdf_attrs(kept)).to_netcdf(path, engine="netcdf4", auto_complex=True)
    chunk = estimate.encoding["preferred_chunks"]
    with netCDF4.Dataset(path, "a", auto_complex=True) as file:
        for dim, size in estimate.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), size)
        for name, values in {"estimate": estimate.variable, **band}.items():
            auxiliary = [
                str(key)
                for key, coord in coords.items()
                if key not in estimate.dims and set(coord.dims) <= set(values.dims)
            ]
            _copy_variable(file, name, values, [chunk[dim] for dim in values.dims], " ".join(auxiliary))


def _copy_variable(file: netCDF4.Dataset, name: str, values: xr.Variable, chunks: list[int], auxiliary: str) -> None:
    # netCDF has no booleans. xarray knows them by this attribute.
    dtype, marks = (np.dtype("i1"), {"dtype": "bool"}) if values.dtype == bool else (np.dtype(values.dtype.name), {})
    dims, fill = [str(dim) for dim in values.dims], np.nan if dtype.kind == "f" else False
    variable = file.createVariable(name, dtype, dims, chunksizes=chunks, fill_value=fill)
    variable.setncatts(_netcdf_attrs(values.attrs) | marks | ({"coordinates": auxiliary} if auxiliary else {}))
    if "flag_values" in values.attrs:  # CF wants them in the variable's type
        variable.flag_values = np.array(values.attrs["flag_values"], dtype)
    for block in _whole_chunk_blocks(values.shape, chunks):
        variable[block] = values[block].values.astype(dtype, copy=False)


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
