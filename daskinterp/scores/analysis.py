"""`analyse`: the paper's error analysis over alpha."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from daskinterp.algebra.error_parts import corollary1, error_parts, node_comparison, theorem3
from daskinterp.algebra.interpolation import term_slices
from daskinterp.algebra.moments import Moments
from daskinterp.arrays import Array, Rows
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.passes.covariances import MomentsKernel
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.errors import InputError
from daskinterp.model.binding import as_fitted, with_reference, with_source
from daskinterp.model.estimate import Estimate
from daskinterp.model.model import Model
from daskinterp.signals.alignment import Axes, match_alphas, match_components, match_samples
from daskinterp.signals.conforming import conformed
from daskinterp.signals.labels import find_labels
from daskinterp.terms.base import OBSERVED, REFERENCE, Input, Term
from daskinterp.terms.shifts import AtRow
from daskinterp.workers import active_workers

Found = dict[str, Array]


def analyse(
    model: Model,
    y: xr.DataArray | xr.Dataset,
    x: xr.DataArray | xr.Dataset,
    *,
    inputs: Mapping[str, xr.DataArray] | None = None,
) -> xr.Dataset:
    """The error of a model at every alpha of x, split as the paper splits it.

    Errors are squared, summed over components and averaged over the samples with no missing value.
    Any model gets `error` = `J0` + `J1`, and each term's `contribution`, `J1_term` and `rank`. The
    paper's filter, if x includes its nodes, also gets `corollary1`, and `theorem3` with its parts.
    That one rests on constants estimated from these data, so it is no guarantee.
    """
    if not isinstance(model, Model):
        raise InputError(f"analyse takes a model first, then y and x, and was given a {type(model).__name__}.")
    if model._parts.factors:
        raise InputError("analyse needs each signal's covariance, and this model was too wide for that. Use evaluate.")
    bound = Estimate.of(model._parts, y, inputs, np.float64)
    parts, fitted = bound.parts, bound.parts.filter
    observed, outputs = bound.y, parts.layout.components["x"]
    reference = match_components(match_samples(conformed(x, "x", observed), observed), outputs, ~fitted.kept_outputs)
    reference = as_fitted(reference, parts.layout.units.get("x"))
    if "term" in (*reference.alpha, *reference.alpha_dims):
        raise InputError("The result has a dimension 'term', which is also the name of alpha. Rename alpha.")
    rows = match_alphas(reference, observed)
    engine = with_reference(bound.application.inputs, reference, rows, outputs)
    estimate = Source(
        bound.lazy()["estimate"].variable, observed.alpha_dims, tuple(outputs.sizes), observed.sample_dims
    )
    engine = with_source(engine, "estimate", estimate)

    split = functools.partial(
        error_parts, widths=fitted.widths, outputs=fitted.kept_outputs.sum(), center=fitted.center
    )
    kept = [*fitted.kept, fitted.kept_outputs, fitted.kept_outputs]
    found = _for_each_signal(engine, rows, [*fitted.terms, REFERENCE, Input("estimate")], kept, split)
    nodes = find_labels(parts.nodes, reference.labels(), reference.alpha)
    if fitted.per_signal and (nodes >= 0).all():
        by_term = [_compare(model, engine, rows, term, rows[nodes[node]]) for term, node in enumerate(parts.term_nodes)]
        compared = {name: np.column_stack([one[name] for one in by_term]) for name in by_term[0]}
        found |= {"corollary1": corollary1(found["J0"], compared), **theorem3(found["J0"], compared)}
    found["is_node"] = np.isin(np.arange(len(rows)), nodes)

    alphas = Axes.of(reference.array, reference.alpha_dims)
    by_term_too = replace(alphas, sizes={**alphas.sizes, "term": len(fitted.terms)})
    variables = {
        name: (alphas, by_term_too)[values.ndim - 1].label(values) if values.ndim else values
        for name, values in found.items()
    }
    return xr.Dataset(variables, coords={"term": list(map(repr, fitted.terms))})


def _compare(model: Model, inputs: Inputs, rows: Rows, term: int, node_row: int) -> Found:
    fitted = model._parts.filter
    own = [*fitted.terms[: term + 1], OBSERVED, REFERENCE]
    compare = functools.partial(
        node_comparison,
        widths=fitted.widths[: term + 1],
        observed=fitted.kept_observed.sum(),
        transform=model._parts.weights.values[0, :, term_slices(fitted.widths)[term]],
        center=fitted.center,
    )
    kept = [*fitted.kept[: term + 1], fitted.kept_observed, fitted.kept_outputs] * 2
    return _for_each_signal(inputs, rows, [*own, *map(AtRow(node_row).of, own)], kept, compare)


def _for_each_signal(
    inputs: Inputs,
    rows: Rows,
    terms: Sequence[Term],
    kept: Sequence[Array],
    finalize: Callable[[Moments], Found],
) -> Found:
    columns = np.concatenate(kept)
    kernel = MomentsKernel(terms, inputs.double, [inputs.all_samples])
    reduction = Reduction(inputs, terms, rows, active_workers(), len(columns) ** 2 * inputs.double.itemsize)
    reduction.cost("analysis").check(reduction.workers)
    groups = reduction.compute("moments", kernel.chunk, kernel.combine, functools.partial(_finalize, finalize, columns))
    return {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}


def _finalize(finalize: Callable[[Moments], Found], columns: Array, moments: Moments) -> Found:
    moments = moments.columns(np.flatnonzero(columns))
    with one_blas_thread():
        found = finalize(moments)
    unusable = (moments.count == 0) | ~moments.seen.all(axis=1)
    return {name: np.where(unusable, 0 if name == "rank" else np.nan, values.T).T for name, values in found.items()}
