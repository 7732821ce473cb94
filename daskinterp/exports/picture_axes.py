"""An estimate seen as pictures: which of its dimensions is which axis, and its planes in order."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, listing
from daskinterp.readers.calibration import BAND, CHANNEL, COLUMN, ROW, SPACE, Calibration

BLOCK_BYTES = 64 * 2**20


def picture_axes(
    kind: str, estimate: xr.DataArray, alpha: Sequence[str], samples: Sequence[str], calibration: Calibration
) -> dict[str, str]:
    """The dimension of each of the axes T, Z, C, Y, X and S (a pixel's colours) that the estimate has."""

    def refusal(reason: str) -> InputError:
        return InputError(f"export: {kind} cannot hold this estimate, since {reason}. Export netcdf instead.")

    dims = [str(dim) for dim in estimate.dims]
    space = [dim for dim in SPACE if dim in dims] if {ROW, COLUMN} <= set(dims) else list(samples)
    frames = list(dict.fromkeys(str(dim) for name in alpha for dim in estimate[name].dims if dim not in space))
    others = [dim for dim in dims if dim not in (*frames, *space)]
    if estimate.dtype.kind == "c":
        raise refusal("its values are complex")
    if len(space) not in (2, 3):
        raise refusal(f"pictures have two or three sample dimensions, and it has {listing(space)}")
    if len(frames) > 1:
        raise refusal(f"frames follow one dimension, and its alpha has {listing(frames)}")
    axes = dict(zip("ZYX"[-len(space) :], space, strict=True))
    axes |= {"T" if "Z" in axes else calibration.frame_axis: dim for dim in frames}
    if kind == "tiff" and calibration.rgb and CHANNEL in others and estimate.sizes[CHANNEL] in (3, 4):
        axes["S"] = others.pop(others.index(CHANNEL))
    if len(others) > 1:
        hint = " (grey: true removes colour)" * (BAND in others)
        raise refusal(f"channels follow one dimension, and its components have {listing(others)}{hint}")
    return axes | {"C": others[0]} if others else axes


def planes(variable: xr.Variable, outer: Sequence[str], inner: Sequence[str]) -> Iterator[np.ndarray]:
    """The values over `inner`, for each place along `outer` in C order. One block of them is held at a time."""
    shape = [variable.sizes[dim] for dim in inner]
    room, lengths = max(1, BLOCK_BYTES // (math.prod(shape) * variable.dtype.itemsize)), {}
    for dim in reversed(outer):
        lengths[dim], room = room, max(1, room // variable.sizes[dim])
    for block in blocks(variable, {dim: lengths[dim] for dim in outer}):
        for plane in variable.isel(block).compute().transpose(*outer, *inner).values.reshape(-1, *shape):
            yield np.array(plane, order="C")  # a view would keep its block while the next is read


def blocks(variable: xr.Variable, lengths: Mapping[str, int]) -> Iterator[dict[str, slice]]:
    cuts = (
        [slice(start, start + length) for start in range(0, variable.sizes[dim], length)]
        for dim, length in lengths.items()
    )
    return (dict(zip(lengths, block, strict=True)) for block in itertools.product(*cuts))
