"""Open zarr, netCDF and HDF5 inputs as one lazily indexed array."""

from collections.abc import Hashable, Sequence

import pandas as pd
import xarray as xr

from daskinterp.errors import InputError, listing
from daskinterp.readers.arrays.joining import InputFiles, open_files
from daskinterp.signals.datasets import VARIABLE_DIM, variable_labels
from daskinterp.signals.lazy_arrays import join
from daskinterp.signals.units import in_one_unit
from daskinterp.storage.locations import Location, PathLike, StorageOptions


def open_signals(
    path: PathLike,
    variable: str | Sequence[str] | None = None,
    *,
    dims: Sequence[str] | None = None,
    alpha: Sequence[str] = (),
    storage_options: StorageOptions = None,
) -> xr.DataArray:
    """Open a store, a file or a pattern of files, reading only the coordinates.

    The array holds no dask graph and no cache: indexing it reads just that part, from any thread or
    process. `encoding["preferred_chunks"]` is the block that has to be decoded at once.

    Args:
        path: A path or an fsspec URL. The matches of a pattern are joined along alpha, in natural order.
        variable: A name, GROUP/NAME, or None for the only data variable. The names in a list become
            a dimension "variable", after the alpha dimensions.
        dims: Names for the dimensions of an array that was stored without any.
        alpha: The dimensions or coordinates that index the signals.
        storage_options: Passed to fsspec.
    """
    source = open_files(Location(path, storage_options), variable, dims, alpha)
    parts = {name: _across_files(source, name) for name in source.files[0].stored}
    coords = _joined_coordinates(source, alpha)
    name: str | None
    if variable is None or isinstance(variable, str):
        ((name, data),) = parts.items()
    else:
        name, data = None, _stack_variables(list(parts.values()), source.alpha_dims)
        coords |= variable_labels(parts)
    array = xr.DataArray(data, name=name).assign_coords(coords)
    chunks = zip(data.dims, data.encoding["chunks"], data.shape, strict=True)
    array.encoding = {"preferred_chunks": {dim: min(length, size) for dim, length, size in chunks}}
    return array


def _across_files(source: InputFiles, name: str) -> xr.Variable:
    parts = [file.decoded(name) for file in source.files]
    if source.along is None:
        return parts[0]
    parts = in_one_unit(parts, [f"{name!r} in {file.location}" for file in source.files])
    dims = parts[0].dims
    return join(parts, source.along, dims if source.along in dims else (source.along, *dims))


def _stack_variables(parts: list[xr.Variable], alpha_dims: list[Hashable]) -> xr.Variable:
    dims = list(parts[0].dims)
    if VARIABLE_DIM in dims:
        raise InputError(f"The input already has a dimension {VARIABLE_DIM!r}. Name one variable, not a list.")
    dims.insert(max((dims.index(dim) + 1 for dim in alpha_dims), default=0), VARIABLE_DIM)
    return join(parts, VARIABLE_DIM, dims)


def _joined_coordinates(source: InputFiles, alpha: Sequence[str]) -> dict[Hashable, xr.Variable]:
    first, along = source.files[0], source.along
    if along is None:
        return dict(first.coords)
    coords = {}
    for name, coord in first.coords.items():
        parts = [file.coords[name] for file in source.files if name in file.coords]
        if along not in coord.dims and (name not in alpha or along in first.sizes):
            if coord.dims == (name,) or all(part.equals(coord) for part in parts):  # those may differ by rounding
                coords[name] = coord
        elif len(parts) == len(source.files) and len({_kind_of_label(part) for part in parts}) == 1:
            coords[name] = xr.Variable.concat(parts, along)
        elif name in alpha or name == along:
            raise InputError(
                f"The files beside {first.location} do not all have {name!r} with the same type, units "
                "and calendar. Narrow the pattern, or convert them."
            )
    if along in coords and not pd.Index(coords[along].values).is_unique:
        _refuse_repeats_in_alpha(source, coords, alpha)
        del coords[along]  # a counter that restarts in each file labels nothing
    return coords


def _kind_of_label(coord: xr.Variable) -> tuple[object, ...]:
    kind = "number" if coord.dtype.kind in "iuf" else coord.dtype.kind
    return kind, getattr(coord.values.flat[0], "calendar", None), coord.attrs.get("units")


def _refuse_repeats_in_alpha(source: InputFiles, coords: dict[Hashable, xr.Variable], alpha: Sequence[str]) -> None:
    along = source.along
    if list(alpha) != [along]:
        if along in alpha and len(source.alpha_dims) < len(alpha):
            raise InputError(f"The files repeat values of {along!r}. List another coordinate first in alpha.")
        if along not in alpha:
            return
    labels = pd.Index(coords[along].values)
    unique = [n for n, c in coords.items() if c.dims == (along,) and pd.Index(c.values).is_unique]
    remedy = f"Use {listing(map(repr, unique))} as alpha." if unique else "Remove the overlap between them."
    raise InputError(
        f"The files beside {source.files[0].location} repeat {along} = "
        f"{listing(labels[labels.duplicated()].unique(), 3)}. {remedy}"
    )
