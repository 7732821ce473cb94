"""The end of a fit: a solution with its labels, as a Model."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array
from daskinterp.engine.application.filter import Filter
from daskinterp.engine.application.tallies import TALLIES, tally
from daskinterp.engine.reading.block import halo_of
from daskinterp.errors import listing, warn
from daskinterp.fitting.calibrating import calibrate, over_record
from daskinterp.fitting.grouping import OwnFit
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.outputs import Solved, joined, output_order
from daskinterp.fitting.stacking import Stack
from daskinterp.model.arriving import described_coordinates
from daskinterp.model.binding import float_type, written_units
from daskinterp.model.carrying import node_signals
from daskinterp.model.parts import CANDIDATE_COLUMNS, TERM_SEPARATOR, Layout, Missing, Parts
from daskinterp.model.record import Record
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE, Learned, Term
from daskinterp.terms.carried import Carried
from daskinterp.terms.external import Precomputed
from daskinterp.terms.learner import Learner
from daskinterp.terms.motion import ByClass
from daskinterp.terms.specs import terms_of_kind

_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name")
# Picking the best of many candidates flatters its score by about this much.
_NO_BETTER = 0.98


def assemble(stack: Stack, groups: list[Solved], bounds: Array | None, own: OwnFit | None = None) -> Parts:
    matched, found, evidence, solution = stack.matched, groups[0].found, groups[0].problem.evidence, groups[0].solution
    options, geometry = matched.method.options, matched.inputs.geometry
    assert geometry.nodes is not None
    used, weights, intercepts = joined(groups, geometry.nodes)
    if own and options.causal:  # causal groups have no filter that goes with a fallback
        weights, intercepts = weights[: len(matched.rows)], intercepts[: len(matched.rows)]
    terms = tuple(stack.terms[term] for term in used)
    columns = np.concatenate([evidence.term_columns[term] for term in used])
    known = (evidence.node_of == 0) if options.causal else np.ones(len(evidence.node_of))
    means = np.average(evidence.moments.mean, axis=0, weights=known * evidence.moments.weight)
    kept_outputs = np.isin(
        np.arange(geometry.width(REFERENCE)), np.concatenate([one.found.kept_outputs for one in groups])
    )
    fitted = Filter(
        terms,
        tuple(map(found.kept, terms)),
        found.kept(OBSERVED),
        kept_outputs,
        means[columns],
        intercepts,
        options.center,
        bool(solution.choice.term_nodes),
        solution.free_gains,
        len(intercepts) > len(matched.rows),
        bounds,
        guarded=matched.traits.is_picture and bool(kept_outputs.all()) and not own,
        grouping=own.grouping if own else None,
    )
    layout = _layout(matched, terms)
    missing = _missing(stack, groups, fitted, layout)
    uncertainty = calibrate(stack, groups, used)
    uncertainty = own.stated_in(uncertainty) if own else uncertainty
    _warn_if_no_better(groups, uncertainty.near, matched.same_components)
    _warn_if_out_of_bounds(groups, bounds, layout)
    _warn_if_constant(groups, layout)
    return Parts(
        method=options.method,
        layout=layout,
        filter=fitted,
        weights=xr.Variable(("node", "output", "column"), weights),
        nodes=matched.y.labels(matched.rows),
        term_nodes=solution.choice.term_nodes,
        causal=options.causal,
        typical=found.typical,
        learned=_still_needed(matched.learned, fitted, options.causal),
        carried={
            term.signal: node_signals(matched.inputs.sources[term.signal], geometry.positions[term.at_nodes.name])
            for term in terms_of_kind(terms, Carried)
        },
        expected_error=_root_by_component(
            over_record(uncertainty, geometry) if matched.method.guarded or own else uncertainty.near, kept_outputs
        ),
        fallback_error=_root_by_component(uncertainty.far, kept_outputs) if fitted.has_fallback else None,
        uncertainty=uncertainty,
        candidates=_candidate_table(groups, stack.terms),
        missing=missing,
        table=own.table if own else None,
        factors=solution.factors,
    )


def _still_needed(learned: Learned, fitted: Filter, causal: bool) -> Learned:
    """Less what only the fit, or a term that it left out, had use for."""
    forests = {term.key: learned.forests[term.key] for term in terms_of_kind(fitted.terms, Learner)}
    filters = {term.key: learned.class_filters[term.key] for term in terms_of_kind(fitted.terms, ByClass)}
    filters = {key: one if causal else replace(one, weights=one.weights[:1]) for key, one in filters.items()}
    return Learned(learned.repairs, forests, learned.optics, filters)


def _missing(stack: Stack, groups: list[Solved], fitted: Filter, layout: Layout) -> Missing:
    matched, counts = stack.matched, dict[tuple[str, str], int]()
    for term, kept in ((OBSERVED, fitted.kept_observed), (REFERENCE, fitted.kept_outputs)):
        if term.name in matched.learned.repairs:
            totals = tally(matched.inputs, term, kept, matched.rows, stack.workers).sum(axis=0).tolist()
            counts |= {(term.name, key): total for key, total in zip(TALLIES, totals, strict=True)}
    samples = len(matched.rows) * math.prod(matched.inputs.geometry.samples.values())
    missing = Missing(
        samples - int(max(group.found.counts.sum() for group in groups)),
        samples,
        list(matched.dropped),
        layout.components["y"].names(np.flatnonzero(~fitted.kept_observed)),
        layout.components["x"].names(np.flatnonzero(~fitted.kept_outputs)),
        *(counts.get(key, 0) for key in (("y", "filled"), ("y", "wild"), ("x", "wild"))),
    )
    for role, names in (("y", missing.observed_components), ("x", missing.reference_components)):
        if names:
            warn(f"Dropped {len(names)} component(s) of {role} that are missing at every node: {listing(names)}.")
    return missing


def _root_by_component(squared_error: Array, kept_outputs: Array) -> Array:
    error = np.full(len(kept_outputs), np.nan)
    error[kept_outputs] = np.sqrt(squared_error)
    return error


def _layout(matched: Matched, terms: tuple[Term, ...]) -> Layout:
    y, x = matched.y, matched.x
    positional = (
        matched.traits.is_picture
        or terms_of_kind(terms, Carried)
        or any(term.reach(matched.inputs.geometry, dim) for term in terms for dim in y.sample_dims)
    )
    across = terms_of_kind(terms, Carried) or any(halo_of(terms, matched.inputs.geometry)[: len(y.group_dims)])
    placed = y.sample_dims if across else y.sample_dims[len(y.group_dims) :]
    components = {
        "y": Axes.of(y.array, y.component_dims, indexes_only=True),
        "x": Axes.of(x.array, x.component_dims),
        **matched.user_components,
    }
    arrays = {"y": y.array, "x": x.array} | {
        Precomputed(name).name: one for name, one in (matched.arrays or {}).items()
    }
    return Layout(
        y.alpha,
        y.sample_dims,
        components,
        Axes.of(y.array, placed, indexes_only=True) if positional else None,
        {name: str(x.array.attrs[name]) for name in _KEPT_ATTRIBUTES if name in x.array.attrs},
        float_type(*(source.variable.dtype for source in matched.inputs.sources.values())),
        Record.of(y, terms, matched.inputs.geometry, matched.rows),
        Axes.of(y.array, y.group_dims, indexes_only=True) if y.group_dims else None,
        {name: units for name, array in arrays.items() if (units := written_units(array))},
        described_coordinates(y),
        x.variables,
    )


def _warn_if_out_of_bounds(groups: list[Solved], bounds: Array | None, layout: Layout) -> None:
    for group in groups if bounds is not None else ():
        evidence, outputs = group.problem.evidence, group.found.kept_outputs
        means = np.average(evidence.moments.mean[:, evidence.width :], axis=0, weights=evidence.moments.weight)
        assert bounds is not None
        if (outside := (means < bounds[0, outputs]) | (means > bounds[1, outputs])).any():
            names = layout.components["x"].names(outputs[outside])
            which = f" for {listing(names)}" if layout.components["x"].sizes else ""
            warn(f"The references' mean lies outside bounds={which}. Check their units, and their marker for gaps.")


def _warn_if_constant(groups: list[Solved], layout: Layout) -> None:
    outputs = np.concatenate([group.found.kept_outputs[group.variance == 0] for group in groups])
    if len(outputs):
        which = f" of {listing(layout.components['x'].names(outputs))}" if layout.components["x"].sizes else ""
        warn(
            f"The references{which} hold one value throughout, so the estimate is that value whatever y shows, "
            "and its stated error means nothing. Add a reference that has some signal."
        )


def _warn_if_no_better(groups: list[Solved], error: Array, same_components: bool) -> None:
    variance = np.concatenate([group.variance for group in groups])
    own_error = error[np.argsort(output_order(groups))]
    baselines = {"the mean of the references": np.concatenate([group.solution.choice.mean_error for group in groups])}
    if same_components:
        baselines["y itself"] = np.concatenate([group.found.error_of_observed() for group in groups])
    if not (varies := variance > 0).any():
        return
    for name, error in baselines.items():
        own, other = (np.mean(errors[varies] / variance[varies]) for errors in (own_error, error))
        if own >= _NO_BETTER * other:
            warn(
                f"The filter does no better than {name}, to within 2%: on held-out data its squared error is "
                f"{own:.3g} of the variance of x, against {other:.3g}. Check that y and x line up, or add nodes."
            )


def _candidate_table(groups: list[Solved], terms: Sequence[Term]) -> pd.DataFrame:
    names = list(map(repr, terms))
    rows = [
        (
            solver,
            TERM_SEPARATOR.join(names[term] for term in one.terms),
            one.bandwidth,
            one.ridge,
            one.shrinkage,
            score,
            share / len(groups),
        )
        for group in groups
        for solver, one, score, share in group.solution.choice.candidates
    ]
    table = pd.DataFrame(rows, columns=CANDIDATE_COLUMNS)
    return table.sort_values("score", kind="stable", ignore_index=True).rename_axis("candidate")
