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
    with opened_tiff(file) as tiff:
        for number, series in enumerate(tiff.series):
            if not series.keyframe.is_reduced:  # a thumbnail
                yield from _series_frames(series, number, file)


@contextmanager
def opened_tiff(file: Location) -> Iterator[Any]:
    tifffile = import_extra("tifffile", "images")
    with _logged_errors_raise("tifffile"), file.fs.open(file.path) as stream, tifffile.TiffFile(stream) as tiff:
        yield tiff


def frame_axis(series: Any) -> int | None:
    """Time, or else the first axis. None for a single page."""
    return max(series.axes.find("T"), 0) if series.size > series.keyframe.size else None


def _series_frames(series: Any, number: int, file: Location) -> Frames:
    page, along = series.keyframe, frame_axis(series)
    axes, shape = page.axes, page.shape
    if along is not None:
        axes, shape = (each[:along] + each[along + 1 :] for each in (series.axes, series.shape))
    if series.is_truncated:  # ImageJ describes only the first page of a large stack
        memmap = import_extra("tifffile", "images").memmap
        yield from mapped_frames(lambda: memmap(file.path, series=number, mode="r"), _tiff_dims(axes), file)
        return
    before, count = math.prod(series.shape[: along or 0]), math.prod(shape) // page.size
    for indices in np.arange(len(series)).reshape(before, -1, count // before).swapaxes(0, 1):
        values = np.stack([series[int(index)].asarray() for index in indices.flat]).reshape(shape)
        if "S" in axes:
            yield Frame(np.moveaxis(values, axes.index("S"), -1), _tiff_dims(axes.replace("S", "") + "S"), file)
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
