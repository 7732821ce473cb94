"""How a task gets its extract of an array: from dask's blocks, or by reading the store itself."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.graph_manipulation import clone
from dask.task_spec import List

from daskinterp.arrays import Array, Box, Rows, distinct
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph, inline, packed
from daskinterp.engine.reading.extracts import Extract, Run, SlidingExtract
from daskinterp.signals.signal_set import SignalSet

# zarr decodes this many chunks of one read at a time.
_DECODED_AT_ONCE = 10
# Chunks of this size are read apart along alpha, so that only a few are being decoded at once.
_LARGE_CHUNK = 4 * 2**20


class Footprint(NamedTuple):
    """What one extract costs, in bytes."""

    held: int
    decoded: int  # whole chunks, which may be far more than what is held
    scratch: int  # in use while the task decodes them
    blocks: int = 0  # dask's, which stay for as long as the task runs
    mended: int = 0  # a copy, made only if a value is wild or a sensor is missing


@dataclass(frozen=True, eq=False)
class Source:
    """An array whose signals tasks can ask for, by row and by box of samples."""

    variable: xr.Variable
    alpha_dims: tuple[str, ...]
    component_dims: tuple[str, ...]
    sample_dims: tuple[str, ...]

    @classmethod
    def of(cls, signals: SignalSet, component_dims: tuple[str, ...] | None = None) -> "Source":
        dims = signals.component_dims if component_dims is None else component_dims
        return cls(signals.array.variable, signals.alpha_dims, dims, signals.sample_dims)

    @property
    def dims(self) -> tuple[str, ...]:
        return self.alpha_dims + self.component_dims + self.sample_dims

    @property
    def in_dask(self) -> bool:
        return self.variable.chunks is not None

    @property
    def in_memory(self) -> bool:
        return self.variable._in_memory

    @cached_property
    def components(self) -> dict[str, int]:
        return {dim: self.variable.sizes[dim] for dim in self.component_dims}

    @cached_property
    def chunk(self) -> dict[str, int]:
        """The shape that is decoded at once. An array in memory can be cut anywhere."""
        if self.in_dask:
            return {dim: max(self.variable.chunksizes[dim]) for dim in self.dims}
        stored = self.variable.encoding.get("preferred_chunks", {})
        return {dim: min(int(np.max(stored.get(dim, 1))), self.variable.sizes[dim]) for dim in self.dims}

    def reread(self) -> "Source":
        """The same array, with dask blocks of its own: a later pass need not keep the first one's."""
        return replace(self, variable=self.variable.copy(data=clone(self.variable.data))) if self.in_dask else self

    def extract(self, graph: Graph, rows: Rows, box: Box) -> Any:
        """An inline task for an extract that holds at least these rows, which ascend."""
        if self.in_dask:
            return inline(Extract, box, List(*self._runs_from_blocks(graph, self._alpha_index(rows), box)))
        return inline(Source._sliding, graph.constant(self), packed(rows), box)

    def chunks_of(self, rows: Rows) -> Rows:
        """For each row, a number that it shares with the others in its chunk along alpha."""
        index = zip(self.alpha_dims, np.unravel_index(rows, self._alpha_shape), strict=True)
        return np.ravel_multi_index([at // self.chunk[dim] for dim, at in index], self._alpha_shape)

    def _sliding(self, rows: Rows, box: Box) -> SlidingExtract:
        return SlidingExtract(self._read, rows, self.chunks_of(rows), box)

    def _read(self, rows: Rows, box: Box) -> list[Run]:
        if self._chunk_bytes < _LARGE_CHUNK:
            return [self._read_run(rows, box)]
        chunks = self.chunks_of(rows)
        return [self._read_run(rows[chunks == number], box) for number in np.unique(chunks)]

    def _read_run(self, rows: Rows, box: Box) -> Run:
        index = self._alpha_index(rows)
        selection = dict(zip(self.alpha_dims, map(_as_slice, index), strict=True))
        values = self.variable[selection | dict(zip(self.sample_dims, box, strict=True))].values
        return _as_run(self._flat_rows(index), values, self._axes, self._roles)

    def footprint(self, rows: Rows, box: Box) -> Footprint:
        index, itemsize = self._alpha_index(rows), self.variable.dtype.itemsize
        held = math.prod(map(len, index)) * math.prod(self.components.values()) * boxes.size_of(box) * itemsize
        counts = [len(distinct(at // self.chunk[dim])) for dim, at in zip(self.alpha_dims, index, strict=True)]
        for dim, part in zip(self.component_dims + self.sample_dims, self._signal_box(box), strict=True):
            counts.append((part.stop - 1) // self.chunk[dim] - part.start // self.chunk[dim] + 1)
        decoded = math.prod(counts) * self._chunk_bytes
        if self.in_dask:
            return Footprint(held, decoded, self._chunk_bytes, decoded)
        together = math.prod(counts if self._chunk_bytes < _LARGE_CHUNK else counts[len(index) :])
        # A chunk is in memory both compressed and decoded.
        return Footprint(held, decoded, 2 * min(together, _DECODED_AT_ONCE) * self._chunk_bytes)

    @cached_property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunk.values()) * self.variable.dtype.itemsize

    @cached_property
    def _axes(self) -> tuple[int, ...]:
        return self.variable.get_axis_num(self.dims)

    @property
    def _roles(self) -> tuple[int, int]:
        return len(self.alpha_dims), len(self.component_dims)

    @cached_property
    def _alpha_shape(self) -> tuple[int, ...]:
        return tuple(self.variable.sizes[dim] for dim in self.alpha_dims)

    @cached_property
    def _edges(self) -> list[Array]:
        return [np.cumsum((0, *self.variable.chunksizes[dim])) for dim in self.dims]

    def _alpha_index(self, rows: Rows) -> list[Rows]:
        return [distinct(at) for at in np.unravel_index(rows, self._alpha_shape)]

    def _flat_rows(self, index: list[Rows]) -> Rows:
        return np.ravel(np.ravel_multi_index(np.ix_(*index), self._alpha_shape))

    def _signal_box(self, box: Box) -> Box:
        return boxes.whole(self.components.values()) + box

    def _runs_from_blocks(self, graph: Graph, index: list[Rows], box: Box) -> list[Any]:
        signal_box = self._signal_box(box)
        alpha_edges, signal_edges = self._edges[: len(index)], self._edges[len(index) :]
        pieces = list(itertools.product(*map(_blocks_along, signal_edges, signal_box)))
        runs = []
        for group in itertools.product(*map(_group_by_block, alpha_edges, index)):
            numbers, positions = zip(*group, strict=True)
            local = [at - edges[number] for edges, (number, at) in zip(alpha_edges, group, strict=True)]
            parts, places = [], []
            for piece in pieces:
                blocks, spans = zip(*piece, strict=True)
                shared = boxes.overlap(signal_box, spans)
                parts.append(self._part(graph, numbers + blocks, [*local, *boxes.within(shared, spans)]))
                places.append(boxes.within(shared, signal_box))
            shape = (*map(len, positions), *boxes.shape_of(signal_box))
            joined = parts[0] if len(parts) == 1 else inline(_join, shape, places, List(*parts))
            runs.append(inline(_as_run, self._flat_rows(list(positions)), joined, None, self._roles))
        return runs

    def _part(self, graph: Graph, numbers: tuple[int, ...], selection: list[Any]) -> Any:
        block = graph.block(self.variable.data, [int(numbers[self._axes.index(axis)]) for axis in range(len(numbers))])
        sizes = [edges[number + 1] - edges[number] for edges, number in zip(self._edges, numbers, strict=True)]
        wanted = [part.stop - part.start if isinstance(part, slice) else len(part) for part in selection]
        # A small part gets a task of its own, so that only it travels and the block can be released.
        if 2 * math.prod(wanted) < math.prod(sizes):
            return graph.add("halo", np.copy, inline(_select, block, self._axes, selection))
        return inline(_select, block, self._axes, selection)


def _as_slice(index: Rows) -> slice | Rows:
    return slice(int(index[0]), int(index[-1]) + 1) if index[-1] - index[0] + 1 == len(index) else index


def _blocks_along(edges: Array, part: slice) -> list[tuple[int, slice]]:
    numbers = range(np.searchsorted(edges, part.start, "right") - 1, np.searchsorted(edges, part.stop))
    return [(n, slice(int(edges[n]), int(edges[n + 1]))) for n in numbers if edges[n + 1] > edges[n]]


def _group_by_block(edges: Array, index: Rows) -> list[tuple[int, Rows]]:
    numbers, starts = np.unique(np.searchsorted(edges, index, "right") - 1, return_index=True)
    return list(zip(numbers, np.split(index, starts[1:]), strict=True))


def _select(block: Any, axes: tuple[int, ...], selection: list[Any]) -> Array:
    values = np.ma.filled(block, np.nan) if np.ma.is_masked(block) else np.asarray(block)
    values = values.transpose(axes)
    for axis, part in enumerate(selection):
        index: list[Any] = [*[slice(None)] * axis, part if isinstance(part, slice) else _as_slice(part)]
        values = values[tuple(index)]
    return values


def _join(shape: tuple[int, ...], places: list[Any], parts: list[Array]) -> Array:
    joined = np.empty(shape, dtype=parts[0].dtype)
    for place, part in zip(places, parts, strict=True):
        joined[..., *place] = part
    return joined


def _as_run(rows: Rows, values: Array, axes: tuple[int, ...] | None, roles: tuple[int, int]) -> Run:
    ordered = values if axes is None else values.transpose(axes)
    return rows, ordered.reshape(len(rows), -1, *ordered.shape[sum(roles) :])
