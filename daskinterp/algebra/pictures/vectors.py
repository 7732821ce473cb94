"""Motion between two guides, one vector for each block. It is found in whole numbers, so it repeats exactly.

A guide is a blurred picture in which noise has a standard deviation of GUIDE_UNIT. It has MARGIN pixels
of padding on each side, and its inner size is a multiple of CELL.
"""

from typing import NamedTuple

import numpy as np

from daskinterp.algebra.compiling import compiled
from daskinterp.algebra.pictures.lanes import LANES, WINDOW, window_difference
from daskinterp.arrays import Array

GUIDE_UNIT, BLOCK, CELL, MARGIN = 8, LANES, 2 * LANES, 40
#: The coarse search is on pictures this many times smaller, and goes at most this many of their pixels.
SHRUNK, MOST_COARSE = 4, 6
_MOST_STEPS, _OVERHANG = 4, (WINDOW - BLOCK) // 2


class Tolls(NamedTuple):
    """What a vector must gain, in summed differences, so that noise alone does not choose it."""

    a_coarse_pixel: int
    to_move: int
    to_step: int
    damping: int  # of the fraction of a pixel


class Guide(NamedTuple):
    padded: Array
    shrunk: Array

    @classmethod
    def of(cls, plane: Array, lowest: float, per_level: float, table: Array) -> "Guide":
        """`table` holds the guide's value at evenly spaced levels of the plane, which is padded."""
        padded = _look_up(plane, np.float32(lowest), np.float32(per_level), table)
        return cls(padded, _shrink(padded))

    def motion_to(self, other: "Guide", radius: int, tolls: Tolls) -> Array:
        coarse = coarse_motion(self.shrunk, other.shrunk, min(radius, MOST_COARSE), tolls.a_coarse_pixel)
        return fine_motion(self.padded, other.padded, coarse, *tolls[1:])


@compiled
def _look_up(plane: Array, lowest: float, per_level: float, table: Array) -> Array:
    last, places = np.float32(len(table) - 1), np.empty(plane.shape[1], np.uint32)
    guide = np.empty(plane.shape, np.int16)
    for row in range(len(plane)):
        values, found = plane[row], guide[row]
        for at in range(len(values)):
            place = (values[at] - lowest) * per_level
            places[at] = np.int32(min(place, last) if place > 0 else np.float32(0))
        for at in range(len(values)):
            found[at] = table[places[at]]
    return guide


@compiled
def _shrink(guide: Array) -> Array:
    small = np.empty((guide.shape[0] // SHRUNK, guide.shape[1] // SHRUNK), np.int16)
    sums = np.empty(guide.shape[1], np.int32)
    for row in range(small.shape[0]):
        a, b, c, d = guide[4 * row], guide[4 * row + 1], guide[4 * row + 2], guide[4 * row + 3]
        for at in range(len(sums)):
            sums[at] = a[at] + b[at] + c[at] + d[at]
        for at in range(small.shape[1]):
            small[row, at] = (sums[4 * at] + sums[4 * at + 1] + sums[4 * at + 2] + sums[4 * at + 3]) >> 4
    return small


@compiled
def coarse_motion(own: Array, other: Array, radius: int, toll_a_pixel: int) -> Array:
    """(cell row, cell column, 2), in whole pixels. Every shift of the shrunk guides is tried, on 2 x 2 cells."""
    margin = MARGIN // SHRUNK
    height, width = (own.shape[0] - 2 * margin) // 4, (own.shape[1] - 2 * margin) // 4
    best, found = np.full((height, width), 2**30, np.int32), np.zeros((height, width, 2), np.int32)
    span = 4 * width + 4
    columns, quarters = np.empty(span, np.int32), np.empty((height + 1, width + 1), np.int32)
    for down in range(-radius, radius + 1):
        for across in range(-radius, radius + 1):
            for band in range(height + 1):
                columns[:] = 0
                for row in range(margin - 2 + 4 * band, margin + 2 + 4 * band):
                    mine, theirs = own[row, margin - 2 :], other[row + down, margin - 2 + across :]
                    for at in range(span):
                        columns[at] += abs(np.int32(mine[at]) - np.int32(theirs[at]))
                sums = quarters[band]
                for at in range(width + 1):
                    sums[at] = columns[4 * at] + columns[4 * at + 1] + columns[4 * at + 2] + columns[4 * at + 3]
            toll = toll_a_pixel * (abs(down) + abs(across))
            for band in range(height):
                upper, lower = quarters[band], quarters[band + 1]
                for at in range(width):
                    cost = upper[at] + upper[at + 1] + lower[at] + lower[at + 1] + toll
                    if cost < best[band, at]:
                        best[band, at] = cost
                        found[band, at, 0], found[band, at, 1] = SHRUNK * down, SHRUNK * across
    return found


@compiled
def fine_motion(own: Array, other: Array, coarse: Array, to_move: int, to_step: int, damping: int) -> Array:
    """(block row, block column, 2): the best of the nearby coarse vectors, walked downhill to a fraction of a pixel."""
    stride, mine, theirs = own.shape[1], own.ravel(), other.ravel()
    height, width = coarse.shape[0], coarse.shape[1]
    found = np.zeros((2 * height, 2 * width, 2), np.float32)
    steps, around = np.array([-stride, stride, -1, 1]), np.empty(4, np.int64)
    for row in range(2 * height):
        for column in range(2 * width):
            start = (MARGIN + BLOCK * row - _OVERHANG) * stride + MARGIN + BLOCK * column - _OVERHANG
            still = 2 * window_difference(mine, theirs, start, 0, stride)
            best, shift, tried = still, 0, 0
            for corner in range(4):
                cell_row = _within((row + 1) // 2 - corner // 2, height)
                cell_column = _within((column + 1) // 2 - corner % 2, width)
                offered = coarse[cell_row, cell_column, 0] * stride + coarse[cell_row, cell_column, 1]
                if offered != 0 and offered != tried:
                    tried = offered
                    cost = 2 * window_difference(mine, theirs, start, offered, stride)
                    if cost + to_step < best:
                        best, shift = cost, offered
            for walked in range(_MOST_STEPS + 1):
                way = 0
                for number in range(4):
                    around[number] = 2 * window_difference(mine, theirs, start, shift + steps[number], stride)
                    way = number if around[number] < around[way] else way
                if walked == _MOST_STEPS or around[way] + to_step >= best:
                    break
                best, shift = around[way], shift + steps[way]
            if shift == 0 or best + to_move <= still:
                down = (shift + MARGIN) // stride
                found[row, column, 0] = down + _vertex(around[0], best, around[1], damping)
                found[row, column, 1] = shift - down * stride + _vertex(around[2], best, around[3], damping)
    return found


@compiled
def _within(index: int, size: int) -> int:
    return min(max(index, 0), size - 1)


@compiled
def _vertex(before: int, middle: int, after: int, damping: int) -> float:
    """Of the parabola through three costs, drawn toward the middle where noise could have made the slope."""
    return min(max(0.5 * (before - after) / (max(before + after - 2 * middle, 0) + damping), -0.5), 0.5)
