"""What a fit and its application will read, write and hold, from metadata alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array
from daskinterp.engine.application.band import Band
from daskinterp.engine.application.factors import Factors
from daskinterp.engine.application.filter import Filter
from daskinterp.engine.application.tasks import Application, with_band
from daskinterp.engine.groups.filters import TABLE_DIMS, Grouping
from daskinterp.engine.groups.sums import GroupSums
from daskinterp.engine.planning.memory import Cost
from daskinterp.engine.planning.shapes import Shape
from daskinterp.engine.reading.digests import term_digests
from daskinterp.engine.reading.sources import Source
from daskinterp.engine.wide.thin_application import ThinApplication, blocking_of, with_factors
from daskinterp.fitting.bounds import parse_bounds
from daskinterp.fitting.grouping import own_terms, table_pass
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.probing import as_if_probed
from daskinterp.fitting.stacking import Stack, choose_terms
from daskinterp.fitting.thinning import pick_groups, thinned
from daskinterp.model.binding import float_type
from daskinterp.model.estimate import Estimate, check_level
from daskinterp.terms.base import OBSERVED, REFERENCE
from daskinterp.terms.carried import Carried
from daskinterp.terms.shifts import Shift
from daskinterp.terms.specs import terms_of_kind
from daskinterp.workers import Workers


@dataclass(frozen=True)
class Plan:
    """With method "auto" the figures are those of the widest candidate, and so upper bounds."""

    workers: Workers
    signals: int
    nodes: int
    columns: int
    input_chunk: Shape
    estimate_chunk: Shape
    model_memory: int
    stages: list[Cost]

    @property
    def worker_memory(self) -> int:
        return self.workers.peak(max(stage.task_memory for stage in self.stages))

    def check(self) -> None:
        for stage in self.stages:
            stage.check(self.workers)


def make_plan(
    matched: Matched, workers: Workers, precision: str | None, chunks: Mapping[str, int], level: float | None
) -> Plan:
    """`precision`, `chunks` and the interval's `level` are what the user asks of the stored estimate."""
    parse_bounds(matched.method.options.bounds, matched.x, matched.inputs.double.kind == "c")
    stack = choose_terms(as_if_probed(matched), workers)
    (fit_cost, *of_groups), application = fit_costs(matched, workers), _widest_application(stack, precision)
    if level is not None:
        outputs, observed = (len(kept) for kept in (application.filter.kept_outputs, application.filter.kept_observed))
        unknown = Uncertainty.plain(np.ones(outputs), np.ones(1), len(matched.rows), observed)
        application = with_band(application, Band(unknown, check_level(level, application.dtype)))
    application = with_factors(application, _blank_factors(stack))
    blocking = blocking_of(application, workers)
    chunk = blocking.stored_chunk(chunks)
    signals, nodes = {"x": matched.x, "y": matched.y}, len(matched.rows)
    carried = sum(
        nodes * signals[term.signal].array.nbytes // len(signals[term.signal])
        for term in terms_of_kind(stack.terms, Carried)
    )
    weights, stored = application.weights, application.inputs.sources["y"].chunk
    if isinstance(application, ThinApplication):
        carried += application.factors.left.nbytes + application.factors.right.nbytes
    stages = [replace(fit_cost, written=weights.nbytes + carried), *of_groups, blocking.cost(chunk)]
    return Plan(workers, len(matched.y), nodes, sum(application.filter.widths), stored, chunk, weights.nbytes, stages)


def plan_application(estimate: Estimate, workers: Workers, chunks: Mapping[str, int]) -> Plan:
    """For a model that is fitted already."""
    app, blocking = estimate.application, blocking_of(estimate.application, workers)
    chunk, stored, nodes = blocking.stored_chunk(chunks), app.inputs.sources["y"].chunk, len(estimate.parts.nodes[0])
    return Plan(
        workers,
        len(estimate.y),
        nodes,
        sum(app.filter.widths),
        stored,
        chunk,
        app.weights.nbytes,
        [blocking.cost(chunk)],
    )


