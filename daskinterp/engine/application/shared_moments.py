"""Moments of shifted signals, which neighbouring alphas mostly share."""

import itertools

import numpy as np

from daskinterp.algebra.moments import Moments, adjoint, outer
from daskinterp.arrays import Array, Box
from daskinterp.engine import boxes
from daskinterp.engine.reading.block import Block, piece_shape


class SharedMoments:
    """The covariance of [y_a, y_b, ...] is blocks for pairs of signals: the last call's are kept for the next.

    With p consecutive shifts, a signal then costs p new blocks in place of p (p + 1) / 2.
    """

    def __init__(self) -> None:
        self._means: dict[int, Array] = {}
        self._blocks: dict[tuple[int, int], Array] = {}
        self._buffers = np.empty((0, 0))

    def of(self, block: Block, rows: list[int], box: Box, double: np.dtype) -> Moments:
        """For one signal, whose terms are these rows of y. No value may be missing."""
        signals = {row: block.extracts["y"].take(np.array([row]), box)[0] for row in rows}
        self._means = {
            row: self._means[row] if row in self._means else values.mean(tuple(range(1, values.ndim)), double)
            for row, values in signals.items()
        }
        pairs = list(itertools.combinations_with_replacement(sorted(signals), 2))
        self._blocks = {pair: self._blocks[pair] for pair in pairs if pair in self._blocks}
        self._blocks |= self._products(signals, [pair for pair in pairs if pair not in self._blocks], box)
        covariance = np.block(
            [[self._blocks[a, b] if a <= b else adjoint(self._blocks[b, a]) for b in rows] for a in rows]
        )
        mean, count = np.concatenate([self._means[row] for row in rows]), np.array(float(boxes.size_of(box)))
        return Moments(count, count, mean, covariance, np.ones(len(mean), dtype=bool))[None]

    def _products(
        self, signals: dict[int, Array], pairs: list[tuple[int, int]], box: Box
    ) -> dict[tuple[int, int], Array]:
        mean = next(iter(self._means.values()))
        width, rows = len(mean), sorted({row for pair in pairs for row in pair})
        sums = {pair: np.zeros((width, width), mean.dtype) for pair in pairs}
        _, *shape = piece_shape(boxes.shape_of(box), 2 * width * len(signals), [0] * len(box))
        if self._buffers.shape[0] < len(rows) or self._buffers.shape[1] < width * np.prod(shape):
            self._buffers = np.empty((len(rows), width * np.prod(shape)), mean.dtype)
        offsets = {row: self._offset(signals[row], self._means[row]) for row in rows}
        for piece in boxes.cut(box, shape):
            moved = {}
            for row, buffer in zip(rows, self._buffers, strict=False):
                values = signals[row][:, *boxes.within(piece, box)]
                np.copyto(buffer[: values.size].reshape(values.shape), values)
                moved[row] = buffer[: values.size].reshape(width, -1)
                if offsets[row].any():
                    moved[row] -= offsets[row][:, None]
            for a, b in pairs:
                sums[a, b] += moved[a] @ adjoint(moved[b])
        left = {row: self._means[row] - offsets[row] for row in rows}
        return {(a, b): total / boxes.size_of(box) - outer(left[a], left[b]) for (a, b), total in sums.items()}

    @staticmethod
    def _offset(values: Array, mean: Array) -> Array:
        """The mean, unless it is so small beside the spread that removing it afterwards is as exact."""
        some = values[:, *(slice(None, None, max(1, size // 64)) for size in values.shape[1:])].reshape(len(mean), -1)
        typical = np.median(abs(some - mean[:, None]), axis=1)
        return mean * (abs(mean) >= typical).any()
