"""Each group's sums of products at the nodes: of a constant, the shared estimates, some terms, and x."""

import itertools
from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.groups.rules import CONSTANT, FAR, FIRST_TERM, NEAR
from daskinterp.arrays import Array, Box, Rows, section_edges
from daskinterp.engine import boxes
from daskinterp.engine.groups.filters import Grouping
from daskinterp.engine.reading.block import Block
from daskinterp.terms.base import REFERENCE, Term

# With fewer samples than this to a product, BLAS spends its time on being called.
_FEWEST_FOR_BLAS = 8


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Sums are (group, entry, output, column, column). Without `by_node` all the nodes add up to one entry."""

    terms: tuple[Term, ...]  # of the shared filter
    kept: Array  # which of their components are its columns
    kept_outputs: Array
    weights: Array  # (node, near and far, output, column): at each node, the shared filters of the others
    intercepts: Array
    grouping: Grouping
    sections: int = 1
    by_node: bool = True

    @property
    def terms_read(self) -> list[Term]:
        return [*self.terms, *self.grouping.terms, REFERENCE]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one group's sums."""
        columns = FIRST_TERM + len(self.grouping.centre) + 1
        return len(self.weights) * self.sections if self.by_node else 1, self.weights.shape[2], columns, columns

    def __call__(self, block: Block, rows: Rows, box: Box) -> Array:
        geometry = block.geometry
        assert geometry.node_rows is not None
        groups, nodes = (
            boxes.size_of(box[: len(geometry.groups)]),
            np.argmax(geometry.node_rows == rows[:, None], axis=1),
        )
        if not self.by_node:
            return _products(self.columns(block, rows, nodes, box, groups), apart=False)
        sums, axis = np.zeros((groups, *self.shape)), geometry.section_axis
        edges = section_edges(list(geometry.samples.values())[axis], self.sections)
        for section, span in enumerate(itertools.pairwise(edges)):
            part = boxes.overlap(box, (*box[:axis], slice(*span), *box[axis + 1 :]))
            if boxes.size_of(part):
                sums[:, nodes * self.sections + section] = _products(
                    self.columns(block, rows, nodes, part, groups), True
                )
        return sums

    def columns(self, block: Block, rows: Rows, nodes: Rows, box: Box, groups: int) -> Array:
        """(column, signal, output, group, sample), with zeros for a sample that lacks x or the shared estimate."""
        grouping, (_, outputs, size, _) = self.grouping, self.shape
        *terms, x = block.values_to_fit([*self.terms, REFERENCE], rows, box)
        stack = block.stack(terms, np.dtype(float))
        stack = stack if self.kept.all() else stack[:, self.kept]
        centre, spread = grouping.output_centre[:, None], grouping.output_spread[:, None]
        found = np.empty((size, len(rows), outputs, boxes.size_of(box)))
        found[CONSTANT] = 1
        for column, which in ((NEAR, 0), (FAR, 1)):
            weights = self.weights[nodes, which] / spread
            (np.multiply if weights.shape[-1] == 1 else np.matmul)(weights, stack, out=found[column])
            found[column] += (self.intercepts[nodes, which, :, None] - centre) / spread
        found[FIRST_TERM:-1] = grouping.standardized(block, rows, box, np.dtype(float)).swapaxes(0, 1)[:, :, None]
        np.subtract(
            (x if self.kept_outputs.all() else x[:, self.kept_outputs]).reshape(found.shape[1:]), centre, out=found[-1]
        )
        found[-1] /= spread
        if not block.complete:
            np.copyto(found, 0, where=np.isnan(found[NEAR] + found[-1]))
        return found.reshape(size, len(rows), outputs, groups, -1)


def _products(columns: Array, apart: bool) -> Array:
    """Summed over the samples, and over the signals too unless they are kept `apart`."""
    size, signals, outputs, groups, samples = columns.shape
    if samples >= _FEWEST_FOR_BLAS:
        stacked = columns.transpose(3, 1, 2, 0, 4)
        sums = stacked @ stacked.swapaxes(-1, -2)
        return sums if apart else sums.sum(axis=1, keepdims=True)
    sums = np.empty((size, size, signals if apart else 1, outputs, groups))
    for one, other in itertools.combinations_with_replacement(range(size), 2):
        sums[one, other] = sums[other, one] = np.einsum(f"rogs,rogs->{'r' * apart}og", columns[one], columns[other])
    return sums.transpose(4, 2, 3, 0, 1)
