"""Running integrals as a scan: totals of segments in parallel, then their prefix sums."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from dask.task_spec import List

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.extracts import Extract, Run
from daskinterp.engine.reading.sources import Footprint
from daskinterp.terms.base import Geometry, Term
from daskinterp.terms.integrals import Integral

_SEGMENT_VALUES = 2**19
_SHORTEST_SEGMENT = 4
# The values and the gaps' weights, in double precision, and the copies made on the way.
_BYTES_A_VALUE = 2 * 8 * 5


class Supplier(Protocol):
    """What a scan reads its integrand from, which may hold scans in turn."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def second_pass(self) -> "Supplier": ...

    def block(self, graph: Graph, terms: Sequence[Term], rows: Rows, box: Box) -> Any: ...

    def footprint(self, terms: Sequence[Term], rows: Rows, box: Box) -> Footprint: ...


@dataclass(frozen=True)
class Scan:
    """Supplies extracts of an integral's running sums.

    A line is the signals that differ only along the integral's coordinate. Lines are cut into
    segments. A task that needs a signal's sum adds, to the prefix of its segment, the few
    trapezoids that remain; so the work is linear, and only the prefixes are ever kept.
    """

    inputs: Supplier
    term: Integral

    def extract(self, graph: Graph, rows: Rows, box: Box) -> Any:
        runs = []
        for lines, segment, ranks in self._segments(rows, box):
            prefix = self._prefix(graph, lines, segment, box)
            sums = self._sums(graph, self.inputs, lines, ranks, box)
            runs.append(inline(_as_run, self._rows(lines, ranks), inline(operator.add, sums, prefix)))
        return inline(Extract, box, List(*runs))

    def footprint(self, rows: Rows, box: Box) -> Footprint:
        lines, _, _ = self._segments(rows[:1], box)[0]
        length = self._length(box)
        segment = self._rows(lines, np.arange(min(length + 1, len(self._order))))
        own = self.inputs.footprint([self.term.inner], np.union1d(rows, segment), box)
        values = (len(rows) + segment.size) * self._values_a_signal(box)
        return own._replace(held=own.held + _BYTES_A_VALUE * values, decoded=2 * own.decoded)

    @property
    def _order(self) -> Rows:
        return self.inputs.geometry.alpha.order(self.term.along)

    def _values_a_signal(self, box: Box) -> int:
        return self.inputs.geometry.width(self.term) * boxes.size_of(box)

    def _length(self, box: Box) -> int:
        return max(_SHORTEST_SEGMENT, _SEGMENT_VALUES // self._values_a_signal(box))

    def _segments(self, rows: Rows, box: Box) -> list[tuple[Rows, int, Rows]]:
        """For each segment that holds some rows: its lines' first signals, its number, and ranks to sum."""
        alpha, along, length = self.inputs.geometry.alpha, self.term.along, self._length(box)
        starts, ranks = alpha.at_rank(rows, along, 0), alpha.rank(rows, along)
        every_line = alpha.line_starts(along)
        together = max(1, length // len(self._order))
        groups, segments = np.searchsorted(every_line, starts) // together, ranks // length
        found = []
        for group, segment in np.unique(np.column_stack([groups, segments]), axis=0).tolist():
            last = ranks[(groups == group) & (segments == segment)].max()
            lines = every_line[group * together : (group + 1) * together]
            found.append((lines, segment, np.arange(segment * length, last + 1)))
        return found

    def _rows(self, lines: Rows, ranks: Rows) -> Rows:
        """As (rank, line)."""
        return self.inputs.geometry.alpha.at_rank(lines[None, :], self.term.along, ranks[:, None])

    def _sums(self, graph: Graph, inputs: Supplier, lines: Rows, ranks: Rows, box: Box) -> Any:
        rows = self._rows(lines, ranks)
        block = inputs.block(graph, [self.term.inner], rows.ravel(), box)
        return inline(_running_sums, block, self.term, rows, ranks, box)

    def _prefix(self, graph: Graph, lines: Rows, segment: int, box: Box) -> Any:
        """The sum from the record's start to the first signal of a segment."""
        prefixes = graph.once(("prefixes", self.term.key, int(lines[0]), boxes.bounds(box)), lambda: [0.0])
        length = self._length(box)
        for number in range(len(prefixes) - 1, segment):
            ranks = np.arange(number * length, (number + 1) * length + 1)
            total = graph.add("segment", _last, self._sums(graph, self.inputs.second_pass, lines, ranks, box))
            prefixes.append(graph.add("prefix", operator.add, prefixes[-1], total))
        return prefixes[segment]


def _running_sums(block: Block, term: Integral, rows: Rows, ranks: Rows, box: Box) -> Array:
    (values,) = block.values([term.inner], rows.ravel(), box)
    areas = term.trapezoids(block.geometry, values.reshape(*rows.shape, *values.shape[1:]), ranks)
    sums = np.zeros((len(ranks), *areas.shape[1:]), dtype=areas.dtype)
    np.cumsum(areas, axis=0, out=sums[1:])
    return sums


def _last(sums: Array) -> Array:
    return sums[-1].copy()


def _as_run(rows: Rows, sums: Array) -> Run:
    return rows.ravel(), sums.reshape(rows.size, *sums.shape[2:])
