"""Mean squared differences between signals, component by component."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.moments import Moments, block_moments, merge
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import OBSERVED, Term
from daskinterp.workers import Workers


@dataclass(frozen=True)
class _DistanceKernel:
    terms: Sequence[Term]

    def chunk(self, block: Block, rows: Rows, box: Box) -> Array:
        """Summed squares and their counts, as (2, signal, other, component)."""
        width = block.geometry.width(self.terms[0])
        signals, *shape = piece_shape(boxes.shape_of(box), width * len(self.terms), halo_of(self.terms, block.geometry))
        sums = np.zeros((2, len(rows), len(self.terms) - 1, width))
        for start in range(0, len(rows), signals):
            batch = slice(start, start + signals)
            for piece in boxes.cut(box, shape):
                own, *others = block.values(self.terms, rows[batch], piece)
                for number, other in enumerate(others):
                    squares = (abs(own - other) ** 2).reshape(len(own), width, -1)
                    sums[0, batch, number] += np.nansum(squares, axis=-1)
                    sums[1, batch, number] += (~np.isnan(squares)).sum(axis=-1)
        return sums


def squared_differences(
    inputs: Inputs, term: Term, others: Sequence[Term], rows: Rows, workers: Workers
) -> tuple[Array, Array]:
    """The sum of |term - other|^2 over the samples that both have, and their count.

    Each is (signal, other, component).
    """
    kernel = _DistanceKernel([term, *others])
    reduction = Reduction(inputs, kernel.terms, rows, workers, 16 * len(others) * inputs.geometry.width(term))
    squares, counts = np.concatenate(reduction.compute("distance", kernel.chunk, np.add), axis=1)
    return squares, counts


def component_variance(inputs: Inputs, rows: Rows, workers: Workers) -> Array:
    """The variance of each component of y over these signals, each on its own finite values."""
    reduction = Reduction(inputs, [OBSERVED], rows, workers, 40 * inputs.geometry.width(OBSERVED))
    total = functools.reduce(merge, reduction.compute("variance", _component_moments, merge))
    return np.where(total.count > 0, total.variance[:, 0], np.nan)


def _component_moments(block: Block, rows: Rows, box: Box) -> Moments:
    """Each component counts as a signal of one column, so that a gap in one leaves the others alone."""
    width = block.geometry.width(OBSERVED)
    signals, *shape = piece_shape(boxes.shape_of(box), width, [0] * len(box))
    pieces = itertools.product(range(0, len(rows), signals), boxes.cut(box, shape))
    values = (block.values([OBSERVED], rows[start : start + signals], piece)[0] for start, piece in pieces)
    return functools.reduce(merge, (block_moments(part.swapaxes(0, 1).copy().reshape(width, 1, -1)) for part in values))
