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
from daskinterp.engine.passes.keeping import can_recall, keep, recall, tile_file
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.passes.typical import add_typical
from daskinterp.engine.planning.memory import Cost
from daskinterp.engine.reading.block import Block, halo_of, piece_shape
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.storage.locations import Location
from daskinterp.terms.base import Input, Term, Typical
from daskinterp.workers import IDLE_WORKER, Workers

WIDEST_TILE = 2048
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
    places: Sequence[Location] = ()  # for each signal, where its moments are kept from one fit to the next

    def compute(self, probe: Sequence[Input] = ()) -> tuple[Moments, Mapping[str, Typical]]:
        """The moments, and the typical values of the inputs in `probe`, which the same graph finds first."""
        typical, total, absent = self.inputs.typical, None, np.ones(len(self.rows), bool)
        for signal, files in self._kept_files().items():
            if all(parts := [recall(file) for file in files]):
                total = self._copy_into(total, join_tiles(list(filter(None, parts)), self.tiles), np.array([signal]))
                absent[signal] = False
        groups = self._groups(absent)
        at_once = max(1, self._fetched_at_once // (self._signal_bytes * len(self._reduction.groups[0])))
        for start in range(0, len(groups), at_once):
            graph = self.inputs.graph()
            if probe and not start:
                typical = add_typical(graph, self.inputs, probe, self.rows)
            inputs, batch = replace(self.inputs, typical=typical), groups[start : start + at_once]
            tiles = [self._add_to(graph, inputs, group, tile) for group in batch for tile in range(len(self.tiles))]
            typical, *found = graph.compute([typical, *tiles])
            for group, first in zip(batch, range(0, len(found), len(self.tiles)), strict=True):
                total = self._copy_into(total, join_tiles(found[first : first + len(self.tiles)], self.tiles), group)
        assert total is not None and not isinstance(typical, TaskRef)
        return total, typical

    def add_tiles(self, graph: Graph) -> list[list[TaskRef]]:
        """For each signal, a task for each tile of its moments."""
        checks, kept = Graph(), self._kept_files()
        whole = checks.compute([checks.add("kept", can_recall, files) for files in kept.values()]) if kept else []
        found = {
            signal: [graph.add("recall", recall, file) for file in kept[signal]]
            for signal in itertools.compress(kept, whole)
        }
        return [
            found.get(signal)
            or [self._add_to(graph, self.inputs, np.array([signal]), tile) for tile in range(len(self.tiles))]
            for signal in range(len(self.rows))
        ]

    def _kept_files(self) -> dict[int, list[Location]]:
        names = set(self.places[0].parent.children()) if self.places else set()
        files = ([tile_file(place, tile) for tile in range(len(self.tiles))] for place in self.places)
        return {signal: own for signal, own in enumerate(files) if all(file.name in names for file in own)}

    def _groups(self, wanted: Array) -> list[Rows]:
        """As positions among the signals."""
        size, signals = len(self._reduction.groups[0]), np.flatnonzero(wanted)
        return [signals[start : start + size] for start in range(0, len(signals), size)]

    def _add_to(self, graph: Graph, inputs: Inputs, signals: Rows, tile: int) -> TaskRef:
        kernel = MomentsKernel(self.terms, inputs.double, self.section_boxes, self.tiles[tile], self.forgetting)
        moments = self._reduction.add_to(graph, inputs, "moments", self.rows[signals], kernel.chunk, kernel.combine)
        if not self.places:
            return moments
        return graph.add("keep", keep, tuple(tile_file(self.places[signal], tile) for signal in signals), moments)

    def _copy_into(self, total: Moments | None, part: Moments, signals: Rows) -> Moments:
        """Fill one array as the parts arrive: joining them at the end would double the peak."""
        if total is None:
            length = len(self.rows) * self.sections
            total = Moments(*(np.empty((length, *field.shape[1:]), field.dtype) for field in vars(part).values()))
        for whole, field in zip(vars(total).values(), vars(part).values(), strict=True):
            whole[(signals[:, None] * self.sections + np.arange(self.sections)).ravel()] = field
        return total

    def cost(self, stage: str) -> Cost:
        everything = self._signal_bytes * len(self.rows)
        # Fetched results are held twice, once as a message; the solvers need a few matrices more.
        kept = 2 * min(everything, max(self._fetched_at_once, self._signal_bytes * (1 + 1 / len(self.tiles)) / 2))
        driver = IDLE_WORKER + everything + 9 * self._signal_bytes // self.sections
        return self._reduction.cost(stage, len(self.tiles), int(kept), driver)

    @property
    def _fetched_at_once(self) -> int:
        return min(_FETCHED_AT_ONCE, self.workers.task_limit // 8)

    @cached_property
    def width(self) -> int:
        return sum(map(self.inputs.geometry.width, self.terms))

    @property
    def _signal_bytes(self) -> int:
        return self.width**2 * self.inputs.double.itemsize * self.sections

    @cached_property
    def tiles(self) -> list[Tile]:
        strips = [part for (part,) in boxes.cut((slice(0, self.width),), [self._tile_width])]
        return [(rows, columns) for columns, rows in itertools.combinations_with_replacement(strips, 2)]

    @property
    def _tile_width(self) -> int:
        return -(-self.width // -(-self.width // WIDEST_TILE))

    @cached_property
    def section_boxes(self) -> list[Box]:
        """Runs of the longest sample dimension: neighbouring samples are alike, so they are held out together."""
        box = self.inputs.all_samples
        axis = self.inputs.geometry.section_axis
        edges = section_edges(box[axis].stop, self.sections)
        return [(*box[:axis], slice(*span), *box[axis + 1 :]) for span in itertools.pairwise(edges)]

    @cached_property
    def _reduction(self) -> Reduction:
        result_bytes = self._tile_width**2 * self.inputs.double.itemsize * self.sections
        return Reduction(self.inputs, self.terms, self.rows, self.workers, result_bytes)
