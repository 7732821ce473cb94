"""The frames of an array on disk, through a memory map."""

from collections.abc import Callable

import numpy as np

from daskinterp.errors import InputError
from daskinterp.readers.frames.frame import PICTURE_DIMS, Frame, Frames
from daskinterp.storage.locations import Location

MAPPED_BYTES = 32 * 2**20


def array_frames(file: Location, grey: bool) -> Frames:
    if not file.is_local:
        raise InputError(f"{file} has to be mapped into memory. Copy it to a disk first.")
    yield from mapped_frames(lambda: np.lib.format.open_memmap(file.path, mode="r"), None, file)


def mapped_frames(open_map: Callable[[], np.ndarray], dims: tuple[str, ...] | None, file: Location) -> Frames:
    array = open_map()
    if array.ndim < 2 or array.dtype.kind not in "biufc" or not array.size:
        raise InputError(
            f"{file} holds {array.dtype} of shape {array.shape}. Save numbers, with the signals along the "
            "first of two or more axes."
        )
    usual = {2: ("sample",), 3: PICTURE_DIMS[:2], 4: PICTURE_DIMS}
    dims = dims or usual.get(array.ndim) or tuple(f"dim_{axis}" for axis in range(1, array.ndim))
    count = max(1, MAPPED_BYTES // array[0].nbytes)
    for first in range(0, len(array), count):
        # Mapping afresh lets go of the pages already read, which batch systems count as memory.
        for values in np.asarray(open_map()[first : first + count]):
            yield Frame(values, dims, file)
