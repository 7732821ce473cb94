"""Reductions over samples: how the signals are cut into tasks, and the tree that joins them."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from daskinterp.arrays import Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph
from daskinterp.engine.planning import shapes
from daskinterp.engine.planning.memory import Cost, remedy, task_memory
from daskinterp.engine.planning.shapes import Shape
from daskinterp.engine.reading.block import halo_of, piece_shape, scratch_of
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Footprint
from daskinterp.terms.base import Term
from daskinterp.workers import Workers

_SIGNALS = "signals"
_FEWEST_SAMPLES = 1024
# Signals are batched only down to this many tasks, and only while tasks are this small.
_ENOUGH_TASKS = 16
_SMALL_TASK = 4 * 2**20
_TASKS_AT_ONCE = 4096
_SMALLEST_TILE, _ROOM_FOR_RESULTS = 256**2, 0.8


@dataclass(frozen=True)
class Reduction:
    """One pass over some signals. Each task takes a group of them on one box of samples."""

    inputs: Inputs
    terms: Sequence[Term]
    rows: Rows
    workers: Workers
    result_bytes: int  # of one task, for each signal

    @cached_property
    def groups(self) -> list[Rows]:
        size = self._shape[_SIGNALS]
        return [self.rows[start : start + size] for start in range(0, len(self.rows), size)]

    @cached_property
    def sample_boxes(self) -> list[Box]:
        return boxes.cut(self.inputs.all_samples, self._box_shape(self._shape))

    def add_to(
        self,
        graph: Graph,
        inputs: Inputs,
        label: str,
        group: Rows,
        chunk: Callable[..., Any],
        combine: Callable[[Any, Any], Any],
    ) -> TaskRef:
        """`chunk(block, rows, box)` on each box of a group of signals, combined in pairs."""
        parts = [
            graph.add(label, chunk, inputs.block(graph, self.terms, group, box), group, box)
            for box in self.sample_boxes
        ]
        fan_in = 2 if self.result_bytes * len(group) > _SMALL_TASK else 8
        return graph.tree(f"{label}-merge", functools.partial(functools.reduce, combine), parts, fan_in)

    def compute(
        self,
        label: str,
        chunk: Callable[..., Any],
        combine: Callable[[Any, Any], Any],
        finalize: Callable[[Any], Any] | None = None,
    ) -> list[Any]:
        """One result for each group, from graphs of bounded size."""
        at_once, results = max(1, _TASKS_AT_ONCE // len(self.sample_boxes)), []
        for start in range(0, len(self.groups), at_once):
            graph = Graph()
            totals = [
                self.add_to(graph, self.inputs, label, group, chunk, combine)
                for group in self.groups[start : start + at_once]
            ]
            results += graph.compute(
                [graph.add(f"{label}-finalize", finalize, total) for total in totals] if finalize else totals
            )
        return results

    def cost(self, stage: str, repeats: int = 1, kept: int = 0, driver_memory: int = 0) -> Cost:
        """`repeats` counts the tasks for each block; `kept` is what waits on a worker to be fetched."""
        extract, tasks = self._footprint(self._shape), repeats * len(self.groups) * len(self.sample_boxes)
        memory, advice = self._memory(self._shape, kept), remedy(extract, self._matrices(self._shape) + kept)
        return Cost(stage, tasks, self._shape, tasks * extract.decoded, 0, memory, driver_memory, advice)

    def _memory(self, shape: Shape, kept: int = 0) -> int:
        geometry = self.inputs.geometry
        width = sum(map(geometry.width, self.terms))
        signals, *piece = piece_shape(self._box_shape(shape), width, halo_of(self.terms, geometry))
        signals = min(signals, shape[_SIGNALS])
        piece_bytes = signals * width * math.prod(piece) * self.inputs.double.itemsize
        memory = task_memory(self._footprint(shape), 0, piece_bytes, self._matrices(shape) + kept)
        return memory + scratch_of(self.terms, geometry, signals, piece)

    def _matrices(self, shape: Shape) -> int:
        """A merge holds two results, one of which may just have arrived as a message, and makes a third."""
        return 4 * self.result_bytes * shape[_SIGNALS]

    @cached_property
    def _shape(self) -> Shape:
        geometry, target = self.inputs.geometry, self.workers.block_target
        sizes = {_SIGNALS: len(self.rows), **geometry.samples}
        sources, y = self.inputs.sources.values(), self.inputs.sources["y"]
        shape = {dim: max(source.chunk[dim] for source in sources) for dim in geometry.samples}
        # Signals that share a stored chunk share a task, so that it is decoded once.
        shape[_SIGNALS] = -(-len(self.rows) // len(np.unique(y.chunks_of(self.rows))))

        def size(shape: Shape) -> int:
            return self._footprint(shape).held + 4 * self.result_bytes * (shape[_SIGNALS] - 1)

        def strains(shape: Shape) -> bool:
            """Only terms with scratch of their own can, on an extract of the target's size."""
            hungry = (
                any(term.most_scratch for term in self.terms) and math.prod(self._box_shape(shape)) > _SMALLEST_TILE
            )
            return hungry and self._memory(shape) > _ROOM_FOR_RESULTS * self.workers.task_limit

        def worthwhile(shape: Shape) -> bool:
            small = size(shape) <= (target if shapes.count(shape, sizes) >= _ENOUGH_TASKS else _SMALL_TASK)
            return small and not strains(shape)

        halo = dict(zip(geometry.samples, halo_of(self.terms, geometry), strict=True))
        shape = shapes.shrink(shape, {_SIGNALS: 0}, lambda shape: size(shape) > target)
        shape = shapes.shrink(shape, halo, lambda shape: size(shape) > target or strains(shape), _FEWEST_SAMPLES)
        return shapes.enlarge(shape, [*reversed(list(geometry.samples)), _SIGNALS], sizes, worthwhile)

    def _box_shape(self, shape: Shape) -> list[int]:
        return [shape[dim] for dim in self.inputs.geometry.samples]

    def _footprint(self, shape: Shape) -> Footprint:
        samples = self.inputs.geometry.samples
        (group,) = shapes.middle(shape, {_SIGNALS: len(self.rows)}, [_SIGNALS])
        return self.inputs.footprint(self.terms, self.rows[group], shapes.middle(shape, samples, list(samples)))
