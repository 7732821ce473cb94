"""Variables that read nothing until they are indexed."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

Key = tuple[Any, ...]  # for each axis an integer, a slice or a sorted integer array


def placeholder_dims(ndim: int) -> tuple[str, ...]:
    """The dimension names of an array that was stored without any."""
    return tuple(f"dim_{axis}" for axis in range(ndim))


def lazy_variable(
    dims: Sequence[Hashable], reader: BackendArray, attrs: Mapping[str, Any], chunks: Sequence[int]
) -> xr.Variable:
    """A variable over a reader. Its encoding keeps the reader, and the block that is decoded at once."""
    encoding = {"reader": reader, "chunks": tuple(int(length) for length in chunks)}
    return xr.Variable(dims, indexing.LazilyIndexedArray(reader), attrs, encoding)


def join(parts: Sequence[xr.Variable], dim: Hashable, dims: Sequence[Hashable]) -> xr.Variable:
    """Concatenate along `dim`, or stack where the parts lack it. They are broadcast to the dimensions `dims`."""
    joined = _Joined(parts, dim, dims)
    chunks = list(map(_decoded_at_once, parts))
    largest = [max(each.get(name, 1) for each in chunks) for name in dims]
    attrs = {
        name: value
        for name, value in parts[0].attrs.items()
        if all(name in part.attrs and np.array_equal(value, part.attrs[name]) for part in parts)
    }
    return lazy_variable(dims, joined, attrs, largest)


def combined(function: Callable[..., np.ndarray], parts: Sequence[xr.Variable], dtype: np.dtype) -> BackendArray:
    """A reader of a function that acts value by value on variables of one shape."""
    return _Combined(function, parts, dtype)


def mapped(function: Callable[..., np.ndarray], variable: xr.Variable, *others: xr.Variable) -> xr.Variable:
    """A function that acts value by value and gives floats. `others` are small, and are broadcast to `variable`."""
    dtype = variable.dtype if variable.dtype.kind in "fc" else np.dtype(float)
    if variable.chunks is None:
        return _like(variable, _Combined(function, [variable, *others], dtype))
    small = [
        one.set_dims(variable.dims).chunk({dim: variable.chunksizes[dim] for dim in one.dims}).data for one in others
    ]
    return variable.copy(data=variable.data.map_blocks(_cast, *small, dtype=dtype, function=function, to=dtype))


def padded(variable: xr.Variable, positions: Mapping[str, np.ndarray]) -> xr.Variable:
    """The values at these positions along some dimensions, and NaN where a position is -1."""
    # Repeating the nearest position keeps each read within the chunks that it would touch anyway.
    nearest = {dim: pd.Series(at).where(at >= 0).ffill().bfill().to_numpy(int) for dim, at in positions.items()}
    present = [xr.Variable(dim, at >= 0) for dim, at in positions.items()]
    taken = variable if variable.chunks else _like(variable, _Viewed(variable, variable.dims))
    return mapped(_where_all, taken.isel(nearest), *present)


def _where_all(values: np.ndarray, *present: np.ndarray) -> np.ndarray:
    return np.where(functools.reduce(np.logical_and, present), values, np.nan)


def _cast(*parts: np.ndarray, function: Callable[..., np.ndarray], to: np.dtype) -> np.ndarray:
    return np.asarray(function(*parts), to)


def _like(variable: xr.Variable, reader: BackendArray) -> xr.Variable:
    kept = {key: value for key, value in variable.encoding.items() if key in ("chunks", "preferred_chunks")}
    return xr.Variable(variable.dims, indexing.LazilyIndexedArray(reader), variable.attrs, kept)


def _decoded_at_once(variable: xr.Variable) -> dict[Hashable, int]:
    if "reader" in variable.encoding or set(variable.encoding) == {"chunks"}:
        return dict(zip(variable.dims, variable.encoding["chunks"], strict=True))
    return {dim: int(np.max(length)) for dim, length in variable.encoding.get("preferred_chunks", {}).items()}


def relabelled(array: xr.DataArray, dims: Sequence[str], own: Sequence[Hashable] | None = None) -> xr.DataArray:
    """An opened array under the names `dims`, labelled by position.

    `own` gives the dimension behind each name, by default all in order. Any that it adds or drops has length 1.
    """
    own = own or array.dims
    chunks = [array.encoding["preferred_chunks"].get(dim, 1) for dim in own]
    renamed = xr.DataArray(lazy_variable(dims, _Viewed(array.variable, own), array.attrs, chunks))
    renamed = renamed.assign_coords({dim: np.arange(size) for dim, size in renamed.sizes.items()})
    renamed.encoding = {"preferred_chunks": dict(zip(dims, chunks, strict=True))}
    return renamed


class _Viewed(BackendArray):
    def __init__(self, variable: xr.Variable, dims: Sequence[Hashable]) -> None:
        self.variable = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
        self.dims, self.dtype = tuple(dims), variable.dtype
        self.shape = tuple(variable.sizes.get(dim, 1) for dim in dims)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: Key) -> np.ndarray:
        selection = dict(zip(self.dims, key, strict=True))
        added = {dim: selection.pop(dim) for dim in self.dims if dim not in self.variable.dims}
        part = self.variable.isel(selection).compute()
        return part.set_dims([dim for dim in self.dims if dim in part.dims or dim in added]).isel(added).values


class _Combined(BackendArray):
    def __init__(self, function: Callable[..., np.ndarray], parts: Sequence[xr.Variable], dtype: np.dtype) -> None:
        self.function, self.parts, self.shape, self.dtype = function, list(parts), parts[0].shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: Key) -> np.ndarray:
        first, *others = self.parts
        selection, taken = dict(zip(first.dims, key, strict=True)), first[key]
        rest = (part.isel(selection, missing_dims="ignore").compute().set_dims(taken.dims) for part in others)
        return _cast(taken.values, *(part.values for part in rest), function=self.function, to=self.dtype)


class _Joined(BackendArray):
    def __init__(self, parts: Sequence[xr.Variable], dim: Hashable, dims: Sequence[Hashable]) -> None:
        self.parts, self.dim, self.dims = list(parts), dim, tuple(dims)
        sizes = {name: size for part in parts for name, size in part.sizes.items()}
        self.starts = np.cumsum([0, *(part.sizes.get(dim, 1) for part in parts)])
        self.shape = tuple(int(self.starts[-1]) if name == dim else sizes[name] for name in dims)
        self.dtype = np.result_type(*{part.dtype for part in parts})

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: Key) -> np.ndarray:
        dropped = tuple(axis for axis, k in enumerate(key) if not isinstance(k, slice | np.ndarray))
        kept = [slice(k, k + 1) if axis in dropped else k for axis, k in enumerate(key)]
        shape = [
            len(range(*k.indices(size))) if isinstance(k, slice) else len(k)
            for k, size in zip(kept, self.shape, strict=True)
        ]
        values = np.empty(shape, self.dtype)
        axis = self.dims.index(self.dim)
        along = kept[axis]
        wanted = np.arange(*along.indices(self.shape[axis])) if isinstance(along, slice) else along
        cuts = np.searchsorted(wanted, self.starts)
        selection = dict(zip(self.dims, kept, strict=True))
        for number in np.flatnonzero(np.diff(cuts)) if values.size else ():
            rows = slice(cuts[number], cuts[number + 1])
            selection[self.dim] = _as_slice_if_possible(wanted[rows] - self.starts[number])
            part = self.parts[number].isel(selection, missing_dims="ignore")
            values[(slice(None),) * axis + (rows,)] = part.compute().set_dims(self.dims).values
        return values.squeeze(dropped)


def _as_slice_if_possible(positions: np.ndarray) -> slice | np.ndarray:
    consecutive = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions
