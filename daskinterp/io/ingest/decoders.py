"""The frames of an array, a TIFF stack, a folder of images or a video, one at a time."""

import logging
import math
import os
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from natsort import natsorted, ns

from daskinterp.errors import InputError, import_extra, warn
from daskinterp.io.locations import Location
from daskinterp.io.redaction import redact
from daskinterp.io.sources import expand

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm", ".jp2")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".y4m", ".gif")
PICTURE_DIMS = ("row", "column", "channel")
TIFF_DIMS = {"Y": "row", "X": "column", "Z": "depth", "C": "channel", "S": "channel"}
MAPPED_BYTES = 32 * 2**20


class Frame(NamedTuple):
    values: np.ndarray
    dims: tuple[str, ...]
    file: Location


Frames = Generator[Frame, None, None]


def frame_files(source: Location) -> list[Location]:
    """The file, a pattern's matches, or a folder's images, in natural order."""
    if source.fs.isdir(source.path):
        names = [name for name in source.children() if not name.startswith(".")]
        images = [name for name in names if name.lower().endswith(IMAGE_SUFFIXES + TIFF_SUFFIXES)]
        if not images:
            raise InputError(
                f"{source} holds no images. Give one file or a pattern. Pipelines read zarr, netCDF and "
                "HDF5 directly, with no ingest."
            )
        return [source / name for name in natsorted(images, alg=ns.IGNORECASE | ns.PATH)]
    files = expand(source)
    if not files[0].exists():
        raise InputError(f"{source} does not exist. Check the path.")
    return files


def read_frames(files: list[Location], grey: bool) -> Frames:
    for file in files:
        try:
            yield from _decoder(file, grey)(file)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each decoder has error types of its own
            raise InputError(f"Cannot read {file}: {redact(str(error))}. Repair or remove the file.") from None


def _decoder(file: Location, grey: bool) -> Callable[[Location], Frames]:
    suffix = os.path.splitext(file.name)[1].lower()
    if suffix == ".npy":
        return _array_frames
    if suffix in TIFF_SUFFIXES:
        return _tiff_frames
    if suffix in IMAGE_SUFFIXES:
        return _image_frames
    if suffix in VIDEO_SUFFIXES:
        return lambda file: _video_frames(file, grey)
    if suffix in (".nc", ".nc4", ".h5", ".hdf5"):
        raise InputError(f"{file} needs no ingest: name it in a pipeline as it is.")
    raise InputError(
        f"{file} is not a .npy, TIFF, image or video file. If it is a table, save it as CSV or Parquet "
        "and give --time, --observed and --window."
    )


def _array_frames(file: Location) -> Frames:
    if not file.is_local:
        raise InputError(f"{file} has to be mapped into memory. Copy it to a disk first.")
    yield from _mapped_frames(lambda: np.lib.format.open_memmap(file.path, mode="r"), None, file)


def _mapped_frames(open_map: Callable[[], np.ndarray], dims: tuple[str, ...] | None, file: Location) -> Frames:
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


def _image_frames(file: Location) -> Frames:
    images, operations = import_extra("PIL.Image", "images"), import_extra("PIL.ImageOps", "images")
    with file.fs.open(file.path) as stream, images.open(stream) as stored:
        image = operations.exif_transpose(stored)
        if image.mode in ("1", "LA"):
            image = image.convert("L")
        elif image.mode not in ("L", "I", "F") and not image.mode.startswith("I;"):
            image = image.convert("RGB")
        values = np.asarray(image)
    yield Frame(values, PICTURE_DIMS[: values.ndim], file)


def _tiff_frames(file: Location) -> Frames:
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
                yield from _mapped_frames(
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


def _video_frames(file: Location, grey: bool) -> Frames:
    av = import_extra("av", "video")
    with file.fs.open(file.path) as stream, av.open(stream, mode="r") as container:
        if not container.streams.video:
            raise InputError(f"{file} has no video stream. Check the path.")
        video, count = container.streams.video[0], 0
        for frame in container.decode(video):
            values = frame.to_ndarray(format="gray" if grey else "rgb24")
            count += 1
            yield Frame(values, PICTURE_DIMS[: values.ndim], file)
        if count < video.frames:
            warn(f"{file} declares {video.frames} frames, but only {count} decode. It may be cut short.")
