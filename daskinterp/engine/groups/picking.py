"""A few thousand groups from all over a grid, read once and then kept in memory."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine.graph import Graph
from daskinterp.engine.reading.extracts import Extract, SlidingExtract
from daskinterp.engine.reading.sources import Source

_SHORTEST_SIDE = 256


def read_picked(source: Source, rows: Rows, picks: Mapping[str, Rows]) -> Source:
    """`picks` has positions along every sample dimension. Rows other than `rows` are not read, and are NaN."""
    sizes = {dim: len(picks[dim]) if dim in picks else source.variable.sizes[dim] for dim in source.dims}
    runs = [_runs(picks[dim], max(source.chunk[dim], _SHORTEST_SIDE)) for dim in source.sample_dims]
    graph, tasks, places, chunks = Graph(reuses_memory=True), [], [], source.chunks_of(rows)
    for own in (rows[chunks == number] for number in np.unique(chunks)):
        for spans in itertools.product(*runs):
            at = [picks[dim][span] for dim, span in zip(source.sample_dims, spans, strict=True)]
            box = tuple(slice(int(one[0]), int(one[-1]) + 1) for one in at)
            tasks.append(graph.add("pick", _take, source.extract(graph, own, box), own, box, at))
            places.append((own, slice(None), *spans))
    alphas = int(np.prod([sizes[dim] for dim in source.alpha_dims]))
    values = np.full(tuple(sizes.values()), np.nan, np.result_type(source.variable.dtype, np.float32))
    flat = values.reshape(alphas, -1, *(sizes[dim] for dim in source.sample_dims))
    for place, found in zip(places, graph.compute(tasks), strict=True):
        flat[place] = found
    return replace(source, variable=xr.Variable(source.dims, values))


def _runs(positions: Rows, length: int) -> list[slice]:
    """Those that share a chunk."""
    edges = [0, *(np.flatnonzero(np.diff(positions // length)) + 1).tolist(), len(positions)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _take(extract: Extract | SlidingExtract, rows: Rows, box: Box, at: list[Rows]) -> Array:
    return extract.held.take(rows, box)[:, :, *np.ix_(*(one - one[0] for one in at))]
