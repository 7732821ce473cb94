"""What a fit and its application will read, write and hold, from metadata alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array
from daskinterp.engine.application.band import Band
from daskinterp.engine.application.blocking import Blocking
from daskinterp.engine.application.filtering import Filter
from daskinterp.engine.application.tasks import Application, with_band
from daskinterp.engine.planning.memory import Cost
from daskinterp.engine.planning.shapes import Shape
from daskinterp.engine.reading.digests import term_digests
from daskinterp.fitting.bounds import parse_bounds
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.probing import as_if_probed
from daskinterp.fitting.stacking import Stack, choose_terms
from daskinterp.model.binding import float_type
from daskinterp.model.estimate import check_level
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
    fit_cost, application = stack.moments_pass().cost("fit"), _widest_application(stack, precision)
    if level is not None:
        outputs, observed = (len(kept) for kept in (application.filter.kept_outputs, application.filter.kept_observed))
        unknown = Uncertainty.plain(np.ones(outputs), np.ones(1), len(matched.rows), observed)
        application = with_band(application, Band(unknown, check_level(level, application.dtype)))
    blocking = Blocking(application, workers)
    chunk = blocking.stored_chunk(chunks)
    signals, nodes = {"x": matched.x, "y": matched.y}, len(matched.rows)
    carried = sum(
        nodes * signals[term.signal].array.nbytes // len(signals[term.signal])
        for term in terms_of_kind(stack.terms, Carried)
    )
    weights, stored = application.weights, application.inputs.sources["y"].chunk
    stages = [replace(fit_cost, written=weights.nbytes + carried), blocking.cost(chunk)]
    return Plan(workers, len(matched.y), nodes, weights.shape[2], stored, chunk, weights.nbytes, stages)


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
    )
    shape = (1 if per_signal else len(matched.rows), len(outputs), width)
    weights = xr.Variable(("filter", "output", "column"), np.broadcast_to(np.zeros((), inputs.double), shape))
    inputs = replace(inputs, geometry=replace(geometry, node_rows=None), precision=np.finfo(dtype).dtype)
    return Application(inputs, blank, weights, geometry.components["x"], tuple(map(str, matched.x.array.dims)), dtype)
