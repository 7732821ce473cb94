"""Which part of a signal to show, so that reading it is cheap whatever the signal's size."""

import math
from collections.abc import Mapping, Sequence

import xarray as xr

from daskinterp.errors import InputError
from daskinterp.scores.planes import plane_of
from daskinterp.signals.signal_set import SignalSet

LONGEST_TRACE, LONGEST_SIDE = 240, 768
DECODED_BYTES, LARGEST_CHUNK_BYTES = 64 * 2**20, 256 * 2**20


def shown_dims(y: SignalSet, estimate: SignalSet) -> tuple[str, ...]:
    """Two dimensions for a frame, one for a trace, or none if a signal has no samples."""
    samples = y.sizes(y.sample_dims)
    return plane_of(y, estimate) or tuple(sorted(samples, key=lambda dim: -samples[dim])[:1])


def crop_of(arrays: Sequence[xr.DataArray], dims: Sequence[str], place: float) -> dict[str, slice]:
    """A crop, `place` of the way along each dimension. Striding instead would decode every chunk."""
    crop = {}
    for dim in dims:
        size = arrays[0].sizes[dim]
        length = min(size, LONGEST_SIDE if len(dims) == 2 else LONGEST_TRACE)
        start = int(place * (size - length))
        crop[dim] = slice(start, start + length)
    for array in arrays:
        chunk, affordable = _chunk(array), max(1, DECODED_BYTES // _chunk_bytes(array))
        while math.prod((touched := _chunks_touched(chunk, crop)).values()) > affordable:
            dim = max(touched, key=touched.__getitem__)
            crop[dim] = _without_an_end_chunk(crop[dim], chunk[dim])
    return crop


def check_chunks(signals: SignalSet) -> None:
    if signals.array.chunks is None and (size := _chunk_bytes(signals.array)) > LARGEST_CHUNK_BYTES:
        raise InputError(
            f"{signals.role} is stored in chunks of {size / 2**20:.0f} MiB, too large to decode for a "
            f"picture. Store it in chunks under {LARGEST_CHUNK_BYTES // 2**20} MiB."
        )


def _without_an_end_chunk(part: slice, chunk: int) -> slice:
    """Drop the end that holds less of the crop."""
    first_edge, last_edge = (part.start // chunk + 1) * chunk, (part.stop - 1) // chunk * chunk
    if first_edge - part.start < part.stop - last_edge:
        return slice(first_edge, part.stop)
    return slice(part.start, last_edge)


def _chunks_touched(chunk: Mapping[str, int], crop: Mapping[str, slice]) -> dict[str, int]:
    return {
        dim: (part.stop - 1) // chunk[dim] - part.start // chunk[dim] + 1 if dim in chunk else 1
        for dim, part in crop.items()
    }


def _chunk_bytes(array: xr.DataArray) -> int:
    return math.prod(_chunk(array).values()) * array.dtype.itemsize


def _chunk(array: xr.DataArray) -> dict[str, int]:
    """The block that is decoded at once; empty for an array in memory."""
    if array.chunks is not None:
        return {str(dim): max(lengths) for dim, lengths in zip(array.dims, array.chunks, strict=True)}
    return dict(array.encoding.get("preferred_chunks", {}))
