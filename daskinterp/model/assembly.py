"""From a surveyed fit to a Model: solve, then put labels on the result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.algebra.moments import pool
from daskinterp.algebra.search import Choice
from daskinterp.arrays import Array
from daskinterp.engine.filtering import Filter
from daskinterp.errors import InputError, listing, warn
from daskinterp.model.binding import float_type
from daskinterp.model.carrying import node_signals
from daskinterp.model.model import Model
from daskinterp.model.parts import CANDIDATE_COLUMNS, TERM_SEPARATOR, Layout, Missing, Parts
from daskinterp.model.record import Record
from daskinterp.model.solving import solve
from daskinterp.model.survey import Survey
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE, Frame, Term, Typical
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind

if TYPE_CHECKING:
    from daskinterp.model.fitting import Fit

_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name")
# Picking the best of many candidates flatters its score by about this much.
_NO_BETTER = 0.98


def assemble_model(fit: Fit, survey: Survey, typical: Mapping[str, Typical]) -> Model:
    options, frame = fit.options, fit.inputs.frame
    evidence = survey.evidence(fit.terms, frame, options.center, guarded=options.method == "auto")
    if not np.isfinite(evidence.moments.variance).all():
        raise InputError("The squares of these data overflow double precision. Divide them by their typical size.")
    node_of_row = {row: node for node, row in enumerate(fit.rows.tolist())}
    term_nodes = [node_of_row[row] for row in fit.paired_rows.tolist()]
    free_transforms, free_gains = _free_matrices(fit, survey)
    solution = solve(evidence, options, fit.space, term_nodes, free_transforms)
    choice, terms = solution.choice, tuple(fit.terms[term] for term in solution.terms)

    columns = np.concatenate([evidence.term_columns[term] for term in solution.terms])
    known = (evidence.node_of == 0) if options.causal else np.ones(len(evidence.node_of))
    means = np.average(evidence.moments.mean, axis=0, weights=known * evidence.moments.weight)
    kept_outputs = survey.kept(REFERENCE)
    fitted = Filter(
        terms,
        tuple(map(survey.kept, terms)),
        survey.kept(OBSERVED),
        kept_outputs,
        means[columns],
        solution.intercepts,
        options.center,
        bool(choice.term_nodes),
        free_gains,
        len(solution.intercepts) > len(fit.rows),
    )
    layout = _layout(fit, terms)
    samples = len(fit.rows) * math.prod(frame.samples.values())
    missing = Missing(
        samples - int(survey.counts.sum()),
        samples,
        list(fit.dropped),
        layout.components["y"].names(np.flatnonzero(~fitted.kept_observed)),
        layout.components["x"].names(np.flatnonzero(~kept_outputs)),
    )
    for role, names in (("y", missing.observed_components), ("x", missing.reference_components)):
        if names:
            warn(f"Dropped {len(names)} component(s) of {role} that are missing at every node: {listing(names)}.")
    variance = pool(evidence.moments, np.ones(len(evidence.node_of))).variance[evidence.width :]
    _warn_if_no_better(choice, variance, survey, layout)
    parts = Parts(
        method=options.method,
        layout=layout,
        filter=fitted,
        weights=xr.Variable(("node", "output", "column"), solution.weights),
        nodes=fit.y.labels(fit.rows),
        term_nodes=choice.term_nodes,
        causal=options.causal,
        typical=typical,
        carried={
            term.signal: node_signals(fit.inputs.sources[term.signal], frame.positions[term.at_nodes.name])
            for term in terms_of_kind(terms, Carried)
        },
        expected_error=_root_by_component(_expected_error(choice, fitted, frame), kept_outputs),
        fallback_error=(
            _root_by_component((choice.fallback or choice).error, kept_outputs) if fitted.has_fallback else None
        ),
        candidates=_candidate_table(choice, fit.terms),
        missing=missing,
    )
    return Model(parts)


def _root_by_component(squared_error: Array, kept_outputs: Array) -> Array:
    error = np.full(len(kept_outputs), np.nan)
    error[kept_outputs] = np.sqrt(squared_error)
    return error


def _expected_error(choice: Choice, fitted: Filter, frame: Frame) -> Array:
    """With a fallback, each error counts for as much of y as its filter serves."""
    if choice.fallback is None:
        return choice.error
    signals = math.prod(frame.alpha.shape)
    shares = fitted.blend(frame, np.arange(0, signals, 1 + signals // 10_000)).shares
    fallen = np.nanmean(np.split(shares, 2, axis=1)[1].sum(axis=1))
    return (1 - fallen) * choice.error + fallen * choice.fallback.error


def _layout(fit: Fit, terms: tuple[Term, ...]) -> Layout:
    y, x = fit.y, fit.x
    positional = terms_of_kind(terms, Carried) or any(term.reach(dim) for term in terms for dim in y.sample_dims)
    components = {
        "y": Axes.of(y.array, y.component_dims, indexes_only=True),
        "x": Axes.of(x.array, x.component_dims),
        **fit.user_components,
    }
    return Layout(
        y.alpha,
        y.sample_dims,
        components,
        Axes.of(y.array, y.sample_dims, indexes_only=True) if positional else None,
        {name: str(x.array.attrs[name]) for name in _KEPT_ATTRIBUTES if name in x.array.attrs},
        str(y.array.attrs.get("units", "")),
        float_type(*(source.variable.dtype for source in fit.inputs.sources.values())),
        Record.of(y, terms, fit.inputs.frame, fit.rows),
    )


def _free_matrices(fit: Fit, survey: Survey) -> tuple[dict[int, Array], dict[tuple[int, int], Array]]:
    """A_j and M_jl, checked, and without the rows and columns of dropped components."""
    terms = dict(enumerate(fit.terms))

    def trimmed(name: str, matrix: Any, rows: Term | None, columns: Term | None) -> Array:
        if rows is None or columns is None:
            raise InputError(
                f"{name} belongs to no term. Terms count from 0 to {len(terms) - 1}, and M_jl needs l < j."
            )
        keep, values = (survey.kept(rows), survey.kept(columns)), np.asarray(matrix)
        shape = tuple(map(len, keep))
        kinds = "iufc" if fit.inputs.double.kind == "c" else "iuf"
        if values.shape != shape or values.dtype.kind not in kinds or not np.isfinite(values).all():
            raise InputError(
                f"{name} must be a finite {shape} matrix of the data's kind, and is {values.dtype}{values.shape}."
            )
        return values[np.ix_(*keep)].astype(fit.inputs.double)

    transforms, gains = fit.options.free_transforms or {}, fit.options.free_gains or {}
    if not isinstance(transforms, Mapping) or not all(isinstance(key, tuple) and len(key) == 2 for key in gains):
        raise InputError("Give the free matrices as free_transforms={j: A_j} and free_gains={(j, l): M_jl}.")
    return (
        {j: trimmed(f"A_{j}", matrix, REFERENCE, terms.get(j)) for j, matrix in transforms.items()},
        {
            (j, k): trimmed(f"M_{j},{k}", matrix, terms.get(j), terms.get(k) if k < j else None)
            for (j, k), matrix in gains.items()
        },
    )


def _warn_if_no_better(choice: Choice, variance: Array, survey: Survey, layout: Layout) -> None:
    baselines = {"the mean of the references": choice.mean_error}
    if layout.components["y"].same_labels(layout.components["x"]):
        baselines["y itself"] = survey.error_of_observed()
    if not (varies := variance > 0).any():
        return
    for name, error in baselines.items():
        own, other = (np.mean(errors[varies] / variance[varies]) for errors in (choice.error, error))
        if own >= _NO_BETTER * other:
            warn(
                f"The filter does no better than {name}, to within 2%: on held-out data its squared error is "
                f"{own:.3g} of the variance of x, against {other:.3g}. Check that y and x line up, or add nodes."
            )


def _candidate_table(choice: Choice, terms: list[Term]) -> pd.DataFrame:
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
