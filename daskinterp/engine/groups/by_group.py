"""Reductions that keep the groups apart: each task takes a box of them, at all the signals if they fit."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.graph import Graph
from daskinterp.engine.planning import shapes
from daskinterp.engine.planning.memory import Cost, remedy, task_memory
from daskinterp.engine.planning.shapes import Shape
from daskinterp.engine.reading.block import Block, halo_of, piece_shape, scratch_of
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Footprint
from daskinterp.terms.base import Term
from daskinterp.workers import IDLE_WORKER, Workers

#: From a piece of a block to (group, ...) sums, which add up over signals and over a group's own samples.
Summing: TypeAlias = Callable[[Block, Rows, Box], Array]
#: From the whole sums of some groups to (..., group).
Finishing: TypeAlias = Callable[[Array], Array]

_SIGNALS = "daskinterp signals"
_PIECE, _SMALL_TASK, _ENOUGH_TASKS = 2**19, 16 * 2**20, 16


@dataclass(frozen=True)
class GroupReduction:
    inputs: Inputs
    terms: Sequence[Term]
    rows: Rows
    workers: Workers
    sums: int  # values that one group's sums have
    result: tuple[int, ...]  # the shape of one group's result
    dtype: np.dtype

    def array(self, summing: Summing, finishing: Finishing) -> da.Array:
        """The lazy (*result, *groups)."""
        graph, sizes = self.inputs.graph(), self.inputs.geometry.group_shape
        step = [self._shape[dim] for dim in self.inputs.geometry.groups]
        for box in boxes.cut(boxes.whole(sizes), step):
            index = [0] * len(self.result) + [part.start // by for part, by in zip(box, step, strict=True)]
            graph.add("groups", *self._task(graph, box, summing, finishing), index=index)
        return graph.array("groups", (*self.result, *step), (*self.result, *sizes), self.dtype)

    def sums_of(self, summing: Summing, picks: Sequence[Rows]) -> Array:
        """(group, ...): the sums of the groups at these positions along each dimension."""
        graph, tasks, geometry = Graph(), [], self.inputs.geometry
        for box in boxes.cut(boxes.whole(geometry.group_shape), [self._shape[dim] for dim in geometry.groups]):
            inside = [at[(at >= part.start) & (at < part.stop)] for at, part in zip(picks, box, strict=True)]
            if all(map(len, inside)):
                tasks.append(
                    (inside, self._summed(graph, box, functools.partial(_picked, summing, inside, self._piece)))
                )
        order = np.concatenate([np.ravel(np.ravel_multi_index(np.ix_(*at), geometry.group_shape)) for at, _ in tasks])
        return np.concatenate(graph.compute([task for _, task in tasks]))[np.argsort(order)]

    def cost(self, stage: str) -> Cost:
        extract, tasks = self._footprint(self._shape), shapes.count(self._shape, self._sizes)
        written = math.prod((*self.result, *self.inputs.geometry.group_shape)) * self.dtype.itemsize
        shape = {dim.split()[-1]: size for dim, size in self._shape.items()}
        memory = self._memory(self._shape)
        return Cost(stage, tasks, shape, tasks * extract.decoded, written, memory, IDLE_WORKER, remedy(extract, 0))

    def _task(self, graph: Graph, box: Box, summing: Summing, finishing: Finishing) -> tuple[Any, ...]:
        shape, whole = (*self.result, *boxes.shape_of(box)), self._parts(box)
        if len(whole) > 1:
            total = self._summed(graph, box, functools.partial(_summed_in_pieces, summing))
            return _finished, graph.constant(finishing), total, shape, self.dtype
        block = self.inputs.block(graph, self.terms, *whole[0])
        kernels = graph.constant(summing), graph.constant(finishing)
        return _piece_by_piece, *kernels, block, *whole[0], self._piece, shape, self.dtype

    def _summed(self, graph: Graph, box: Box, summing: Summing) -> Any:
        parts = [
            graph.add("group-sums", summing, self.inputs.block(graph, self.terms, rows, part), rows, part)
            for rows, part in self._parts(box)
        ]
        return graph.tree("group-sums-merge", sum, parts, 4)

    def _parts(self, box: Box) -> list[tuple[Rows, Box]]:
        own, step = self.inputs.geometry.own_samples, self._shape[_SIGNALS]
        samples = boxes.cut(boxes.whole(own.values()), [self._shape[dim] for dim in own])
        return [(self.rows[at : at + step], box + part) for at in range(0, len(self.rows), step) for part in samples]

    @cached_property
    def _piece(self) -> tuple[int, ...]:
        """The groups whose sums are held at once."""
        geometry = self.inputs.geometry
        values = len(self.rows) * sum(map(geometry.width, self.terms)) * math.prod(geometry.own_samples.values())
        halo = halo_of(self.terms, geometry)[: len(geometry.groups)]
        most = max(1, _PIECE // max(self.sums, 1 if any(halo) else values))
        return boxes.at_most([self._shape[dim] for dim in geometry.groups], most, halo)

    @cached_property
    def _sizes(self) -> Shape:
        return {_SIGNALS: len(self.rows), **self.inputs.geometry.samples}

    @cached_property
    def _shape(self) -> Shape:
        geometry, sizes = self.inputs.geometry, self._sizes
        stored = {dim: max(source.chunk[dim] for source in self.inputs.sources.values()) for dim in geometry.groups}
        halo = dict(zip(geometry.samples, halo_of(self.terms, geometry), strict=True))

        def too_large(shape: Shape) -> bool:
            return (
                self._memory(shape) > self.workers.task_limit
                or self._footprint(shape).held > 2 * self.workers.block_target
            )

        def worthwhile(shape: Shape) -> bool:
            enough = shapes.count(shape, sizes) >= _ENOUGH_TASKS
            return self._footprint(shape).held <= (
                self.workers.block_target if enough else _SMALL_TASK
            ) and not too_large(shape)

        shape = sizes | stored
        # Sums as small as one value are cheap to add up across tasks, and so no chunk need be decoded twice.
        first, then = ([_SIGNALS], geometry.groups) if self.sums == 1 else (geometry.groups, [_SIGNALS])
        for dims in (first, then, geometry.own_samples):
            shape = shapes.shrink(shape, {dim: halo.get(dim, 0) for dim in dims}, too_large)
        return shapes.enlarge(shape, geometry.groups[::-1], sizes, worthwhile)

    def _memory(self, shape: Shape) -> int:
        geometry = self.inputs.geometry
        groups = math.prod(shape[dim] for dim in geometry.groups)
        split = any(shape[dim] < self._sizes[dim] for dim in (_SIGNALS, *geometry.own_samples))
        sums = 8 * 5 * (groups * self.sums if split else max(_PIECE, self.sums))
        width, halo = sum(map(geometry.width, self.terms)), halo_of(self.terms, geometry)
        signals, *piece = piece_shape([shape[dim] for dim in geometry.samples], 2 * width, halo)
        signals = min(signals, shape[_SIGNALS])
        written = groups * math.prod(self.result) * self.dtype.itemsize
        # What a store gives is read once into place, and not copied again.
        extract = self._footprint(shape)
        memory = (
            task_memory(extract._replace(held=0), written, 16 * signals * width * math.prod(piece), sums) + extract.held
        )
        return memory + scratch_of(self.terms, geometry, signals, piece)

    def _footprint(self, shape: Shape) -> Footprint:
        samples = self.inputs.geometry.samples
        return self.inputs.footprint(
            self.terms, self.rows[: shape[_SIGNALS]], shapes.middle(shape, samples, list(samples))
        )


def _summed_in_pieces(summing: Summing, block: Block, rows: Rows, box: Box) -> Array:
    """The sums of a box of groups, from cache-sized pieces of their signals and own samples."""
    groups = len(block.geometry.groups)
    width = 4 * sum(math.prod(one.values()) for one in block.geometry.components.values())
    signals, *shape = piece_shape(
        boxes.shape_of(box[groups:]), width * boxes.size_of(box[:groups]), [0] * (len(box) - groups)
    )
    pieces = [box[:groups] + own for own in boxes.cut(box[groups:], shape)]
    with one_blas_thread():
        found = (
            summing(block, rows[at : at + signals], piece) for at in range(0, len(rows), signals) for piece in pieces
        )
        return functools.reduce(np.add, found)


def _picked(summing: Summing, picks: list[Rows], piece: tuple[int, ...], block: Block, rows: Rows, box: Box) -> Array:
    found, places = [], []
    for part in boxes.cut(box[: len(picks)], piece):
        inside = [at[(at >= span.start) & (at < span.stop)] for at, span in zip(picks, part, strict=True)]
        if all(map(len, inside)):
            local = np.ix_(*(at - span.start for at, span in zip(inside, part, strict=True)))
            sums = _summed_in_pieces(summing, block, rows, part + box[len(picks) :])
            found.append(sums[np.ravel(np.ravel_multi_index(local, boxes.shape_of(part)))])
            places.append(np.ravel(np.ravel_multi_index(np.ix_(*inside), block.geometry.group_shape)))
    return np.concatenate(found)[np.argsort(np.concatenate(places))]


def _finished(finishing: Finishing, sums: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    with one_blas_thread():
        return finishing(sums).astype(dtype).reshape(shape)


def _piece_by_piece(
    summing: Summing,
    finishing: Finishing,
    block: Block,
    rows: Rows,
    box: Box,
    piece: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Array:
    found: Array = np.empty(shape, dtype)
    groups = box[: len(piece)]
    for part in boxes.cut(groups, piece):
        target = found[(slice(None),) * (len(shape) - len(piece)) + boxes.within(part, groups)]
        target[...] = _finished(
            finishing, _summed_in_pieces(summing, block, rows, part + box[len(piece) :]), target.shape, dtype
        )
    return found
