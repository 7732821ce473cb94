"""Writing and opening the zarr stores that hold models and estimates."""

import functools
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cftime
import numpy as np
import xarray as xr
import zarr

from daskinterp.errors import InputError, StorageError
from daskinterp.storage.checksums import COMPRESSORS
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

# CF does not say whether dates were NumPy's or cftime's, and the two do not compare.
_DATE_TYPES = "daskinterp_date_types"


def root_attributes(location: Location) -> dict[str, Any]:
    """The attributes of a zarr 3 store; none if it is absent or something else."""
    try:
        return dict(json.loads((location / "zarr.json").read_bytes())["attributes"])
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return {}
    except StorageError:
        if location.fs.isfile(location.path):
            return {}
        raise


def format_of(location: Location) -> str | None:
    return root_attributes(location).get("daskinterp_format")


def check_replaceable(target: Location, kind: str, overwrite: bool) -> None:
    """Only an empty folder, or with `overwrite` a store of this kind, may be written over."""
    if target.exists() and (target.children() or not target.fs.isdir(target.path)):
        if format_of(target) != kind:
            raise InputError(f"{target} holds something that is not a daskinterp {kind}. Choose another path.")
        if not overwrite:
            article = "an" if kind[0] in "aeiou" else "a"
            raise InputError(f"{target} holds {article} {kind} already. Pass overwrite=True to replace it.")


def open_group(location: Location, group: str | None = None) -> xr.Dataset:
    store: Any = location.store(read_only=True)
    types = root_attributes(location / group if group else location).get(_DATE_TYPES, {})
    coders: Any = {name: _date_coder(dtype) for name, dtype in types.items()}
    open_with = functools.partial(xr.open_zarr, store, group, chunks=None, consolidated=False, zarr_format=3)
    try:
        opened = open_with(decode_times=coders or True)
    except ValueError:  # units such as "months since 2000" stay numbers, as they do in an input
        variables = open_with(decode_times=False).variables
        opened = open_with(decode_times=coders | {name: False for name in variables if not _decodes(variables[name])})
    opened.attrs.pop(_DATE_TYPES, None)
    return opened


def _decodes(variable: xr.Variable) -> bool:
    try:
        xr.coders.CFDatetimeCoder().decode(variable)
    except ValueError:
        return False
    return True


def _date_coder(dtype: str) -> xr.coders.CFDatetimeCoder:
    if dtype == "object":
        return xr.coders.CFDatetimeCoder(use_cftime=True)
    unit: Any = np.datetime_data(dtype)[0]
    return xr.coders.CFDatetimeCoder(use_cftime=False, time_unit=unit)


def write_groups(location: Location, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets by group, "" being the root, and consolidate."""
    with writing(location):
        for name, dataset in groups.items():
            dates = {key: part.dtype.name for key, part in dataset.variables.items() if _holds_dates(part)}
            write_group(location, dataset.assign_attrs({_DATE_TYPES: dates} if dates else {}), name)
        zarr.consolidate_metadata(location.store())


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype == object:
        return bool(variable.size) and isinstance(variable.values.flat[0], cftime.datetime)
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind == "M"


def write_group(
    location: Location, dataset: xr.Dataset, group: str = "", encoding: Mapping[Any, Any] | None = None, **options: Any
) -> None:
    """Every chunk gets a file, which ends in a checksum."""
    # zarr 3 has no stable type for text of a fixed width.
    texts = {name: part.astype(object) for name, part in dataset.variables.items() if part.dtype.kind in "US"}
    dataset = dataset.assign({name: part for name, part in texts.items() if name in dataset.data_vars})
    dataset = dataset.assign_coords({name: part for name, part in texts.items() if name in dataset.coords})
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        variable.encoding = (encoding or {}).get(name, variable.encoding) | {"compressors": COMPRESSORS}
    store: Any = location.store()
    dataset.to_zarr(
        store,
        group=group or None,
        mode="a",
        zarr_format=3,
        consolidated=False,
        write_empty_chunks=True,
        **options,
    )


@contextmanager
def writing(location: Location | str) -> Iterator[None]:
    """Name the path in any failure to write."""
    try:
        with warnings.catch_warnings():
            # xarray and zarr both read consolidated metadata, though the specification does not have it yet.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            yield
    except (InputError, StorageError):
        raise
    except OSError as error:
        raise write_failure(location, error) from None


def write_failure(location: Location | str, error: Exception) -> StorageError:
    reason = redact(getattr(error, "strerror", None) or str(error))
    return StorageError(f"Cannot write {location}: {reason}. Free space or mend the storage, then run again.")
