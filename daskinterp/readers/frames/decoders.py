"""The files behind a source of frames, each decoded by the reader of its format."""

import os
from collections.abc import Callable

from natsort import natsorted, ns

from daskinterp.errors import InputError
from daskinterp.readers.formats import FRAME_READERS, IMAGE_SUFFIXES, TIFF_SUFFIXES, reader_of
from daskinterp.readers.frames.frame import Frames
from daskinterp.storage.locations import Location, expand
from daskinterp.storage.redaction import redact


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
            yield from _decoder(file)(file, grey)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each decoder has error types of its own
            raise InputError(f"Cannot read {file}: {redact(str(error))}. Repair or remove the file.") from None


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
