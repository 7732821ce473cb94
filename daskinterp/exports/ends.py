"""The two ends of every export: the finished estimate, and a file that is replaced when whole."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, StorageError
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.storage.estimate_store import LOWER, UNTESTED, UPPER
from daskinterp.storage.groups import open_group
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact
from daskinterp.storage.replacing import staged
from daskinterp.storage.rounding import FLAG, with_gaps


def open_estimate(source: Location) -> tuple[xr.DataArray, dict[str, xr.Variable], dict[str, Any]]:
    """The estimate, the variables of any interval and the flags of integers, and the store's attributes."""
    # The reader gives the checked reads; xarray gives every coordinate, whatever its dimensions.
    estimate = open_signals(source, "estimate")
    with open_group(source) as stored:
        if not {"alpha", "samples"} <= set(stored.attrs):
            raise InputError(f"{source} is not an estimate. Give the estimate.zarr of a run.")
        if not stored.attrs.get("complete"):
            raise InputError(f"{source} is unfinished. Run the pipeline again, to the end.")
        others = {
            name: xr.Variable(coord.dims, _plain_strings(coord.values), coord.attrs)
            for name, coord in stored["estimate"].coords.items()
            if name not in estimate.coords
        }
        names = [name for name in (LOWER, UPPER, UNTESTED, FLAG) if name in stored.data_vars]
        beside = {name: open_signals(source, name).variable for name in names}
        return estimate.assign_coords(others), beside, stored.attrs


def open_values(source: Location, variable: str, alpha: Sequence[str] = ()) -> xr.DataArray:
    """The estimate or a bound as floats, NaN where missing, whatever type it is stored in."""
    stored = open_signals(source, variable, alpha=alpha)
    if stored.dtype.kind not in "iu":
        return stored
    values = with_gaps(stored.variable, open_signals(source, FLAG).variable, stored.encoding["preferred_chunks"])
    array = xr.DataArray(values, name=stored.name).assign_coords(stored.coords)
    array.encoding = stored.encoding
    return array


def _plain_strings(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind == "T" else values


@contextmanager
def replacing_file(target: Location, source: Location) -> Iterator[str]:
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
