"""One input file or store: which variables are meant, and their decoded values and coordinates."""

import functools
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.conventions import decode_cf_variable

from daskinterp.errors import InputError, StorageError, listing, suggestion
from daskinterp.readers.arrays.masking import UNWRITTEN, Mask
from daskinterp.readers.arrays.netcdf_input import netcdf_variables
from daskinterp.readers.arrays.zarr_input import is_zarr, zarr_variables
from daskinterp.signals.datasets import RANGES, REFERENCES, referenced, signal_names
from daskinterp.signals.lazy_arrays import combined, lazy_variable, placeholder_dims
from daskinterp.signals.time_bounds import period_attributes
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
STORAGE_ATTRS = frozenset((*REFERENCES, *PACKING, *RANGES, "_ChunkSizes", "least_significant_digit"))


@dataclass
class OpenFile:
    """The chosen variables of one file or store. They share their dimensions."""

    location: Location
    group: str
    stored: dict[str, xr.Variable]  # lazy and undecoded
    coords: dict[Hashable, xr.Variable]  # loaded and decoded

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(next(iter(self.stored.values())).sizes)

    def decoded(self, name: str) -> xr.Variable:
        stored = self.stored[name]
        variable = _decode(name, stored, times=False)
        if mask := Mask.of(stored):
            # Plain integers count as double.
            dtype = variable.dtype if variable.dtype.kind == "f" else np.dtype(float)
            reader = combined(functools.partial(_masked, name, stored.attrs, mask), [stored], dtype)
            variable = lazy_variable(stored.dims, reader, variable.attrs, ())
        variable.encoding = {"chunks": stored.encoding["chunks"]}
        return variable


def open_file(
    location: Location, names: Sequence[str], dims: Sequence[str] | None, alpha: Sequence[str], maps: bool
) -> OpenFile:
    """Open the named variables, or the only one. `maps` asks for 2-D coordinates too, such as latitude."""
    groups = {name.strip("/").rpartition("/")[0] for name in names} or {""}
    if len(groups) > 1:
        raise InputError(f"The variables {listing(names)} are in different groups. Name those of one group.")
    with _variables(location, group := groups.pop()) as variables:
        chosen = [name.rpartition("/")[2] for name in names] or [_only_data_variable(variables, location)]
        stored = {name: _numeric_variable(variables, name, dims, location) for name in chosen}
        first = stored[chosen[0]]
        for name, other in stored.items():
            if dict(other.sizes) != dict(first.sizes):
                raise InputError(
                    f"In {location}, {chosen[0]!r} has dimensions {dict(first.sizes)} but {name!r} has "
                    f"{dict(other.sizes)}. Variables that are listed together need the same dimensions."
                )
        wanted = {*first.dims, *alpha, *referenced(list(stored.values()), ["coordinates"])} - set(stored)
        coords = dict(_coordinates(variables, first.sizes, wanted, alpha, maps))
    for above in _parents(location, group) if (wanted := wanted - set(variables)) else ():
        with _variables(*above) as variables:
            # A group may have a dimension of its own under a name that its parent uses too.
            fitting = {
                name: one for name, one in variables.items() if one.sizes.get(name, 0) in (0, first.sizes.get(name))
            }
            coords = dict(_coordinates(fitting, first.sizes, wanted, alpha, maps)) | coords
    return OpenFile(location, group, stored, coords)


def _parents(location: Location, group: str) -> Iterator[tuple[Location, str]]:
    """The groups whose coordinates this one inherits, the nearest first. A zarr path may lead into a store."""
    while group:
        yield location, (group := group.rpartition("/")[0])
    while is_zarr(location) and location.parent != location and is_zarr(location := location.parent):
        yield location, ""


def data_variables(location: Location) -> list[str]:
    """Those at the top of a file that could hold signals."""
    with _variables(location, "") as variables:
        return signal_names(variables)


