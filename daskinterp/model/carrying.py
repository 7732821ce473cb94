"""The nodes' own signals, which a model with a carried reference keeps."""

import itertools
import math
from dataclasses import replace

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph
from daskinterp.engine.planning.shapes import middle
from daskinterp.engine.reading.extracts import Extract, SlidingExtract
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.errors import InputError, warn
from daskinterp.model.parts import CARRIED_COMPONENT, CARRIED_NODE, Parts
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind

_CHUNK_VALUES, _PATCH = 2**20, 2**14
_OF_SPREAD = 0.1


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
            graph.add("carried", _take, source.extract(graph, row, box), row, box, index=index)
    signals = graph.array("carried", chunk, full, source.variable.dtype)
    # Signals that are in memory anyway are copied now, so that changing them later leaves the model alone.
    return xr.Variable(
        (CARRIED_NODE, CARRIED_COMPONENT, *samples),
        signals.compute(scheduler="sync") if source.in_memory else signals,
    )


def is_another_record(inputs: Inputs) -> bool:
    """Whether y differs from the carried y at a node. It reads a patch of one signal."""
    geometry, name = inputs.geometry, Carried("y").at_nodes.name
    if name not in inputs.sources or geometry.nodes is None:
        return False
    points = geometry.alpha.points(np.arange(math.prod(geometry.alpha.shape)))
    for node, point in enumerate(geometry.nodes.points):
        if len(rows := np.flatnonzero((points == point).all(axis=1))):
            given, known = _patch(inputs, "y", rows), _patch(inputs, name, np.array([node]))
            return bool(abs(given - known).mean() > _OF_SPREAD * known.std(axis=-1).mean())
    return False


def _patch(inputs: Inputs, name: str, row: Rows) -> np.ma.MaskedArray:
    """(component, sample), from the middle of one signal."""
    sizes, graph = inputs.geometry.samples, Graph()
    shape = boxes.at_most(list(sizes.values()), _PATCH, [1] * len(sizes))
    box = middle(dict(zip(sizes, shape, strict=True)), sizes, list(sizes))
    task = graph.add("patch", _take, inputs.sources[name].extract(graph, row, box), row, box)
    ((values,),) = graph.compute([task], scheduler="sync")
    return np.ma.masked_invalid(values.reshape(len(values), -1).astype(np.result_type(values, float)))


def without_carried(parts: Parts, why: str = "the samples that it was fitted on, and y has others") -> Parts:
    """The model for samples that the nodes never had: its fallback alone."""
    if not parts.carried:
        return parts
    fitted, nodes = parts.filter, len(parts.nodes[0])
    cause = f"This model carries references, which belong to {why}."
    if parts.fallback_error is None or terms_of_kind(fitted.terms[:1], Carried):
        raise InputError(f"{cause} Give y the fit's sample labels, or fit with terms= that carry nothing.")
    warn(f"{cause} The estimate does without them, and its expected_error says at what cost.")
    plain = [not terms_of_kind([term], Carried) for term in fitted.terms]
    columns = np.flatnonzero(np.repeat(plain, fitted.widths))
    fallback = replace(
        fitted,
        terms=tuple(itertools.compress(fitted.terms, plain)),
        kept=tuple(itertools.compress(fitted.kept, plain)),
        column_means=fitted.column_means[columns],
        intercepts=fitted.intercepts[nodes:],
        has_fallback=False,
    )
    weights = parts.weights[nodes:, :, columns]
    uncertainty = replace(parts.uncertainty, near=parts.uncertainty.far)
    return replace(
        parts,
        filter=fallback,
        weights=weights,
        carried={},
        expected_error=parts.fallback_error,
        uncertainty=uncertainty,
    )


def _take(extract: Extract | SlidingExtract, row: Rows, box: Box) -> Array:
    return extract.held.take(row, box)
