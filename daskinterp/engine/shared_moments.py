"""Moments of shifted signals, which neighbouring alphas mostly share."""

import itertools

import numpy as np

from daskinterp.algebra.moments import Moments, adjoint
from daskinterp.arrays import Array, Box
from daskinterp.engine import boxes
from daskinterp.engine.block import Block, piece_shape


class SharedMoments:
    """The covariance of [y_a, y_b, ...] is blocks for pairs of signals: the last call's are kept for the next.

    With p consecutive shifts, a signal then costs p new blocks in place of p (p + 1) / 2.
    """

    def __init__(self) -> None:
        self._means: dict[int, Array] = {}
        self._blocks: dict[tuple[int, int], Array] = {}

    def of(self, block: Block, rows: list[int], box: Box, double: np.dtype) -> Moments:
        """For one signal, whose terms are these rows of y. No value may be missing."""
        signals = {row: block.windows["y"].take(np.array([row]), box)[0] for row in rows}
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
        # A quarter of the usual piece, since each product reads its two factors again.
        _, *shape = piece_shape(boxes.shape_of(box), 4 * width * len(signals), [0] * len(box))
        buffers = np.empty((len(rows), width * np.prod(shape)), mean.dtype)
        for piece in boxes.cut(box, shape):
            centred = {}
            for row, buffer in zip(rows, buffers, strict=True):
                values = signals[row][:, *piece]
                np.copyto(buffer[: values.size].reshape(values.shape), values)
                centred[row] = buffer[: values.size].reshape(width, -1)
                centred[row] -= self._means[row][:, None]
            for a, b in pairs:
                sums[a, b] += centred[a] @ adjoint(centred[b])
        return {pair: total / boxes.size_of(box) for pair, total in sums.items()}
