"""What ingesting some files would give, from their headers and their first frame."""

import itertools
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from daskinterp.errors import InputError, import_extra
from daskinterp.readers.calibration import BAND, CHANNEL, DEPTH, FRAME, Calibration, known_steps
from daskinterp.readers.formats import IMAGE_SUFFIXES, TIFF_SUFFIXES, VIDEO_SUFFIXES
from daskinterp.readers.frames.decoders import as_grey, decoding, read_frames
from daskinterp.readers.frames.frame import Frame
from daskinterp.readers.frames.tiff import frame_axis, opened_tiff
from daskinterp.readers.frames.tiff_calibration import tiff_calibration
from daskinterp.storage.locations import Location


@dataclass(frozen=True)
class Survey:
    sizes: dict[str, int]  # a damaged video may decode to fewer frames than this says
    dtype: np.dtype
    calibration: Calibration


def survey(files: list[Location], grey: bool, limit: int | None) -> Survey:
    with closing(read_frames(files, grey)) as decoded:
        first = next(pictures(decoded, files, False), None)
    if first is None:
        raise InputError(f"{files[0]} holds no frame. Check the file.")
    calibration = calibration_of(files[0], first)
    if _inner_axis(files):
        count, calibration = len(files), replace(calibration, frame_axis="T")
    else:
        count = sum(_count(file, len(files)) for file in files[:limit])
    first = as_grey(first) if grey else first
    sizes = {FRAME: min(count, limit or count), **dict(zip(first.dims, first.values.shape, strict=True))}
    return Survey(sizes, first.values.dtype.newbyteorder("="), calibration)


def pictures(decoded: Iterator[Frame], files: list[Location], grey: bool) -> Iterator[Frame]:
    """The frames, where each of several files that holds a volume, or channels, and no time is one frame."""
    if axis := _inner_axis(files):
        decoded = (_stacked(list(parts), axis) for _, parts in itertools.groupby(decoded, lambda frame: frame.file))
    return map(as_grey, decoded) if grey else decoded


def calibration_of(file: Location, first: Frame) -> Calibration:
    name, found = file.name.lower(), Calibration(rgb=first.dims[-1] == CHANNEL and first.values.shape[-1] == 3)
    with decoding(file):
        if name.endswith(TIFF_SUFFIXES):
            with opened_tiff(file) as tiff:
                found = tiff_calibration(tiff)
        elif name.endswith(VIDEO_SUFFIXES):
            with file.fs.open(file.path) as stream, import_extra("av", "video").open(stream, mode="r") as container:
                rate = container.streams.video[0].average_rate or container.streams.video[0].guessed_rate
            found = replace(found, steps=known_steps(T=(1 / rate if rate else None, "s")))
    return replace(found, eight_bit=first.values.dtype == np.uint8)


def _inner_axis(files: list[Location]) -> str | None:
    if len(files) == 1 or not files[0].name.lower().endswith(TIFF_SUFFIXES):
        return None
    with decoding(files[0]), opened_tiff(files[0]) as tiff:
        series = tiff.series[0]
        axis = frame_axis(series)
        return None if axis is None else {"Z": DEPTH, "C": CHANNEL}.get(series.axes[axis])


def _stacked(parts: list[Frame], dim: str) -> Frame:
    first = parts[0]
    return Frame(
        np.stack([part.values for part in parts]), (BAND if dim in first.dims else dim, *first.dims), first.file
    )


def _count(file: Location, files: int) -> int:
    name = file.name.lower()
    if name.endswith(IMAGE_SUFFIXES):
        return 1
    with decoding(file):
        if name.endswith(TIFF_SUFFIXES):
            return _tiff_count(file, files)
        if name.endswith(VIDEO_SUFFIXES):
            # Many containers state no count, and finding the packets takes no decoding.
            with file.fs.open(file.path) as stream, import_extra("av", "video").open(stream, mode="r") as container:
                return sum(1 for packet in container.demux(video=0) if packet.size and not packet.is_discard)
    with closing(read_frames([file], False)) as frames:  # those of an array are views, so none is read
        return sum(1 for _ in frames)


def _tiff_count(file: Location, files: int) -> int:
    with opened_tiff(file) as tiff:
        stacks = [series for series in tiff.series if not series.keyframe.is_reduced]
        counts = [1 if (axis := frame_axis(series)) is None else series.shape[axis] for series in stacks]
        if tiff.is_ome and len(counts) > 1 and max(counts) > 1:
            raise InputError(f"{file} holds {len(counts)} separate stacks. Save the one that you want by itself.")
        if files > 1 and any(series.is_multifile for series in stacks):
            raise InputError(f"{file} is part of an OME-TIFF that spans several files. Save it as one file.")
    return sum(counts)
