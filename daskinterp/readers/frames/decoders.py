"""The files behind a source of frames, each decoded by the reader of its format."""

import glob
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from natsort import natsorted, ns

from daskinterp.errors import InputError
from daskinterp.readers.arrays.zarr_input import is_zarr
from daskinterp.readers.formats import FRAME_READERS, IMAGE_SUFFIXES, TIFF_SUFFIXES, reader_of
from daskinterp.readers.frames.frame import Frame, Frames
from daskinterp.storage.locations import Location, expand
from daskinterp.storage.redaction import redact, reporting

LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601


def holds_frames(source: Location) -> bool:
    """Whether it is a file, a folder or a pattern for these readers. A file need not exist yet."""
    with reporting("read", source):
        if source.fs.isdir(source.path):
            return not is_zarr(source) and bool(_images_in(source))
        names = [source.name]
        if glob.has_magic(source.path) and not source.url.startswith("http"):
            names += source.fs.glob(source.path)[:1]
    return any(name.lower().endswith(suffixes) for name in names for suffixes in FRAME_READERS.values())


def frame_files(source: Location) -> list[Location]:
    """The file, a pattern's matches, or a folder's images, in natural order."""
    if source.fs.isdir(source.path):
        images = _images_in(source)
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
        with decoding(file):
            yield from _decoder(file)(file, grey)


@contextmanager
def decoding(file: Location) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decoder has error types of its own
        raise InputError(f"Cannot read {file}: {redact(str(error))}. Repair or remove the file.") from None


def as_grey(frame: Frame) -> Frame:
    if frame.dims[-1] != "channel":
        return frame
    if frame.values.shape[-1] not in (3, 4):
        raise InputError(f"{frame.file} has {frame.values.shape[-1]} channels, not RGB. Leave out the grey option.")
    return Frame(frame.values[..., :3] @ LUMA, frame.dims[:-1], frame.file)


def _images_in(folder: Location) -> list[str]:
    names = (name for name in folder.children() if not name.startswith("."))
    return [name for name in names if name.lower().endswith(IMAGE_SUFFIXES + TIFF_SUFFIXES)]


def _decoder(file: Location) -> Callable[[Location, bool], Frames]:
    suffix = os.path.splitext(file.name)[1].lower()
    if decoder := reader_of(file.name, FRAME_READERS):
        return decoder
    if suffix in (".nc", ".nc4", ".h5", ".hdf5"):
        raise InputError(f"{file} needs no ingest: name it in a pipeline as it is.")
    raise InputError(
        f"{file} is not a .npy, TIFF, image or video file. If it is a table, save it as CSV or Parquet "
        "and give --time, --observed and --window."
    )
