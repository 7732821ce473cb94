"""The graph of application: one task for each block of the estimate."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from daskinterp.algebra.moments import Moments, merge
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.application.band import BAND_PARTS, Band
from daskinterp.engine.application.coefficients import FromFirstPass, FromNodes, FromSignal
from daskinterp.engine.application.filter import Filter
from daskinterp.engine.application.filtering import filtered, first_pass
from daskinterp.engine.graph import Graph, inline, packed
from daskinterp.engine.groups.filters import OwnFilters
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source

#: The first dimension of an application with a band.
PART = "daskinterp part"
_WEIGHTS_A_KEY = 4 * 2**20
_MOST_SENT_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Application:
    """A filter bound to some observed signals. A region is a box over the alpha, then sample dimensions."""

    inputs: Inputs
    filter: Filter
    weights: xr.Variable  # (filter, output, column), in memory or in a store
    components: Mapping[str, int]
    dims: tuple[str, ...]  # of the estimate, in its order
    dtype: np.dtype
    table: Source | None = None  # of the groups' filters

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The dimensions that regions span."""
        y = self.inputs.sources["y"]
        return {dim: y.variable.sizes[dim] for dim in y.alpha_dims + y.sample_dims}

    @property
    def alpha_dims(self) -> tuple[str, ...]:
        return self.inputs.sources["y"].alpha_dims

    def array(self, chunks: Mapping[str, tuple[int, ...]]) -> da.Array:
        """The lazy estimate, with these chunks along alpha and samples."""
        graph = Graph()
        spans = [
            [slice(*ends) for ends in itertools.pairwise(np.cumsum((0, *chunks[dim])).tolist())] for dim in self.sizes
        ]
        sample_boxes = list(itertools.product(*spans[len(self.alpha_dims) :]))
        for index in np.ndindex(*map(len, spans)):
            region = tuple(along[at] for along, at in zip(spans, index, strict=True))
            place = dict(zip(self.sizes, index, strict=True))
            values = self.steps(graph, region, sample_boxes, boxes.shape_of(region)[0])
            graph.add("estimate", next, values, index=[place.get(dim, 0) for dim in self.dims])
        all_chunks = tuple(chunks.get(dim) or (self.components[dim],) for dim in self.dims)
        return graph.array("estimate", all_chunks, tuple(map(sum, all_chunks)), self.dtype)

    def steps(self, graph: Graph, region: Box, sample_boxes: list[Box], length: int) -> Any:
        """An inline task that yields a region, `length` entries of the first alpha dimension at a time.

        `sample_boxes` cover a whole signal.
        """
        rows, box = self.split(region)
        step = length * len(rows) // boxes.shape_of(region)[0]
        block = self.inputs.block(graph, self.filter.terms_read, rows, box)
        coefficients = self._coefficients(graph, rows, box, sample_boxes, step)
        values = inline(
            filtered,
            graph.constant(self.filter),
            block,
            packed(rows),
            box,
            step,
            coefficients,
            self.dtype,
            self._own_filters(graph, rows, box),
        )
        sizes = dict(zip(self.sizes, boxes.shape_of(region), strict=True)) | dict(self.components)
        order = (*self.alpha_dims, *self.components, *self.inputs.geometry.samples)
        return inline(_arrange, values, (-1, *map(sizes.get, order[1:])), tuple(map(order.index, self.dims)))

    def split(self, region: Box) -> tuple[Rows, Box]:
        alphas = np.ix_(*(np.arange(part.start, part.stop) for part in region[: len(self.alpha_dims)]))
        return np.ravel(np.ravel_multi_index(alphas, self.inputs.geometry.alpha.shape)), region[len(self.alpha_dims) :]

    @cached_property
    def nodes_a_key(self) -> int:
        return max(1, _WEIGHTS_A_KEY // (math.prod(self.weights.shape[1:]) * self.dtype.itemsize))

    @property
    def shares_work_in_a_signal(self) -> bool:
        """Whether the blocks of one signal must be in one graph, lest each repeat a pass over all of it."""
        return self.filter.per_signal

    @property
    def weights_type(self) -> np.dtype:
        """The paper's T is folded with R in double precision first."""
        return self.weights.dtype if self.filter.per_signal else self.dtype

    def node_weights(self, graph: Graph, rows: Rows) -> Any:
        """An inline task for the filters of the nodes that these signals lie between."""
        starts = [0]
        if len(self.weights) > self.nodes_a_key:
            nodes = self.filter.blend(self.inputs.geometry, rows).nodes
            starts = (np.unique(nodes // self.nodes_a_key) * self.nodes_a_key).tolist()
        return inline(
            FromNodes, graph.constant(self.filter), starts, List(*(self._weights(graph, at) for at in starts))
        )

    def table_rows(self, rows: Rows, box: Box) -> tuple[Rows, Box]:
        """What these signals and samples need of the groups' table."""
        assert self.filter.grouping is not None
        geometry = self.inputs.geometry
        return np.unique(self.filter.grouping.blend(geometry, rows).nodes), box[: len(geometry.groups)]

    def _own_filters(self, graph: Graph, rows: Rows, box: Box) -> Any:
        if self.table is None:
            return None
        return inline(
            OwnFilters, graph.constant(self.filter.grouping), self.table.extract(graph, *self.table_rows(rows, box))
        )

    def _coefficients(self, graph: Graph, rows: Rows, box: Box, sample_boxes: list[Box], step: int) -> Any:
        if not self.filter.per_signal:
            return self.node_weights(graph, rows)
        if box == self.inputs.all_samples:
            return inline(FromSignal, graph.constant(self.filter), self._weights(graph, 0))
        return graph.once(("first pass", rows.tobytes()), lambda: self._first_pass(graph, rows, sample_boxes, step))

    def _first_pass(self, graph: Graph, rows: Rows, sample_boxes: list[Box], step: int) -> TaskRef:
        shared, inputs, terms = graph.constant(self.filter), self.inputs.second_pass, self.filter.terms_read
        blocks = [inputs.block(graph, terms, rows, box) for box in sample_boxes]
        result_values = len(rows) * sum(self.filter.widths) ** 2
        if result_values > _MOST_SENT_VALUES and inputs.slides(terms):
            # Wide covariances that wait for their merge would fill the workers, so one task takes them in turn.
            moments = inline(_moments_in_turn, shared, List(*blocks), rows, sample_boxes, step)
        else:
            parts = [
                graph.add("moments", first_pass, shared, block, rows, box, step)
                for block, box in zip(blocks, sample_boxes, strict=True)
            ]
            fan_in = 8 if result_values < 2**19 else 2
            moments = graph.tree("moments-merge", functools.partial(functools.reduce, merge), parts, fan_in)
        geometry = graph.constant(inputs.geometry)
        return graph.add("orthogonalise", FromFirstPass.solve, shared, geometry, self._weights(graph, 0), rows, moments)

    def _weights(self, graph: Graph, start: int) -> TaskRef:
        dtype = self.weights_type

        def load() -> TaskRef:
            if not self.weights.chunks:
                return graph.add("weights", _load, self.weights[start : start + self.nodes_a_key], dtype)
            numbers = range(start, min(start + self.nodes_a_key, len(self.weights)))
            return graph.add(
                "weights", _join, List(*(graph.block(self.weights.data, (at, 0, 0)) for at in numbers)), dtype
            )

        return graph.once(("weights", start), load)


def with_band(application: Application, band: Band) -> Application:
    components = {PART: len(BAND_PARTS), **application.components}
    return replace(
        application,
        filter=replace(application.filter, band=band),
        components=components,
        dims=(PART, *application.dims),
    )


def _moments_in_turn(filter: Filter, blocks: list[Block], rows: Rows, sample_boxes: list[Box], step: int) -> Moments:
    def of_box(block: Block, box: Box) -> Moments:
        moments = first_pass(filter, block, rows, box, step)
        block.release()
        return moments

    total = of_box(blocks[0], sample_boxes[0])
    for block, box in zip(blocks[1:], sample_boxes[1:], strict=True):
        total = merge(total, of_box(block, box))
    return total


def _load(weights: xr.Variable, dtype: np.dtype) -> Array:
    return weights.values.astype(dtype, copy=False)


def _join(filters: list[Array], dtype: np.dtype) -> Array:
    return filters[0].astype(dtype, copy=False) if len(filters) == 1 else np.concatenate(filters, dtype=dtype)


def _arrange(steps: Iterator[Array], shape: tuple[int, ...], axes: tuple[int, ...]) -> Iterator[Array]:
    return (values.reshape(shape).transpose(axes) for values in steps)
