"""An array, a stack, a folder of images or a video becomes one signal for each frame."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, replace

import numpy as np
import zarr

from daskinterp.errors import InputError, listing, warn
from daskinterp.readers.arrays.zarr_input import SIGNALS_FORMAT
from daskinterp.readers.calibration import Calibration
from daskinterp.readers.frames.decoders import as_grey, frame_files, read_frames
from daskinterp.readers.frames.frame import Frame
from daskinterp.readers.frames.survey import calibration_of
from daskinterp.readers.signal_store import (
    Sizes,
    check_paths,
    chunk_shape,
    create_variable,
    new_store,
    write_coordinates,
)
from daskinterp.storage.groups import root_attributes
from daskinterp.storage.locations import Location, PathLike, StorageOptions

CALIBRATION = "calibration"  # a root attribute
_ENDLESS = 2**62
Numbered = Iterator[tuple[int, Frame]]


def ingest_frames(
    source: PathLike,
    target: PathLike,
    *,
    name: str = "y",
    dims: Sequence[str] | None = None,
    grey: bool = False,
    frames: int | None = None,
    keep: str | None = None,
    at: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Sizes:
    """Write frames as one variable, such as (frame, row, column), and return its sizes.

    `frames` reads only the first so many. `keep` stores only some of those, such as "0,5,9" or "10::20",
    under their original numbers. `at`, written likewise, numbers the frames of a file that holds only some.
    """
    source, target = Location(source, storage_options), Location(target, storage_options)
    if keep and at:
        raise InputError("--keep picks frames and --at numbers them. Give one of the two.")
    ranges = _frame_ranges(keep or at or ":", "--at" if at else "--keep")
    if frames is not None and frames < 1:
        raise InputError(f"--frames cannot be {frames}. Give 1 or more.")
    files = frame_files(source)
    check_paths(source, target, overwrite)
    with closing(read_frames(files, grey)) as decoded, new_store(source, target, overwrite) as group:
        chosen = (_number if at else _choose)(decoded, frames, ranges, source)
        head = next(chosen)
        if not (keep or at):  # the frame interval would be wrong
            group.attrs[CALIBRATION] = asdict(calibration_of(files[0], head[1]))
        numbered = ((n, as_grey(f) if grey else f) for n, f in itertools.chain([head], chosen))
        return {name: write_frames(group, name, dims, numbered)}


def stored_calibration(store: Location) -> Calibration:
    """What ingest noted of a store's source; nothing, for any other input."""
    attributes = root_attributes(store) if store.fs.isdir(store.path) else {}
    if attributes.get("daskinterp_format") != SIGNALS_FORMAT:
        return Calibration()
    found = Calibration(**attributes.get(CALIBRATION, {}))
    return replace(found, steps={axis: (size, unit) for axis, (size, unit) in found.steps.items()})


def _frame_ranges(text: str, option: str) -> list[range]:
    ranges = []
    for part in text.replace(" ", "").split(","):
        if part.isdecimal():
            ranges.append(range(int(part), int(part) + 1))
        elif match := re.fullmatch(r"(\d*):(\d*)(?::([1-9]\d*))?", part):
            ranges.append(range(int(match[1] or 0), int(match[2] or _ENDLESS), int(match[3] or 1)))
        else:
            raise InputError(f"{option} cannot hold {part!r}. Give frames from 0, as 0,5,9 or START:STOP:STEP.")
    return ranges


def _choose(decoded: Iterator[Frame], limit: int | None, ranges: list[range], source: Location) -> Numbered:
    last_wanted = max(each.stop for each in ranges)
    count, kept = 0, False
    for frame in itertools.islice(decoded, min(limit or last_wanted, last_wanted, _ENDLESS)):
        if any(count in each for each in ranges):
            kept = True
            yield count, frame
        count += 1
    absent = [each.start for each in ranges if each.start >= count]
    if absent or not kept:
        raise InputError(
            f"{count} frames were read from {source}, numbered from 0, which leaves none at "
            f"{listing(absent or [ranges[0].start])}. Check the file, --keep and --frames."
        )
    if limit and count < min(limit, last_wanted):
        warn(f"{source} has only {count} frames, not {limit}.")


def _number(decoded: Iterator[Frame], limit: int | None, ranges: list[range], source: Location) -> Numbered:
    numbers, used = itertools.chain(*ranges), set[int]()
    for frame in itertools.islice(decoded, limit):
        if (number := next(numbers, None)) is None or number in used:
            raise InputError(f"--at has no number of its own for frame {len(used)} of {source}. Give one for each.")
        used.add(number)
        yield number, frame
    if not used or (next(numbers, None) is not None and ranges[-1].stop < _ENDLESS):
        raise InputError(f"--at gives more numbers than the {len(used)} frames of {source}. Give one for each.")


def write_frames(group: zarr.Group, name: str, dims: Sequence[str] | None, frames: Numbered) -> dict[str, int]:
    head = next(frames)
    first = head[1]
    shape, dtype = first.values.shape, first.values.dtype.newbyteorder("=")
    dims = _checked_names(name, dims or ("frame", *first.dims), first)
    length, *inner = chunk_shape((2**31, *shape), dtype.itemsize)
    frames = itertools.chain([head], frames)
    numbers: list[np.ndarray] = []
    array, count = None, 0
    while block := list(itertools.islice(frames, length)):
        values = [_like_first(frame, first) for _, frame in block]
        if array is None:
            sizes = dict(zip(dims, (len(block), *shape), strict=True))
            array = create_variable(group, name, sizes, (len(block), *inner), dtype)
        if count + len(block) > array.shape[0]:  # the length shows only at the end, and resizing is slow
            array.resize((2 * array.shape[0], *shape))
        array[count : count + len(block)] = np.stack(values) if len(values) > 1 else values[0][None]
        numbers.append(np.array([number for number, _ in block]))
        count += len(block)
    assert array is not None
    array.resize((count, *shape))
    labels = [np.concatenate(numbers), *map(np.arange, shape)]
    write_coordinates(group, {dim: (dim, each) for dim, each in zip(dims, labels, strict=True)})
    return dict(zip(dims, array.shape, strict=True))


def _checked_names(name: str, dims: Sequence[str], first: Frame) -> Sequence[str]:
    if len(dims) != first.values.ndim + 1:
        raise InputError(
            f"The frames of {first.file} have shape {first.values.shape}, so --dims needs "
            f"{first.values.ndim + 1} names, the first for the frames."
        )
    names = [name, *dims]
    for each in names:
        if not re.fullmatch(r"[^\W_][^/\\\0]*", each) or each == "zarr.json" or names.count(each) > 1:
            raise InputError(
                f"{each!r} cannot be a name here. Give --name and --dims different names that start with a "
                "letter and hold no slash."
            )
    return dims


def _like_first(frame: Frame, first: Frame) -> np.ndarray:
    values, model = frame.values, first.values
    if values.shape != model.shape or not np.can_cast(values.dtype, model.dtype, "equiv"):
        raise InputError(
            f"{frame.file} has a frame of {values.dtype} {values.shape}, but {first.file} starts with "
            f"{model.dtype} {model.shape}. Give frames of one size and type; a pattern can pick them out."
        )
    return values
