"""Each pixel's class, by the edge through it and by how much was merged there; and a filter for each class."""

from typing import NamedTuple

import numpy as np

from daskinterp.algebra.compiling import compiled
from daskinterp.algebra.pictures.blurring import add_blurred, blur, gaussian_half
from daskinterp.algebra.pictures.class_filters import TAPS
from daskinterp.arrays import Array

_EDGE_SIGMA, _TENSOR_SIGMA, _FINE, _BROAD = 0.8, 1.3, 1.0, 2.5
_F = np.float32


class Measures(NamedTuple):
    """What classes are told apart by. Each is a plane."""

    along: Array  # the two parts of the structure tensor that have a direction
    diagonal: Array
    weight: Array
    trust: Array

    @classmethod
    def of(cls, grey: Array, followed: Array, aligned: Array | None) -> "Measures":
        along, diagonal = _gradient_products(blur(grey, _EDGE_SIGMA, complete=True))
        weight = np.ascontiguousarray(followed[4, 0])
        trust = np.zeros_like(weight) if aligned is None else np.ascontiguousarray(aligned[2, 0])
        return cls(
            blur(along, _TENSOR_SIGMA, complete=True), blur(diagonal, _TENSOR_SIGMA, complete=True), weight, trust
        )

    def classes(self, thresholds: Array) -> Array:
        return _classes(*self, thresholds.astype(_F))


def feature_planes(followed: Array, aligned: Array | None, channel: int) -> tuple[Array, Array]:
    """The merged channel, padded for its taps; and the planes of which only the pixel itself counts."""
    merged, own, near, lenient = followed[:4, channel]
    carried = [] if aligned is None else list(aligned[[0, 1, 3, 4], channel])
    others = [other for number, other in enumerate(followed[0]) if number != channel]
    sharp, broad = [own, near, lenient, *carried, *others], [merged, own, *carried]
    planes = np.empty((2 * len(sharp) + len(broad), *merged.shape), _F)
    np.stack(sharp, out=planes[: len(sharp)])
    sources = [(plane, _FINE) for plane in planes[: len(sharp)]] + [(plane, _BROAD) for plane in broad]
    for (plane, sigma), found in zip(sources, planes[len(sharp) :], strict=True):
        add_blurred(np.ascontiguousarray(plane), gaussian_half(sigma), gaussian_half(sigma), found, True)
    return np.pad(merged, TAPS // 2, mode="edge"), planes


def features_at(padded: Array, planes: Array, rows: Array, columns: Array) -> Array:
    """(pixel, feature), in the order of the filters' weights, with a one last."""
    taps = [padded[rows + down, columns + across] for down in range(TAPS) for across in range(TAPS)]
    return np.column_stack([*taps, *planes[:, rows, columns], np.ones(len(rows))])


@compiled
def filter_by_class(padded: Array, planes: Array, classes: Array, weights: Array, found: Array) -> None:
    count, width = planes.shape[0], planes.shape[2]
    for row in range(planes.shape[1]):
        a, b, c, d, e = padded[row], padded[row + 1], padded[row + 2], padded[row + 3], padded[row + 4]
        for column in range(width):
            own, at = weights[classes[row, column]], np.uint64(column)
            # Five sums side by side, so that none waits for another.
            s0, s1, s2, s3, s4 = own[TAPS * TAPS + count], _F(0), _F(0), _F(0), _F(0)
            for tap in range(TAPS):
                place = at + np.uint64(tap)
                s0 += own[tap] * a[place]
                s1 += own[TAPS + tap] * b[place]
                s2 += own[2 * TAPS + tap] * c[place]
                s3 += own[3 * TAPS + tap] * d[place]
                s4 += own[4 * TAPS + tap] * e[place]
            found[row, column] = (s0 + s1) + (s2 + s3) + s4
        kinds, totals = classes[row], found[row]
        for plane in range(count):
            values, by_class = planes[plane, row], weights[:, TAPS * TAPS + plane].copy()
            for column in range(width):
                totals[column] += by_class[kinds[column]] * values[column]


@compiled
def _gradient_products(plane: Array) -> tuple[Array, Array]:
    height, width = plane.shape
    along, diagonal = np.zeros((height, width), _F), np.zeros((height, width), _F)
    for row in range(height):
        above, below = plane[max(row - 1, 0), 1:], plane[min(row + 1, height - 1), 1:]
        left, right, one, other = plane[row], plane[row, 2:], along[row, 1:], diagonal[row, 1:]
        for at in range(width - 2):
            down, across = below[at] - above[at], right[at] - left[at]
            one[at], other[at] = across * across - down * down, _F(2) * across * down
    return along, diagonal


@compiled
def _classes(along: Array, diagonal: Array, weight: Array, trust: Array, thresholds: Array) -> Array:
    """`thresholds` are three of the squared strength of an edge, one of the weight and one of the trust."""
    found = np.empty(along.shape, np.uint8)
    ones, others, weights, trusts, kinds = along.ravel(), diagonal.ravel(), weight.ravel(), trust.ravel(), found.ravel()
    weak, middling, strong, enough, trusted = thresholds[0], thresholds[1], thresholds[2], thresholds[3], thresholds[4]
    for at in range(len(kinds)):
        one, other = ones[at], others[at]
        square = one * one + other * other
        angle = 2 * (one < 0) if abs(one) > abs(other) else 1 + 2 * (other < 0)
        edge = (square > weak) * (1 + angle + 4 * (square > middling) + 4 * (square > strong))
        kinds[at] = 4 * edge + 2 * (weights[at] > enough) + (trusts[at] > trusted)
    return found