@contextmanager
def _variables(location: Location, group: str) -> Iterator[dict[str, xr.Variable]]:
    try:
        if is_zarr(location):
            yield zarr_variables(location, group)
        elif location.fs.isfile(location.path):
            with netcdf_variables(location, group) as variables:
                yield variables
        elif location.exists():
            raise InputError(
                f"{location} is a folder but not a zarr store. Give netCDF files as a pattern, such as "
                f"'{location}/*.nc', or name a folder of images. For tables, give their `time` and `columns`."
            )
        else:
            raise InputError(f"{location} does not exist. Check the path.")
    except (InputError, StorageError):
        raise
    except (OSError, ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise StorageError(f"Cannot open {location}: {redact(str(error))}.") from None


def _only_data_variable(variables: dict[str, xr.Variable], location: Location) -> str:
    names = signal_names(variables)
    if not names:
        raise InputError(f"{location} has no data variable at its top. Name one in a group as GROUP/NAME.")
    if len(names) > 1:
        raise InputError(f"{location} has several variables: {listing(names, 16)}. Name the variable to use.")
    return names[0]


def _numeric_variable(
    variables: dict[str, xr.Variable], name: str, dims: Sequence[str] | None, location: Location
) -> xr.Variable:
    if name not in variables:
        raise InputError(f"{location} has no variable {name!r}. {suggestion(name, signal_names(variables))}")
    variable = variables[name].copy(deep=False)
    described = f"{name!r} in {location}"
    if variable.dtype.kind not in "biufc":
        raise InputError(f"{described} holds {variable.dtype}, not numbers. Name a numeric variable.")
    if not variable.ndim or not variable.size:
        raise InputError(f"{described} has shape {variable.shape}, so it holds no signals. Check its writer.")
    if dims is None or tuple(dims) == variable.dims:
        return variable
    if variable.dims != placeholder_dims(variable.ndim):
        raise InputError(f"{described} names its own dimensions: {listing(variable.dims)}. Leave out 'dims'.")
    if not len(set(dims)) == len(dims) == variable.ndim:
        raise InputError(
            f"{described} has shape {variable.shape}, but 'dims' is {list(dims)}. Give {variable.ndim} different names."
        )
    variable.dims = tuple(dims)
    return variable


def _coordinates(
    variables: dict[str, xr.Variable],
    sizes: Mapping[Hashable, int],
    wanted: set[Hashable],
    alpha: Sequence[str],
    maps: bool,
) -> Iterator[tuple[Hashable, xr.Variable]]:
    for name, variable in variables.items():
        if name not in wanted:
            continue
        if name in sizes and variable.dims == placeholder_dims(1):
            variable = variable.copy(deep=False)
            variable.dims = (name,)
        own = variable.dims[:-1] if variable.dtype == "S1" else variable.dims
        if any(sizes.get(dim) != variable.sizes[dim] for dim in own):
            if name in sizes and own == (name,):
                raise InputError(
                    f"The coordinate {name!r} has {variable.shape[0]} labels for {sizes[name]} positions. "
                    "If the input is being appended to, wait until that ends."
                )
            continue
        # A coordinate over alpha and more can be as large as the data.
        if len(own) < 2 or name in alpha or (maps and len(own) == 2 and not set(own) & set(alpha)):
            loaded, bounds = _load_coordinate(name, variable), variables.get(str(variable.attrs.get("bounds")))
            if bounds is not None and loaded.dtype.kind in "MO":
                inherited = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
                bounds = xr.Variable(bounds.dims, bounds.values, inherited | bounds.attrs)
                loaded.attrs |= period_attributes(loaded.values, _load_coordinate(name, bounds).values)
            yield name, loaded


def _load_coordinate(name: str, stored: xr.Variable) -> xr.Variable:
    loaded = xr.Variable(stored.dims, stored.values, stored.attrs)
    if stored.dtype.kind == "f" and UNWRITTEN in stored.encoding:
        loaded.attrs.setdefault("_FillValue", stored.encoding[UNWRITTEN])
    try:
        decoded = _decode(name, loaded, times=True).load()
    except (ValueError, OverflowError):  # units such as "months since 2000" stay numbers
        decoded = _decode(name, loaded, times=False).load()
    values = decoded.values
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    return xr.Variable(decoded.dims, values.astype(object) if values.dtype.kind in "TU" else values, decoded.attrs)


def _masked(name: str, attrs: dict[Hashable, Any], mask: Mask, stored: np.ndarray) -> np.ndarray:
    decoded = _decode(name, xr.Variable(placeholder_dims(stored.ndim), stored, attrs), times=False)
    return mask(stored, decoded.values)


def _decode(name: str, stored: xr.Variable, times: bool) -> xr.Variable:
    stored = stored.copy(deep=False)
    stored.encoding = {}
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False, decode_via_dtype=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = decode_cf_variable(name, stored, decode_times=times, decode_timedelta=times and durations)
    decoded.attrs = {key: value for key, value in decoded.attrs.items() if key not in STORAGE_ATTRS}
    return decoded
