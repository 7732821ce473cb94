"""The moments of stacked terms, as chunk, combine and finalize."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dask.task_spec import TaskRef

from daskinterp.algebra.moments import WHOLE, Moments, Tile, block_moments, concatenate, join_tiles, merge
from daskinterp.arrays import Array, Box, Rows, section_edges
from daskinterp.engine import boxes
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.graph import Graph
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.passes.typical import add_typical
from daskinterp.engine.planning.memory import Cost
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import Input, Term, Typical
from daskinterp.workers import IDLE_WORKER, Workers

_WIDEST_TILE = 2048
# Results wait on the workers until they are fetched, so they are fetched this much at a time.
_FETCHED_AT_ONCE = 128 * 2**20


@dataclass(frozen=True)
class MomentsKernel:
    """Chunk and combine, for one tile of the covariance. Results are ordered by signal, then section."""

    terms: Sequence[Term]
    dtype: np.dtype
    sections: Sequence[Box]
    tile: Tile = WHOLE
    forgetting: float = 1.0

    def chunk(self, block: Block, rows: Rows, box: Box) -> Moments:
        with one_blas_thread():
            parts = [self._section(block, rows, boxes.overlap(box, section)) for section in self.sections]
        if len(parts) == 1:
            return parts[0]
        return concatenate(parts)[np.arange(len(parts) * len(rows)).reshape(len(parts), -1).T.ravel()]

    def combine(self, first: Moments, second: Moments) -> Moments:
        return merge(first, second, self.tile)

    def _section(self, block: Block, rows: Rows, box: Box) -> Moments:
        width = sum(map(block.geometry.width, self.terms))
        if not boxes.size_of(box):
            return block_moments(np.empty((len(rows), width, 0), self.dtype), tile=self.tile)
        signals, *shape = piece_shape(boxes.shape_of(box), width, halo_of(self.terms, block.geometry))
        batches = [rows[start : start + signals] for start in range(0, len(rows), signals)]
        pieces = boxes.cut(box, shape)
        return concatenate(
            [functools.reduce(self.combine, (self._piece(block, batch, at) for at in pieces)) for batch in batches]
        )

    def _piece(self, block: Block, rows: Rows, box: Box) -> Moments:
        stack = block.stack(block.values_to_fit(self.terms, rows, box), self.dtype)
        return block_moments(stack, self._weights(block, box), self.tile)

    def _weights(self, block: Block, box: Box) -> Array | None:
        if self.forgetting == 1:
            return None
        shape = tuple(block.geometry.samples.values())
        index = np.ravel(np.ravel_multi_index(np.ix_(*(np.arange(at.start, at.stop) for at in box)), shape))
        return self.forgetting ** (np.prod(shape) - 1.0 - index)


@dataclass(frozen=True)
class MomentsPass:
    """One pass for the moments of some signals, each whole or in `sections` of its samples."""

    inputs: Inputs
    terms: Sequence[Term]
    rows: Rows
    workers: Workers
    sections: int = 1
    forgetting: float = 1.0

    def compute(self, probe: Sequence[Input] = ()) -> tuple[Moments, Mapping[str, Typical]]:
        """The moments, and the typical values of the inputs in `probe`, which the same graph finds first."""
        at_once = max(1, self._fetched_at_once // (self._signal_bytes * len(self._reduction.groups[0])))
        typical, total, filled = self.inputs.typical, None, 0
        for start in range(0, len(self._reduction.groups), at_once):
            graph = Graph()
            if probe and not start:
                typical = add_typical(graph, self.inputs, probe, self.rows)
            inputs = replace(self.inputs, typical=typical)
            groups = self._reduction.groups[start : start + at_once]
            tiles = [self._add_to(graph, inputs, group, tile) for group in groups for tile in self._tiles]
            typical, *found = graph.compute([typical, *tiles])
            for first in range(0, len(found), len(self._tiles)):
                part = join_tiles(found[first : first + len(self._tiles)], self._tiles)
                total = _copy_into(total, part, filled, len(self.rows) * self.sections)
                filled += len(part)
        assert total is not None and not isinstance(typical, TaskRef)
        return total, typical

    def _add_to(self, graph: Graph, inputs: Inputs, group: Rows, tile: Tile) -> TaskRef:
        kernel = MomentsKernel(self.terms, inputs.double, self._sections, tile, self.forgetting)
        return self._reduction.add_to(graph, inputs, "moments", group, kernel.chunk, kernel.combine)

    def cost(self, stage: str) -> Cost:
        everything = self._signal_bytes * len(self.rows)
        # Fetched results are held twice, once as a message; the solvers need a few matrices more.
        kept = 2 * min(everything, max(self._fetched_at_once, self._signal_bytes * (1 + 1 / len(self._tiles)) / 2))
        driver = IDLE_WORKER + everything + 9 * self._signal_bytes // self.sections
        return self._reduction.cost(stage, len(self._tiles), int(kept), driver)

    @property
    def _fetched_at_once(self) -> int:
        return min(_FETCHED_AT_ONCE, self.workers.task_limit // 8)

    @cached_property
    def _width(self) -> int:
        return sum(map(self.inputs.geometry.width, self.terms))

    @property
    def _signal_bytes(self) -> int:
        return self._width**2 * self.inputs.double.itemsize * self.sections

    @cached_property
    def _tiles(self) -> list[Tile]:
        strips = [part for (part,) in boxes.cut((slice(0, self._width),), [self._tile_width])]
        return [(rows, columns) for columns, rows in itertools.combinations_with_replacement(strips, 2)]

    @property
    def _tile_width(self) -> int:
        return -(-self._width // -(-self._width // _WIDEST_TILE))

    @cached_property
    def _sections(self) -> list[Box]:
        """Runs of the longest sample dimension: neighbouring samples are alike, so they are held out together."""
        box = self.inputs.all_samples
        axis = int(np.argmax(boxes.shape_of(box)))
        edges = section_edges(box[axis].stop, self.sections)
        return [(*box[:axis], slice(*span), *box[axis + 1 :]) for span in itertools.pairwise(edges)]

    @cached_property
    def _reduction(self) -> Reduction:
        result_bytes = self._tile_width**2 * self.inputs.double.itemsize * self.sections
        return Reduction(self.inputs, self.terms, self.rows, self.workers, result_bytes)


def _copy_into(total: Moments | None, part: Moments, start: int, length: int) -> Moments:
    """Fill one array as the parts arrive: joining them at the end would double the peak."""
    if total is None:
        total = Moments(*(np.empty((length, *field.shape[1:]), field.dtype) for field in vars(part).values()))
    for whole, field in zip(vars(total).values(), vars(part).values(), strict=True):
        whole[start : start + len(part)] = field
    return total
