"""A dask array that only opens a store, as the store itself, so that each task can read for itself."""

from typing import Any

import xarray as xr
from xarray.core.indexing import ImplicitToExplicitIndexingAdapter


def read_in_tasks(array: Any) -> Any:
    """What `open_zarr` or `open_dataset` gave, without its graph. Anything else comes back as it is."""
    if isinstance(array, xr.Dataset):
        return array.assign({name: read_in_tasks(part).variable for name, part in array.data_vars.items()})
    if not isinstance(array, xr.DataArray) or not array.chunks:
        return array
    values, key = array.data, f"original-{array.data.name}"
    layers = getattr(values.dask, "layers", {})
    opened = layers[key].get(key) if set(layers) == {key, values.name} else None
    if not isinstance(opened, ImplicitToExplicitIndexingAdapter) or opened.shape != array.shape:
        return array
    plain = array.copy(deep=False, data=opened.array)
    stored = array.encoding.get("preferred_chunks") or dict(zip(array.dims, values.chunksize, strict=True))
    plain.encoding = {"preferred_chunks": stored}
    return plain
