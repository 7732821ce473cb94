"""A rough centre and spread of each component, from a small sample that chunking does not affect."""

from collections.abc import Sequence

import numpy as np
from dask.task_spec import List, TaskRef

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import Input, Typical

_SIGNALS = 4
_VALUES = 2**18


def add_typical(graph: Graph, inputs: Inputs, probed: Sequence[Input], rows: Rows) -> TaskRef:
    """A task for the typical values at the middle samples of a few of `rows`; if causal, of the first."""
    geometry = inputs.geometry
    chosen = rows[:1] if geometry.causal else rows[np.unique(np.linspace(0, len(rows) - 1, _SIGNALS).astype(int))]
    size = max(16, _VALUES // sum(map(geometry.width, probed)))
    shape = boxes.at_most(list(geometry.samples.values()), size, [1] * len(geometry.samples))
    box = tuple(
        slice((full - size) // 2, (full + size) // 2)
        for full, size in zip(geometry.samples.values(), shape, strict=True)
    )
    parts = [
        graph.add("probe", _sample, inputs.block(graph, probed, row, box), probed, row, box) for row in chosen[:, None]
    ]
    return graph.add("typical", _summarise, [term.name for term in probed], List(*parts))


def _sample(block: Block, probed: Sequence[Input], row: Rows, box: Box) -> list[Array]:
    return [values.reshape(values.shape[1], -1).copy() for values in block.values(probed, row, box)]


def _summarise(names: list[str], parts: list[list[Array]]) -> dict[str, Typical]:
    found = {}
    for name, samples in zip(names, zip(*parts, strict=True), strict=True):
        values = np.concatenate(samples, axis=1, dtype=np.result_type(samples[0], float))
        count = np.maximum(np.isfinite(values).sum(axis=1), 1)
        centre = np.nansum(values, axis=1) / count
        spread = np.sqrt(np.nansum(abs(values - centre[:, None]) ** 2, axis=1) / count)
        # A component with no spread here standardizes to zero, whatever it does elsewhere.
        found[name] = Typical(centre, np.where(spread > 1e-14 * abs(centre), spread, np.inf))
    return found
