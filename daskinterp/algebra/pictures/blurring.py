"""Separable blurs of a plane, whose edge is repeated."""

import functools

import numpy as np

from daskinterp.algebra.compiling import compiled
from daskinterp.arrays import Array


@functools.lru_cache(maxsize=64)
def gaussian_half(sigma: float, dtype: np.dtype | type = np.float32) -> Array:
    """The centre tap and those on one side, as `Smooth` has them; then zeros, to make whole threes."""
    taps = np.exp(-0.5 * (np.arange(int(3 * sigma + 0.5) + 1) / (sigma or 1)) ** 2)
    return np.pad(taps / (2 * taps.sum() - 1), (0, -(len(taps) - 1) % 3)).astype(dtype)


def blur(plane: Array, sigma: float, complete: bool = False) -> Array:
    """Missing pixels carry no weight. Where none is near, the result is 0."""
    half, found = gaussian_half(sigma), np.empty(plane.shape, np.float32)
    add_blurred(np.ascontiguousarray(plane), half, half, found, True)
    if not complete and np.isnan(found.max()):
        # Only where it is needed, so that a gap elsewhere does not alter the rounding.
        total, weight, seen = np.empty_like(found), np.empty_like(found), ~np.isnan(plane)
        add_blurred(np.where(seen, plane, 0), half, half, total, True)
        add_blurred(seen.astype(np.float32), half, half, weight, True)
        np.divide(total, np.maximum(weight, 1e-12), out=found, where=np.isnan(found))
    return found


@compiled
def add_blurred(plane: Array, down: Array, across: Array, total: Array, anew: bool) -> None:
    """`down` and `across` are halves of symmetric kernels, padded by `gaussian_half`. `anew` overwrites the total."""
    height, width = plane.shape
    radius = len(across) - 1
    line = np.empty(width + 2 * radius, total.dtype)
    inner, last = line[radius : radius + width], height - 1
    zero = np.zeros(1, total.dtype)[0]
    for row in range(height):
        own, found = plane[row], total[row]
        for at in range(width):
            inner[at] = down[0] * own[at]
        for tap in range(1, len(down), 3):
            above = plane[max(row - tap, 0)], plane[max(row - tap - 1, 0)], plane[max(row - tap - 2, 0)]
            below = plane[min(row + tap, last)], plane[min(row + tap + 1, last)], plane[min(row + tap + 2, last)]
            _add_three(above, below, down[tap:], inner)
        line[:radius], line[radius + width :] = inner[0], inner[width - 1]
        for at in range(width):
            found[at] = across[0] * inner[at] + (zero if anew else found[at])
        for tap in range(1, radius + 1, 3):
            left = line[radius - tap :], line[radius - tap - 1 :], line[radius - tap - 2 :]
            right = line[radius + tap :], line[radius + tap + 1 :], line[radius + tap + 2 :]
            _add_three(left, right, across[tap:], found)


@compiled
def _add_three(ones: tuple[Array, ...], others: tuple[Array, ...], weights: Array, total: Array) -> None:
    """Three pairs of taps in one sweep, since a sweep is bound by its stores."""
    (a, b, c), (d, e, f), first, second, third = ones, others, weights[0], weights[1], weights[2]
    for at in range(len(total)):
        total[at] += first * (a[at] + d[at]) + second * (b[at] + e[at]) + third * (c[at] + f[at])


@compiled
def add_scaled(plane: Array, factor: float, total: Array, down: int, across: int) -> None:
    """total[row, column] += factor * plane[row + down, column + across], with the plane's edge repeated."""
    height, width = plane.shape
    first = min(max(-across, 0), total.shape[1])
    end = max(min(width - across, total.shape[1]), first)
    for row in range(len(total)):
        values, found = plane[min(max(row + down, 0), height - 1)], total[row]
        for at in range(first):
            found[at] += factor * values[0]
        for at in range(end, len(found)):
            found[at] += factor * values[width - 1]
        inside, moved = found[first:end], values[max(first + across, 0) :]
        for at in range(len(inside)):
            inside[at] += factor * moved[at]
