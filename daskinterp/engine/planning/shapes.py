"""Choosing the shape of a task from the chunks that the data came in."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

from daskinterp.arrays import Box
from daskinterp.engine import boxes

Shape: TypeAlias = dict[str, int]


def shrink(shape: Shape, halo: Mapping[str, int], too_large: Callable[[Shape], bool], least: int = 1) -> Shape:
    """Halve the dimensions that `halo` names until the shape fits, or they hold `least` entries."""
    while too_large(shape) and math.prod(shape[dim] for dim in halo) > least:
        halved = boxes.halve([shape[dim] for dim in halo], list(halo.values()))
        shape = shape | dict(zip(halo, halved, strict=True))
    return shape


def enlarge(shape: Shape, dims: Iterable[str], sizes: Mapping[str, int], allowed: Callable[[Shape], bool]) -> Shape:
    """Double each of `dims` in turn, for as long as that is allowed."""
    for dim in dims:
        while shape[dim] < sizes[dim] and allowed(larger := shape | {dim: min(2 * shape[dim], sizes[dim])}):
            shape = larger
    return shape


def count(shape: Mapping[str, int], sizes: Mapping[str, int]) -> int:
    return math.prod(-(-sizes[dim] // shape[dim]) for dim in sizes)


def middle(shape: Mapping[str, int], sizes: Mapping[str, int], dims: Sequence[str]) -> Box:
    """A whole block from the interior, which has the widest halo."""
    starts = [(sizes[dim] // shape[dim] - 1) // 2 * shape[dim] for dim in dims]
    starts = [
        start + shape[dim] * (start + 2 * shape[dim] <= sizes[dim]) for start, dim in zip(starts, dims, strict=True)
    ]
    return tuple(slice(start, start + shape[dim]) for start, dim in zip(starts, dims, strict=True))
