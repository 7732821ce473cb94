"""A Dataset as one array whose components are its variables, and back again. Nothing is read."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, listing, warn
from daskinterp.signals.lazy_arrays import join
from daskinterp.signals.units import UNITS

VARIABLE_DIM = "variable"
#: Attributes that name other variables.
REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
#: Attributes that describe stored values, and need not hold for an estimate of them.
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")
#: Of each variable, its `dims` and `attrs`.
Variables = Mapping[str, Mapping[str, Any]]


def referenced(variables: Sequence[xr.Variable], keys: Sequence[str] = REFERENCES) -> set[str]:
    """The names that these attributes give, less any group."""
    texts = (str(each.attrs.get(key) or each.encoding.get(key, "")) for each in variables for key in keys)
    return {word.rstrip(":").rpartition("/")[2] for text in texts for word in text.split()}


def signal_names(variables: Mapping[Any, xr.Variable]) -> list[Any]:
    """Those that hold numbers, and are no coordinate, bounds or grid mapping."""
    auxiliary = referenced(list(variables.values()))
    return [
        name
        for name, each in variables.items()
        if each.ndim and name not in auxiliary and name not in each.dims and each.dtype.kind in "biufc"
        if not str(name).endswith(("_bnds", "_bounds"))
    ]


def stacked(dataset: xr.Dataset, role: str, alpha: Sequence[str]) -> tuple[xr.DataArray, Variables]:
    """A variable that lacks a dimension is the same all along it. But a reference must vary with alpha."""
    if VARIABLE_DIM in (*dataset.dims, *dataset.variables):
        raise InputError(f"{role} has {VARIABLE_DIM!r} already, which its variables would lie along. Rename that.")
    names = [name for name in signal_names(dataset.variables) if name in dataset.data_vars]
    along = {dim for name in alpha if name in dataset.variables or name in dataset.dims for dim in dataset[name].dims}
    fixed = [name for name in names if not along <= set(dataset[name].dims)] if role == "x" else []
    if fixed and len(fixed) < len(names):
        warn(f"These variables of x do not vary with {listing(alpha)}, and are left out: {listing(fixed)}.")
        names = [name for name in names if name not in fixed]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{role} needs variables that hold numbers and are named by text. It has: {listing(dataset)}.")
    parts = [dataset[name].variable for name in names]
    dims = list(dict.fromkeys(dim for part in sorted(parts, key=lambda part: -part.ndim) for dim in part.dims))
    dims.insert(max((dims.index(dim) + 1 for dim in along if dim in dims), default=0), VARIABLE_DIM)
    coords = {name: coord.variable for name, coord in dataset.coords.items() if set(coord.dims) <= set(dims)}
    values = _stack(parts, dims)
    array = xr.DataArray(values).assign_coords(dataset.drop_vars(set(dataset.variables) - set(coords)).coords)
    is_stored = not values.chunks and any("preferred_chunks" in part.encoding for part in parts)
    array.attrs = {}
    array.encoding = (
        {"preferred_chunks": dict(zip(dims, values.encoding["chunks"], strict=True))}
        if is_stored and "chunks" in values.encoding
        else {}
    )
    described = {
        name: {"dims": list(part.dims), "attrs": _kept(part.attrs)} for name, part in zip(names, parts, strict=True)
    }
    return array.assign_coords(variable_labels(dict(zip(names, parts, strict=True)))), described


def only_variable(given: xr.DataArray | xr.Dataset, role: str, other: str) -> xr.DataArray:
    """Beside an array, a Dataset can only stand for its one variable."""
    if not isinstance(given, xr.Dataset):
        return given
    if len(names := [name for name in signal_names(given.variables) if name in given.data_vars]) != 1:
        raise InputError(f"{role} has the variables {listing(names)}, and {other} one array. Pick one of them.")
    return given[names[0]]


def variable_labels(parts: Mapping[str, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """The coordinates along the variables: their names, and any units."""
    labels = {VARIABLE_DIM: list(parts), UNITS: [str(part.attrs.get(UNITS, "")) for part in parts.values()]}
    return {name: xr.Variable(VARIABLE_DIM, np.array(texts, object)) for name, texts in labels.items() if any(texts)}


def unstacked(estimate: xr.DataArray, variables: Variables, components: Sequence[str]) -> xr.Dataset:
    """Each variable gets its own coordinate `NAME_expected_error`."""
    along = [name for name, coord in estimate.coords.items() if VARIABLE_DIM in coord.dims]
    dataset = xr.Dataset(coords=estimate.drop_vars(along).coords)
    for number, (name, own) in enumerate(variables.items()):
        part = estimate.isel({dim: 0 for dim in components if dim not in own["dims"]} | {VARIABLE_DIM: number})
        error = part.expected_error.variable
        units = {key: value for key, value in own["attrs"].items() if key == UNITS}
        dataset[name] = xr.Variable(part.dims, part.data, own["attrs"])
        dataset.coords[f"{name}_expected_error"] = xr.Variable(error.dims, error.data, error.attrs | units)
    return dataset


def _stack(parts: list[xr.Variable], dims: list[Hashable]) -> xr.Variable:
    chunks = {dim: sizes for part in reversed(parts) if part.chunks for dim, sizes in part.chunksizes.items()}
    if not chunks and not all(part._in_memory for part in parts):
        return join(parts, VARIABLE_DIM, dims)
    sizes = {dim: part.sizes[dim] for dim in dims for part in parts if dim in part.dims}
    if chunks:
        parts = [part if part.chunks else part.chunk({dim: chunks.get(dim, -1) for dim in part.dims}) for part in parts]
    whole = [part.to_base_variable().set_dims(sizes) for part in parts]
    values = xr.Variable.concat(whole, VARIABLE_DIM).transpose(*dims)
    return xr.Variable(dims, values.data)


def _kept(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """As a store would give them back."""
    own = {str(key): value for key, value in attrs.items() if key not in (*REFERENCES, *RANGES)}
    return json.loads(json.dumps(own, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)))
