"""The end of a fit: a solution with its labels, as a Model."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.algebra.moments import pool
from daskinterp.algebra.selection.search import Choice
from daskinterp.arrays import Array
from daskinterp.engine.application.filtering import Filter
from daskinterp.errors import listing, warn
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.node_moments import NodeMoments
from daskinterp.methods.method import Problem, Solution
from daskinterp.model.binding import float_type
from daskinterp.model.carrying import node_signals
from daskinterp.model.model import Model
from daskinterp.model.parts import CANDIDATE_COLUMNS, TERM_SEPARATOR, Layout, Missing, Parts
from daskinterp.model.record import Record
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Term
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind

_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name")
# Picking the best of many candidates flatters its score by about this much.
_NO_BETTER = 0.98


def assemble_model(matched: Matched, found: NodeMoments, problem: Problem, solution: Solution) -> Model:
    options, geometry, evidence = matched.method.options, problem.geometry, problem.evidence
    choice, terms = solution.choice, tuple(problem.terms[term] for term in solution.terms)

    columns = np.concatenate([evidence.term_columns[term] for term in solution.terms])
    known = (evidence.node_of == 0) if options.causal else np.ones(len(evidence.node_of))
    means = np.average(evidence.moments.mean, axis=0, weights=known * evidence.moments.weight)
    kept_outputs = found.kept(REFERENCE)
    fitted = Filter(
        terms,
        tuple(map(found.kept, terms)),
        found.kept(OBSERVED),
        kept_outputs,
        means[columns],
        solution.intercepts,
        options.center,
        bool(choice.term_nodes),
        solution.free_gains,
        len(solution.intercepts) > len(matched.rows),
    )
    layout = _layout(matched, terms)
    samples = len(matched.rows) * math.prod(geometry.samples.values())
    missing = Missing(
        samples - int(found.counts.sum()),
        samples,
        list(matched.dropped),
        layout.components["y"].names(np.flatnonzero(~fitted.kept_observed)),
        layout.components["x"].names(np.flatnonzero(~kept_outputs)),
    )
    for role, names in (("y", missing.observed_components), ("x", missing.reference_components)):
        if names:
            warn(f"Dropped {len(names)} component(s) of {role} that are missing at every node: {listing(names)}.")
    variance = pool(evidence.moments, np.ones(len(evidence.node_of))).variance[evidence.width :]
    _warn_if_no_better(choice, variance, found, layout)
    parts = Parts(
        method=options.method,
        layout=layout,
        filter=fitted,
        weights=xr.Variable(("node", "output", "column"), solution.weights),
        nodes=matched.y.labels(matched.rows),
        term_nodes=choice.term_nodes,
        causal=options.causal,
        typical=found.typical,
        carried={
            term.signal: node_signals(matched.inputs.sources[term.signal], geometry.positions[term.at_nodes.name])
            for term in terms_of_kind(terms, Carried)
        },
        expected_error=_root_by_component(_expected_error(choice, fitted, geometry), kept_outputs),
        fallback_error=(
            _root_by_component((choice.fallback or choice).error, kept_outputs) if fitted.has_fallback else None
        ),
        candidates=_candidate_table(choice, problem.terms),
        missing=missing,
    )
    return Model(parts)


def _root_by_component(squared_error: Array, kept_outputs: Array) -> Array:
    error = np.full(len(kept_outputs), np.nan)
    error[kept_outputs] = np.sqrt(squared_error)
    return error


def _expected_error(choice: Choice, fitted: Filter, geometry: Geometry) -> Array:
    """With a fallback, each error counts for as much of y as its filter serves."""
    if choice.fallback is None:
        return choice.error
    signals = math.prod(geometry.alpha.shape)
    shares = fitted.blend(geometry, np.arange(0, signals, 1 + signals // 10_000)).shares
    fallen = np.nanmean(np.split(shares, 2, axis=1)[1].sum(axis=1))
    return (1 - fallen) * choice.error + fallen * choice.fallback.error


def _layout(matched: Matched, terms: tuple[Term, ...]) -> Layout:
    y, x = matched.y, matched.x
    positional = terms_of_kind(terms, Carried) or any(term.reach(dim) for term in terms for dim in y.sample_dims)
    components = {
        "y": Axes.of(y.array, y.component_dims, indexes_only=True),
        "x": Axes.of(x.array, x.component_dims),
        **matched.user_components,
    }
    return Layout(
        y.alpha,
        y.sample_dims,
        components,
        Axes.of(y.array, y.sample_dims, indexes_only=True) if positional else None,
        {name: str(x.array.attrs[name]) for name in _KEPT_ATTRIBUTES if name in x.array.attrs},
        str(y.array.attrs.get("units", "")),
        float_type(*(source.variable.dtype for source in matched.inputs.sources.values())),
        Record.of(y, terms, matched.inputs.geometry, matched.rows),
    )


def _warn_if_no_better(choice: Choice, variance: Array, found: NodeMoments, layout: Layout) -> None:
    baselines = {"the mean of the references": choice.mean_error}
    if layout.components["y"].same_labels(layout.components["x"]):
        baselines["y itself"] = found.error_of_observed()
    if not (varies := variance > 0).any():
        return
    for name, error in baselines.items():
        own, other = (np.mean(errors[varies] / variance[varies]) for errors in (choice.error, error))
        if own >= _NO_BETTER * other:
            warn(
                f"The filter does no better than {name}, to within 2%: on held-out data its squared error is "
                f"{own:.3g} of the variance of x, against {other:.3g}. Check that y and x line up, or add nodes."
            )


def _candidate_table(choice: Choice, terms: Sequence[Term]) -> pd.DataFrame:
    names = list(map(repr, terms))
    rows = [
        (
            solver,
            TERM_SEPARATOR.join(names[term] for term in one.terms),
            one.bandwidth,
            one.ridge,
            one.shrinkage,
            score,
            share,
        )
        for solver, one, score, share in choice.candidates
    ]
    table = pd.DataFrame(rows, columns=CANDIDATE_COLUMNS)
    return table.sort_values("score", kind="stable", ignore_index=True).rename_axis("candidate")