def fit_costs(matched: Matched, workers: Workers) -> list[Cost]:
    """Of the shared filter, and then of the groups' own, if there are groups."""
    stack = choose_terms(as_if_probed(thinned(matched, pick_groups(matched, None))), workers)
    if not matched.y.group_dims:
        return [stack.cost()]
    geometry, grouping = matched.inputs.geometry, _blank_grouping(matched)
    nodes, outputs = len(matched.rows) if grouping.by_node else 1, geometry.width(REFERENCE)
    kernel = GroupSums(
        tuple(stack.terms), np.zeros(0), np.zeros(0), np.zeros((nodes, 2, outputs, 0)), np.zeros(0), grouping
    )
    whole = replace(stack.matched, picks={})
    return [stack.cost(), table_pass(whole, workers, kernel, nodes + 1).cost("fit of the groups")]


def _blank_grouping(matched: Matched) -> Grouping:
    """A large table is planned for as it most often is, with one filter for all of a group's nodes."""
    geometry, terms = matched.inputs.geometry, own_terms(matched)
    columns, outputs = np.ones(sum(map(geometry.width, terms))), np.ones(geometry.width(REFERENCE))
    by_node = geometry.causal or math.inf not in matched.method.group_bandwidths or not pick_groups(matched, None)
    return Grouping(terms, columns, columns, outputs, outputs, outputs, outputs, by_node)


def _blank_factors(stack: Stack) -> Factors | None:
    if stack.where != "samples":
        return None
    shapes = [tuple(stack.matched.inputs.sources[name].components.values()) for name in "yx"]
    size = len(stack.matched.rows) * math.prod(stack.matched.inputs.geometry.samples.values())
    dtype = float_type(*(source.variable.dtype for source in stack.matched.inputs.sources.values()))
    right, left = (
        _blank((count, size, *shape), dtype) for count, shape in zip((len(stack.terms), 1), shapes, strict=True)
    )
    return Factors(right, left, right.data[:, 0], right.data[:, 0], left.data[0, 0], np.zeros(1))


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> xr.Variable:
    return xr.Variable([f"axis_{axis}" for axis in range(len(shape))], np.broadcast_to(np.zeros((), dtype), shape))


def node_digests(stack: Stack, signatures: Mapping[str, Array]) -> Array:
    """A number for each node, which changes whenever anything that the fit reads for it does."""
    matched = stack.matched
    # The look at the nodes reads the signal before each, and may then choose terms that read the one after.
    beside = [Shift(**{matched.y.alpha[0]: way}) for way in (1, -1)[: 2 - matched.method.options.causal]]
    looks = matched.method.guarded and len(matched.y.alpha) == 1
    return term_digests(
        [*stack.terms, *beside * looks, OBSERVED, REFERENCE], matched.inputs.geometry, matched.given_rows, signatures
    )


def _widest_application(stack: Stack, precision: str | None) -> Application:
    """What applying the model would take if it kept every term and component. It has no weights."""
    matched, terms = stack.matched, tuple(stack.terms)
    inputs, geometry, per_signal = matched.inputs, matched.inputs.geometry, matched.method.per_signal
    dtype = float_type(*(source.variable.dtype for source in inputs.sources.values()))
    if precision:
        dtype = np.result_type(precision, np.complex64 if dtype.kind == "c" else precision)
    *kept, observed, outputs = (np.ones(geometry.width(term), bool) for term in (*terms, OBSERVED, REFERENCE))
    width, intercepts = sum(map(len, kept)), np.zeros((len(matched.rows), len(outputs)))
    blank = Filter(
        terms,
        tuple(kept),
        observed,
        outputs,
        np.zeros(width),
        intercepts,
        True,
        per_signal,
        guarded=matched.traits.is_picture,
        grouping=_blank_grouping(matched) if geometry.groups else None,
    )
    shape = (1 if per_signal else len(matched.rows), len(outputs), width)
    if stack.where == "samples":
        size = len(matched.rows) * math.prod(geometry.samples.values())
        shape = (shape[0], size, len(terms) * size)
    inputs = replace(inputs, geometry=replace(geometry, node_rows=None), precision=np.finfo(dtype).dtype)
    dims = tuple(map(str, matched.x.array.dims))
    application = Application(inputs, blank, _blank(shape, inputs.double), geometry.components["x"], dims, dtype)
    if blank.grouping is None:
        return application
    filters = 1 + (len(matched.rows) if blank.grouping.by_node else 1)
    table = _blank((filters, len(outputs), len(blank.grouping.centre) + 4, *geometry.group_shape), dtype)
    table = xr.Variable((*TABLE_DIMS, *geometry.groups), table.data)
    return replace(application, table=Source(table, TABLE_DIMS[:1], TABLE_DIMS[1:], geometry.groups))
