"""Arithmetic on rectangles of samples."""

import itertools
import math
from collections.abc import Iterable, Sequence

from daskinterp.arrays import Box


def whole(shape: Iterable[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def size_of(box: Box) -> int:
    return math.prod(shape_of(box))


def bounds(box: Box) -> tuple[tuple[int, int], ...]:
    """A hashable form: slices are not, before Python 3.12."""
    return tuple((part.start, part.stop) for part in box)


def grow(box: Box, halo: Sequence[int], shape: Iterable[int]) -> Box:
    return tuple(
        slice(max(part.start - by, 0), min(part.stop + by, size))
        for part, by, size in zip(box, halo, shape, strict=True)
    )


def within(box: Box, outer: Box) -> Box:
    """`box` counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def overlap(one: Box, other: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(one, other, strict=True)]
    return tuple(slice(start, max(start, min(a.stop, b.stop))) for start, a, b in zip(starts, one, other, strict=True))


def cut(box: Box, shape: Iterable[int]) -> list[Box]:
    """`box` in pieces of at most `shape`."""
    runs = [
        [slice(start, min(start + step, part.stop)) for start in range(part.start, part.stop, step)]
        for part, step in zip(box, shape, strict=True)
    ]
    return list(itertools.product(*runs))


def halve(shape: Sequence[int], halo: Sequence[int]) -> tuple[int, ...]:
    """Half of a shape: cut where no halo is needed, outermost first, or else where the halo costs least."""
    divisible = [axis for axis, size in enumerate(shape) if size > 1]
    axis = min(divisible, key=lambda axis: halo[axis] / shape[axis])
    return (*shape[:axis], -(-shape[axis] // 2), *shape[axis + 1 :])


def at_most(shape: Sequence[int], size: int, halo: Sequence[int]) -> tuple[int, ...]:
    """`shape`, halved until it holds no more than `size` samples."""
    while math.prod(shape) > size:
        shape = halve(shape, halo)
    return tuple(shape)
