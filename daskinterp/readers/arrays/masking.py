"""Which stored values of a variable stand for none, by netCDF's conventions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Array

#: In a variable's encoding: what its file holds wherever nothing was written.
UNWRITTEN = "unwritten"


@dataclass(frozen=True)
class Mask:
    """All but `_FillValue` and `missing_value`, which xarray applies."""

    unwritten: float | None
    low: float | None
    high: float | None
    limits_are_unpacked: bool
    unsigned: bool

    @classmethod
    def of(cls, stored: xr.Variable) -> "Mask | None":
        attrs, dtype = stored.attrs, stored.dtype
        if dtype.kind not in "iuf" or attrs.get("dtype") == "bool":
            return None
        unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        both = np.ravel(attrs.get("valid_range", ()))
        given: Any = both if len(both) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
        limits = [
            np.ravel(one)[0] if np.size(one) == 1 and np.asarray(one).dtype.kind in "iuf" else None for one in given
        ]
        # Limits of a floating type on packed integers can only be in the data's own units.
        is_packed = dtype.kind != "f" and ("scale_factor" in attrs or "add_offset" in attrs)
        unpacked = is_packed and any(isinstance(one, np.floating) for one in limits)
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                limits = [one if one is None else dtype.type(one) for one in limits]
        elif unsigned and not unpacked:
            limits = [one if one is None else int(one) % 256**dtype.itemsize for one in limits]
        unwritten = None if unsigned or "_FillValue" in attrs else stored.encoding.get(UNWRITTEN)
        mask = cls(unwritten, limits[0], limits[1], unpacked, unsigned)
        return None if unwritten is None and limits == [None, None] else mask

    def __call__(self, stored: Array, decoded: Array) -> Array:
        """`decoded` with NaN for them."""
        values = (
            decoded if self.limits_are_unpacked else stored.astype(f"u{stored.itemsize}") if self.unsigned else stored
        )
        tests = ((np.equal, stored, self.unwritten), (np.less, values, self.low), (np.greater, values, self.high))
        for compare, own, limit in tests:
            if limit is not None and (found := compare(own, limit)).any():
                decoded = np.where(found, np.nan, decoded)
        return decoded
