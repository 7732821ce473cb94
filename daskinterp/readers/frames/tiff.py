"""The frames of a TIFF stack."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskinterp.errors import import_extra
from daskinterp.readers.frames.frame import Frame, Frames
from daskinterp.readers.frames.npy import mapped_frames
from daskinterp.storage.locations import Location

TIFF_DIMS = {"Y": "row", "X": "column", "Z": "depth", "C": "channel", "S": "channel"}


def tiff_frames(file: Location, grey: bool) -> Frames:
    tifffile = import_extra("tifffile", "images")
    with (
        _logged_errors_raise("tifffile"),
        file.fs.open(file.path) as stream,
        tifffile.TiffFile(stream) as tiff,
    ):
        for number, series in enumerate(tiff.series):
            page = series.keyframe
            if page.is_reduced:  # a thumbnail
                continue
            stacked = series.size > page.size
            axes, shape = (series.axes[1:], series.shape[1:]) if stacked else (page.axes, page.shape)
            if series.is_truncated:  # ImageJ describes only the first page of a large stack
                yield from mapped_frames(
                    lambda number=number: tifffile.memmap(file.path, series=number, mode="r"),  # type: ignore[misc]
                    _tiff_dims(axes),
                    file,
                )
                continue
            count = math.prod(shape) // page.size
            for first in range(0, len(series), count):
                pages = [series[index].asarray() for index in range(first, first + count)]
                values = np.stack(pages).reshape(shape)
                if "S" in axes:
                    yield Frame(
                        np.moveaxis(values, axes.index("S"), -1),
                        _tiff_dims(axes.replace("S", "") + "S"),
                        file,
                    )
                else:
                    yield Frame(values, _tiff_dims(axes), file)


def _tiff_dims(axes: str) -> tuple[str, ...]:
    names = TIFF_DIMS | ({"C": "band"} if "S" in axes else {})
    # A stack saved from a bare array labels its last two axes only.
    return tuple(names.get(axis, f"dim_{number}") for number, axis in enumerate(axes, 1))


@contextmanager
def _logged_errors_raise(name: str) -> Iterator[None]:
    """tifffile only logs that a stack is cut short, and goes on with the pages that it found."""

    def refuse(record: Any) -> bool:
        if record.levelno >= logging.ERROR:
            raise OSError(record.getMessage())
        return True

    logger = logging.getLogger(name)
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
