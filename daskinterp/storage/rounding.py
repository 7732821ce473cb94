"""An estimate stored as integers: rounded and clipped, with a flag that says what became of each value."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from daskinterp.arrays import Array
from daskinterp.signals.lazy_arrays import combined, lazy_variable

FLAG = "flag"
ROUNDED, TOO_LOW, TOO_HIGH, MISSING = range(4)
FLAG_ATTRIBUTES = {
    "long_name": "what became of each value when it was stored as an integer",
    "flag_values": [ROUNDED, TOO_LOW, TOO_HIGH, MISSING],
    "flag_meanings": "rounded too_low too_high missing",
}
#: No integer is reserved for it, since a camera uses them all. The flag tells it from a true zero.
MISSING_VALUE = 0
_PIECE = 2**16  # values at a time, so that no float copy of a block is made


def to_integers(values: Array, dtype: np.dtype, rounding: Callable[[Array], Array] = np.rint) -> tuple[Array, Array]:
    """The integers and their flags."""
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    exact = np.result_type(values.dtype, dtype)  # float32 cannot hold the limits of 32 bits
    flat = values.reshape(-1)
    integers, flags = np.empty(flat.size, dtype), np.zeros(flat.size, np.uint8)
    for start in range(0, flat.size, _PIECE):
        part = slice(start, start + _PIECE)
        piece = rounding(flat[part].astype(exact, copy=False))
        if not low <= piece.min() <= piece.max() <= high:
            missing = np.isnan(piece)
            flags[part] = np.select([piece < low, piece > high, missing], [TOO_LOW, TOO_HIGH, MISSING], ROUNDED)
            piece = np.where(missing, MISSING_VALUE, piece.clip(low, high))
        integers[part] = piece
    return integers.reshape(values.shape), flags.reshape(values.shape)


def with_gaps(integers: xr.Variable, flags: xr.Variable, chunks: dict[str, int]) -> xr.Variable:
    """Lazily, as floats that are NaN where the estimate is missing."""
    reader = combined(_masked, [integers, flags], np.result_type(np.float32, integers.dtype))
    return lazy_variable(integers.dims, reader, integers.attrs, [chunks[str(dim)] for dim in integers.dims])


def _masked(integers: Array, flags: Array) -> Array:
    return np.where(flags == MISSING, np.float32(np.nan), integers)
