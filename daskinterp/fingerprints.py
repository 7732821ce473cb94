"""Hashes that tell whether a result was computed from the same things."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array


def fingerprint(*parts: Any) -> str:
    """A hash of plain data, arrays and datasets, which is the same in every process."""
    text = json.dumps(parts, sort_keys=True, default=_plain)
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


def label_hashes(columns: Sequence[Array]) -> list[Array]:
    """One number for each label. Dates hash alike whatever their resolution."""
    return [pd.util.hash_array(_comparable(column), categorize=False) for column in columns]


def combine(parts: Sequence[Array]) -> Array:
    """A hash of several arrays of hashes, in which their order matters."""
    total = np.zeros(len(parts[0]), np.uint64)
    for part in parts:
        total = pd.util.hash_array(total + np.uint64(1)) ^ part
    return pd.util.hash_array(total)


def _comparable(values: Array) -> Array:
    if values.dtype.kind in "Mm":
        return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
    return values.astype(str).astype(object) if values.dtype.kind in "OUST" else values


def _plain(value: Any) -> Any:
    if isinstance(value, xr.Dataset):
        variables = {str(name): (part.dims, part.values, part.attrs) for name, part in value.variables.items()}
        return variables, value.attrs
    if isinstance(value, np.ndarray):
        values = _comparable(value) if value.dtype.kind in "Mm" else value
        content = repr(values.tolist()).encode() if values.dtype.kind in "OUST" else values.tobytes()
        return value.shape, hashlib.blake2b(content).hexdigest()
    return {one.name: getattr(value, one.name) for one in fields(value)} if is_dataclass(value) else str(value)
