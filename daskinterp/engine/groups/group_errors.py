"""Each group's mean squared difference between two inputs."""

import functools

import dask.array as da
import numpy as np

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.groups.by_group import GroupReduction
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import Term
from daskinterp.workers import Workers


def group_errors(inputs: Inputs, term: Term, other: Term, rows: Rows, workers: Workers) -> da.Array:
    """Lazy, as (component, *groups); NaN where they share no value."""
    width = inputs.geometry.width(term)
    reduction = GroupReduction(inputs, [term, other], rows, workers, 2 * width, (width,), np.dtype(float))
    return reduction.array(functools.partial(_sums, term, other), _mean)


def _sums(term: Term, other: Term, block: Block, rows: Rows, box: Box) -> Array:
    one, two = block.values([term, other], rows, box)
    groups = boxes.size_of(box[: len(block.geometry.groups)])
    squares = (abs(one - two) ** 2).reshape(len(rows), one.shape[1], groups, -1)
    return np.array([np.nansum(squares, axis=(0, 3)), (~np.isnan(squares)).sum(axis=(0, 3))]).T


def _mean(sums: Array) -> Array:
    squares, counts = sums.T
    return squares / np.where(counts > 0, counts, np.nan)
