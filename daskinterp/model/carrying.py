"""The nodes' own signals, which a model with a carried reference keeps."""

import math

import xarray as xr

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph
from daskinterp.engine.sources import Source
from daskinterp.engine.window import SlidingWindow, Window
from daskinterp.model.parts import CARRIED_COMPONENT, CARRIED_NODE

_CHUNK_VALUES = 2**20


def carried_chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    _, width, *samples = shape
    return 1, width, *boxes.at_most(samples, max(_CHUNK_VALUES // width, 1), [1] * len(samples))


def node_signals(source: Source, rows: Rows) -> xr.Variable:
    """Some signals as a lazy (node, component, *samples) array, with one node to a chunk."""
    samples = {dim: source.variable.sizes[dim] for dim in source.sample_dims}
    full = (len(rows), math.prod(source.components.values()), *samples.values())
    chunk = carried_chunk(full)
    shape = chunk[2:]
    graph = Graph()
    for node, row in enumerate(rows[:, None]):
        for box in boxes.cut(boxes.whole(samples.values()), shape):
            index = [node, 0, *(part.start // step for part, step in zip(box, shape, strict=True))]
            graph.add("carried", _take, source.window(graph, row, box), row, box, index=index)
    signals = graph.array("carried", chunk, full, source.variable.dtype)
    # Signals that are in memory anyway are copied now, so that changing them later leaves the model alone.
    return xr.Variable(
        (CARRIED_NODE, CARRIED_COMPONENT, *samples),
        signals.compute(scheduler="sync") if source.in_memory else signals,
    )


def _take(window: Window | SlidingWindow, row: Rows, box: Box) -> Array:
    return window.held.take(row, box)
