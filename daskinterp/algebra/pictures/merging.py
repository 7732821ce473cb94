"""Other pictures moved onto this one, and summed by how well they agree with it."""

import numpy as np

from daskinterp.algebra.compiling import compiled
from daskinterp.algebra.pictures.lanes import weigh_rows
from daskinterp.algebra.pictures.vectors import BLOCK, MARGIN
from daskinterp.arrays import Array

_F = np.float32


@compiled
def pad_in_units(plane: Array, offset: float, scale: float, top: int, left: int, padded: Array) -> None:
    """(plane - offset) * scale, with its corner at (top, left) and its edge repeated all around."""
    height, width = plane.shape
    for row in range(len(padded)):
        values, found = plane[min(max(row - top, 0), height - 1)], padded[row]
        inside = found[left:]
        for at in range(width):
            inside[at] = (values[at] - offset) * scale
        found[:left], found[left + width :] = inside[0], inside[width - 1]


@compiled
def _cubic(fraction: float) -> tuple[np.float32, ...]:
    """Catmull and Rom's weights."""
    t, half = _F(fraction), _F(0.5)
    return (
        half * t * ((_F(2) - t) * t - _F(1)),
        half * (t * t * (_F(3) * t - _F(5)) + _F(2)),
        half * t * ((_F(4) - _F(3) * t) * t + _F(1)),
        half * t * t * (t - _F(1)),
    )


@compiled
def warp(padded: Array, motion: Array, moved: Array) -> None:
    """Each block of `moved` from where its vector points, by cubic interpolation."""
    stride, flat, target, width = padded.shape[1], padded.ravel(), moved.ravel(), moved.shape[1]
    rows = np.empty((BLOCK + 3) * BLOCK, _F)
    for block_row in range(motion.shape[0]):
        for block_column in range(motion.shape[1]):
            down, across = motion[block_row, block_column, 0], motion[block_row, block_column, 1]
            whole_down, whole_across = np.floor(down), np.floor(across)
            top, left = BLOCK * block_row, BLOCK * block_column
            start = (MARGIN + top + int(whole_down) - 1) * stride + MARGIN + left + int(whole_across) - 1
            weights = _cubic(across - whole_across)
            for row in range(BLOCK + 3):
                weigh_rows(flat, start + row * stride, 1, weights, rows, row * BLOCK)
            weights = _cubic(down - whole_down)
            for row in range(BLOCK):
                weigh_rows(rows, row * BLOCK, BLOCK, weights, target, (top + row) * width + left)


@compiled
def squares_apart(padded: Array, moved: Array) -> Array:
    """The mean squared difference over each square of 2 x 2 pixels. Agreement varies too slowly to need more."""
    found, pairs = np.empty((len(moved) // 2, moved.shape[1] // 2), _F), np.empty(moved.shape[1], _F)
    for row in range(len(found)):
        upper, lower = padded[MARGIN + 2 * row, MARGIN:], padded[MARGIN + 2 * row + 1, MARGIN:]
        above, below, means = moved[2 * row], moved[2 * row + 1], found[row]
        for at in range(len(pairs)):
            one, other = above[at] - _F(upper[at]), below[at] - _F(lower[at])
            pairs[at] = one * one + other * other
        for at in range(len(means)):
            means[at] = _F(0.25) * (pairs[2 * at] + pairs[2 * at + 1])
    return found


@compiled
def add_agreeing(apart: Array, tolerance: float, moved: Array, total: Array, weight: Array) -> None:
    """Add `moved` to `total`, with a weight that halves where `apart` is the tolerance and then falls fast."""
    scale, agreement = _F(1 / tolerance), np.empty(moved.shape[1], _F)
    for pair in range(len(apart)):
        distances = apart[pair]
        for at in range(len(distances)):
            ratio = distances[at] * scale
            agreement[2 * at] = agreement[2 * at + 1] = _F(1) / (_F(1) + ratio * ratio * ratio)
        for row in range(2 * pair, 2 * pair + 2):
            values, totals, weights = moved[row], total[row], weight[row]
            for at in range(len(values)):
                value, share = values[at], agreement[at]
                totals[at] += share * value if value == value else _F(0)
                weights[at] += share if value == value else _F(0)


@compiled
def finish_merging(totals: Array, weights: Array, planes: Array, channel: int) -> None:
    """From the near, far and lenient sums, and the frame itself in plane 1, to the other planes."""
    own = planes[1, channel].ravel()
    near, far, lenient = totals[0, channel].ravel(), totals[1, channel].ravel(), totals[2, channel].ravel()
    of_near, of_far, of_lenient = weights[0, channel].ravel(), weights[1, channel].ravel(), weights[2, channel].ravel()
    merged, weight = planes[0, channel].ravel(), planes[4, channel].ravel()
    for at in range(len(own)):
        weight[at] = _F(1) + of_near[at] + of_far[at]
    for at in range(len(own)):
        merged[at] = (own[at] + near[at] + far[at]) / weight[at]
    for plane, total, share in ((2, near, of_near), (3, lenient, of_lenient)):
        mean = planes[plane, channel].ravel()
        for at in range(len(own)):
            mean[at] = (own[at] + total[at]) / (_F(1) + share[at])
